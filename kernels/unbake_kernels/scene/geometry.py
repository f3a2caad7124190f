"""Triangles in world space. Mitsuba casts the rays; all that is known about a hit is ours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import (
    UPLOADED_ROWS,
    Bool,
    Float,
    Floats,
    Scalar,
    UInt,
    Vec2,
    Vec3,
    Vec4,
    add_up,
    owned,
    row,
    unit,
    upload,
    upload_rows,
)
from ..core.copies import PART_SHIFT, Copies, Repeats
from ..core.rays import RayState
from ..core.records import fill, load, pack, store
from ..core.sampler import hashed
from .casting import CopyCaster, Hit, intersect, occluded, ray_caster

__all__ = ["Edge", "Geometry", "Hit", "Surface", "intersect", "occluded", "ray_caster"]

RAY_OFFSET = 1e-5  # of one plus the largest coordinate, since rounding errors grow with that


@dataclass
class Edge:
    """What changes from a triangle's first corner to another one."""

    position: Vec3
    uv: Vec2


@dataclass
class Surface:
    """A point on a triangle. Both normals face the side it is seen from."""

    position: Vec3
    face_normal: Vec3
    normal: Vec3
    backfacing: Bool
    uv: Vec2
    learned_uv: Vec2  # in the tile of a material that is being recovered
    tangent: Vec3  # along u and v, not normalised
    bitangent: Vec3
    color: Vec4
    material: UInt
    part: UInt  # one material on one instance
    learned_tangent: Vec3  # along the u and v of `learned_uv`
    learned_bitangent: Vec3
    # What only a node graph reads:
    triangle: UInt
    barycentric: Vec2
    edges: tuple[Edge, Edge]
    corner_normals: tuple[Vec3, Vec3, Vec3]
    direction: Vec3  # of the ray that has arrived
    ray: RayState
    ray_length: Float
    choice: Float  # picks one shader of a mix

    def towards(self, direction: Vec3) -> Vec3:
        """The position, lifted off the surface so that a ray along `direction` does not hit it."""
        offset = (1 + dr.max(dr.abs(self.position))) * RAY_OFFSET
        return self.position + self.face_normal * dr.mulsign(offset, dr.dot(self.face_normal, direction))


@dataclass
class _Triangle:
    """A record. Numbers count the corners."""

    origin: Vec3
    material: Float
    edge1: Vec3
    part: Float
    edge2: Vec3
    normal0: Vec3
    normal1: Vec3
    normal2: Vec3
    uv0: Vec2
    uv1: Vec2
    uv2: Vec2
    learned_uv0: Vec2
    learned_uv1: Vec2
    learned_uv2: Vec2

    def position(self, barycentric: Vec2) -> Vec3:
        return self.origin + self.edge1 * barycentric.x + self.edge2 * barycentric.y

    def tangents(self, uv0: Vec2, uv1: Vec2, uv2: Vec2) -> tuple[Vec3, Vec3]:
        """The directions of dp/du and dp/dv."""
        d1, d2 = uv1 - uv0, uv2 - uv0
        winding = dr.sign(d1.x * d2.y - d2.x * d1.y)
        along_u = self.edge1 * d2.y - self.edge2 * d1.y
        along_v = self.edge2 * d1.x - self.edge1 * d2.x
        return along_u * winding, along_v * winding


def _placing(corners: Any, normals: Any) -> dict[str, Any]:
    """The fields that say where triangles lie, from a sequence of their three corners and one of their normals."""
    edges = {"origin": corners[0], "edge1": corners[1] - corners[0], "edge2": corners[2] - corners[0]}
    return edges | {f"normal{corner}": normals[corner] for corner in range(3)}


