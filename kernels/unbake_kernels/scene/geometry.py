"""Triangles in world space. Mitsuba casts the rays; all that is known about a hit is ours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, Mask, UInt, Vec2, Vec3, Vec4, add_up, row, unit, upload, xyz
from .camera import Rays

ROWS = 8


@dataclass
class Hit:
    valid: Bool
    distance: Float
    triangle: UInt
    barycentric: Vec2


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

    def towards(self, direction: Vec3) -> Vec3:
        """The position, lifted off the surface so that a ray along `direction` does not hit it."""
        lift = (1 + dr.max(dr.abs(self.position))) * 1e-5
        return self.position + self.face_normal * dr.mulsign(lift, dr.dot(self.face_normal, direction))


def ray_caster(corners: np.ndarray) -> Any:
    """A Mitsuba scene of bare triangles, from their (triangles, 3, 3) corners."""
    mesh = mi.Mesh("triangles", 3 * len(corners), len(corners))
    parameters = mi.traverse(mesh)
    parameters["vertex_positions"] = mi.Float(np.ascontiguousarray(corners, np.float32).ravel())
    parameters["faces"] = dr.arange(mi.UInt32, 3 * len(corners))
    parameters.update()
    return mi.load_dict({"type": "scene", "triangles": mesh})


def _ray(rays: Rays) -> Any:
    return mi.Ray3f(mi.Ray3f(mi.Point3f(rays.origin), rays.direction), rays.length)


def intersect(caster: Any, rays: Rays, active: Mask = True, coherent: Mask = False) -> Hit:
    found = caster.ray_intersect_preliminary(_ray(rays), coherent=mi.Bool(coherent), active=mi.Bool(active))
    valid = found.is_valid() & active
    return Hit(
        valid,
        dr.select(valid, found.t, rays.length),
        dr.select(valid, found.prim_index, 0),
        dr.select(valid, mi.Vector2f(found.prim_uv), 0),
    )


def occluded(caster: Any, rays: Rays, active: Mask, coherent: bool = False) -> Bool:
    return caster.ray_test(_ray(rays), coherent=mi.Bool(coherent), active=mi.Bool(active))


def _place(table: np.ndarray, corners: np.ndarray, normals: np.ndarray) -> None:
    table[:, 0, :3] = corners[:, 0]
    table[:, 1:3, :3] = corners[:, 1:] - corners[:, :1]
    table[:, 3:6, :3] = normals


@dataclass
class Geometry:
    caster: Any
    table: Float  # ROWS rows of four floats a triangle
    colors: Float | None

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
    ) -> Geometry:
        table = np.zeros((len(corners), ROWS, 4), np.float32)
        _place(table, corners, normals)
        table[:, 0, 3], table[:, 1, 3] = materials, parts
        table[:, 3:6, 3], table[:, 6, :3] = uv[..., 0], uv[..., 1]
        if learned_uv is not None:
            table[:, 2, 3], table[:, 6, 3] = learned_uv[:, 0].T
            table[:, 7] = learned_uv[:, 1:].reshape(-1, 4)
        return Geometry(
            caster or ray_caster(corners), upload(table), None if colors is None else upload(colors)
        )

    def move(self, corners: np.ndarray, normals: np.ndarray) -> None:
        """Give the same triangles new (triangles, 3, 3) corners and normals, and build the BVH again."""
        table = self.table.numpy().reshape(-1, ROWS, 4).copy()
        _place(table, corners, normals)
        self.table, parameters = upload(table), mi.traverse(self.caster)
        parameters["triangles.vertex_positions"] = upload(corners)
        parameters.update()

    def position(self, triangle: UInt, barycentric: Vec2) -> Vec3:
        origin, edge1, edge2 = (xyz(row(self.table, triangle * ROWS + i)) for i in range(3))
        return origin + edge1 * barycentric.x + edge2 * barycentric.y

    def surface(self, triangle: UInt, barycentric: Vec2, direction: Vec3) -> Surface:
        """The point as a ray along `direction` meets it. What a caller leaves unread is never loaded."""
        origin, edge1, edge2, n0, n1, n2, v, tile = (
            row(self.table, triangle * ROWS + i) for i in range(ROWS)
        )
        weights = mi.Vector3f(1 - barycentric.x - barycentric.y, barycentric.x, barycentric.y)
        face_normal = unit(dr.cross(xyz(edge1), xyz(edge2)))
        backfacing = dr.dot(face_normal, direction) > 0
        side = dr.select(backfacing, mi.Float(-1), 1)
        smooth = n0 * weights.x + n1 * weights.y + n2 * weights.z

        def tangents(du1: Float, du2: Float, dv1: Float, dv2: Float) -> tuple[Vec3, Vec3]:
            winding = dr.sign(du1 * dv2 - du2 * dv1)
            return (xyz(edge1) * dv2 - xyz(edge2) * dv1) * winding, (
                xyz(edge2) * du1 - xyz(edge1) * du2
            ) * winding

        own = tangents(n1.w - n0.w, n2.w - n0.w, v.y - v.x, v.z - v.x)
        learned = tangents(tile.x - edge2.w, tile.z - edge2.w, tile.y - v.w, tile.w - v.w)
        color = mi.Vector4f(1)
        if self.colors is not None:
            color = add_up(row(self.colors, triangle * 3 + i) * weights[i] for i in range(3))
        return Surface(
            position=self.position(triangle, barycentric),
            face_normal=face_normal * side,
            normal=unit(xyz(smooth)) * side,
            backfacing=backfacing,
            uv=mi.Vector2f(smooth.w, dr.dot(xyz(v), weights)),
            learned_uv=mi.Vector2f(edge2.w, v.w) * weights.x
            + mi.Vector2f(tile.x, tile.y) * weights.y
            + mi.Vector2f(tile.z, tile.w) * weights.z,
            tangent=own[0],
            bitangent=own[1],
            learned_tangent=learned[0],
            learned_bitangent=learned[1],
            color=color,
            material=mi.UInt32(origin.w),
            part=mi.UInt32(edge1.w),
        )
