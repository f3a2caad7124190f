"""Where a target lies on the scan. Exporters turn and scale a mesh without saying so, so each likely way is tried."""

import itertools
from dataclasses import dataclass

import igl
import numpy as np

from ..formats.asset import Model
from ..formats.errors import UnbakeError
from ..monitor import Monitor
from .surface import Surface, blend_corners, unit

PROBES = 600  # points on the target
UNITS = (1.0, 0.01, 100.0, 0.001, 1000.0)  # metres, centimetres and millimetres, taken for one another
BETTER = 0.6  # of the gap of a likelier placement, which another must stay under
# The mean distance to the scan, as a share of the target's diagonal.
SURE_GAP = 0.002  # no other placement is tried
DOUBTFUL_GAP = 0.015  # a decimated scan has about 0.001, and a box around a cabinet 0.02
FAR_GAP = 0.06
OPPOSED = -0.5  # the mean cosine between its faces and the nearest ones, below which a target is inside out
FARTHEST = 0.9  # the share of the probes that count: a target may close the scan's holes


class Nearest:
    """The nearest points of a surface."""

    def __init__(self, surface: Surface) -> None:
        self.corners = surface.corners
        self._mesh = (
            self.corners.reshape(-1, 3),
            np.arange(3 * len(self.corners), dtype=np.int64).reshape(-1, 3),
        )
        self._tree = igl.AABB()
        self._tree.init(*self._mesh)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their distances, triangles and barycentrics."""
        squared, triangle, found = self._tree.squared_distance(
            *self._mesh, np.ascontiguousarray(points, float)
        )
        corners = self.corners[triangle]
        edges = corners[:, 1:] - corners[:, :1]
        normal, offset = np.cross(edges[:, 0], edges[:, 1]), found - corners[:, 0]
        areas = (
            np.stack([np.cross(offset, edges[:, 1]), np.cross(edges[:, 0], offset)], 1) @ normal[..., None]
        )
        barycentric = areas[..., 0] / np.maximum(np.square(normal).sum(1, keepdims=True), 1e-300)
        return np.sqrt(squared), triangle, barycentric.clip(0, 1)


@dataclass(frozen=True)
class Placement:
    matrix: np.ndarray  # 4x4
    gap: float
    inside_out: bool  # whether the target's faces look the other way than the scan's


def place(
    target: Model, frames: list[np.ndarray], scan: Surface, nearest: Nearest, rescales: bool, monitor: Monitor
) -> Placement:
    """`frames` lead into the scan's coordinates, the likeliest first. With `rescales`, other units are tried."""
    surface, random = Surface.of(target, np.eye(4)), np.random.default_rng(0)
    areas, name = surface.areas(), target.name.removesuffix("_textured")
    if not areas.any():
        raise UnbakeError(f"The faces of the mesh {name!r} have no area. Check its scale.")
    chosen = random.choice(len(areas), PROBES, p=areas / areas.sum())
    points = blend_corners(surface.corners, chosen, random.dirichlet((1, 1, 1), PROBES)[:, 1:])
    normals, faces, diagonal = unit(surface.crosses()[chosen]), unit(scan.crosses()), surface.diagonal()
    best = Placement(frames[0], np.inf, False)
    for scale, frame in itertools.product(UNITS if rescales else UNITS[:1], frames):
        if best.gap < (SURE_GAP if scale == 1 else FAR_GAP):
            break
        matrix = frame @ np.diag([scale, scale, scale, 1])
        linear = matrix[:3, :3]
        distance, triangle, _ = nearest(points @ linear.T + matrix[:3, 3])
        size = diagonal * abs(np.linalg.det(linear)) ** (1 / 3)
        gap = np.sort(distance)[: int(FARTHEST * PROBES)].mean() / max(size, 1e-30)
        if gap < BETTER * best.gap and (scale == 1 or gap < DOUBTFUL_GAP):
            best = Placement(
                matrix, gap, (unit(normals @ linear.T) * faces[triangle]).sum(1).mean() < OPPOSED
            )
    remedy = "Lay it over the scan in Blender" + (", and export it from there." if rescales else ".")
    if best.gap > FAR_GAP:
        raise UnbakeError(
            f"The mesh {name!r} lies far from the scan: {best.gap:.0%} of its own size away, on average. {remedy}"
        )
    if best.gap > DOUBTFUL_GAP:
        monitor.warn(
            f"The mesh {name!r} fits the scan loosely, {best.gap:.1%} of its size away on average, so its maps may "
            f"be distorted. Is it out of place? {remedy}"
        )
    return best
