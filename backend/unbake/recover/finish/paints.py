"""Plain paints, and the errors of the light that show on them.

Much of a room is a few plain colours, and on those the eye sees every error of the light. A texel without grain
whose colour is within the light's uncertainty of such a paint is most likely that paint, so the difference is taken
for shading. Where the light is even, that uncertainty is small, and a stain or a faint pattern stays.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..config.finish import PaintConfig
from ..fill import blurred
from ..light.objective import BLACK

PLAINEST_SHARE = 0.25  # of a paint, whose grain `PaintConfig.plainest` is held against
PLAINEST_STEEPNESS = 6  # the power of that soft threshold
GRAIN_STEEPNESS = 4  # the same, of `PaintConfig.grain`


def light_uncertainty(light: np.ndarray, gloss: np.ndarray, config: PaintConfig) -> np.ndarray:
    """(height, width), in ln: it is least certain where it changes quickly, and where much of it is gloss."""
    size = 2 * max(round(config.reach * max(light.shape)), 2) + 1
    logs = np.log(light)
    variance = ndimage.uniform_filter(logs**2, size) - ndimage.uniform_filter(logs, size) ** 2
    return np.minimum(np.sqrt(np.maximum(variance, 0)) + config.by_gloss * gloss / light, 1)


def _apart(logs: Tensor, paints: Tensor, config: PaintConfig) -> Tensor:
    """(n, paints): the distance between logarithms of colours. Light errs less in hue than in brightness."""

    def stretched(x: Tensor) -> Tensor:
        return x.mean(1, keepdim=True).lerp(x, config.hue) / 3**0.5

    return torch.cdist(stretched(logs), stretched(paints))


def _find_paints(logs: Tensor, weight: Tensor, config: PaintConfig) -> Tensor:
    """(paints, 3): the peaks among (n, 3) logarithms of colours, whose weights are shares of the surface."""
    paints = logs[:0]
    tries = logs[:: len(logs) // config.tries + 1]
    while len(paints) < config.most:
        support = weight @ (_apart(logs, tries, config) < config.width).float()
        if support.max() < config.least_share:
            break
        paint = tries[support.argmax()][None]
        for _ in range(config.shifts):
            near = weight * (-(_apart(logs, paint, config)[:, 0] / config.width).square()).exp()
            paint = (near / near.sum())[None] @ logs
        # Two paints on one slow gradient would cut it into bands.
        weight = weight * (_apart(logs, paint, config)[:, 0] > config.least_apart)
        paints = torch.cat([paints, paint])
    return paints


def _plainness(apart: Tensor, grain: Tensor, config: PaintConfig) -> Tensor:
    """From 0 to 1, for one peak: wood has a commonest colour too, but grain all over and a wide spread around it."""
    members = apart < config.width
    peak = members.sum() / (apart < config.least_apart).sum().clamp_min(1)
    finest = grain[members].quantile(PLAINEST_SHARE) if members.any() else grain.max()
    return (peak**config.majority).maximum(1 / (1 + (finest / config.plainest) ** PLAINEST_STEEPNESS))


def _departures(
    logs: Tensor, pixels: Tensor, grain: Tensor, tolerance: Tensor, *, config: PaintConfig
) -> tuple[Tensor, Tensor]:
    """For the texels of one tile: the (n, 3) difference from their paint, and how likely each is of that paint."""
    plain = 1 / (1 + (grain / config.grain) ** GRAIN_STEEPNESS)
    nothing = (torch.zeros_like(logs), torch.zeros_like(grain))
    if pixels.sum() < config.least_pixels:
        return nothing
    total = pixels.double().cumsum(0)
    strata = torch.arange(config.samples, device=pixels.device) + 0.5
    some = torch.searchsorted(total, strata * total[-1] / config.samples).clamp_max(len(logs) - 1)
    paints = _find_paints(logs[some], plain[some] / config.samples, config)
    if not len(paints):
        return nothing
    apart = _apart(logs[some], paints, config)
    plainness = torch.stack([_plainness(column, grain[some], config) for column in apart.T])
    # In a slot that is nearly all one paint, what departs from it is seldom another material.
    alone = (apart[:, 0] < config.least_apart).float().mean() ** config.majority
    tolerance = (tolerance + config.alone * alone).clamp_max(config.most_tolerance)
    logits = -(_apart(logs, paints, config) / tolerance[:, None]).square()
    # A peak that is not plain still keeps its texels from others.
    share = (config.nearest * logits).softmax(1)
    return logs - share @ paints, plain.maximum(alone) * logits.amax(1).exp() * (share @ plainness)


def shading_on_paints(
    color: Tensor,
    pixels: Tensor,
    grain: Tensor,
    uncertainty: Tensor,
    sides: np.ndarray,
    doubt: float,
    config: PaintConfig,
) -> Tensor:
    """(texels, 3): what to take off the base colour. All arrays run over the texels of all tiles."""
    logs = (color + BLACK).log()
    even = float(np.interp(doubt, (0, 1), (config.tolerance, config.doubtful_tolerance)))
    tolerance = even + config.by_uncertainty * uncertainty
    tiles = zip(*(x.split((sides**2).tolist()) for x in (logs, pixels, grain, tolerance)), strict=True)
    found = [_departures(*tile, config=config) for tile in tiles]
    steps, likely = map(torch.cat, zip(*found, strict=True))
    steps = blurred(steps, likely + 1e-9, sides, config.detail)[0]
    return (color + BLACK) * -(-steps * likely[:, None]).expm1()
