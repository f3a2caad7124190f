"""Where the object may be, by its masks so far. It says where to look in the next photo."""

import numpy as np
from scipy import ndimage

from unbake_kernels.scene.camera import View

VOXELS = 40  # along a side
REACH = 1.25  # of the first mask's longer side: the side of the lattice
DEPTH = 1.0  # of that: the depth of the ellipsoid that the object is first taken to lie in
MISTAKES = 0.12  # the share of the masks that may miss a voxel which stays
LEAST_POINTS = 5  # sparse ones in the first mask, for them to give its distance
NEAR_SHARE = 0.3  # of those, that lie nearer than the object's middle; the farther ones may be behind it


def _pixels(view: View, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which points are in the frame, their (n, 2) pixels, and their depths."""
    at, depth = view.picture_from_world(points)
    inside = np.flatnonzero((depth > 0) & ((at >= 0) & (at < view.size)).all(1))
    return inside, at[inside].astype(int), depth[inside]


def _depth(
    view: View, ray: np.ndarray, mask: np.ndarray, views: list[View], points: np.ndarray | None
) -> float:
    """By the sparse points; or else where the ray passes nearest to what all cameras look at."""
    if points is not None:
        _, at, depths = _pixels(view, points)
        if (on_it := mask[at[:, 1], at[:, 0]]).sum() >= LEAST_POINTS:
            return float(np.quantile(depths[on_it], NEAR_SHARE))
    eyes, axes = (np.array([other.world_from_camera[:3, i] for other in views]) for i in (3, 2))
    across = (np.eye(3) - axes[:, :, None] * axes[:, None]) @ ray
    return float((across * (eyes - view.world_from_camera[:3, 3])).sum() / max((across @ ray).sum(), 1e-12))


class Hull:
    def __init__(self, view: View, mask: np.ndarray, views: list[View], points: np.ndarray | None) -> None:
        corners = box_of(mask)
        left, bottom, width, height = view.window
        x, y = corners.mean(0) / view.size
        ray = view.world_from_camera[:3, :3] @ (left + x * width, bottom + (1 - y) * height, -1)
        depth = _depth(view, ray, mask, views, points)
        self.centre = view.world_from_camera[:3, 3] + ray * depth
        side = REACH * float(np.ptp(corners, axis=0).max()) * view.pixel_width * abs(depth)
        steps = np.indices((VOXELS,) * 3).reshape(3, -1).T / (VOXELS - 1) - 0.5
        steps = steps[np.hypot(steps[:, 2] / DEPTH, np.abs(steps[:, :2]).max(1) / 2) < 0.5]
        self.voxel = side / (VOXELS - 1)
        self.places = self.centre + side * steps @ view.world_from_camera[:3, :3].T
        self.seen, self.missed = np.zeros((2, len(steps)))
        self.carve(view, mask)

    def carve(self, view: View, mask: np.ndarray) -> None:
        inside, at, _ = _pixels(view, self.places)
        self.seen[inside] += 1
        self.missed[inside] += ~self._widened(view, mask)[at[:, 1], at[:, 0]]

    def _widened(self, view: View, mask: np.ndarray) -> np.ndarray:
        depth = max(float(view.picture_from_world(self.centre[None])[1][0]), self.voxel)
        return ndimage.maximum_filter(mask, int(self.voxel / (view.pixel_width * depth)) + 2)

    def outline(self, view: View) -> np.ndarray:
        """(height, width): the pixels that may show the object."""
        at = _pixels(view, self.places[(self.missed <= MISTAKES * self.seen) & (self.seen > 0)])[1]
        marks = np.zeros(view.size[::-1], bool)
        marks[at[:, 1], at[:, 0]] = True
        return self._widened(view, marks)


def box_of(mask: np.ndarray) -> np.ndarray:
    """(2, 2): its top left and bottom right corners."""
    columns, rows = (np.flatnonzero(mask.any(axis)) for axis in (0, 1))
    return np.array([[columns[0], rows[0]], [columns[-1] + 1, rows[-1] + 1]])
