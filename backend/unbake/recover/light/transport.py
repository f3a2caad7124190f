"""The kernels' transport matrices, as linear maps that torch can differentiate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor
from torch.nn.functional import pad

from unbake_kernels import transport
from unbake_kernels.arrays import Float, UInt
from unbake_kernels.transport import Rows, Sources

from ...device import to_kernel, to_torch
from ..cells import Cells, Runs

_multiply, _multiply_transposed = (
    dr.freeze(kernel, warn_after=100) for kernel in (transport.multiply, transport.multiply_transposed)
)


@dr.freeze(warn_after=100)
def _entries(sources: Sources, rows: Rows, lane: UInt, rays: UInt, seed: UInt, kind: str) -> list[Float]:
    glossy = "glossy" in kind
    found = (transport.gather_lamps if "lamps" in kind else transport.gather)(
        sources, rows, lane, rays, seed, glossy
    )
    if "paths" in kind:
        return [mi.Int32(found.source), found.weight, found.start, found.direction, found.distance]
    return [mi.Int32(found.source), found.weight, *([found.metal, found.uncoated] if glossy else [])]


def _lanes(count: int, like: Tensor) -> UInt:
    return to_kernel(torch.arange(count, dtype=torch.int32, device=like.device))


class Matrix:
    """From (rows, entries) columns and weights. Calling it multiplies (sources, 3) radiance."""

    def __init__(self, source: Tensor, weight: Tensor) -> None:
        rest = (0, -source.shape[1] % transport.PACKET)
        source, weight = pad(source, rest), pad(weight.nan_to_num(0, 0, 0), rest)
        packets = dr.opaque(mi.UInt32, source.shape[1] // transport.PACKET)
        self.table = to_kernel(source), to_kernel(weight), packets, _lanes(len(source), source)
        dr.eval(self.table)

    def __call__(self, radiance: Tensor) -> Tensor:
        return _Product.apply(self, radiance)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Matrix, radiance: Tensor) -> Tensor:
        ctx.matrix, ctx.sources = matrix, len(radiance)
        return to_torch(_multiply(*matrix.table, to_kernel(pad(radiance, (0, 1)))))[:3].T.contiguous()

    @staticmethod
    def backward(ctx: Any, adjoint: Tensor) -> tuple[None, Tensor]:
        found = _multiply_transposed(*ctx.matrix.table, to_kernel(pad(adjoint, (0, 1))), ctx.sources)
        return None, to_torch(found).view(-1, 4)[:, :3].clone()


@dataclass(frozen=True)
class Gloss:
    """The rays of a specular lobe: (rows, entries), and (rows,) for the last."""

    source: Tensor
    dielectric: Tensor
    metal: Tensor
    uncoated: Tensor


class Gatherer:
    """Traces rows that start from runs of the cells' sites."""

    def __init__(self, cells: Cells, lamp_rays: int) -> None:
        sites, self.lamp_rays = cells.sites, lamp_rays
        self.triangle = to_kernel(sites.triangle)
        self.place = to_kernel(torch.cat([pad(sites.barycentric, (0, 2)), pad(sites.direction, (0, 1))], 1))

    def trace(
        self, sources: Sources, runs: Runs, roughness: Tensor, rays: int, seed: int, kind: str
    ) -> list[Tensor]:
        """The columns of `_entries`, each (..., rows, rays)."""
        rows = Rows(
            self.triangle, self.place, *(to_kernel(x.clone()) for x in (runs.first, runs.count, roughness))
        )
        counters = (dr.opaque(mi.UInt32, x) for x in (rays, seed % 2**32))
        found = _entries(sources, rows, _lanes(len(roughness) * rays, roughness), *counters, kind)
        return [to_torch(column).unflatten(-1, (-1, rays)) for column in found]

    def _with_lamps(
        self, sources: Sources, runs: Runs, roughness: Tensor, rays: int, seed: int, kind: str, lamp_rays: int
    ) -> list[Tensor]:
        found = self.trace(sources, runs, roughness, rays, seed, kind)
        if lamps := sources.scene.lamps:
            count = int(lamps.count[0])
            lit = self.trace(sources, runs, roughness, count * lamp_rays, seed + 1, f"{kind} lamps")
            merged = [lit[0][:, :count], *(x.unflatten(1, (-1, count)).sum(1) for x in lit[1:3])]
            found[: len(merged)] = (torch.cat(pair, 1) for pair in zip(found, merged, strict=False))
        return found

    def diffuse(self, sources: Sources, runs: Runs, rays: int, seed: int) -> Matrix:
        """To what a white, matt surface would send out."""
        roughness = torch.ones(len(runs.first), device=runs.first.device)
        return Matrix(*self._with_lamps(sources, runs, roughness, rays, seed, "diffuse", self.lamp_rays))

    def glossy(self, sources: Sources, runs: Runs, roughness: Tensor, rays: int, seed: int) -> Gloss:
        *columns, uncoated = self._with_lamps(
            sources, runs, roughness, rays, seed, "glossy", self.lamp_rays // 4
        )
        source, dielectric, metal = columns
        return Gloss(source, dielectric.nan_to_num(0, 0, 0), metal.nan_to_num(0, 0, 0), uncoated.mean(1))
