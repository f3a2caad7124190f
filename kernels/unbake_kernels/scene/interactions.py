"""Where a cache of reflected light is asked."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import Principled
from ..core.arrays import Bool, UInt, Vec2, Vec3
from .geometry import Surface
from .scene import Scene


@dataclass
class SurfaceInteractions:
    """Points on rough surfaces, each with the ray that arrives there."""

    triangle: UInt
    barycentric: Vec2
    direction: Vec3
    valid: Bool

    @staticmethod
    def none(lanes: int) -> SurfaceInteractions:
        return SurfaceInteractions(
            dr.zeros(mi.UInt32, lanes),
            dr.zeros(mi.Vector2f, lanes),
            dr.zeros(mi.Vector3f, lanes),
            dr.zeros(mi.Bool, lanes),
        )

    def surface(self, scene: Scene) -> Surface:
        return scene.geometry.surface(self.triangle, self.barycentric, self.direction)

    def bsdf(self, scene: Scene, surface: Surface) -> Principled:
        return scene.bsdf(scene.materials.shading(surface), self.direction)
