"""Detail beside a shadow's edge, which is finer than the blurred light.

There the light has two levels. A full-size pixel is divided by the one that brings it nearer to the fit's base colour.
One that neither brings near lies on the edge itself, and keeps the fit's.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from .config import DetailConfig
from .sampling import blurred, ramp

TINY = 1e-20


def two_levels(fitted: Tensor, photo: Tensor, shown: Tensor, config: DetailConfig) -> Tensor:
    """From (3, rows, columns) colours: 1 / light on the bright and on the dark side, `fitted`, and the step."""
    light = (photo.mean(0) / fitted.mean(0)).log()
    extremes = torch.stack([light, -light]).masked_fill(~shown, -math.inf)
    reach = math.ceil(config.shadow_reach * config.band)
    for size, padding in (((2 * reach + 1, 1), (reach, 0)), ((1, 2 * reach + 1), (0, reach))):
        extremes = functional.max_pool2d(extremes, size, 1, padding)
    step = extremes.sum(0).clamp_min(TINY)
    height = ((light + extremes[1]) / step).nan_to_num(0, 0, 0)
    sides = (ramp(x, *config.shadow_side) * shown for x in (height, 1 - height))
    sums = (blurred(torch.cat([fitted, photo]) * side, config.band) for side in sides)
    return torch.cat([*(x[:3] / x[3:].clamp_min(TINY) for x in sums), fitted, step[None]])


def beside_shadow(color: Tensor, around: Tensor, levels: Tensor, config: DetailConfig) -> Tensor:
    """Base colour from the photo's (n, 3) colours, those a few pixels `around`, and samples of `two_levels`."""
    bright, dark, fitted, step = levels.split([3, 3, 3, 1], 1)

    def off(found: Tensor) -> Tensor:
        return (found.mean(1, keepdim=True) / fitted.mean(1, keepdim=True) + TINY).log().abs() / step

    inverse = torch.where(off(around * bright) < off(around * dark), bright, dark)
    doubt = (off(color * inverse) / config.shadow_grain) ** 4 + (
        off(around * inverse) / config.shadow_edge
    ) ** 4
    return fitted.lerp(color * inverse, (-doubt).exp())
