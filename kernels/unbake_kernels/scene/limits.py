"""Cycles' Light Paths settings. Each is a bias that the artist's picture has too."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import Shading
from ..core.arrays import FAR, Bool, Float, UInt, Vec3, divide, mean
from ..core.rays import COUNTED, MOST_DEPTH, RayKind, RayState

WIDEST_BLUR = 0.5  # GGX's alpha, to which Filter Glossy widens a lobe after a very diffuse bounce


@dataclass
class Limits:
    bounces: list[UInt]  # for each of `COUNTED`
    transparent: UInt  # surfaces that a path may pass, with its shadow ray
    clamp_direct: Float
    clamp_indirect: Float
    sharpest_pdf: Float | None  # after a bounce of a lower density, lobes are widened
    reflective_caustics: bool
    refractive_caustics: bool
    light_tree: bool

    @staticmethod
    def build(limits: Any) -> Limits:
        """From limits shaped like the bundle's."""
        counts = limits.diffuse, limits.glossy, limits.transmission, limits.volume
        return Limits(
            [dr.opaque(mi.UInt32, min(count, MOST_DEPTH)) for count in counts],
            dr.opaque(mi.UInt32, limits.transparent),
            dr.opaque(mi.Float, limits.clamp_direct or FAR),
            dr.opaque(mi.Float, limits.clamp_indirect or FAR),
            dr.opaque(mi.Float, limits.filter_glossy) if limits.filter_glossy else None,
            limits.reflective_caustics,
            limits.refractive_caustics,
            limits.light_tree,
        )

    def may_scatter(self, ray: RayState) -> Bool:
        """Where this ray ends. As with the total, a limit of 0 leaves direct light."""
        allowed = ~self.is_exhausted(ray.passed)
        for kind, most in zip(COUNTED, self.bounces, strict=True):
            allowed &= ray.depth(kind) <= most
        return allowed

    def is_exhausted(self, passed: UInt) -> Bool:
        """Whether the next surface ends a path that has passed so many transparent ones."""
        return passed >= dr.maximum(self.transparent, 1)

    def clamped(self, radiance: Vec3, scatterings: UInt) -> Vec3:
        """Of one sample, whose light has scattered so often on its way."""
        most = dr.select(scatterings > 1, self.clamp_indirect, self.clamp_direct)
        level = mean(dr.abs(radiance))
        return dr.select(level > most, radiance * divide(most, level), radiance)

    def restrained(self, shading: Shading, ray: RayState) -> Shading:
        """With Filter Glossy, and without the caustics that are turned off."""
        if self.sharpest_pdf is not None:
            shading = shading.blurred(WIDEST_BLUR * dr.safe_sqrt(1 - ray.least_pdf / self.sharpest_pdf))
        if not self.reflective_caustics:
            shading = shading.without_reflection(ray.has(RayKind.DIFFUSE))
        if not self.refractive_caustics:
            shading = shading.without_refraction(ray.has(RayKind.DIFFUSE))
        if not self.light_tree and shading.unmapped_normal is not None:
            shading = replace(shading, lit_from_behind=mi.Bool(True))
        return shading
