"""A mixture of von Mises-Fisher lobes to draw directions from (Dong et al. 2023)."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, UInt, Vec2, Vec3, basis, unit
from ..core.records import load

LOBES = 4  # at each point


@dataclass
class Lobe:
    """A record."""

    axis: Vec3  # the mean direction times the concentration
    weight: Float  # those of a mixture add up to 1


@dataclass
class Mixture:
    lobes: list[Lobe]

    @staticmethod
    def at(table: Float, index: UInt) -> Mixture:
        """From (points, LOBES, 4) numbers."""
        return Mixture([load(Lobe, table, index * LOBES + i) for i in range(LOBES)])

    def pdf(self, direction: Vec3) -> Float:
        total = mi.Float(0)
        for lobe in self.lobes:
            kappa = dr.norm(lobe.axis)
            peak = kappa / (dr.two_pi * (1 - dr.exp(-2 * kappa)))
            total += lobe.weight * peak * dr.exp(dr.dot(lobe.axis, direction) - kappa)
        return total

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        chosen, cumulative = self.lobes[0].axis, self.lobes[0].weight
        for lobe in self.lobes[1:]:
            chosen = dr.select(choice >= cumulative, lobe.axis, chosen)
            cumulative = cumulative + lobe.weight
        local = mi.warp.square_to_von_mises_fisher(mi.Point2f(sample), dr.norm(chosen))
        tangent, bitangent = basis(unit(chosen))
        return tangent * local.x + bitangent * local.y + unit(chosen) * local.z
