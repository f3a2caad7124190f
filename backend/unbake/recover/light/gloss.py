"""Roughness and metal, by trying each: which one makes a cell's views agree, and those of the cells like it?

The evidence is pooled in space, so the result knows nothing of UV charts and has no seams at their borders.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..cells import sum_by
from ..config.light import GlossConfig
from ..likeness import Pairs
from .foci import clusters
from .objective import BLACK, Evidence, cauchy_loss
from .transport import Matrix, SpecularRays

DIELECTRIC = 0  # its place beside metal, among the errors


@dataclass(frozen=True)
class Finish:
    """For each cell."""

    roughness: Tensor
    metal: Tensor  # true or false


class Refinement(nn.Module):
    """Small changes of roughness, for groups of cells that look alike, which descent makes together with the light.

    A blurred light on a smooth surface looks much like a sharp one on a rough surface. Taking turns would creep
    along that valley.
    """

    def __init__(self, looks: Tensor, places: Tensor, config: GlossConfig) -> None:
        """Both are (cells, k), in units of what sets two groups apart."""
        super().__init__()
        random = torch.Generator().manual_seed(0)
        self.most = config.most_change
        features = looks, torch.cat([looks, places], 1)
        counts = config.groups_by_looks, config.groups_by_place
        owners = (clusters(x, count, random)[1] for x, count in zip(features, counts, strict=True))
        self.groups = [torch.zeros_like(looks[:, 0]).long(), *owners]
        self.terms = nn.ParameterList(looks.new_zeros(int(group.max()) + 1) for group in self.groups)

    def forward(self) -> Tensor:
        """(cells,): the logarithm of a factor."""
        total = torch.stack(
            [term.index_select(0, group) for term, group in zip(self.terms, self.groups, strict=True)]
        )
        return (total.sum(0) / self.most).tanh() * self.most


def sharing_weights(albedo: Tensor, pairs: Pairs, config: GlossConfig) -> Tensor:
    """How far each pair of alike cells shares its gloss: only if they are about equally light."""
    brightness = (albedo.mean(1).clamp_min(0) + BLACK).log()
    return (-0.5 * ((brightness[pairs.first] - brightness[pairs.second]) / config.brightness).square()).exp()


def _losses(evidence: Evidence, halves: Tensor) -> Tensor:
    """(sightings, 3, levels), from (levels, 2 halves, dielectric or metal, sightings, 3) errors.

    The first are the dielectric's with the rays' noise taken out, which would otherwise favour whichever roughness
    is easiest to sample. Then come the dielectric's and the metal's as they are: noise is one more doubt of metal.
    """
    a, b = halves.unbind(1)
    plain, product, noise = (
        (x * evidence.weight).mean(-1) for x in ((a + b).square() / 4, a * b, (a - b).square())
    )
    product = product[:, DIELECTRIC]
    noise = noise[:, DIELECTRIC]
    fair = cauchy_loss(product.abs(), evidence.variance + noise.mean(0) / 2) * product.sign()
    return torch.cat([fair[:, None], cauchy_loss(plain, evidence.variance)], 1).permute(2, 1, 0)


def _least(costs: Tensor, levels: Tensor) -> Tensor:
    """The roughness of each row's lowest cost, by a parabola through three levels."""
    best = costs.argmin(1)
    middle = best.clamp(1, len(levels) - 2)
    before, at, after = (costs.gather(1, middle[:, None] + i)[:, 0] for i in (-1, 0, 1))
    shift = ((before - after) / (2 * (before - 2 * at + after)).clamp_min(1e-9)).clamp(-0.5, 0.5) * (
        best == middle
    )
    return levels[best].lerp(levels[best + shift.sign().long()], shift.abs())


@torch.no_grad()
def choose_finish(
    trace: Callable[[float, int], SpecularRays],
    radiance: Tensor,
    white: Tensor,
    evidence: Evidence,
    albedo: Tensor,
    looks: Tensor,
    pairs: Pairs,
    config: GlossConfig,
    all_metal: bool = False,
) -> Finish:
    """`trace` gives the sightings' rays for a roughness and one of two seeds. `white` is each row's diffuse light."""

    def errors(rays: SpecularRays) -> Tensor:
        specular, metal = (Matrix(rays.source, weight)(radiance) for weight in (rays.dielectric, rays.metal))
        factors = (white[evidence.row] * rays.diffuse_share[:, None], specular), (metal, 0 * metal)
        return torch.stack(
            [evidence.explain(by_albedo.clamp_min(1e-4), rest)[1] for by_albedo, rest in factors]
        )

    halves = torch.stack(
        [torch.stack([errors(trace(level, half)) for half in (0, 1)]) for level in config.levels]
    )
    count = len(albedo)
    weight = evidence.weight.amax(1, keepdim=True)
    losses = _losses(evidence, halves).flatten(1)
    columns = [losses.shape[1], 1]  # weighted losses, and their weight
    sums = sum_by(evidence.cell, torch.cat([losses * weight, weight], 1), count)
    kind = clusters(looks, config.kinds, torch.Generator().manual_seed(0))[1]
    kin_losses, kin_weight = sum_by(kind, sums, count)[kind].split(columns, 1)
    sharing = sharing_weights(albedo, pairs, config)
    for _ in range(config.sharing_rounds):
        sums = pairs.pooled(sums, sharing)
    # A cell with few sightings and no partner has little to say.
    partners = sum_by(torch.cat([pairs.first, pairs.second]), sharing.repeat(2), count)[:, None]
    pooled, pooled_weight = sums.split(columns, 1)
    mean = pooled / (pooled_weight + config.prior_sightings / (1 + partners.square()))
    levels = white.new_tensor(config.levels)
    fair, paint, metal = (mean.view(count, 3, -1) + config.pull * (levels - config.first) ** 2).unbind(1)
    # Highlights fall on only some of a material, and speak for the rest of it.
    kin_fair = kin_losses.view(count, 3, -1)[:, 0]
    fair = fair + config.kinship * kin_fair / (kin_weight + config.prior_sightings)
    usual, other = (metal, paint) if all_metal else (paint, metal)
    is_metal = (
        (other.amin(1) + config.metal_cost < config.metal_share * usual.amin(1)) ^ all_metal
    ) & config.metal
    return Finish(_least(torch.where(is_metal[:, None], metal, fair), levels), is_metal)
