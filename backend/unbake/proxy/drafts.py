"""Pictures for dragging: light is found at a few pixels, and spread under the full picture's textures and edges."""

import math

import drjit as dr
import mitsuba as mi
import numpy as np
import torch

from unbake_kernels.core.arrays import Float, UInt, upload

from ..device import to_kernel, to_torch

ALBEDO_FLOOR = 0.03


def _enlarge(coarse: Float, source: UInt, factor: Float) -> Float:
    """Scattered, not returned: on a CPU, a kernel's streaming stores make the gathers among them very slow."""
    result = dr.empty(mi.Float, len(source))
    dr.scatter(
        result,
        dr.gather(mi.Float, coarse, source) * factor,
        dr.arange(mi.UInt32, len(source)),
        mode=dr.ReduceMode.Permute,
    )
    return result


class Draft:
    def __init__(
        self, size: tuple[int, ...], most: int, albedo: np.ndarray, normal: np.ndarray, position: np.ndarray
    ) -> None:
        """The three guides are (pixels, 3). About `most` pixels are kept."""
        (width, height), stride = size, max(math.ceil(math.sqrt(size[0] * size[1] / most)), 1)
        xs, ys = (np.minimum(np.arange(0, side, stride) + stride // 2, side - 1) for side in size)
        self.size, self.pixels = (len(xs), len(ys)), (ys[:, None] * width + xs).ravel()
        y, x = np.divmod(np.arange(width * height), width)
        albedo, best, source = albedo + ALBEDO_FLOOR, np.full(len(x), np.inf), np.zeros(len(x), np.int64)
        brightness = np.log(albedo.sum(1))
        for down, across in np.ndindex(2, 2):  # each pixel follows the most alike of the four around it
            row = np.clip((y - stride // 2) // stride + down, 0, len(ys) - 1)
            column = np.clip((x - stride // 2) // stride + across, 0, len(xs) - 1)
            other = self.pixels[row * len(xs) + column]
            apart = position[other] - position
            slope = np.abs(np.einsum("ij,ij->i", apart, normal)) / np.sqrt(
                np.einsum("ij,ij->i", apart, apart) + 1e-12
            )
            cost = (
                np.hypot(xs[column] - x, ys[row] - y) / stride
                + 2 * slope
                + np.abs(brightness[other] - brightness)
            )
            cost += 6 * (1 - np.einsum("ij,ij->i", normal[other], normal))
            source, best = np.where(cost < best, row * len(xs) + column, source), np.minimum(cost, best)
        self._source = upload(source + len(self.pixels) * np.arange(3)[:, None], mi.UInt32, padded=False)
        self._factor = upload((albedo / albedo[self.pixels[source]]).T, padded=False)
        self._enlarge = dr.freeze(_enlarge)

    def enlarge(self, coarse: torch.Tensor) -> torch.Tensor:
        """(3, pixels), from the three channels' values at `pixels`."""
        return to_torch(self._enlarge(to_kernel(coarse.contiguous()), self._source, self._factor)).view(3, -1)
