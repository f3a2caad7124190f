"""Caches of reflected light. Each maps spots to (lobes, 3, spots); the lobes add up to the radiance."""

import zlib
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor, nn

from unbake_kernels.core.arrays import Float, upload
from unbake_kernels.fields.radiance import COARSE, FINE, GLOSSY, Radiance
from unbake_kernels.integrators.cache_query import SurfaceInteractions
from unbake_kernels.scene.scene import Scene

from ..device import to_torch, to_vectors, torch_device
from ..formats.bundle import Bundle
from ..formats.radiosity import Shape
from ..scene import Triangles
from ..training.encoding import Features
from ..training.perceptron import first_weights, perceptron

RATES = (0.12, 0.1, 0.01), (0.04, 0.5, 0.1), (0.1, 0.3, 0.05)  # each grid's rate, eps and weight decay
HIDDEN = {"small": (64,) * 3, "paper": (512,) * 6}
LEVELS, INPUTS, OUTPUTS, CHUNK = 7, 48, 16, 1 << 15  # tiny-cuda-nn wants multiples of 16


def part_keys(bundle: Bundle, triangles: Triangles) -> np.ndarray:
    """A number for each part that is made of its names, so that it outlasts an edit of the scene."""
    first = np.unique(triangles.parts, return_index=True)[1]
    names = zip(triangles.instances[first], triangles.materials[first], strict=True)
    return np.array(
        [zlib.crc32(repr((bundle.instances[i].owner, bundle.materials[m].name)).encode()) for i, m in names]
    )


def stacked(arrays: Any) -> Tensor:
    """Dr.Jit arrays and vectors, in any nesting of lists, as one tensor."""
    if dr.depth_v(arrays) == 1:
        return to_torch(arrays)
    return torch.stack([stacked(part) for part in arrays])


def _describe(scene: Scene, spots: SurfaceInteractions) -> list[Float]:
    surface = spots.surface(scene)
    shading = scene.materials.shading(surface)
    values = surface.position, spots.direction, shading.normal, shading.base_color
    lanes = dr.zeros(mi.Float, dr.width(spots.direction))
    return [
        x + lanes
        for x in (*(x for v in values for x in v), shading.roughness, shading.metallic, mi.Float(spots.valid))
    ]


class Describer:
    """From spots to (15, spots): position, direction, normal, base colour, roughness, metallic, and validity."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self._describe = scene, dr.freeze(_describe)

    def __call__(self, spots: SurfaceInteractions) -> Tensor:
        return stacked(self._describe(self.scene, spots)).nan_to_num()


class _Lookup(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, model: "GridModel", spots: SurfaceInteractions, *tables: Tensor) -> Tensor:
        radiance = Radiance(tuple(features.grid for features in model.grids), model.keys)
        lobes = stacked(model.lookup(radiance, model.scene, spots)).nan_to_num_(0, 0, 0)
        ctx.call = model, radiance, spots
        ctx.save_for_backward(lobes)
        return lobes

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        model, radiance, spots = ctx.call
        by_logs = map(to_vectors, (gradient * ctx.saved_tensors[0]).nan_to_num(0, 0, 0))
        return (
            None,
            None,
            *(to_torch(x).view(-1, 4) for x in model.gradients(radiance, model.scene, spots, *by_logs)),
        )


class GridModel(nn.Module):
    """See `unbake_kernels.radiance`."""

    def __init__(self, shape: Shape, scene: Scene, keys: np.ndarray) -> None:
        super().__init__()
        self.shape, self.scene, self.keys = shape, scene, upload(keys, mi.UInt32)
        fineness = (shape.entries / 2**19) ** 0.35
        sizes = (COARSE, 1, 4), (FINE, fineness, 1), (GLOSSY, 1, 4)
        self.grids: Any = nn.ModuleList(
            Features(
                np.array(levels)[:, 0] * gain / shape.extent,
                max(shape.entries // share, min(shape.entries, 1 << 13)),
            )
            for levels, gain, share in sizes
        )
        self.lookup, self.gradients = dr.freeze(Radiance.lookup), dr.freeze(Radiance.backward)

    def forward(self, spots: SurfaceInteractions) -> Tensor:
        return _Lookup.apply(self, spots, *(features.table for features in self.grids)) * self.shape.radiance

    def parameter_groups(self) -> list[dict[str, Any]]:
        """`eps` is the evidence, in points, below which a feature moves slowly."""
        return [
            {"params": [features.table], "rate": rate, "eps": eps, "weight_decay": decay}
            for features, (rate, eps, decay) in zip(self.grids, RATES, strict=True)
        ]


class NetworkModel(nn.Module):
    """Section 3.3: a perceptron with a linear output, on a hash grid, the direction, the normal and the material."""

    def __init__(self, shape: Shape, scene: Scene, generator: torch.Generator) -> None:
        super().__init__()
        self.shape, self.describe, sizes = shape, Describer(scene), (INPUTS, *HIDDEN[shape.model], OUTPUTS)
        self.features = Features(np.geomspace(2, 512, LEVELS) / shape.extent, shape.entries)
        self.weights, self._run = nn.Parameter(first_weights(sizes, generator)), perceptron(sizes)

    def forward(self, spots: SurfaceInteractions) -> Tensor:
        inputs = self.describe(spots).T
        x = torch.cat([self.features(inputs[:, :3].contiguous()), inputs[:, 3:]], 1)
        x = nn.functional.pad(x, (0, INPUTS - x.shape[1]), value=1)
        output = torch.cat([self._run(some, self.weights)[:, :3] for some in x.split(CHUNK)])
        return ((output + 0.5) * inputs[:, -1:]).T[None] * self.shape.radiance

    def parameter_groups(self) -> list[dict[str, Any]]:
        rate = 5e-4 if self.shape.model == "paper" else 3e-3
        return [
            {"params": [self.features.table], "rate": 0.02, "eps": 0.01, "weight_decay": 0},
            {"params": [self.weights], "rate": rate, "weight_decay": 0},
        ]


Model = GridModel | NetworkModel


def build_model(
    shape: Shape, scene: Scene, keys: np.ndarray, seed: int, parameters: dict[str, np.ndarray] | None
) -> Model:
    """Raises ValueError if the parameters are not that shape's."""
    if not (1 << 10 <= shape.entries <= 1 << 22 and shape.entries.bit_count() == 1 and shape.extent > 0):
        raise ValueError("its grids have an impossible size")
    generator = torch.Generator().manual_seed(seed)
    model = GridModel(shape, scene, keys) if shape.model == "grid" else NetworkModel(shape, scene, generator)
    if parameters is not None:
        try:
            model.load_state_dict({name: torch.tensor(array).float() for name, array in parameters.items()})
        except RuntimeError as error:
            raise ValueError("its parameters do not fit its model") from error
    return model.to(torch_device())
