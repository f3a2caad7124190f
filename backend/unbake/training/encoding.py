"""The kernels' hash grid as a torch function, for networks that torch runs."""

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import torch

from unbake_kernels.core.arrays import Float, UInt, Vec3, Vec4, upload
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.fields.hashgrid import FEATURES, HashGrid

from ..device import to_kernel, to_torch

RECORDINGS = 100  # of a frozen kernel, before Dr.Jit warns: each shape of grid needs its own


@freeze(warn_after=RECORDINGS)
def _lookup(grid: HashGrid, points: Float, lane: UInt) -> list[Vec4]:
    return grid.lookup(dr.gather(mi.Vector3f, points, lane), mi.UInt32(0), mi.Bool(True))


def _levels(gradient: list[Float]) -> list[Vec4]:
    return [mi.Vector4f(*gradient[first : first + FEATURES]) for first in range(0, len(gradient), FEATURES)]


@freeze(warn_after=RECORDINGS)
def _backward(grid: HashGrid, points: Float, lane: UInt, gradient: list[Float], seed: UInt) -> Float:
    target = dr.zeros(mi.Float, len(grid.features))
    position = dr.gather(mi.Vector3f, points, lane)
    u = Sampler.independent(seed, lane).next_1d()
    grid.backward(target, position, mi.UInt32(0), _levels(gradient), u, mi.Bool(True))
    return target


@freeze(warn_after=RECORDINGS)
def _position_gradient(grid: HashGrid, points: Float, lane: UInt, gradient: list[Float]) -> Vec3:
    position = dr.gather(mi.Vector3f, points, lane)
    dr.enable_grad(position)
    levels = grid.lookup(position, mi.UInt32(0), mi.Bool(True))
    dr.backward_from(sum(map(dr.dot, levels, _levels(gradient))))
    return dr.grad(position)


class _Encode(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grid: HashGrid, features: torch.Tensor, points: torch.Tensor) -> torch.Tensor:
        lane = to_kernel(torch.arange(len(points), device=points.device))
        dr.eval(lane)
        ctx.inputs = grid, to_kernel(points), lane
        ctx.shape = features.shape
        return torch.stack([to_torch(value) for level in _lookup(*ctx.inputs) for value in level]).T

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[None, torch.Tensor, torch.Tensor | None]:
        seed = dr.opaque(mi.UInt32, int(torch.randint(1 << 31, ())))
        columns = [to_kernel(column.clone(memory_format=torch.contiguous_format)) for column in gradient.T]
        by_points = to_torch(_position_gradient(*ctx.inputs, columns)).T if ctx.needs_input_grad[2] else None
        return None, to_torch(_backward(*ctx.inputs, columns, seed)).view(ctx.shape), by_points


def encode(grid: HashGrid, features: torch.Tensor, points: torch.Tensor) -> torch.Tensor:
    """(n, FEATURES * levels) for (n, 3) points. `features` holds the grid's values, and takes their gradient."""
    return _Encode.apply(grid, features, points)


class Features(torch.nn.Module):
    """A hash grid that starts at zero. `cells` is for each level and unit of length."""

    def __init__(self, cells: np.ndarray, entries: int) -> None:
        super().__init__()
        self.scales = upload(cells)
        self.levels = len(cells)
        self.entries = entries
        self.table = torch.nn.Parameter(torch.zeros(len(cells) * entries, FEATURES))

    @property
    def grid(self) -> HashGrid:
        return HashGrid(to_kernel(self.table), self.scales, self.levels, self.entries)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        return encode(self.grid, self.table, points)
