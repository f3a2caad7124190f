"""The shading that the mesh does not explain: a shelf that the scan lacks, a hole, a lamp with no surface.

It is a smooth field over place and facing, found like the light: cells that look alike should have one albedo.
Its prior leaves a surface alone unless many of them say otherwise, so real differences in colour stay.

A second field scales the sun alone. A scan catches sun on bumps that are not there, so the solve finds the sun too
weak, and both show across the edges of its shadows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..cells import mean_by
from ..config.finish import ShadingConfig
from ..fill import Interpolator
from ..light.cache import CONFIDENT
from ..light.objective import BLACK, cauchy_loss, censored
from ..light.surface import SolvedSurface
from ..likeness import Pairs
from .demodulate import Observations

BETAS = (0.8, 0.98)  # Adam's
FINAL_RATE = 0.1  # the share of the learning rate that is left at the end
DECAY_SHARE = 0.5  # of the steps: about the last so many see it fall


@dataclass(frozen=True)
class Shading:
    logs: Tensor  # (cells, 3): the logarithm of what is left of it in the base colour
    sun_gain: Tensor  # (3,): by which the solved sun is too weak


class _Field:
    """A value on each cell: a sum over ever denser anchors, which are drawn from the `known` cells."""

    def __init__(self, surface: SolvedSurface, known: Tensor, strides: Sequence[int]) -> None:
        cells = surface.cells
        places = cells.position, cells.normal, torch.zeros_like(cells.triangle)  # light knows no slots
        order = known[torch.randperm(len(known), generator=torch.Generator().manual_seed(0)).to(known.device)]
        anchors = [order[::stride] for stride in strides]
        self.spreads = [
            Interpolator(places[0][some], places[1][some], places[2][some], surface.extent).at(*places)
            for some in anchors
        ]
        self.terms = [cells.position.new_zeros(len(some), 3).requires_grad_() for some in anchors]

    def __call__(self) -> Tensor:
        return torch.stack(
            [spread.mean(term) for spread, term in zip(self.spreads, self.terms, strict=True)]
        ).sum(0)

    def minimise(self, loss: Callable[[int], Tensor], rate: float, steps: int) -> None:
        optimizer = torch.optim.Adam(self.terms, rate, BETAS)
        with torch.enable_grad():
            for step in range(steps):
                optimizer.param_groups[0]["lr"] = rate * min(1, FINAL_RATE + (1 - step / steps) / DECAY_SHARE)
                optimizer.zero_grad()
                loss(step).backward()
                optimizer.step()


def _of_the_sun(surface: SolvedSurface, albedo: Tensor, config: ShadingConfig) -> tuple[Tensor, Tensor]:
    """From pairs on one plane of which only one is sunlit. The second is the (3,) factor on the sun as a whole."""
    solution = surface.solution
    likeness = solution.likeness
    sunlit = solution.sunlit
    clipped = solution.observed.cell_clipped
    weight = likeness.coplanar * (sunlit[likeness.first] - sunlit[likeness.second]).square()
    first, second, weight = (x[weight > config.least_edge] for x in (likeness.first, likeness.second, weight))
    if not len(weight):
        return torch.zeros_like(albedo), albedo.new_ones(3)
    edges = torch.cat([first, second]).unique()
    field = _Field(surface, edges, (len(edges), *config.cells_a_sun_anchor))
    firm = config.sun_part_prior
    loose = config.doubtful_sun_part_prior
    priors = config.sun_prior, *[firm * (loose / firm) ** solution.doubt] * len(config.cells_a_sun_anchor)

    def shading() -> Tensor:
        return (sunlit[:, None] * field().expm1()).log1p()

    def loss(_: int) -> Tensor:
        steps = censored((albedo + BLACK).log() - shading(), clipped, Pairs(first, second))
        total = (cauchy_loss(steps.square().mean(1), config.sun_noise**2) * weight).sum()
        for term, prior in zip(field.terms, priors, strict=True):
            level = term.mean(1, keepdim=True)
            total = (
                total + prior * level.square().sum() + config.sun_tint_prior * (term - level).square().sum()
            )
        return total

    field.minimise(loss, config.sun_rate, config.steps)
    return shading().detach(), field.terms[0].detach()[0].exp()


def _of_the_rest(
    surface: SolvedSurface, albedo: Tensor, known: Tensor, config: ShadingConfig, strength: float
) -> Tensor:
    solution = surface.solution
    field = _Field(surface, known, config.cells_an_anchor)
    contrast = solution.observed.contrast
    gloss = solution.finish.roughness.log()
    pairs = solution.likeness.draw(albedo, solution.confidence, 0)

    def loss(step: int) -> Tensor:
        nonlocal pairs
        shading = field()
        if step and step % (config.steps // config.rounds) == 0:
            pairs = solution.likeness.draw(albedo / shading.detach().exp(), solution.confidence, step)
        first = pairs.first
        second = pairs.second
        logs = (albedo + BLACK).log() - shading
        variance = config.noise**2 + config.texture_noise**2 * contrast[first] * contrast[second]
        alike = (-0.5 * ((gloss[first] - gloss[second]) / config.roughness).square()).exp()
        apart = (logs.index_select(0, first) - logs.index_select(0, second)).square().mean(1)
        # The pull fades out before it reaches the contrast between two materials.
        apart = apart / (1 + apart / config.contrast**2)
        total = strength * (cauchy_loss(apart, variance) * alike).sum() / max(len(apart), 1)
        for term in field.terms:
            level = term.mean(1, keepdim=True)
            total = (
                total
                + config.prior * level.square().mean()
                + config.tint_prior * (term - level).square().mean()
            )
        return total

    field.minimise(loss, config.rate, config.steps)
    return field().detach()


def unexplained_shading(
    surface: SolvedSurface, observed: Observations, config: ShadingConfig, strength: float = 1.0
) -> Shading | None:
    """From the albedo that explains each pixel."""
    cells = surface.cells
    known = (surface.solution.confidence > CONFIDENT).nonzero()[:, 0]
    if len(known) < 2 * max(config.cells_an_anchor) or not config.steps or not strength:
        return None
    weight = observed.weight[cells.pixels, None] + 1e-9
    albedo = mean_by(
        cells.cell[cells.sighting], observed.base_color[cells.pixels], weight, len(cells)
    ).clamp_min(0)
    # Where the light explains the photos, what is left is the surface's own, unless the user says otherwise.
    strength = min(strength, 1) * surface.solution.doubt + max(strength - 1, 0)
    sun, gain = _of_the_sun(surface, albedo, config)
    rest = _of_the_rest(surface, albedo / sun.exp(), known, config, strength) if strength else 0
    return Shading(sun + rest, gain)
