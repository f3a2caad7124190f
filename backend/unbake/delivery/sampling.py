"""Reading, blurring and resizing (channels, rows, columns) images in torch."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..formats.color import WORD, linear_from_words

STRIP = 256  # rows that are resized at a time
SRGB_TOE = 0.0031308  # the linear value at which sRGB's line meets its power


def linear_planes(words: np.ndarray) -> Tensor:
    """From (rows, columns, 3) sRGB words."""
    return torch.from_numpy(linear_from_words(words)).permute(2, 0, 1)


def encoded(linear: Tensor) -> Tensor:
    """sRGB, in units of words."""
    x = linear.clamp(0, 1)
    return torch.where(x < SRGB_TOE, 12.92 * x, 1.055 * x ** (1 / 2.4) - 0.055) * WORD


def sample(image: Tensor, at: Tensor, mode: str = "bilinear", corners: bool = False) -> Tensor:
    """(n, channels) at (n, 2) places between 0 and 1. With `corners` those are the outermost values' centres."""
    return functional.grid_sample(image[None], (at * 2 - 1)[None, None], mode, "border", corners)[0, :, 0].T


def ramp(values: Tensor, low: float, high: float) -> Tensor:
    return ((values - low) / (high - low)).clamp(0, 1)


def blurred(image: Tensor, sigma: float) -> Tensor:
    """Beyond the border lies 0, so divide by a blurred mask."""
    reach = math.ceil(2.5 * sigma)
    taps = (-0.5 * (torch.arange(-reach, reach + 1, device=image.device) / sigma) ** 2).softmax(0)
    for axis, padding in ((1, (0, 0, reach, reach)), (2, (reach, reach))):
        padded, length = functional.pad(image, padding), image.shape[axis]
        image = torch.zeros_like(image)
        for first, tap in enumerate(taps.tolist()):
            image.add_(padded.narrow(axis, first, length), alpha=tap)
    return image


def masked_blur(image: Tensor, mask: Tensor, sigma: float) -> Tensor:
    """Only the pixels in the (rows, columns) mask take part."""
    sums = blurred(torch.cat([image * mask, mask[None].float()]), sigma)
    return sums[:-1] / sums[-1].clamp_min(1e-12)


def resized_words(words: np.ndarray, side: int) -> np.ndarray:
    """A square sRGB texture at another power of two. Light is averaged on the way down."""
    old = len(words)
    if side == old:
        return words.copy()
    if side < old:
        small = encoded(functional.avg_pool2d(linear_planes(words), old // side))
        return small.round().permute(1, 2, 0).numpy().astype(np.uint16)
    factor, result = side // old, np.empty((side, side, 3), np.uint16)
    planes = torch.from_numpy(words.astype(np.float32)).permute(2, 0, 1)[None]
    step = max(STRIP // factor, 8)
    for first in range(0, old, step):
        low = max(first - 2, 0)  # a cubic reads two rows beyond
        large = functional.interpolate(
            planes[:, :, low : first + step + 2], scale_factor=factor, mode="bicubic"
        )
        rows = large[0, :, (first - low) * factor :][:, : step * factor]
        result[first * factor : (first + step) * factor] = (
            rows.clamp_(0, WORD).round_().permute(1, 2, 0).numpy()
        )
    return result


def prefilter(words: np.ndarray) -> None:
    """Give a texture, in place, the contrast that a renderer's bilinear lookup takes from it again.

    That lookup is a blur with a variance of 1/6 along each axis, which the Laplacian over 12 undoes.
    """
    above = words[:1].copy()
    for first in range(0, len(words), STRIP):
        rows = words[first : first + STRIP]
        below = words[min(first + STRIP, len(words) - 1)][None]
        around = np.pad(np.concatenate([above, rows, below]), ((0, 0), (1, 1), (0, 0)), "edge").astype(
            np.float32
        )
        above = rows[-1:].copy()
        neighbours = around[:-2, 1:-1] + around[2:, 1:-1] + around[1:-1, :-2] + around[1:-1, 2:]
        rows[:] = (around[1:-1, 1:-1] * (1 + 4 / 12) - neighbours / 12).round().clip(0, WORD)
