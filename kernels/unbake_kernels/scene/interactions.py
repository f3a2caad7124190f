"""Where a cache of reflected light is asked."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import Principled
from ..bsdf.shading import Shading
from ..core.arrays import Bool, Float, UInt, Vec2, Vec3
from ..core.rays import RayState
from .geometry import Surface
from .scene import Scene


@dataclass
class SurfaceInteractions:
    """Points on rough surfaces, each with the ray that arrives there."""

    triangle: UInt
    barycentric: Vec2
    direction: Vec3
    valid: Bool
    kind: UInt  # of `RayKind`, since a material can depend on that
    choice: Float  # the surface's

    @staticmethod
    def none(lanes: int) -> SurfaceInteractions:
        return SurfaceInteractions(
            dr.zeros(mi.UInt32, lanes),
            dr.zeros(mi.Vector2f, lanes),
            dr.zeros(mi.Vector3f, lanes),
            dr.zeros(mi.Bool, lanes),
            dr.zeros(mi.UInt32, lanes),
            dr.zeros(mi.Float, lanes),
        )

    def surface(self, scene: Scene) -> Surface:
        ray = replace(RayState.first(), kind=self.kind)
        surface = scene.geometry.surface(self.triangle, self.barycentric, self.direction, ray)
        return replace(surface, choice=self.choice)

    def shading(self, scene: Scene, surface: Surface) -> Shading:
        shading = scene.materials.shading(surface)
        return scene.limits.restrained(shading, surface.ray) if scene.limits else shading

    def bsdf(self, scene: Scene, surface: Surface) -> Principled:
        return scene.bsdf(self.shading(scene, surface), self.direction)
