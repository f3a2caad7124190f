"""What makes one light likelier than another: the terms of the solve's objective, by name.

A sighting is `albedo * radiance by albedo + rest`, where both factors are linear in the light. Each cell's albedo
is the one that fits its sightings best, so it is a function of the light, and no unknown of its own.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ...photos.loading import DARK
from ..cells import mean_by, sum_by
from ..config.light import LightObjective
from ..likeness import Matches, Pairs
from .model import SUN_RATE_SCALE, Light, LightModel

BLACK = 0.02  # an albedo: darker ones differ by their noise
DARKNESS = 1e-3  # times the typical radiance: added to light before it is divided by
OPEN_SKY_POWER = 4  # of the sky's share, so that only a sky which gives nearly all light counts as open
GREY_SCALE = 0.3  # the share of a channel's scale of errors that is the mean of all three
MOST_ALBEDO = 2  # that a cell counts with in the mean albedo
LEAST_KNEE = 0.5  # times the typical radiance: the cost of emission is linear up to this above white
# The squares of the ln within which an absolute value is rounded off:
LEVEL_ROUNDING = 0.01  # of a term's brightness
TINT_ROUNDING = 1e-3  # of its colour
BACKDROP_ROUNDING = 1e-3  # of the sky against the photos


def cauchy_loss(squared: Tensor, variance: Tensor | float) -> Tensor:
    """Cauchy's loss: an error far beyond the noise pulls less and less."""
    return (squared / variance).log1p()


def weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).sum() / weight.sum().clamp_min(1e-9)


