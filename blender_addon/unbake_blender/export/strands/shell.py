"""The triangles that stand for strands or points."""

from dataclasses import dataclass

import numpy as np

from .read import Strands

TOLERANCE = 1 / 2000  # of the size of all the strands together: a pixel, where they fill a large picture


@dataclass
class Shell:
    triangles: np.ndarray  # (triangles, 3)
    positions: np.ndarray  # (vertices, 3)
    normals: np.ndarray  # (vertices, 3)
    strands: np.ndarray  # (vertices,) the one that each belongs to
    attributes: dict[str, np.ndarray]  # (vertices, 1 to 4) each


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def tolerance_of(strands: Strands) -> float:
    """In the object's units: how far the triangles may stray from the true surface."""
    return TOLERANCE * float(np.linalg.norm(np.ptp(strands.positions, axis=0)) + 2 * strands.radii.max())
