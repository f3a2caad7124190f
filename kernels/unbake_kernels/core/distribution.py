"""A discrete distribution that is sampled with one load."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from .arrays import Float, UInt, upload

SLOTS = 1 << 18  # every probability is a whole number of them


@dataclass
class Distribution:
    """Items own slots in proportion to their weight.

    An item too light for a slot has probability zero, so pair it with another strategy under MIS.
    """

    owners: UInt
    probabilities: Float

    @staticmethod
    def build(weights: np.ndarray) -> Distribution:
        total = np.cumsum(weights.ravel() if weights.any() else np.ones(weights.size), dtype=np.float64)
        counts = np.diff(np.round(total * (SLOTS / total[-1])).astype(np.int64), prepend=0)
        return Distribution(
            upload(np.repeat(np.arange(len(counts)), counts), mi.UInt32), upload(counts / SLOTS)
        )

    def sample(self, u: Float) -> UInt:
        return dr.gather(mi.UInt32, self.owners, dr.minimum(mi.UInt32(dr.maximum(u, 0) * SLOTS), SLOTS - 1))

    def probability(self, item: UInt) -> Float:
        return dr.gather(mi.Float, self.probabilities, item)