@dataclass(frozen=True)
class Evidence:
    """The sightings that the solve looks at."""

    cell: Tensor  # (n,)
    view: Tensor
    color: Tensor  # (n, 3)
    weight: Tensor  # (n, 3): 0 where it is clipped
    variance: Tensor  # (n,): relative
    scale: Tensor  # (cells, 3): what errors on a cell are measured against
    row: Tensor  # (n,): of the diffuse light; its cell, unless the light changes between photos

    @staticmethod
    def scale_of(radiance: Tensor) -> Tensor:
        return (1 - GREY_SCALE) * radiance + GREY_SCALE * radiance.mean(1, keepdim=True) + DARK

    def explain(self, by_albedo: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's albedo by a robust fit, and each sighting's relative error under it."""
        weight = self.weight
        scale = self.scale.index_select(0, self.cell)
        for differentiable in (False, True):
            with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
                albedo = mean_by(
                    self.cell, (self.color - rest) / by_albedo, weight * by_albedo.square(), len(self.scale)
                )
                error = (albedo.index_select(0, self.cell) * by_albedo + rest - self.color) / scale
            weight = self.weight / (self.variance + error.detach().square().mean(1))[:, None]
        return albedo, error

    def usual_error(self, by_albedo: Tensor, rest: Tensor) -> float:
        """The median squared error, over the variance that is expected of it."""
        compared = (self.cell.bincount()[self.cell] > 1) & (self.weight.amin(1) > 0.5)
        errors = (self.explain(by_albedo, rest)[1].square().mean(1) / self.variance)[compared]
        return float(errors.median()) if len(errors) else 0.0


def views(evidence: Evidence, error: Tensor, confidence: Tensor) -> Tensor:
    loss = cauchy_loss((error.square() * evidence.weight).mean(1), evidence.variance)
    return weighted_mean(loss, confidence[evidence.cell] * evidence.weight.amax(1))


def likeness(albedo: Tensor, unit: Tensor, pairs: Pairs, variance: Tensor) -> Tensor:
    """Differences count as shares of the whole pixel, `unit`, so that taking gloss away does not enlarge them."""
    (albedo_a, unit_a), (albedo_b, unit_b) = (
        torch.cat([albedo, unit], 1).index_select(0, side).split(3, 1) for side in (pairs.first, pairs.second)
    )
    step = 2 * (albedo_a - albedo_b) / (unit_a + unit_b)
    return cauchy_loss(step.square().mean(1), variance).sum() / max(len(step), 1)


def censored(logs: Tensor, clipped: Tensor, pairs: Pairs) -> Tensor:
    """The differences within pairs, of which a clipped cell may be any lighter than it seems."""
    steps = logs.index_select(0, pairs.first) - logs.index_select(0, pairs.second)
    return steps * (1 - torch.where(steps < 0, clipped[pairs.first], clipped[pairs.second]))


def steps_between(matches: Matches, sent: Tensor, clipped: Tensor, white: Tensor) -> Tensor:
    """(pairs, k): the logarithm of the ratio between two patches' albedos."""
    logs = ((sent + BLACK * (sent.mean(1, keepdim=True) + 1)) / (white + DARKNESS)).log()
    return censored(matches.patches.mean(logs), clipped, matches.pairs)


def daylight(steps: Tensor, noise: float) -> Tensor:
    """Under an open sky one material can be ten times as bright in one place, and of another colour.

    `likeness` gives such pairs up, and alone would trade a sun for a blur, under which a scan's bumps show less.
    """
    return cauchy_loss(steps.square().mean(1), noise**2).sum() / max(len(steps), 1)


def overexposed(albedo: Tensor, around: Tensor, clipped: Tensor, seen: Tensor) -> Tensor:
    """A clipped cell is more likely under strong light than far whiter than the cells around it."""
    excess = (albedo.mean(1) / (around.mean(1) + BLACK)).clamp_min(1).log().log1p()
    return (excess * clipped).sum() / seen.sum().clamp_min(1)


def _variation(term: Tensor, tint: float) -> Tensor:
    """Of one term of a logarithm, whose second axis is colour. It is rounded off at 0, where Adam would chatter."""
    level = term.mean(1, keepdim=True)
    return (level.square() + LEVEL_ROUNDING).sqrt().mean() + tint * (
        (term - level).square() + TINT_ROUNDING
    ).sqrt().mean()


def _panorama_variation(levels: Iterable[Tensor], tint: float) -> Tensor:
    return torch.stack([_variation(term, tint) * term[0, 0].numel() for term in levels]).sum()


def albedo_priors(
    albedo: Tensor, unit: Tensor, confidence: Tensor, bounded: Tensor, weights: LightObjective
) -> dict[str, Tensor]:
    """`bounded` also counts clipped cells, whose albedo is at least what it seems."""
    excess = (albedo / (weights.whitest * weights.white_noise)).clamp_min(1).log()
    # It levels off, or a lamp would ask for hidden light beside it that makes it white paint.
    too_bright = excess / (1 + excess / weights.lamp_excess)
    impossible = (too_bright * bounded[:, None] + (-albedo / unit).relu().log1p() * confidence[:, None]).mean(
        1
    )
    mean = (unit.clamp_max(MOST_ALBEDO) * confidence[:, None]).sum(0) / confidence.sum().clamp_min(
        1e-9
    ) + 1e-4
    return {
        "possible": impossible.sum() / bounded.sum().clamp_min(1),
        "plausible": (mean / weights.usual_albedo).log().square().mean(),
    }


def emitters(emission: Tensor, white: Tensor, importance: Tensor, fixture: Tensor) -> Tensor:
    """How much of what the scene sees glows. It is concave, so a few strong lamps cost less than many faint ones.

    `importance` is each cell's share of all light, for each unit of its radiance. The cells of one `fixture` count
    as one, or a window's light would gather in a few of them.
    """
    knee = white.detach().mean(1) + LEAST_KNEE
    room, light = (sum_by(fixture, importance * x, len(fixture)) for x in (knee, emission.mean(1)))
    return (room * (light / (room + 1e-12)).log1p()).sum()


def power(emission: Tensor, shown: Tensor, area: Tensor) -> Tensor:
    """What all surfaces emit, over what the photos show them to send.

    Enough hidden light can flatten any albedo, and everything would come out dark. And the other priors go by the
    light that arrives, so they would let a furnace in a crevice stand in for a lamp.
    """
    return (area @ emission.mean(1)) / (area @ shown.mean(1) + 1e-20)


def light_priors(model: LightModel, light: Light, weights: LightObjective) -> dict[str, Tensor]:
    sky_mean = (light.sky.mean(2).flatten() * model.suns.solid_angle).sum() / (4 * math.pi)
    overall = torch.cat([model.sky_level[None], model.tints[0], model.lamps, model.suns.tint])
    emission = [term.sum() for term in model.emission]
    emission += [_variation(term, weights.even_tint) * len(term) for term in list(model.tints)[1:]]
    return {
        "sparse_emission": torch.stack(emission).sum(),
        "smooth_sky": _panorama_variation(model.sky, weights.even_tint),
        "even_windows": _panorama_variation(model.outdoors, weights.even_tint),
        "suns": (SUN_RATE_SCALE * model.suns.power).exp().log1p().sum(),
        "bright_sky": (sky_mean / weights.usual_sky).clamp_min(1).log().square(),
        "ceiling": model.beyond_ceiling(),
        "neutral": (overall - overall.mean(1, keepdim=True)).square().mean(1).sum(),
    }


def backdrop(sky: Tensor, shown: Tensor, clipped: Tensor) -> Tensor:
    """`shown` is NaN where no photo shows the sky, and a lower bound where it is `clipped`. It may be smaller."""
    if len(shown) < len(sky):
        sky = functional.avg_pool2d(sky.permute(2, 0, 1), len(sky) // len(shown)).permute(1, 2, 0)
    error = ((sky + DARK) / (shown.nan_to_num() + DARK)).log()
    error = torch.where(clipped, error.clamp_max(0), error) * shown.isfinite()
    return (error.square() + BACKDROP_ROUNDING).sqrt().mean()
