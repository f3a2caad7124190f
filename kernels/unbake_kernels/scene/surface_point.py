"""A point on a triangle, as a material's nodes see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, UInt, Vec2, Vec3, Vec4, divide, unit
from ..core.rays import RayKind
from ..shader.point import Images, ShadingPoint, Transform, Viewer
from . import probes
from .attributes import Attributes, Source, interpolated
from .camera import Rays
from .geometry import Geometry, Surface

T = TypeVar("T")


@dataclass
class OnSurface(ShadingPoint):
    surface: Surface
    barycentric: Vec2
    attributes: Attributes | None  # None: the object has none, and its space is the world's
    source: Source | None
    geometry: Geometry | None  # None: nothing lies around it
    loaded: dict[Any, Any]

    @staticmethod
    def of(
        surface: Surface,
        viewer: Viewer,
        images: Images,
        attributes: Attributes | None,
        geometry: Geometry | None,
    ) -> OnSurface:
        source = attributes.source(surface.triangle) if attributes else None
        return OnSurface(
            position=surface.position,
            normal=surface.normal,
            face_normal=surface.face_normal,
            incoming=-surface.direction,
            backfacing=surface.backfacing,
            parametric=_parametric(source, surface.barycentric),
            uv=surface.uv,
            ray=surface.ray,
            ray_length=surface.ray_length,
            viewer=viewer,
            images=images,
            surface=surface,
            barycentric=surface.barycentric,
            attributes=attributes,
            source=source,
            geometry=geometry,
            loaded={},
        )

    def _read(self, name: Any, read: Callable[[Attributes, Source], T], otherwise: T) -> T:
        """Once for the triangle, however many nodes and neighbouring points ask."""
        if not (self.attributes and self.source):
            return otherwise
        if name not in self.loaded:
            self.loaded[name] = read(self.attributes, self.source)
        return cast(T, self.loaded[name])

    def _transform(self, inverse: bool) -> Transform:
        return self._read(
            inverse, lambda table, source: table.transform(source, inverse), Transform.identity()
        )

    def world_from_object(self) -> Transform:
        return self._transform(inverse=False)

    def object_from_world(self) -> Transform:
        return self._transform(inverse=True)

    def attribute(self, name: str) -> tuple[Vec4, Float]:
        channels = self._read(name, lambda table, source: table.channels(source, name), list[Vec4]())
        return interpolated(channels, _corner_weights(self.source, self.barycentric))

    def instance_property(self, name: str) -> Vec4:
        return self._read(
            (name,), lambda table, source: table.instance_property(source, name), mi.Vector4f(0)
        )

    def corner_normals(self) -> list[tuple[Vec3, Float]]:
        u, v = self.barycentric
        return list(zip(self.surface.corner_normals, (1 - u - v, u, v), strict=True))

    def shifted(self, offset: Vec3) -> OnSurface:
        first, second = self.surface.edges
        area = dr.cross(first.position, second.position)
        dual = unit(area) * divide(1, dr.norm(area))
        u, v = dr.dot(dr.cross(offset, second.position), dual), dr.dot(dr.cross(first.position, offset), dual)
        barycentric = self.barycentric + mi.Vector2f(u, v)
        return replace(
            self,
            position=self.position + offset,
            parametric=_parametric(self.source, barycentric),
            uv=self.uv + first.uv * u + second.uv * v,
            barycentric=barycentric,
        )

    def edge_distance(self) -> Float:
        first, second = (edge.position for edge in self.surface.edges)
        u, v = self.barycentric
        opposite = mi.Vector3f(dr.norm(second - first), dr.norm(second), dr.norm(first))
        return dr.min(divide(dr.abs(mi.Vector3f(1 - u - v, u, v)), opposite)) * dr.norm(
            dr.cross(first, second)
        )

    def _probes(self, samples: UInt) -> UInt:
        """Cycles casts none from a point that is asked for its shadow or as a light."""
        return dr.select((self.ray.kind == 0) | self.ray.has(RayKind.SHADOW), 0, samples)

    def openness(self, normal: Vec3, distance: Float, samples: UInt, local: bool) -> Float:
        if not (self.geometry and self.attributes):
            return mi.Float(1)
        axis = Rays(self.position, normal, distance)
        return probes.openness(
            self.geometry, self.attributes, self.surface, axis, self._probes(samples), local
        )

    def rounded_normal(self, radius: Float, samples: UInt) -> Vec3:
        if not (self.geometry and self.attributes):
            return self.normal
        return probes.rounded_normal(
            self.geometry, self.attributes, self.surface, radius, self._probes(samples)
        )


def _corner_weights(source: Source | None, barycentric: Vec2) -> Vec3:
    return (source or Source(mi.UInt32(0), mi.UInt32(0), mi.Bool(False))).corner_weights(barycentric)


def _parametric(source: Source | None, barycentric: Vec2) -> Vec2:
    weights = _corner_weights(source, barycentric)
    return mi.Vector2f(weights.x, weights.y)
