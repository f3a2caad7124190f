"""How light an object is that is all metal. Its photos would be the same if it were darker, under a brighter sky."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ...photos.loading import DARK
from .cache import BlendedCache
from .model import LightModel
from .surroundings import Shown

DARKEST = 0.01  # of a cell
USUAL = 0.6  # in a metal's strongest channel, where the photos show no surroundings
POSSIBLE = (0.25, 0.9)  # likewise, from tarnished bronze to silver


def alloy_of(cache: BlendedCache) -> Tensor:
    """(3,): its colour where it is brightest, since strong light is the likeliest to be white."""
    weight = (cache.confidence * cache.observed.radiance.mean(1) * cache.observed.pixels)[:, None] + 1e-12
    return ((cache.albedo.clamp_min(DARKEST).log() * weight).sum(0) / weight.sum()).exp()


def _excess(sky: Tensor, around: Shown) -> Tensor:
    """The ratios of the sky to what the photos show of it."""
    small = functional.avg_pool2d(sky.permute(2, 0, 1), len(sky) // len(around.radiance)).permute(1, 2, 0)
    return ((small + DARK) / (around.radiance + DARK))[around.radiance.isfinite() & ~around.clipped]


@torch.no_grad()
def set_level(model: LightModel, cache: BlendedCache, surroundings: Sequence[Shown | None]) -> None:
    """Descent cannot: it fits the noise of each round's rays, and a brighter sky gives those more weight."""
    light, found = model(), float(alloy_of(cache).max())
    ratios = [_excess(part.sky, x) for part, x in zip(light.parts or [light], surroundings, strict=True) if x]
    wanted = found * float(torch.cat(ratios).median()) if sum(map(len, ratios)) else USUAL
    factor = min(max(wanted, POSSIBLE[0]), POSSIBLE[1]) / found
    for part in model.parts:
        part.brighten(-math.log(factor))
    cache.white = cache.white / factor
    cache.albedo, cache.guessed = cache.albedo * factor, (cache.guessed * factor).clamp_max(1)
