"""Measures of triangles, for both sides of the bundle."""

import numpy as np

AT_ONCE = 1 << 18  # triangles, so that a large mesh's temporary arrays stay small


def parts_of(count: int, most: int = AT_ONCE) -> list[slice]:
    return [slice(first, first + most) for first in range(0, count, most)]


def triangle_areas(corners: np.ndarray) -> np.ndarray:
    """Of (n, 3, 3) or (n, 3, 2) corners."""
    if len(corners) > AT_ONCE:
        return np.concatenate([triangle_areas(corners[some]) for some in parts_of(len(corners))])
    a, b = (corners[:, i].astype(np.float64) - corners[:, 0] for i in (1, 2))
    if corners.shape[2] == 2:
        return np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    return np.linalg.norm(np.cross(a, b), axis=1) / 2
