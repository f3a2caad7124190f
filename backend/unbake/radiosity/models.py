"""Caches of reflected light. Each maps points to (lobes, 3, points); the lobes add up to the radiance."""

import zlib
from typing import Any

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

from ..device import to_torch, to_vectors, torch_device
from ..formats.bundle import Bundle
from ..formats.radiosity import Shape
from ..training.encoding import Features
from ..training.perceptron import first_weights, perceptron
from ..triangles import Triangles

# The mean of a noisy logarithm is too dark, so from here on the coarse grid settles under the others' means.
SETTLING = 0.88
NEWTON_RATE = 0.8  # at first
# Adam's, for each grid. `eps` is the evidence, in points, below which a feature moves slowly.
GRID_TUNING = (
    {"rate": 0.12, "eps": 0.1, "weight_decay": 0.01},
    {"rate": 0.04, "eps": 0.5, "weight_decay": 0.1},
    {"rate": 0.1, "eps": 0.3, "weight_decay": 0.05},
)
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
        found = model.gradients(radiance, model.scene, points, *by_logs)
        model.gradient = (
            [a + b for a, b in zip(model.gradient, found, strict=True)] if model.gradient else found
        )
        return (None,) * (2 + len(found))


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
        self.gradient: list[Float] = []  # of each grid, until a step uses it. Torch would copy it twice.
        self._newton_steps = freeze(Radiance.newton_steps)

    def forward(self, points: SurfaceInteractions) -> Tensor:
        return _Lookup.apply(self, points, *(features.table for features in self.grids)) * self.shape.radiance

    def optimizer(self) -> torch.optim.Optimizer:
        """Adam, which needs `share_gradient` before each step."""
        groups = [{"params": [x.table], **tuning} for x, tuning in zip(self.grids, GRID_TUNING, strict=True)]
        return torch.optim.AdamW(groups, betas=BETAS, fused=True)

    def share_gradient(self) -> None:
        for features, gradient in zip(self.grids, self.gradient, strict=True):
            features.table.grad = to_torch(gradient).view(-1, FEATURES)

    def newton_optimizer(self) -> torch.optim.Optimizer:
        """It holds the rates, and the progress at which each grid `ends`. `descend` takes its steps."""
        groups = [
            {"params": [x.table], "ends": SETTLING if index else 1} for index, x in enumerate(self.grids)
        ]
        return torch.optim.Optimizer(groups, {"rate": NEWTON_RATE})

    @torch.no_grad()
    def descend(
        self, optimizer: torch.optim.Optimizer, points: SurfaceInteractions, curvatures: Tensor
    ) -> None:
        """A step by its `gradient`, and the loss's (lobes, 3, points) curvature by its logarithms.

        Adam would flatten the rare bright samples that light a room through a gap, and can diverge there.
        """
        rates = [group["lr"] for group in optimizer.param_groups]
        radiance = Radiance(tuple(features.grid for features in self.grids), self.keys)
        slopes = list(map(to_vectors, curvatures)), self.gradient
        steps = self._newton_steps(radiance, self.scene, points, *slopes, dr.opaque(mi.Float, max(rates)))
        for features, step, rate in zip(self.grids, steps, rates, strict=True):
            if rate:
                features.table.add_(to_torch(step).view(-1, FEATURES))

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.gradient = []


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
