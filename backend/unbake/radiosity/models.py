"""Caches of reflected light. Each maps points to (lobes, 3, points); the lobes add up to the radiance."""

import zlib
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor, nn

from unbake_kernels.core.arrays import Float, upload
from unbake_kernels.core.frozen import freeze
from unbake_kernels.fields.hashgrid import FEATURES
from unbake_kernels.fields.radiance import COARSE, FINE, GLOSSY, Radiance
from unbake_kernels.scene.interactions import SurfaceInteractions
from unbake_kernels.scene.scene import Scene

from ..device import to_kernel, to_torch, to_vectors, torch_device
from ..formats.bundle import Bundle
from ..formats.radiosity import Shape
from ..training.encoding import Features
from ..training.perceptron import first_weights, perceptron
from ..triangles import Triangles


class GridTuning(NamedTuple):
    shares: tuple[float, ...]  # of its Newton step that each level takes, since the others take theirs too
    prior: float  # the evidence, in points, below which it moves slowly
    ends: float  # the progress from which it stays as it is
    fading: float = 0.0  # the share of itself that a feature loses in a step


# The mean of a noisy logarithm is too dark, so from here on the coarse grid settles under the others' means.
SETTLING = 0.88
GRID_TUNING = (
    GridTuning((0.25,) * len(COARSE), 0.1, 1),
    GridTuning(
        (0.24, 0.15, 0.06), 0.1, SETTLING, fading=0.03
    ),  # the finest level's noise would show as grain
    GridTuning((0.15,) * len(GLOSSY), 0.1, SETTLING),
)
FAINT = 0.05  # a larger feature fades no faster, so that mottle goes and edges stay
NEWTON_RATE = 0.8  # at first
NOMINAL_ENTRIES = 2**19  # at which the fine grid has the cells that FINE gives
FINENESS_POWER = 0.35  # by which its cells grow with its entries
SMALL_GRID_DIVISOR = 4  # the coarse and the glossy grid have the fine one's entries over this ...
LEAST_SMALL_GRID = 1 << 13  # ... or that many
LEAST_ENTRIES = 1 << 10  # of a grid that a file may ask for
MOST_ENTRIES = 1 << 22

HIDDEN = {"small": (64,) * 3, "paper": (512,) * 6}  # each network's layers
NETWORK_RATES = {"small": 3e-3, "paper": 5e-4}  # Adam's, for the weights
FEATURE_TUNING = {"rate": 0.02, "eps": 0.01}  # Adam's, for a network's grid
BETAS = (0.7, 0.99)  # Adam's
LEVELS = 7  # of that grid
COARSEST = 2  # its cells across the scene
FINEST = 512
INPUTS = 48  # tiny-cuda-nn wants multiples of 16
OUTPUTS = 16  # likewise; the first three are RGB
FIRST_OUTPUT = 0.5  # of the scene's usual radiance: what an untrained network gives
CHUNK = 1 << 15  # points that a network runs on at a time

# The rows of a point's attributes.
POSITION = slice(0, 3)
DIRECTION = slice(3, 6)
NORMAL = slice(6, 9)
BASE_COLOR = slice(9, 12)
ROUGHNESS, METALLIC, VALID = range(12, 15)


def part_keys(bundle: Bundle, triangles: Triangles) -> np.ndarray:
    """A number for each part that is made of its names, so that it outlasts an edit of the scene."""
    names = zip(triangles.part_instances, triangles.part_materials, strict=True)
    return np.array(
        [zlib.crc32(repr((bundle.instances[i].owner, bundle.materials[m].name)).encode()) for i, m in names]
    )


def stacked(arrays: Any) -> Tensor:
    """Dr.Jit arrays and vectors, in any nesting of lists, as one tensor."""
    if dr.depth_v(arrays) == 1:
        return to_torch(arrays)
    return torch.stack([stacked(part) for part in arrays])


def _attributes(scene: Scene, points: SurfaceInteractions) -> list[Float]:
    surface = points.surface(scene)
    shading = scene.materials.shading(surface)
    values = surface.position, points.direction, shading.normal, shading.base_color
    lanes = dr.zeros(mi.Float, dr.width(points.direction))
    return [
        x + lanes
        for x in (
            *(x for v in values for x in v),
            shading.roughness,
            shading.metallic,
            mi.Float(points.valid),
        )
    ]


