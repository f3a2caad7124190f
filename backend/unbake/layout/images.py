"""From texels on charts to a texture's image."""

import numpy as np
from scipy import ndimage

from ..formats.color import to_bytes


def pad(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Grow the valid texels over all the others, so that no filter or mip level meets a seam."""
    if not valid.any():
        return image
    rows, columns = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return image[rows, columns]


def normal_colors(offset: np.ndarray) -> np.ndarray:
    """A normal map, between 0 and 1, from (side, side, 2) normal offsets along u and v."""
    normal = np.dstack([offset, np.ones(offset.shape[:2], np.float32)])
    return normal / np.linalg.norm(normal, axis=2, keepdims=True) / 2 + 0.5


def normal_bytes(offset: np.ndarray) -> np.ndarray:
    return to_bytes(normal_colors(offset))
