"""The point of the scan that each point of a target stands for.

Rays leave the target both ways along its averaged normals, as they would from a cage, and the nearest face that looks
the same way wins. So the two sides of a thin wall stay apart. Where they find none, the nearest point is taken.
"""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core import arrays
from unbake_kernels.core.arrays import Float, Mask, UInt, Vec2, Vec3, upload, upload_points
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.geometry import RAY_OFFSET, Hit, intersect, ray_caster

from .placement import Nearest
from .surface import Samples, Surface, blend, blend_corners, unit

LAYERS = 2  # of faces that a ray looks through, so that it passes the back of a wall
REACH_BY_GAP = 3.0  # times the distance from a face's corners or centre to the scan: how far its rays go
REACH_BY_SIZE = 0.5  # times its longest edge, besides, since the scan may bulge between those
LEAST_COSINE = 0.2  # between a corner's averaged normal and its face's; at a fold, the face's own is taken
BEYOND = (
    0.02  # of the target's diagonal: a point without a ray's hit, and this far out, has nothing of the scan
)


@dataclass(frozen=True)
class Matches:
    triangle: np.ndarray  # (n,) of the scan
    barycentric: np.ndarray  # (n, 2)
    beyond: np.ndarray  # (n,) bool


def _cage_normals(target: Surface) -> np.ndarray:
    """(triangles, 3, 3): alike for all corners in one place, or a hard edge would leave a gap between its rays."""
    faces, corners = unit(target.crosses()), target.corners
    sides = [unit(np.roll(corners, step, 1) - corners) for step in (1, -1)]
    angles = np.arccos((sides[0] * sides[1]).sum(2).clip(-1, 1))
    vertex = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)[1].ravel()
    sums = np.stack([np.bincount(vertex, (angles * axis[:, None]).ravel()) for axis in faces.T], 1)
    normals = unit(sums)[vertex].reshape(-1, 3, 3)
    return np.where((normals * faces[:, None]).sum(2, keepdims=True) > LEAST_COSINE, normals, faces[:, None])


def _reaches(target: Surface, nearest: Nearest) -> np.ndarray:
    corners = target.corners
    probes = np.concatenate([corners, corners.mean(1, keepdims=True)], 1)
    gaps = nearest(probes.reshape(-1, 3))[0].reshape(len(corners), -1).max(1)
    edges = np.linalg.norm(np.roll(corners, 1, 1) - corners, axis=2).max(1)
    return REACH_BY_GAP * gaps + REACH_BY_SIZE * edges


class _Frames:
    """MikkTSpace's tangent, bitangent and normal, which a renderer interpolates and does not normalise."""

    def __init__(self, surface: Surface) -> None:
        self.tangents, self.normals, self.signs = map(
            upload, (surface.tangents, surface.normals, surface.signs)
        )

    def at(self, triangle: UInt, barycentric: Vec2) -> tuple[Vec3, Vec3, Vec3]:
        tangent, normal = (blend(table, triangle, barycentric) for table in (self.tangents, self.normals))
        return tangent, dr.cross(normal, tangent) * dr.gather(mi.Float, self.signs, triangle), normal


class Matcher:
    def __init__(self, scan: Surface, target: Surface, nearest: Nearest, inside_out: bool) -> None:
        self.target, self.nearest, self.farthest = target, nearest, BEYOND * target.diagonal()
        self.side = -1.0 if inside_out else 1.0
        self.caster, self.faces = ray_caster(scan.corners), upload(unit(scan.crosses()) * self.side)
        self.corners, self.cage = upload(target.corners), upload(_cage_normals(target))
        self.reaches = upload(_reaches(target, nearest))
        self.scan_frames, self.target_frames = _Frames(scan), _Frames(target)

    def _cast(self, position: Vec3, normal: Vec3, reach: Float, way: int) -> Hit:
        """The first face that looks along `normal`. It starts a little back, since the two surfaces may be one."""
        step = (1 + dr.max(dr.abs(position))) * RAY_OFFSET
        start, direction = -step, normal * way
        active: Mask = True
        found = Hit(mi.Bool(False), reach, mi.UInt32(0), mi.Vector2f(0))
        for _ in range(LAYERS):
            hit = intersect(self.caster, Rays(position + direction * start, direction, reach - start), active)
            agrees = hit.valid & (dr.dot(dr.gather(mi.Vector3f, self.faces, hit.triangle), normal) > 0)
            hit.distance += start
            found = _either(agrees, hit, found)
            start, active = hit.distance + step, hit.valid & ~agrees
        return found

    def match(self, samples: Samples) -> Matches:
        triangle, barycentric = upload_points(samples.triangle, samples.barycentric)
        position = blend(self.corners, triangle, barycentric)
        normal = arrays.unit(blend(self.cage, triangle, barycentric))
        outward = self._cast(position, normal, dr.gather(mi.Float, self.reaches, triangle), 1)
        inward = self._cast(position, normal, outward.distance, -1)
        hit = _either(inward.valid, inward, outward)
        dr.eval(hit.valid, hit.triangle, hit.barycentric)
        missed, beyond = ~hit.valid.numpy(), np.zeros(len(samples.texel), bool)
        matches = Matches(hit.triangle.numpy().astype(np.int64), hit.barycentric.numpy().T.copy(), beyond)
        if missed.any():
            points = blend_corners(self.target.corners, samples.triangle[missed], samples.barycentric[missed])
            distance, matches.triangle[missed], matches.barycentric[missed] = self.nearest(points)
            beyond[missed] = distance > self.farthest
        return matches

    def relief(self, samples: Samples, matches: Matches, normals: np.ndarray) -> np.ndarray:
        """(n, 3) normals, from the scan's tangent space into the target's."""
        x, y, z = (upload(axis, padded=False) for axis in normals.T)
        tangent, bitangent, normal = self.scan_frames.at(
            *upload_points(matches.triangle, matches.barycentric)
        )
        wanted = (tangent * x + bitangent * y + normal * z) * self.side
        tangent, bitangent, normal = self.target_frames.at(
            *upload_points(samples.triangle, samples.barycentric)
        )
        # The frame is not orthogonal, so it is inverted, by Cramer's rule.
        rows = dr.cross(bitangent, normal), dr.cross(normal, tangent), dr.cross(tangent, bitangent)
        local = mi.Vector3f(*(dr.dot(row, wanted) for row in rows)) * dr.sign(dr.dot(rows[2], normal))
        return arrays.unit(local).numpy().T.copy()


def _either(first: arrays.Bool, one: Hit, other: Hit) -> Hit:
    return Hit(
        first | other.valid,
        dr.select(first, one.distance, other.distance),
        dr.select(first, one.triangle, other.triangle),
        dr.select(first, one.barycentric, other.barycentric),
    )
