"""UDIM: UV space as a grid of unit squares, ten to a row, each with an image of its own."""

import numpy as np
from numpy.typing import ArrayLike

FIRST_UDIM = 1001  # the unit square's number
UDIM_COLUMNS = 10
UDIM_ROWS = 100  # Blender's last tile is 2000


def udim_numbers(corners: np.ndarray) -> np.ndarray:
    """From the (..., 2) lower left corners of tiles."""
    return (FIRST_UDIM + corners[..., 0] + UDIM_COLUMNS * corners[..., 1]).astype(np.int64)


def udim_corners(numbers: ArrayLike) -> np.ndarray:
    """The inverse. A plain image, number 0, lies where the first tile does."""
    rows, columns = np.divmod(np.maximum(np.subtract(numbers, FIRST_UDIM), 0), UDIM_COLUMNS)
    return np.stack([columns, rows], -1)
