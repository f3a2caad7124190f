"""A mixture of von Mises-Fisher lobes to draw directions from (Dong et al. 2023)."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, UInt, Vec2, Vec3, Vec4, basis, row, unit, xyz

LOBES = 4


@dataclass
class Mixture:
    lobes: list[Vec4]  # the mean direction times the concentration, and the weight; the weights add up to 1

    @staticmethod
    def at(table: Float, index: UInt) -> Mixture:
        """From (points, LOBES, 4) numbers."""
        return Mixture([row(table, index * LOBES + i) for i in range(LOBES)])

    def pdf(self, direction: Vec3) -> Float:
        total = mi.Float(0)
        for lobe in self.lobes:
            kappa = dr.norm(xyz(lobe))
            peak = kappa / (dr.two_pi * (1 - dr.exp(-2 * kappa)))
            total += lobe.w * peak * dr.exp(dr.dot(xyz(lobe), direction) - kappa)
        return total

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        chosen, passed = xyz(self.lobes[0]), self.lobes[0].w
        for lobe in self.lobes[1:]:
            chosen, passed = dr.select(choice >= passed, xyz(lobe), chosen), passed + lobe.w
        local = mi.warp.square_to_von_mises_fisher(mi.Point2f(sample), dr.norm(chosen))
        tangent, bitangent = basis(unit(chosen))
        return tangent * local.x + bitangent * local.y + unit(chosen) * local.z