@dataclass
class Geometry:
    caster: Any
    table: Float  # of `_Triangle`
    colors: Float | None  # RGBA for each corner
    copies: Copies | None = None
    first_baked: int | None = None  # from this material on, `Surface.uv` is the learned one

    @staticmethod
    def build(
        corners: np.ndarray,  # (triangles, 3, 3)
        normals: np.ndarray,  # (triangles, 3, 3)
        uv: np.ndarray,  # (triangles, 3, 2)
        materials: np.ndarray,  # (triangles,)
        parts: np.ndarray,  # (triangles,)
        colors: np.ndarray | None = None,  # (triangles, 3, 4)
        learned_uv: np.ndarray | None = None,  # (triangles, 3, 2)
        caster: Any = None,  # one that was built for these corners
        repeats: Repeats | None = None,
    ) -> Geometry:
        def rows(some: slice) -> np.ndarray:
            table = pack(_Triangle, len(corners[some]), material=materials[some], part=parts[some])
            fill(_Triangle, table, **_placing(corners[some].swapaxes(0, 1), normals[some].swapaxes(0, 1)))
            for corner in range(3):
                fill(_Triangle, table, **{f"uv{corner}": uv[some, corner]})
                if learned_uv is not None:
                    fill(_Triangle, table, **{f"learned_uv{corner}": learned_uv[some, corner]})
            return table

        copies = Copies.build(repeats, len(corners)) if repeats else None
        if not caster:
            caster = CopyCaster.build(corners, repeats, copies) if repeats and copies else ray_caster(corners)
        by_corner = None if colors is None else upload_rows(len(corners), colors.__getitem__)
        return Geometry(caster, upload_rows(len(corners), rows), by_corner, copies)

    def relabel(self, materials: np.ndarray, learned_uv: np.ndarray) -> None:
        """In place, and so for every geometry that shares its table: a large scan has no room for a second."""
        for first in range(0, len(materials), UPLOADED_ROWS):
            some = slice(first, first + UPLOADED_ROWS)
            material, *uv = (
                upload(x, padded=False) for x in (materials[some], *learned_uv[some].reshape(-1, 6).T)
            )
            fields = {f"learned_uv{corner}": uv[2 * corner : 2 * corner + 2] for corner in range(3)}
            triangle = dr.arange(mi.UInt32, len(material)) + dr.opaque(mi.UInt32, first)
            store(_Triangle, self.table, triangle, material=[material], **fields)
            dr.eval(self.table)

    def move(self, corners: Float, normals: Float) -> None:
        """Give the same triangles new corners and normals, nine floats each, and build the BVH again."""
        triangle = dr.arange(mi.UInt32, len(corners) // 9)
        vectors = (
            [dr.gather(mi.Vector3f, x, 3 * triangle + i) for i in range(3)] for x in (corners, normals)
        )
        store(_Triangle, self.table, triangle, **_placing(*vectors))
        dr.eval(self.table)
        parameters = mi.traverse(self.caster)
        parameters["triangles.vertex_positions"] = owned(corners)
        parameters.update()

    def _placed(self, triangle: UInt) -> tuple[_Triangle, UInt, Scalar]:
        """Also the stored triangle that it is or repeats, and -1 where it is a mirror image of that."""
        if not self.copies:
            return load(_Triangle, self.table, triangle), triangle, 1.0
        copy, stored = self.copies.find(triangle)
        t, placement = load(_Triangle, self.table, stored), self.copies.placement(copy)
        t.origin = placement.point(t.origin)
        t.edge1, t.edge2 = map(placement.vector, (t.edge1, t.edge2))
        t.normal0, t.normal1, t.normal2 = map(placement.normal, (t.normal0, t.normal1, t.normal2))
        t.part = mi.Float(mi.UInt32(t.part) + self.copies.column(copy, PART_SHIFT))
        return t, stored, placement.handedness()

    def position(self, triangle: UInt, barycentric: Vec2) -> Vec3:
        return self._placed(triangle)[0].position(barycentric)

    def surface(
        self,
        triangle: UInt,
        barycentric: Vec2,
        direction: Vec3,
        ray: RayState | None = None,
        ray_length: Float | None = None,
    ) -> Surface:
        """The point as a ray along `direction` meets it: by default a camera's, from one unit away.

        What a caller leaves unread is never loaded. Its `choice` is random, but the same whenever it is asked for.
        """
        t, stored, handedness = self._placed(triangle)
        if self.first_baked is not None:
            pairs = (t.learned_uv0, t.uv0), (t.learned_uv1, t.uv1), (t.learned_uv2, t.uv2)
            t.uv0, t.uv1, t.uv2 = (dr.select(t.material >= self.first_baked, *pair) for pair in pairs)
        weights = mi.Vector3f(1 - barycentric.x - barycentric.y, barycentric.x, barycentric.y)

        def interpolate(a: Floats, b: Floats, c: Floats) -> Floats:
            return a * weights.x + b * weights.y + c * weights.z

        face_normal = unit(dr.cross(t.edge1, t.edge2)) * handedness
        backfacing = dr.dot(face_normal, direction) > 0
        side = dr.select(backfacing, mi.Float(-1), 1)
        tangent, bitangent = t.tangents(t.uv0, t.uv1, t.uv2)
        learned_tangent, learned_bitangent = t.tangents(t.learned_uv0, t.learned_uv1, t.learned_uv2)
        color = mi.Vector4f(1)
        if self.colors is not None:
            color = add_up(row(self.colors, stored * 3 + i) * weights[i] for i in range(3))
        return Surface(
            position=t.position(barycentric),
            face_normal=face_normal * side,
            normal=unit(interpolate(t.normal0, t.normal1, t.normal2)) * side,
            backfacing=backfacing,
            uv=interpolate(t.uv0, t.uv1, t.uv2),
            learned_uv=interpolate(t.learned_uv0, t.learned_uv1, t.learned_uv2),
            tangent=tangent,
            bitangent=bitangent,
            learned_tangent=learned_tangent,
            learned_bitangent=learned_bitangent,
            color=color,
            material=mi.UInt32(t.material),
            part=mi.UInt32(t.part),
            triangle=triangle,
            barycentric=barycentric,
            edges=(Edge(t.edge1, t.uv1 - t.uv0), Edge(t.edge2, t.uv2 - t.uv0)),
            corner_normals=(t.normal0 * side, t.normal1 * side, t.normal2 * side),
            direction=direction,
            ray=ray or RayState.first(),
            ray_length=mi.Float(1) if ray_length is None else ray_length,
            choice=hashed(*barycentric, direction.x),
        )
