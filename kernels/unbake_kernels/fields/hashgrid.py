"""A multiresolution hash grid (Müller et al. 2022) with four features a level.

Cells are cut into tetrahedra, so a lookup reads four corners instead of eight. A key enters the hash, and
points with different keys share nothing: that keeps light from leaking between things that touch.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, UInt, Vec3, Vec4, add_up, row

PRIMES = (73856093, 2654435761, 805459861)  # the spatial hash's factor for each axis
FEATURES = 4  # a level: what one load brings
LEVEL_SHIFT = 0.37  # cells, from each level to the next, so that their lattices do not line up


@dataclass
class HashGrid:
    features: Float  # (levels, entries, FEATURES)
    scales: Float  # cells per unit of length, for each level
    levels: int
    entries: int  # a power of two

    def corners(
        self, level: int, position: Vec3, key: UInt, shift: Vec3 | float = 0
    ) -> list[tuple[UInt, Float]]:
        """Four rows of `features`, with their weights. `shift` moves the point, in cells."""
        at = position * dr.gather(mi.Float, self.scales, mi.UInt32(level)) + LEVEL_SHIFT * (level + 1) + shift
        cell = dr.floor(at)
        f = at - cell
        hashed = key + sum(mi.UInt32(mi.Int32(cell[i])) * PRIMES[i] for i in range(3))
        high, low = dr.max(f), dr.min(f)
        middle = dr.sum(f) - high - low
        # Walk from the cell's near corner to its far one, along the axis of the largest fraction first.
        first = dr.select(
            f.x == high, mi.UInt32(PRIMES[0]), dr.select(f.y == high, mi.UInt32(PRIMES[1]), PRIMES[2])
        )
        last = dr.select(
            f.z == low, mi.UInt32(PRIMES[2]), dr.select(f.y == low, mi.UInt32(PRIMES[1]), PRIMES[0])
        )
        far = hashed + sum(PRIMES) % 2**32
        corners = (
            (hashed, 1 - high),
            (hashed + first, high - middle),
            (far - last, middle - low),
            (far, low),
        )
        spare_bits = 33 - self.entries.bit_length()
        return [
            ((((h ^ (h >> 15)) * 0x2C1B3C6D) >> spare_bits) + level * self.entries, w) for h, w in corners
        ]

    def lookup(self, position: Vec3, key: UInt, active: Bool) -> list[Vec4]:
        return [
            add_up(
                row(self.features, index, active) * weight
                for index, weight in self.corners(level, position, key)
            )
            for level in range(self.levels)
        ]

    def backward(
        self, target: Float, position: Vec3, key: UInt, gradients: list[Vec4], u: Float, active: Bool
    ) -> None:
        """Add each level's gradient to one corner, drawn by its weight: unbiased, at a quarter of the writes."""
        for level, gradient in enumerate(gradients):
            corners = self.corners(level, position, key)
            chosen, cumulative = corners[0]
            for index, weight in corners[1:]:
                chosen = dr.select(u >= cumulative, index, chosen)
                cumulative = cumulative + weight
            dr.scatter_add(target, gradient, chosen, active)
