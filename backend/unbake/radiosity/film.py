"""The pixel filter for pictures without noise: each ray counts towards the pixels around its own too.

All pixels share a sample's place, so that edges are smooth instead of grainy, and the filter is a convolution.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.camera import View

CONTRAST = 0.15  # in the logarithm of a colour, to which the median is added so that shadows count for less
MEDIAN_STRIDE = 4  # pixels between those that it is taken of
ALPHA_FLOOR = 0.1  # added to alpha in its place
SPREAD = 4  # sigmas of the filter across which samples lie, but never more than a pixel
REACH = 2.2  # sigmas, at which the filter is cut off
LEAST_SIGMA = 1e-3  # pixels
RGB = slice(0, 3)
ALPHA = 3


def edges(sample: Tensor) -> Tensor:
    """The pixels of a (4, height, width) sample that differ visibly from a neighbour, and so need more rays."""
    tones = sample + sample[RGB, ::MEDIAN_STRIDE, ::MEDIAN_STRIDE].median().clamp_min(1e-6)
    tones[ALPHA] = sample[ALPHA] + ALPHA_FLOOR
    tones.log_()
    found = torch.zeros_like(sample[0], dtype=torch.bool)
    for axis in (0, 1):
        steps = tones.diff(dim=axis + 1).abs_().amax(0) > CONTRAST
        for first in (0, 1):
            found.narrow(axis, first, steps.shape[axis]).logical_or_(steps)
    return found


@dataclass(frozen=True)
class Pattern:
    """Hammersley's points in a pixel. A single one lies in the centre."""

    offsets: np.ndarray  # (samples, 2), right and down from the centre, in pixels
    weights: np.ndarray  # (samples, 2, taps), for the pixels before, at and after the one that is lit

    @staticmethod
    def of(samples: int, sigma: float) -> "Pattern":
        bits = (samples - 1).bit_length()
        sigma = max(sigma, LEAST_SIGMA)
        reversed_bits = [int(f"{index:0{bits}b}"[::-1], 2) for index in range(samples)]
        ranks = np.c_[np.arange(samples), np.argsort(np.argsort(reversed_bits))]
        offsets = ((ranks + 0.5) / samples - 0.5) * min(SPREAD * sigma, 1)
        reach = math.ceil(REACH * sigma)
        weights = np.exp(-0.5 * np.square((offsets[..., None] + np.arange(-reach, reach + 1)) / sigma))
        return Pattern(offsets, weights / np.sqrt(weights.sum(2).prod(1).sum()))

    def shifted(self, view: View, index: int) -> View:
        """Its pixels' centres are that sample's places."""
        left, bottom, width, height = view.window
        x, y = self.offsets[index] * (width, height) / view.size
        return replace(view, window=(left + x, bottom - y, width, height))

    def share(self, sample: Tensor, index: int) -> Tensor:
        """What a (layers, height, width) sample adds to the picture."""
        sample = functional.pad(sample, (self.weights.shape[2] // 2,) * 4, "replicate")
        for axis, weights in zip((2, 1), self.weights[index].tolist(), strict=True):
            length = sample.shape[axis] - len(weights) + 1
            taps = [sample.narrow(axis, first, length) for first in range(len(weights))]
            sample = torch.mul(taps[0], weights[0])
            for tap, weight in zip(taps[1:], weights[1:], strict=True):
                sample.add_(tap, alpha=weight)
        return sample
