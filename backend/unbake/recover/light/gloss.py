"""Roughness and metal, by trying each: which one makes a cell's views agree, and those of the cells like it?

The evidence is pooled in space, so the result knows nothing of UV charts and has no seams at their borders.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..cells import sum_by
from ..config.light import GlossConfig
from ..likeness import Pairs
from .objective import Evidence, outlying
from .transport import Gloss, Matrix


@dataclass(frozen=True)
class Finish:
    """For each cell."""

    roughness: Tensor
    metal: Tensor  # true or false


def _misfit(evidence: Evidence, slope: Tensor, rest: Tensor) -> Tensor:
    """Each sighting's loss. The rays' noise adds most to a metal's, which is one more reason to doubt it."""
    error = evidence.explain(slope.clamp_min(1e-4), rest)[1]
    return outlying((error.square() * evidence.weight).mean(1), evidence.variance)


def _least(costs: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's lowest cost, and its roughness by a parabola through three levels."""
    cost, best = costs.min(1)
    middle = best.clamp(1, len(levels) - 2)
    before, at, after = (costs.gather(1, middle[:, None] + i)[:, 0] for i in (-1, 0, 1))
    shift = ((before - after) / (2 * (before - 2 * at + after)).clamp_min(1e-9)).clamp(-0.5, 0.5) * (
        best == middle
    )
    return cost, levels[best].lerp(levels[best + shift.sign().long()], shift.abs())


@torch.no_grad()
def choose_finish(
    trace: Callable[[float], Gloss],
    radiance: Tensor,
    white: Tensor,
    evidence: Evidence,
    albedo: Tensor,
    pairs: Pairs,
    config: GlossConfig,
) -> Finish:
    """`trace` gives the sightings' rays for a roughness. `white` is each cell's diffuse light."""
    count, costs = len(white), []
    for level in config.levels:
        rays = trace(level)
        coat, metal = (Matrix(rays.source, weight)(radiance) for weight in (rays.dielectric, rays.metal))
        factors = (white[evidence.cell] * rays.uncoated[:, None], coat), (metal, 0 * metal)
        costs.append(torch.stack([_misfit(evidence, *pair) for pair in factors], 1))
    weight = evidence.weight.amax(1, keepdim=True)
    sums = sum_by(evidence.cell, torch.cat([torch.stack(costs, 2).flatten(1) * weight, weight], 1), count)
    brightness = (albedo.mean(1).clamp_min(0) + 0.02).log()
    sharing = (
        -0.5 * ((brightness[pairs.first] - brightness[pairs.second]) / config.brightness).square()
    ).exp()
    for _ in range(config.sharing_rounds):
        sums = pairs.pooled(sums, sharing)
    # A cell with few sightings and no partner has little to say.
    partners = sum_by(torch.cat([pairs.first, pairs.second]), sharing.repeat(2), count)[:, None]
    mean = sums[:, :-1] / (sums[:, -1:] + 8 / (1 + partners.square()))
    levels = white.new_tensor(config.levels)
    dielectric_costs, metal_costs = (
        mean.view(count, 2, -1) + config.pull * (levels - config.first) ** 2
    ).unbind(1)
    (paint, paint_roughness), (shine, metal_roughness) = (
        _least(dielectric_costs, levels),
        _least(metal_costs, levels),
    )
    is_metal = shine + config.metal_cost < paint
    return Finish(torch.where(is_metal, metal_roughness, paint_roughness), is_metal)
