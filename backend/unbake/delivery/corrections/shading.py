"""What light may have done to a material's colour.

Colours are logarithms, so that a shadow is an offset, the same for all the detail under it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

# Rows: brightness, red against green, and blue against both. Hue tells materials apart better, so it counts more.
OPPONENT_FROM_RGB = np.array([[1 / 3, 1 / 3, 1 / 3], [1.5, -1.5, 0], [-0.5, -0.5, 1]], np.float32)
RGB_FROM_OPPONENT = np.linalg.inv(OPPONENT_FROM_RGB)
TOLERANCE = 0.15  # ln: how far from the stroke's colours its material may be; at twice this, it is another
TOLERANCE_BY_DEPTH = 0.12  # of an offset, added to that: the light in a shadow is not of one colour
DEEPER = 1.4  # a shadow may be this many times as deep, in stops, as where the stroke crossed it
FAINTEST = 0.03  # ln: the least offset worth taking out
MOST_ENDS = 3  # different offsets that one stroke can take out, such as a shadow, glare and a cast
LEAST_END = 0.3  # of the largest offset; a smaller one is the material's own variation
ALIGNED = 0.7  # cosine to an end, from which an offset is wholly the light's


def ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Smoothly from 0 to 1."""
    t = np.clip((values - low) / (high - low), 0, 1)
    return t * t * (3 - 2 * t)


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


@dataclass(frozen=True)
class Shading:
    """The offsets from a material's colour that light has made: those between none and one of the ends."""

    ends: np.ndarray  # (k, 3), the largest first

    @classmethod
    def of(cls, offsets: np.ndarray) -> Self | None:
        """From those along a stroke. None if there is hardly any."""
        sizes = lengths(offsets)
        if sizes.max() < FAINTEST:
            return None
        shading, offsets = cls(offsets[[sizes.argmax()]]), offsets[sizes >= LEAST_END * sizes.max()]
        while len(shading.ends) < MOST_ENDS and (misses := shading.misses(offsets)).max() > 1:
            shading = cls(np.vstack([shading.ends, offsets[misses.argmax()]]))
        return shading

    def depths(self, offsets: np.ndarray) -> np.ndarray:
        """(k, n): how far towards each end."""
        return self.ends @ offsets.T / np.square(self.ends).sum(1, keepdims=True)

    def misses(self, offsets: np.ndarray) -> np.ndarray:
        """In tolerances."""
        misses = []
        for end, depth in zip(self.ends, np.clip(self.depths(offsets), 0, DEEPER), strict=True):
            tolerance = TOLERANCE + TOLERANCE_BY_DEPTH * depth * float(np.linalg.norm(end))
            misses.append(lengths(offsets - depth[:, None] * end) / tolerance)
        return np.min(misses, 0)

    def alike(self, offsets: np.ndarray) -> np.ndarray:
        """1 for this material, and 0 for another."""
        return 1 - ramp(self.misses(offsets), 1, 2)

    def of_light(self, offsets: np.ndarray) -> np.ndarray:
        """The part of the offsets that goes the way of an end."""
        sizes, reaches = np.maximum(lengths(offsets), 1e-6), lengths(self.ends)
        cosine = (self.depths(offsets) * reaches[:, None]).max(0) / sizes
        return offsets * (ramp(cosine, 0, ALIGNED) * np.minimum(DEEPER * reaches[0] / sizes, 1))[:, None]
