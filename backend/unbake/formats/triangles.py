"""Measures of triangles, for both sides of the bundle."""

import numpy as np


def triangle_areas(corners: np.ndarray) -> np.ndarray:
    """Of (n, 3, 3) or (n, 3, 2) corners."""
    a, b = (corners[:, i].astype(np.float64) - corners[:, 0] for i in (1, 2))
    if corners.shape[2] == 2:
        return np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    return np.linalg.norm(np.cross(a, b), axis=1) / 2
