"""Texels that no photo shows: on the surface they follow their neighbours in space, between charts the nearest."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

ANCHORS = 20_000


def _smoothed(image: np.ndarray, mask: np.ndarray, sigma: float) -> np.ndarray:
    """A blur that only texels in the mask take part in."""
    weight = mask.astype(np.float32)[..., None]
    blurred = ndimage.gaussian_filter(np.dstack([image * weight, weight]), (sigma, sigma, 0), truncate=2)
    return blurred[..., :-1] / np.maximum(blurred[..., -1:], 1e-12)


def fill_unseen(image: np.ndarray, seen: np.ndarray, covered: np.ndarray, position: np.ndarray) -> np.ndarray:
    """`image` and `position` are (side, side, k); the masks are (side, side).

    Neighbours are found in space, as those in the image may belong to unrelated charts. Far from any, a texel
    takes the texture's median, so that one odd texel at the edge of what was seen does not paint a whole face.
    """
    seen, hidden = seen & covered, covered & ~seen
    if not seen.any() or not hidden.any():
        return image
    chosen = np.random.default_rng(0).permutation(int(seen.sum()))[:ANCHORS]
    anchors, values = position[seen][chosen], _smoothed(image, seen, 2)[seen][chosen]
    reach = 0.05 * float(np.linalg.norm(np.ptp(position[covered], axis=0))) + 1e-9
    distance, nearest = KDTree(anchors).query(position[hidden], min(6, len(anchors)), eps=1, workers=-1)
    distance, nearest = distance.reshape(len(distance), -1), nearest.reshape(len(distance), -1)
    closeness = np.exp(-distance[:, :1] / reach)
    filled = image.copy()
    filled[hidden] = closeness * values[nearest].mean(1) + (1 - closeness) * np.median(values, axis=0)
    filled[hidden] = _smoothed(filled, covered, 2)[hidden]
    return filled


def pad(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Grow the valid texels over all the others, so that no filter or mip level meets a seam."""
    if not valid.any():
        return image
    rows, columns = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return image[rows, columns]
