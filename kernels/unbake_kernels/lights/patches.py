"""Sampling bright surfaces. Large triangles are cut into patches, so that a part of one can be sampled."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Float, UInt, Vec2, upload
from ..core.copies import Copies, Repeats
from ..core.distribution import Distribution
from ..core.sampler import hashed

MOST_CUTS = 128  # along an edge


@dataclass
class Patches:
    """A triangle with n cuts along each edge has n * n patches of equal area. Each copy is one more patch."""

    first: UInt  # for each triangle
    cuts: UInt
    triangle: UInt  # for each patch
    area: Float
    distribution: Distribution
    count: int
    copies: Copies | None = None

    @staticmethod
    def build(areas: np.ndarray, budget: int, repeats: Repeats | None = None) -> Patches:
        """About `budget` patches more than there are triangles, sampled by area until `weigh` is called."""
        cuts = np.clip(np.round(np.sqrt(areas * budget / areas.sum())), 1, MOST_CUTS)
        return Patches.with_cuts(areas, cuts, repeats)

    @staticmethod
    def with_cuts(areas: np.ndarray, cuts: np.ndarray, repeats: Repeats | None = None) -> Patches:
        """In its arrays, the copies follow the triangles as if they were uncut ones."""
        copies = Copies.build(repeats, len(areas)) if repeats else None
        if repeats:
            areas, cuts = (
                np.r_[areas, repeats.areas],
                np.pad(cuts, (0, len(repeats.areas)), constant_values=1),
            )
        cuts = cuts.astype(np.int64)
        triangle = np.repeat(np.arange(len(areas)), cuts**2)
        area = (areas / cuts**2)[triangle]
        return Patches(
            first=upload(np.cumsum(cuts**2) - cuts**2, mi.UInt32),
            cuts=upload(cuts, mi.UInt32),
            triangle=upload(triangle, mi.UInt32),
            area=upload(area),
            distribution=Distribution.build(area),
            count=len(triangle),
            copies=copies,
        )

    def weigh(self, radiance: np.ndarray) -> float:
        """Sample patches by this radiance times their area from now on. Returns the sum of both."""
        weights = radiance * self.area.numpy()[: self.count]
        self.distribution = Distribution.build(weights)
        return float(weights.sum())

    def point(self, patch: UInt, sample: Vec2) -> tuple[UInt, Vec2]:
        """A uniform point on a patch, as its triangle and barycentric coordinates."""
        triangle = dr.gather(mi.UInt32, self.triangle, patch)
        cuts = dr.gather(mi.UInt32, self.cuts, triangle)
        cell = patch - dr.gather(mi.UInt32, self.first, triangle)
        y = mi.UInt32((mi.Float(cell) + 0.5) / mi.Float(dr.maximum(cuts, 1)))
        # The patches are the lower halves of a square grid; those beyond the diagonal are folded back.
        inside = dr.select(sample.x + sample.y > 1, 1 - sample, sample)
        at = (mi.Vector2f(mi.Float(cell - y * cuts), mi.Float(y)) + inside) / mi.Float(cuts)
        if copies := self.copies:
            copy = dr.select(triangle < copies.stored, 0, triangle - copies.stored + 1)
            triangle = dr.select(copy > 0, copies.by_area(copy, hashed(*sample, mi.Float(patch))), triangle)
        return triangle, dr.select(cell - y * cuts + y >= cuts, 1 - at, at)

    def locate(self, triangle: UInt, barycentric: Vec2) -> UInt:
        if copies := self.copies:
            triangle = dr.select(
                triangle < copies.stored, triangle, copies.stored + copies.find(triangle)[0] - 1
            )
        cuts = dr.gather(mi.UInt32, self.cuts, triangle)
        last = mi.Float(cuts) - 1
        at = barycentric * mi.Float(cuts)
        cell = dr.clip(dr.floor(at), 0, last)
        cell = dr.select(dr.sum(at - cell) > 1, last - cell, cell)
        return dr.gather(mi.UInt32, self.first, triangle) + mi.UInt32(cell.y) * cuts + mi.UInt32(cell.x)

    def density(self, patch: UInt) -> Float:
        """Per unit of area."""
        return self.distribution.probability(patch) / dr.maximum(dr.gather(mi.Float, self.area, patch), 1e-20)
