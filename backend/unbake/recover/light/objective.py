"""What makes one light likelier than another: the terms of the solve's objective, by name.

A sighting is `albedo * slope + rest`, where both factors are linear in the light. Each cell's albedo is the one
that fits its sightings best, so it is a function of the light, and no unknown of its own.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..cells import mean_by
from ..config.light import LightObjective
from ..likeness import Pairs
from ..photos import DARK
from .model import SUN_PACE, Light, LightModel


def outlying(squared: Tensor, variance: Tensor | float) -> Tensor:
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

    @staticmethod
    def scale_of(radiance: Tensor) -> Tensor:
        return 0.7 * radiance + 0.3 * radiance.mean(1, keepdim=True) + DARK

    def explain(self, slope: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's albedo by a robust fit, and each sighting's relative error under it."""
        weight, scale = self.weight, self.scale.index_select(0, self.cell)
        for differentiable in (False, True):
            with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
                albedo = mean_by(
                    self.cell, (self.color - rest) / slope, weight * slope.square(), len(self.scale)
                )
                error = (albedo.index_select(0, self.cell) * slope + rest - self.color) / scale
            weight = self.weight / (self.variance + error.detach().square().mean(1))[:, None]
        return albedo, error


def views(evidence: Evidence, error: Tensor, trust: Tensor) -> Tensor:
    loss = outlying((error.square() * evidence.weight).mean(1), evidence.variance)
    return weighted_mean(loss, trust[evidence.cell] * evidence.weight.amax(1))


def likeness(albedo: Tensor, unit: Tensor, pairs: Pairs, variance: Tensor) -> Tensor:
    """Differences count as shares of the whole pixel, `unit`, so that taking gloss away does not enlarge them."""
    a, b = (torch.cat([albedo, unit], 1).index_select(0, side) for side in (pairs.first, pairs.second))
    step = 2 * (a[:, :3] - b[:, :3]) / (a[:, 3:] + b[:, 3:])
    return outlying(step.square().mean(1), variance).sum() / max(len(step), 1)


def overexposed(albedo: Tensor, around: Tensor, clipped: Tensor, seen: Tensor) -> Tensor:
    """A clipped cell is more likely under strong light than far whiter than the cells around it."""
    excess = (albedo.mean(1) / (around.mean(1) + 0.02)).clamp_min(1).log().log1p()
    return (excess * clipped).sum() / seen.sum().clamp_min(1)


def _variation(term: Tensor, tint: float) -> Tensor:
    """Of one term of a logarithm, whose second axis is colour. It is rounded off at 0, where Adam would chatter."""
    level = term.mean(1, keepdim=True)
    return (level.square() + 0.01).sqrt().mean() + tint * ((term - level).square() + 1e-3).sqrt().mean()


def albedo_priors(
    albedo: Tensor, unit: Tensor, trust: Tensor, bounded: Tensor, weights: LightObjective
) -> dict[str, Tensor]:
    """`bounded` also counts clipped cells, whose albedo is at least what it seems."""
    excess = (albedo / weights.whitest).clamp_min(1).log()
    # It levels off, or a lamp would ask for hidden light beside it that makes it white paint.
    too_bright = excess / (1 + excess / weights.lamp_excess)
    impossible = (too_bright * bounded[:, None] + (-albedo / unit).relu().log1p() * trust[:, None]).mean(1)
    mean = (unit.clamp_max(2) * trust[:, None]).sum(0) / trust.sum().clamp_min(1e-9) + 1e-4
    return {
        "possible": impossible.sum() / bounded.sum().clamp_min(1),
        "plausible": (mean / weights.usual_albedo).log().square().mean(),
    }


def emitters(emission: Tensor, white: Tensor, importance: Tensor) -> Tensor:
    """How much of what the scene sees glows. It is concave, so a few strong lamps cost less than many faint ones.

    `importance` is each cell's share of all light, for each unit of its radiance.
    """
    knee = white.detach().mean(1) + 0.5
    return (importance * knee * (emission.mean(1) / knee).log1p()).sum()


def hidden_light(emission: Tensor, importance: Tensor) -> Tensor:
    """The light that surfaces emit where no photo looks, as a share of all light when the round began.

    Enough of it can flatten any albedo, and everything would come out dark.
    """
    return (importance * emission.mean(1)).sum()


def light_priors(model: LightModel, light: Light, weights: LightObjective) -> dict[str, Tensor]:
    sky_mean = (light.sky.mean(2).flatten() * model.suns.solid_angle).sum() / (4 * math.pi)
    overall = torch.cat([model.sky_level[None], model.emission[0], model.lamps, model.suns.tint])
    sky = [_variation(term, weights.even_tint) * term[0, 0].numel() for term in model.sky]
    emission = [_variation(term, weights.even_tint) * len(term) for term in list(model.emission)[1:]]
    return {
        "sparse_emission": torch.stack(emission).sum(),
        "smooth_sky": torch.stack(sky).sum(),
        "suns": (SUN_PACE * model.suns.power).exp().log1p().sum(),
        "bright_sky": (sky_mean / weights.usual_sky).clamp_min(1).log().square(),
        "neutral": (overall - overall.mean(1, keepdim=True)).square().mean(1).sum(),
    }


def backdrop(sky: Tensor, shown: Tensor, clipped: Tensor) -> Tensor:
    """`shown` is NaN where no photo shows the sky, and a lower bound where it is `clipped`."""
    error = ((sky + DARK) / (shown.nan_to_num() + DARK)).log()
    error = torch.where(clipped, error.clamp_max(0), error) * shown.isfinite()
    return (error.square() + 1e-3).sqrt().mean()