class AttributeReader:
    """From points to (attributes, points), with the rows POSITION to VALID."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self._attributes = freeze(_attributes)

    def __call__(self, points: SurfaceInteractions) -> Tensor:
        return stacked(self._attributes(self.scene, points)).nan_to_num()


class _Lookup(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, model: "GridModel", points: SurfaceInteractions, *tables: Tensor) -> Tensor:
        radiance = Radiance(tuple(features.grid for features in model.grids), model.keys)
        lobes = stacked(model.lookup(radiance, model.scene, points)).nan_to_num_(0, 0, 0)
        ctx.call = model, radiance, points
        ctx.save_for_backward(lobes)
        return lobes

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        model, radiance, points = ctx.call
        by_logs = map(to_vectors, (gradient * ctx.saved_tensors[0]).nan_to_num(0, 0, 0))
        return (
            None,
            None,
            *(
                to_torch(x).view(-1, FEATURES)
                for x in model.gradients(radiance, model.scene, points, *by_logs)
            ),
        )


class GridModel(nn.Module):
    """See `unbake_kernels.fields.radiance`."""

    def __init__(self, shape: Shape, scene: Scene, keys: np.ndarray) -> None:
        super().__init__()
        self.shape = shape
        self.scene = scene
        self.keys = upload(keys, mi.UInt32)
        fineness = (shape.entries / NOMINAL_ENTRIES) ** FINENESS_POWER
        small = max(shape.entries // SMALL_GRID_DIVISOR, min(shape.entries, LEAST_SMALL_GRID))
        sizes = (COARSE, 1, small), (FINE, fineness, shape.entries), (GLOSSY, 1, small)
        self.grids: Any = nn.ModuleList(
            Features(np.array([level.cells for level in levels]) * gain / shape.extent, entries)
            for levels, gain, entries in sizes
        )
        self.lookup, self.gradients = freeze(Radiance.lookup), freeze(Radiance.backward)
        self._newton_steps = freeze(Radiance.newton_steps)

    def forward(self, points: SurfaceInteractions) -> Tensor:
        return _Lookup.apply(self, points, *(features.table for features in self.grids)) * self.shape.radiance

    def optimizer(self) -> torch.optim.Optimizer:
        groups = [
            {"params": [x.table], **tuning._asdict()}
            for x, tuning in zip(self.grids, GRID_TUNING, strict=True)
        ]
        return torch.optim.Optimizer(groups, {"rate": NEWTON_RATE})

    @torch.no_grad()
    def descend(
        self, optimizer: torch.optim.Optimizer, points: SurfaceInteractions, curvatures: Tensor
    ) -> None:
        """A step by the gradient that it holds, and the loss's (lobes, 3, points) curvature by its logarithms.

        Adam would flatten the rare bright samples that light a room through a gap, and can diverge there.
        """
        groups = optimizer.param_groups
        steps = self._newton_steps(
            Radiance(tuple(features.grid for features in self.grids), self.keys),
            self.scene,
            points,
            list(map(to_vectors, curvatures)),
            [to_kernel(features.table.grad) for features in self.grids],
            dr.opaque(mi.Float, max(group["lr"] for group in groups)),
            [dr.opaque(mi.Float, group["prior"]) for group in groups],
        )
        for features, step, group in zip(self.grids, steps, groups, strict=True):
            if group["lr"]:
                levels = (x.view(features.levels, -1) for x in (features.table, to_torch(step)))
                for level, change, share in zip(*levels, group["shares"], strict=True):
                    level.add_(change, alpha=share)
                if group["fading"]:
                    features.table.sub_(
                        features.table.clamp(-FAINT, FAINT), alpha=group["fading"] * group["lr"]
                    )


class NetworkModel(nn.Module):
    """Section 3.3: a perceptron with a linear output, on a hash grid, the direction, the normal and the material."""

    def __init__(self, shape: Shape, scene: Scene, generator: torch.Generator) -> None:
        super().__init__()
        self.shape = shape
        self.attributes = AttributeReader(scene)
        sizes = (INPUTS, *HIDDEN[shape.model], OUTPUTS)
        self.features = Features(np.geomspace(COARSEST, FINEST, LEVELS) / shape.extent, shape.entries)
        self.weights = nn.Parameter(first_weights(sizes, generator))
        self._run = perceptron(sizes)

    def forward(self, points: SurfaceInteractions) -> Tensor:
        inputs = self.attributes(points).T
        x = torch.cat([self.features(inputs[:, POSITION].contiguous()), inputs[:, POSITION.stop :]], 1)
        x = nn.functional.pad(x, (0, INPUTS - x.shape[1]), value=1)
        output = torch.cat([self._run(some, self.weights)[:, :3] for some in x.split(CHUNK)])
        return ((output + FIRST_OUTPUT) * inputs[:, VALID, None]).T[None] * self.shape.radiance

    def optimizer(self) -> torch.optim.Optimizer:
        groups = [
            {"params": [self.features.table], **FEATURE_TUNING},
            {"params": [self.weights], "rate": NETWORK_RATES[self.shape.model]},
        ]
        return torch.optim.AdamW(groups, betas=BETAS, weight_decay=0, fused=True)


Model = GridModel | NetworkModel


def build_model(
    shape: Shape, scene: Scene, keys: np.ndarray, seed: int, parameters: dict[str, np.ndarray] | None
) -> Model:
    """Raises ValueError if the parameters are not that shape's."""
    if not (
        LEAST_ENTRIES <= shape.entries <= MOST_ENTRIES and shape.entries.bit_count() == 1 and shape.extent > 0
    ):
        raise ValueError("its grids have an impossible size")
    generator = torch.Generator().manual_seed(seed)
    model = GridModel(shape, scene, keys) if shape.model == "grid" else NetworkModel(shape, scene, generator)
    if parameters is not None:
        try:
            model.load_state_dict({name: torch.tensor(array).float() for name, array in parameters.items()})
        except RuntimeError as error:
            raise ValueError("its parameters do not fit its model") from error
    return model.to(torch_device())
