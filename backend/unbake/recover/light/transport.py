"""The kernels' transport matrices, as linear maps that torch can differentiate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor
from torch.nn.functional import pad

from unbake_kernels.bsdf.basis import ROUGHNESS_STEP
from unbake_kernels.core.arrays import UInt
from unbake_kernels.core.frozen import freeze
from unbake_kernels.integrators import transport_matrix
from unbake_kernels.integrators.transport_matrix import PACKET, Rows, Sources

from ...device import to_kernel, to_torch, torch_device
from ...photos.loading import DARK
from ..cells import Cells, Runs

LEAST_LEVEL = 0.05  # of what earlier rays found: the newest rays' correction cannot take a product lower
GLOSSY_LAMP_DIVISOR = 4  # a specular lobe gets the diffuse one's shadow rays over this

# The fields of `transport_matrix.Entries` that each use needs. The kernel computes no others.
DIFFUSE_FIELDS = ("source", "weight")
PATH_FIELDS = (*DIFFUSE_FIELDS, "start", "direction", "distance")
GLOSSY_RAY_FIELDS = (*DIFFUSE_FIELDS, "metal", "rougher")
GLOSSY_FIELDS = (*GLOSSY_RAY_FIELDS, "diffuse_weight", "rougher_diffuse_weight")

_multiply = freeze(transport_matrix.multiply, warn_after=100)
_multiply_transposed = freeze(transport_matrix.multiply_transposed, warn_after=100)


@freeze(warn_after=100)
def _entries(
    sources: Sources, rows: Rows, lane: UInt, rays: UInt, seed: UInt, fields: tuple[str, ...], lamps: bool
) -> list[object]:
    gather = transport_matrix.gather_lamps if lamps else transport_matrix.gather
    entries = gather(sources, rows, lane, rays, seed, glossy="metal" in fields)
    return [mi.Int32(entries.source) if name == "source" else getattr(entries, name) for name in fields]


def _lanes(count: int) -> UInt:
    return to_kernel(torch.arange(count, dtype=torch.int32, device=torch_device()))


class Matrix:
    """From (rows, entries) columns and weights. Calling it multiplies (sources, 3) radiance."""

    def __init__(self, source: Tensor, weight: Tensor) -> None:
        rest = (0, -source.shape[1] % PACKET)
        source = pad(source, rest)
        weight = pad(weight.nan_to_num(0, 0, 0), rest)
        packets = dr.opaque(mi.UInt32, source.shape[1] // PACKET)
        self.table = to_kernel(source), to_kernel(weight), packets, _lanes(len(source))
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
        ctx.matrix = matrix
        ctx.sources = len(radiance)
        return to_torch(_multiply(*matrix.table, to_kernel(pad(radiance, (0, 1)))))[:3].T.contiguous()

    @staticmethod
    def backward(ctx: Any, adjoint: Tensor) -> tuple[None, Tensor]:
        gradient = _multiply_transposed(*ctx.matrix.table, to_kernel(pad(adjoint, (0, 1))), ctx.sources)
        return None, to_torch(gradient).view(-1, 4)[:, :3].clone()


class ControlVariate:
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
        # Rays that never met a light look quiet.
        missed = ((products[-1] - products).mean(2) / usual).mean(1).relu()
        weights = 1 / (noise + missed.square() + 1e-12)
        weights[-1] *= self.newest
        level = (products * (weights / weights.sum())[:, None, None]).sum(0)
        self.offset = level - products[-1]
        self.floor = LEAST_LEVEL * level

    def __call__(self, radiance: Tensor) -> Tensor:
        return torch.maximum(self.matrices[-1](radiance) + self.offset, self.floor)


@dataclass(frozen=True)
class SpecularRays:
    """The rays of a specular lobe: (rows, entries), and (rows,) for the last two. Derivatives are by ln(roughness)."""

    source: Tensor
    dielectric: Tensor
    metal: Tensor
    by_roughness: Tensor  # relative, of both
    diffuse_share: Tensor  # what the specular layer lets through to the diffuse lobe
    diffuse_share_by_roughness: Tensor

    @staticmethod
    def none(rows: Tensor) -> SpecularRays:
        """Of matte surfaces, one for each of these values."""
        nothing = torch.zeros_like(rows)
        entries = nothing[:, None]
        return SpecularRays(entries.int(), entries, entries, entries, nothing + 1, nothing)


class Segments(NamedTuple):
    """The rays of a diffuse lobe: (rows, rays), or (3, rows, rays) for vectors."""

    source: Tensor
    weight: Tensor
    start: Tensor
    direction: Tensor
    distance: Tensor  # FAR unless the ray itself meets a rough surface


class Gatherer:
    """Traces rows that start from runs of the cells' surface points."""

    def __init__(self, cells: Cells, lamp_rays: int) -> None:
        points = cells.interactions
        self.lamp_rays = lamp_rays
        self.triangle = to_kernel(points.triangle)
        self.place = to_kernel(torch.cat([pad(points.barycentric, (0, 2)), pad(points.direction, (0, 1))], 1))

    def _rows(self, runs: Runs, roughness: Tensor | None = None, state: Tensor | None = None) -> Rows:
        if roughness is None:
            roughness = torch.ones(len(runs.first), device=runs.first.device)
        columns = (runs.first, runs.count, roughness, state)
        return Rows(self.triangle, self.place, *(to_kernel(x.clone()) for x in columns if x is not None))

    def _trace(
        self, sources: Sources, rows: Rows, rays: int, seed: int, fields: tuple[str, ...], lamps: bool = False
    ) -> dict[str, Tensor]:
        """Those fields, each (..., rows, rays)."""
        lane = _lanes(len(rows.first) * rays)
        counters = (dr.opaque(mi.UInt32, x) for x in (rays, seed % 2**32))
        columns = _entries(sources, rows, lane, *counters, fields, lamps)
        return {name: to_torch(x).unflatten(-1, (-1, rays)) for name, x in zip(fields, columns, strict=True)}

    def _lamp_entries(
        self, sources: Sources, rows: Rows, rays: int, seed: int, fields: tuple[str, ...]
    ) -> dict[str, Tensor]:
        """Each (rows, lamps), from so many shadow rays to each lamp."""
        assert sources.scene.lamps
        count = int(sources.scene.lamps.count[0]) if rows.state is None else 1
        columns = self._trace(sources, rows, count * rays, seed, fields, lamps=True)
        return {
            name: x[:, :count] if name == "source" else x.unflatten(1, (-1, count)).sum(1)
            for name, x in columns.items()
        }

    def _add_lamps(
        self,
        columns: dict[str, Tensor],
        sources: Sources,
        rows: Rows,
        rays: int,
        seed: int,
        fields: tuple[str, ...],
    ) -> None:
        if sources.scene.lamps:
            for name, entries in self._lamp_entries(sources, rows, rays, seed, fields).items():
                columns[name] = torch.cat([columns[name], entries], 1)

    def segments(self, sources: Sources, runs: Runs, rays: int, seed: int) -> Segments:
        """The diffuse lobe's rays themselves, without the lamps."""
        return Segments(**self._trace(sources, self._rows(runs), rays, seed, PATH_FIELDS))

    def lamp_weights(self, sources: Sources, runs: Runs, rays: int, seed: int) -> Tensor:
        """(rows, lamps): the diffuse lobe's entries for the lamps alone, from so many shadow rays to each."""
        return self._lamp_entries(sources, self._rows(runs), rays, seed, DIFFUSE_FIELDS)["weight"]

    def diffuse(
        self, sources: Sources, runs: Runs, rays: int, seed: int, state: Tensor | None = None
    ) -> Matrix:
        """To what a white, matt surface would send out. `state` is that of each row's light."""
        rows = self._rows(runs, state=state)
        columns = self._trace(sources, rows, rays, seed, DIFFUSE_FIELDS)
        self._add_lamps(columns, sources, rows, self.lamp_rays, seed + 1, DIFFUSE_FIELDS)
        return Matrix(columns["source"], columns["weight"])

    def glossy(
        self,
        sources: Sources,
        runs: Runs,
        roughness: Tensor,
        rays: int,
        seed: int,
        state: Tensor | None = None,
    ) -> SpecularRays:
        rows = self._rows(runs, roughness, state)
        columns = self._trace(sources, rows, rays, seed, GLOSSY_FIELDS)
        self._add_lamps(
            columns, sources, rows, self.lamp_rays // GLOSSY_LAMP_DIVISOR, seed + 1, GLOSSY_RAY_FIELDS
        )
        source = columns.pop("source")
        dielectric, metal, rougher, share, rougher_share = (x.nan_to_num(0, 0, 0) for x in columns.values())
        return SpecularRays(
            source,
            dielectric,
            metal,
            by_roughness=(rougher - dielectric) / (dielectric * ROUGHNESS_STEP).clamp_min(1e-20),
            diffuse_share=share.mean(1),
            diffuse_share_by_roughness=(rougher_share - share).mean(1) / ROUGHNESS_STEP,
        )
