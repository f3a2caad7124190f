"""The kernels' transport matrices, as linear maps that torch can differentiate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor
from torch.nn.functional import pad

from unbake_kernels.core.arrays import Float, UInt
from unbake_kernels.integrators import transport_matrix as transport
from unbake_kernels.integrators.transport_matrix import Rows, Sources

from ...device import to_kernel, to_torch
from ...photos.loading import DARK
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
    return [
        mi.Int32(found.source),
        found.weight,
        *([found.metal, found.rougher, found.uncoated, found.uncoated_rougher] if glossy else []),
    ]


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

    def squares(self, radiance: Tensor) -> Tensor:
        """(rows,): the sum of each ray's squared part of the product, which bounds its variance."""
        source, weight, *rest = self.table
        squared = pad(radiance.mean(1, keepdim=True).square(), (0, 3))
        return to_torch(_multiply(source, dr.square(weight), *rest, to_kernel(squared)))[0]


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Matrix, radiance: Tensor) -> Tensor:
        ctx.matrix, ctx.sources = matrix, len(radiance)
        return to_torch(_multiply(*matrix.table, to_kernel(pad(radiance, (0, 1)))))[:3].T.contiguous()

    @staticmethod
    def backward(ctx: Any, adjoint: Tensor) -> tuple[None, Tensor]:
        found = _multiply_transposed(*ctx.matrix.table, to_kernel(pad(adjoint, (0, 1))), ctx.sources)
        return None, to_torch(found).view(-1, 4)[:, :3].clone()


class Steadied:
    """A matrix whose product starts from what earlier rays found, and changes as the newest rays say:

        earlier(first) + newest(radiance - first)

    A residual and its derivative then have independent noise. Least squares on one set of rays would shrink and
    blur every light that is hard to sample.

    Each set of rays counts by its inverse variance under the light as it now is. Those from before a small lamp was
    found miss it on most cells and overshoot on a few, and a robust loss would go on asking for a stronger one.
    """

    def __init__(self, newest: float) -> None:
        self.newest = newest
        self.matrices: list[Matrix] = []

    def add(self, matrix: Matrix, first: Tensor) -> None:
        self.matrices.append(matrix)
        self.level(first)

    @torch.no_grad()
    def level(self, first: Tensor) -> None:
        products = torch.stack([each(first) for each in self.matrices])
        usual = products.mean(2).median(0).values.maximum(products[-1].mean(1)) + DARK
        noise = torch.stack([(each.squares(first) / usual.square()).mean() for each in self.matrices])
        missed = (
            ((products[-1] - products).mean(2) / usual).mean(1).relu()
        )  # rays that never met it look quiet
        weights = 1 / (noise + missed.square() + 1e-12)
        weights[-1] *= self.newest
        level = (products * (weights / weights.sum())[:, None, None]).sum(0)
        self.offset, self.floor = level - products[-1], 0.05 * level

    def __call__(self, radiance: Tensor) -> Tensor:
        return torch.maximum(self.matrices[-1](radiance) + self.offset, self.floor)


@dataclass(frozen=True)
class Gloss:
    """The rays of a specular lobe: (rows, entries), and (rows,) for the last two. Slopes are by ln(roughness)."""

    source: Tensor
    dielectric: Tensor
    metal: Tensor
    slope: Tensor  # relative, of both
    uncoated: Tensor
    uncoated_slope: Tensor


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
            merged = [lit[0][:, :count], *(x.unflatten(1, (-1, count)).sum(1) for x in lit[1:4])]
            found[: len(merged)] = (torch.cat(pair, 1) for pair in zip(found, merged, strict=False))
        return found

    def diffuse(self, sources: Sources, runs: Runs, rays: int, seed: int) -> Matrix:
        """To what a white, matt surface would send out."""
        roughness = torch.ones(len(runs.first), device=runs.first.device)
        return Matrix(*self._with_lamps(sources, runs, roughness, rays, seed, "diffuse", self.lamp_rays))

    def glossy(self, sources: Sources, runs: Runs, roughness: Tensor, rays: int, seed: int) -> Gloss:
        source, *columns = self._with_lamps(
            sources, runs, roughness, rays, seed, "glossy", self.lamp_rays // 4
        )
        dielectric, metal, rougher, uncoated, uncoated_rougher = (x.nan_to_num(0, 0, 0) for x in columns)
        slope = (rougher - dielectric) / (dielectric * transport.NUDGE).clamp_min(1e-20)
        return Gloss(
            source,
            dielectric,
            metal,
            slope,
            uncoated.mean(1),
            (uncoated_rougher - uncoated).mean(1) / transport.NUDGE,
        )
