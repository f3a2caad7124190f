"""All that a node can ask about the point that is being shaded."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, Protocol

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Mask, UInt, Vec2, Vec3, Vec4, unit, xyz
from ..core.rays import RayState

Space = Literal["WORLD", "OBJECT", "CAMERA"]


class Images(Protocol):
    def lookup(self, texture: UInt, uv: Vec2, active: Mask, cubic: bool = False) -> Vec4: ...


@dataclass
class Transform:
    """A record: the rows of an affine matrix."""

    x: Vec4
    y: Vec4
    z: Vec4

    @staticmethod
    def identity() -> Transform:
        return Transform(mi.Vector4f(1, 0, 0, 0), mi.Vector4f(0, 1, 0, 0), mi.Vector4f(0, 0, 1, 0))

    @property
    def translation(self) -> Vec3:
        return mi.Vector3f(self.x.w, self.y.w, self.z.w)

    def vector(self, v: Vec3) -> Vec3:
        return mi.Vector3f(dr.dot(xyz(self.x), v), dr.dot(xyz(self.y), v), dr.dot(xyz(self.z), v))

    def point(self, p: Vec3) -> Vec3:
        return self.vector(p) + self.translation

    def normal_back(self, n: Vec3) -> Vec3:
        """A normal of the space that it leads to, in the space that it starts from."""
        return unit(xyz(self.x) * n.x + xyz(self.y) * n.y + xyz(self.z) * n.z)


@dataclass
class Viewer:
    """A record: the camera that the nodes know. Its space has Z forward, as in Cycles."""

    right: Vec3
    orthographic: Float
    up: Vec3
    pixel_width: Float  # at unit distance
    forward: Vec3
    eye: Vec3
    window_corner: Vec2  # the lower left, at unit distance
    window_size: Vec2
    origin: Vec3  # where the zero of the traced scene lies in the user's world

    def camera_from_world(self) -> Transform:
        axes = self.right, self.up, self.forward
        return Transform(*(mi.Vector4f(a.x, a.y, a.z, -dr.dot(a, self.eye)) for a in axes))

    def world_from_camera(self) -> Transform:
        return Transform(
            *(mi.Vector4f(self.right[i], self.up[i], self.forward[i], self.eye[i]) for i in range(3))
        )

    def footprint(self, position: Vec3) -> Float:
        """The width of a pixel there."""
        return self.pixel_width * dr.select(self.orthographic > 0, 1, dr.norm(position - self.eye))


@dataclass
class ShadingPoint(ABC):
    """On a surface or on a lamp. Vectors are in the traced scene's space, and both normals face the ray."""

    position: Vec3
    normal: Vec3
    face_normal: Vec3
    incoming: Vec3  # towards where the ray came from
    backfacing: Bool
    parametric: Vec2
    uv: Vec2
    ray: RayState
    ray_length: Float  # FAR for a sun
    viewer: Viewer
    images: Images

    @abstractmethod
    def world_from_object(self) -> Transform: ...

    @abstractmethod
    def object_from_world(self) -> Transform: ...

    @abstractmethod
    def attribute(self, name: str) -> tuple[Vec4, Float]:
        """Of the mesh: as a colour with alpha, and as a number."""

    def instance_property(self, name: str) -> Vec4:
        return mi.Vector4f(0)

    def corner_normals(self) -> list[tuple[Vec3, Float]]:
        """Those that its normal is interpolated from, with their weights."""
        return [(self.normal, mi.Float(1))]

    def shifted(self, offset: Vec3) -> ShadingPoint:
        """The point that lies so far along the surface. As in Cycles, `normal` stays."""
        return self

    def edge_distance(self) -> Float:
        """To the nearest edge of its triangle."""
        return mi.Float(dr.inf)

    def openness(self, normal: Vec3, distance: Float, samples: UInt, local: bool) -> Float:
        """The cosine-weighted share of rays that go so far. With `local`, only its own object stops them."""
        return mi.Float(1)

    def rounded_normal(self, radius: Float, samples: UInt) -> Vec3:
        """The mean normal of its object within that radius."""
        return self.normal

    def transforms(self, space: Space) -> tuple[Transform, Transform]:
        """From that space into the traced scene's, and back. WORLD is the user's."""
        if space == "OBJECT":
            return self.world_from_object(), self.object_from_world()
        if space == "CAMERA":
            return self.viewer.world_from_camera(), self.viewer.camera_from_world()
        there, back = Transform.identity(), Transform.identity()
        there.x.w, there.y.w, there.z.w = -self.viewer.origin
        back.x.w, back.y.w, back.z.w = self.viewer.origin
        return there, back

    def object_normal(self, normal: Vec3) -> Vec3:
        return self.world_from_object().normal_back(normal)

    def world_normal(self, object_normal: Vec3) -> Vec3:
        return self.object_from_world().normal_back(object_normal)
