"""Depth of field, from the fragments of a pinhole's view:

    picture = sum over levels of  factor * (aperture at the level's radius, convolved with the level's fragments)

A fragment is shared between the two levels around its own. The factors are what nearer levels leave of each; they
depend on the geometry alone, so the picture stays linear in light. The bias: a fragment looks the same from all of
the lens, and an edge hides the same share of each blur behind it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft

from unbake_kernels.integrators.focus import radius_of
from unbake_kernels.scene.camera import View as Lens

from ...device import torch_device
from ...formats.proxy import Defocus

ROUND_SIDES = 24  # of the polygon that stands for a round aperture
KERNEL_POINTS = 96  # across a kernel, at least, from which its pixels' coverage is counted
SLIGHT = 0.05  # of a pixel: a level that covers less, as fog or a mirror's highlights do, hides nothing
FILL_POWER = 4  # how strongly what no level covers goes to the farthest ones
LEAST_SHARE = 1e-4  # of a pixel; anything less is the transform's rounding
TAPS = 8  # points of the aperture, for single pixels


def aperture_kernel(lens: Lens, radius: float) -> np.ndarray:
    """A square of odd side that adds up to 1. A negative radius, in front of the focus, turns it around."""
    if not radius:
        return np.ones((1, 1), np.float32)
    aperture = lens.aperture
    _, _, _, height = lens.window
    half_axes = np.array([1 / aperture.ratio, -lens.pixel_width * lens.size[1] / height]) * radius
    sides = aperture.blades if aperture.blades >= 3 else ROUND_SIDES
    inner = math.cos(math.pi / sides) if aperture.blades >= 3 else 1
    side = 2 * math.ceil(np.abs(half_axes).max()) + 1
    fine = math.ceil(KERNEL_POINTS / side) | 1
    steps = (np.arange(side * fine) - side * fine // 2) / fine
    x, y = steps / half_axes[0], steps[:, None] / half_axes[1]
    inside = np.ones((len(steps),) * 2, bool)
    for angle in aperture.rotation + 2 * np.pi * np.arange(sides) / sides:
        inside &= x * math.cos(angle) + y * math.sin(angle) <= inner
    kernel = inside.reshape(side, fine, side, fine).sum((1, 3))
    return (kernel / kernel.sum()).astype(np.float32)


class _Convolution:
    """Of pictures of one shape, which grow by the kernel's reach on every side."""

    def __init__(self, kernel: np.ndarray, shape: tuple[int, ...]) -> None:
        self.reach = len(kernel) // 2
        self.padded = [fft.next_fast_len(side + 2 * self.reach, real=True) for side in shape]
        self.spectrum = torch.fft.rfft2(torch.from_numpy(kernel).to(torch_device()), self.padded)

    def __call__(self, images: torch.Tensor) -> torch.Tensor:
        if not self.reach:
            return images
        return torch.fft.irfft2(torch.fft.rfft2(images, self.padded) * self.spectrum, self.padded)


def _blurred(kernel: np.ndarray, images: np.ndarray) -> np.ndarray:
    height, width = images.shape[-2:]
    convolve = _Convolution(kernel, (height, width))
    reach = convolve.reach
    grown = convolve(torch.from_numpy(images).to(torch_device()))
    return grown[..., reach : reach + height, reach : reach + width].clamp(min=0).cpu().numpy()


def composite(lens: Lens, cover: dict[int, np.ndarray], levels: np.ndarray) -> tuple[Defocus, np.ndarray]:
    """The factors, front to back, and the other rows of `cover` as the lens shows them.

    The first row of each level's cover is the share of each pixel that lies there. `levels` are the fragments'.
    """
    shape = lens.size[::-1]
    used = sorted({*cover, *np.unique([np.floor(levels), np.ceil(levels)]).astype(int).tolist()})
    empty = np.zeros_like(next(iter(cover.values())))
    left = np.ones(shape, np.float32)
    factors, blurs, fills = [], [], []
    for level in used:
        rows = np.vstack([np.ones_like(empty[:1]), cover.get(level, empty)]).reshape(-1, *shape)
        blurred = _blurred(aperture_kernel(lens, float(radius_of(level))), rows)
        in_frame, share = blurred[0], blurred[1] / blurred[0]
        factor = np.minimum(left / np.maximum(share, LEAST_SHARE), 1)
        factor = left + (factor - left) * np.minimum(share / SLIGHT, 1)
        left = np.maximum(left - factor * share, 0)
        factors.append(factor / in_frame)
        blurs.append(blurred[1:].astype(np.float16))
        fills.append(((1 - left) ** FILL_POWER).astype(np.float16))
    filled = sum(factor * blur[0] * fill for factor, blur, fill in zip(factors, blurs, fills, strict=True))
    gain = left / np.maximum(filled, SLIGHT * left + LEAST_SHARE)
    scaled = np.stack([factor * (1 + gain * fill) for factor, fill in zip(factors, fills, strict=True)])
    shown = np.sum([factor * blur[1:] for factor, blur in zip(scaled, blurs, strict=True)], 0)
    shown = np.round(shown.reshape(len(shown), -1).clip(0, 1), 3)  # a full pixel stays exactly full
    return Defocus(tuple(used), scaled.astype(np.float16)), shown


