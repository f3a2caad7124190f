"""A point on a lamp, as its nodes see it."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import FAR, Float, Vec3, Vec4, divide, mean, xyzw
from ..core.rays import RayState
from ..lights.lamps import SUN, LampPoint
from .point import Images, ShadingPoint, Transform, Viewer

GENERATED = "unbake_generated"  # the attribute, as in the bundle


@dataclass
class OnLamp(ShadingPoint):
    centre: Vec3
    axes: list[Vec3]  # of unit length
    scale: Vec3

    @staticmethod
    def of(lamp: LampPoint, viewer: Viewer, images: Images) -> OnLamp:
        return OnLamp(
            position=lamp.position,
            normal=lamp.normal,
            face_normal=lamp.normal,
            incoming=-lamp.direction,
            backfacing=mi.Bool(False),
            parametric=lamp.uv,
            uv=lamp.uv,
            ray=RayState.first(0),
            ray_length=dr.select(lamp.shape == SUN, FAR, lamp.distance),
            viewer=viewer,
            images=images,
            centre=lamp.centre,
            axes=lamp.axes,
            scale=lamp.scale,
        )

    def world_from_object(self) -> Transform:
        x, y, z = (axis * size for axis, size in zip(self.axes, self.scale, strict=True))
        return Transform(*(mi.Vector4f(x[i], y[i], z[i], self.centre[i]) for i in range(3)))

    def object_from_world(self) -> Transform:
        rows = (divide(axis, size) for axis, size in zip(self.axes, self.scale, strict=True))
        return Transform(*(xyzw(row, -dr.dot(row, self.centre)) for row in rows))

    def attribute(self, name: str) -> tuple[Vec4, Float]:
        value = self.object_from_world().point(self.position) if name == GENERATED else mi.Vector3f(0)
        return xyzw(value, 1), mean(value)
