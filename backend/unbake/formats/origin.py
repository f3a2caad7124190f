"""Choosing where a far scene has its zero, and moving between the user's world and that.

The kernels work in single precision, and lift a ray off its surface by 1e-5 of its coordinates: 5 m, at 500 km.
Everything here is in double precision.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

ZERO = (0.0, 0.0, 0.0)
FAR = 100  # scene sizes from zero; there a ray is lifted by a thousandth of the scene
SMALLEST_SIZE = 1.0  # scene units; nearer to zero than this, the lift gets no smaller
CELL = 10  # scene sizes, rounded to a power of ten: origins lie on this grid, so small edits keep them
BULK = 0.25  # the share of the detail that may lie beyond each side of a scene's box, as a vast ground does


def moved_matrix(matrix: tuple[float, ...], offset: ArrayLike) -> tuple[float, ...]:
    """Of a 4x4 matrix, row by row."""
    if not np.any(offset):
        return matrix
    result = np.array(matrix, float).reshape(4, 4)
    result[:3, 3] += offset
    return tuple(result.ravel().tolist())


def moved_points(coordinates: tuple[float, ...], offset: ArrayLike) -> tuple[float, ...]:
    """Of X, Y and Z for each point in turn: a position, or a region's two corners."""
    if not np.any(offset):
        return coordinates
    return tuple((np.array(coordinates, float).reshape(-1, 3) + offset).ravel().tolist())


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """Of (n, 3) values, along each axis."""
    order = np.argsort(values, axis=0, kind="stable")
    rank = (np.cumsum(weights[order], axis=0) >= share * weights.sum()).argmax(0)
    return np.take_along_axis(values, order, axis=0)[rank, range(3)]


@dataclass(frozen=True)
class Extent:
    """Where the detail that the cameras look at lies, and how large that part of the scene is."""

    centre: np.ndarray
    size: float

    @staticmethod
    def of(low: np.ndarray, high: np.ndarray, triangles: np.ndarray, eyes: np.ndarray) -> "Extent":
        """`low` and `high` are the (n, 3) corners of the instances' boxes, and `eyes` the cameras' positions."""
        if not len(low):
            low = high = eyes if len(eyes) else np.zeros((1, 3))
            triangles, eyes = np.ones(len(low)), eyes[:0]
        centres, weights = (low + high) / 2, triangles.astype(float)
        if len(eyes):
            eye = np.median(eyes, axis=0)
            distances = np.linalg.norm(centres - eye, axis=1) + np.linalg.norm(high - low, axis=1) / 2
            weights /= np.square(np.maximum(distances, SMALLEST_SIZE))
        centre = _quantile(centres, weights, 0.5)
        size = np.linalg.norm(_quantile(high, weights, 1 - BULK) - _quantile(low, weights, BULK))
        if len(eyes):
            # Cameras in a plain set at zero are not to be taken away from it by a dense prop parked far off.
            nearest = centres[distances.argmin()]
            if all(np.linalg.norm(p) < np.linalg.norm(p - centre) for p in (eye, nearest)):
                centre = nearest
        return Extent(centre, max(float(size), SMALLEST_SIZE))

    def origin(self) -> tuple[float, ...]:
        """A round position near the scene, or exactly zero unless the scene is far from that."""
        if not FAR * self.size < np.abs(self.centre).max() < math.inf:
            return ZERO
        step = 10.0 ** round(math.log10(CELL * self.size))
        return tuple((np.round(self.centre / step) * step + 0.0).tolist())  # adding zero turns -0.0 into 0.0


def origin_for(points: np.ndarray) -> np.ndarray:
    """`Extent.origin` for one cloud of (n, 3) points."""
    points = points[np.isfinite(points).all(1)].astype(float)
    return np.array(Extent.of(points, points, np.ones(len(points)), points[:0]).origin())