@dataclass
class _Level:
    """Cut to the box around its fragments."""

    fragments: torch.Tensor
    shares: torch.Tensor
    places: torch.Tensor  # in the box
    shape: tuple[int, int]
    convolve: _Convolution
    source: tuple[slice, ...]  # of the blurred box, and ...
    target: tuple[slice, ...]  # ... where that lies in the picture
    factor: torch.Tensor


def _shares(levels: np.ndarray, level: int) -> np.ndarray:
    return np.maximum(1 - np.abs(levels - level), 0).astype(np.float32)


class Bokeh:
    def __init__(
        self, lens: Lens, defocus: Defocus, pixel: np.ndarray, levels: np.ndarray, stride: int = 1
    ) -> None:
        """For fragments with these pixels and levels, in a picture that has one pixel in `stride` of the lens's."""
        self.lens = lens
        self.defocus = defocus
        self.fragment_levels = levels
        self.shape = defocus.factors.shape[1:]
        self._levels = [
            self._level(aperture_kernel(lens, float(radius_of(level)) / stride), factor, pixel, shares)
            for level, factor in zip(defocus.levels, defocus.factors, strict=True)
            if (shares := _shares(levels, level)).any()
        ]

    def _level(self, kernel: np.ndarray, factor: np.ndarray, pixel: np.ndarray, shares: np.ndarray) -> _Level:
        fragments = np.flatnonzero(shares)
        at = np.stack(np.divmod(pixel[fragments], self.shape[1]), 1).astype(np.int64)
        low = at.min(0)
        height, width = (np.ptp(at, axis=0) + 1).tolist()
        convolve = _Convolution(kernel, (height, width))
        corner = low - convolve.reach
        first, last = np.maximum(corner, 0), np.minimum(at.max(0) + 1 + convolve.reach, self.shape)
        source, target = (tuple(map(slice, first - shift, last - shift)) for shift in (corner, 0))
        arrays = fragments, shares[fragments], (at - low) @ (width, 1), factor[target].astype(np.float32)
        chosen, weights, places, cut = (torch.from_numpy(x).to(torch_device()) for x in arrays)
        return _Level(chosen, weights, places, (height, width), convolve, source, target, cut)

    def __call__(self, values: torch.Tensor) -> torch.Tensor:
        """(3, pixels), from (3, fragments)."""
        picture = values.new_zeros(3, *self.shape)
        for level in self._levels:
            box = values.new_zeros(3, level.shape[0] * level.shape[1])
            box.index_add_(1, level.places, values[:, level.fragments] * level.shares)
            blurred = level.convolve(box.view(3, *level.shape))
            picture[:, *level.target].addcmul_(blurred[:, *level.source], level.factor)
        return picture.clamp_(min=0).view(3, -1)

    def taps(self, pixels: np.ndarray) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """A few terms of the blur at those pixels: a level, the pixel that each reads of it, and its weight."""
        height, width = self.shape
        y, x = np.divmod(pixels, width)
        found = []
        for level, factor in zip(self.defocus.levels, self.defocus.factors, strict=True):
            kernel = aperture_kernel(self.lens, float(radius_of(level)))
            count = TAPS if level else 1
            cumulative = np.cumsum(kernel, dtype=float)
            for tap in range(count):
                drawn = np.searchsorted(cumulative, (tap + pixels * 0.618 % 1) / count * cumulative[-1])
                down, across = np.subtract(np.divmod(drawn, len(kernel)), len(kernel) // 2)
                row, column = y - down, x - across
                inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
                found.append((level, (row * width + column) * inside, factor[y, x] * inside / count))
        return found

    def share_of(self, fragments: np.ndarray, level: int) -> np.ndarray:
        return _shares(self.fragment_levels[fragments], level)
