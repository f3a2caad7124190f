"""How sharp a photo is, place by place.

An edge that is blurred by s has a sum of slope ** 4 that falls as s ** -3, whatever its contrast. So blurring it
further by two known amounts tells s. The high power leaves the word to edges, and not to noise.
"""

import numpy as np
from scipy import ndimage

REGIONS = 8  # along each side, since focus changes with depth
LINES = 24  # rows, and as many columns, that are measured in each region
FINE = 0.8  # pixels: the lesser blur, which quiets noise; nothing counts as sharper than this
COARSE = 4.0  # pixels: the greater
SOFTEST = 4 * COARSE  # pixels: beyond this the two cannot be told apart
POOLING = 0.05  # the share of the whole photo's edges that speak for a region too, which may have none


def _along_rows(plane: np.ndarray) -> np.ndarray:
    """(REGIONS, REGIONS): the squared blur in pixels, with `FINE`."""
    lines = np.sqrt(np.nan_to_num(plane[np.linspace(0, len(plane) - 1, REGIONS * LINES).astype(int)]).clip(0))
    lines = np.minimum(lines, np.percentile(lines, 99))  # or one lamp would be all the edges
    starts = np.arange(REGIONS) * lines.shape[1] // REGIONS
    sums = []
    for sigma in (FINE, COARSE):
        slope = ndimage.gaussian_filter1d(lines.astype(np.float64), sigma, 1, order=1)
        regions = np.add.reduceat(np.square(slope * slope), starts, 1).reshape(REGIONS, LINES, -1).sum(1)
        sums.append(ndimage.gaussian_filter(regions, 1) + POOLING * regions.mean() + 1e-30)
    excess = (sums[0] / sums[1]) ** (2 / 3) - 1
    return np.clip((COARSE**2 - FINE**2) / np.maximum(excess, 1e-9), FINE**2, SOFTEST**2)


def sharpness(plane: np.ndarray) -> np.ndarray:
    """(REGIONS, REGIONS), at most 1: the inverse of the blur of one linear channel. A shake blurs only one axis."""
    return (FINE / np.sqrt((_along_rows(plane) + _along_rows(plane.T).T) / 2)).astype(np.float32)
