"""What the fit has taken out of the baked colour, in a form that applies at any size.

The fit's own base colour is small, so only its ratio to the baked colour is used, and only as far as that is smooth.
At a shadow's edge it is not. There the ratio is a local function of the baked brightness, as in the fast guided filter
(He and Sun 2015), so that it changes just where the full-size texture does:

    base colour = kept * baked * exp(level + slope * ln(brightness)) + fill
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from torch.nn import functional

from ..delivery.surface import TilePoints, tile_points
from ..formats.color import linear_from_words
from ..formats.master import Master
from ..layout.images import pad
from ..triangles import Triangles
from .look import BakedLook
from .sheet import Sheet

SUPERSAMPLING = 3  # along each side of a texel of the fit
FINE_BLUR = 1.0  # texels of the fit: finer differences are those of its resolution, and no light
WIDE_BLUR = 4.0  # the same, for the ratio that black follows
EDGE_BLUR = 1.5  # the same, within which the ratio is regressed on brightness
EDGE_CONTRAST = 0.2  # ln: a ratio that varies by less than this is not at a shadow's edge
LEAST_VARIANCE = 1e-3  # of the brightness in ln, below which it explains nothing
DARK = 0.004  # linear: darker colours are mostly noise
LEAST_GAIN = 1e-3  # so that a lamp, which reflects nothing, has a logarithm
FILLER_SHARES = (0.25, 0.6)  # of the texels around, between which the filler colour gives way to the fit's
ANCHORS = 30_000  # the most seen texels that the others follow
NEIGHBOURS = 8  # of those, for each
TURN = 0.1  # of the scan's size: the distance that a unit of difference in normals adds
# The channels of a tile's terms:
LEVEL = slice(0, 3)
SLOPE = slice(3, 6)
FILL = slice(6, 9)
KEPT = slice(9, 10)  # the share that is the baked colour's


def _mean(values: np.ndarray, weight: np.ndarray, sigma: float) -> np.ndarray:
    """Of (side, side, k) values, around each texel."""
    planes = np.dstack([values * weight[..., None], weight]).astype(np.float32)
    sums, total = np.split(ndimage.gaussian_filter(planes, (sigma, sigma, 0), truncate=2.5), [-1], 2)
    return sums / np.maximum(total, 1e-12)


def brightness(color: np.ndarray) -> np.ndarray:
    """Its logarithm, with an axis for the channels."""
    return np.log((color[..., :1] + color[..., 1:2] + color[..., 2:3]) / 3 + DARK)


def _regressed(
    baked: np.ndarray, found: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The logarithm of the smooth ratio; and the level and the slope that give it at any brightness."""
    wide = _mean(found, known, WIDE_BLUR) / np.maximum(_mean(baked, known, WIDE_BLUR), DARK / 4)
    baked, found = (_mean(x, known, FINE_BLUR) for x in (baked, found))
    logs = np.log(np.maximum((found + DARK * wide) / (baked + DARK), LEAST_GAIN))
    guide = brightness(baked)
    mean_guide, mean_logs, squares, products, log_squares = (
        _mean(x, known, EDGE_BLUR) for x in (guide, logs, guide**2, guide * logs, logs**2)
    )
    variance = np.maximum(squares - mean_guide**2, 0)
    change = np.maximum(log_squares - mean_logs**2, 0).mean(2, keepdims=True)
    slope = ((products - mean_guide * mean_logs) / (variance + LEAST_VARIANCE)).clip(-1, 0)
    slope *= change / (change + EDGE_CONTRAST**2)
    return logs, logs - slope * guide, slope


def _carried(values: np.ndarray, known: np.ndarray, points: TilePoints) -> np.ndarray:
    """For the covered texels that are not `known`: from those that are near in space and face the same way."""
    known = known[points.covered]
    size = float(np.linalg.norm(np.ptp(points.position, axis=0))) + 1e-9
    places = np.c_[points.position / size, TURN * points.normal]
    anchors = np.random.default_rng(0).permutation(np.flatnonzero(known))[:ANCHORS]
    ranks = [*range(1, min(NEIGHBOURS, len(anchors)) + 1)]
    nearest = KDTree(places[anchors]).query(places[~known], ranks, eps=1)[1]
    return values[points.covered][anchors][nearest].mean(1)


def _terms(fit: Master, index: int, triangles: Triangles, look: BakedLook) -> np.ndarray:
    """(side, side, 10) for one of the fit's tiles."""
    tile = fit.tiles[index]
    side, fine = len(tile.base_color), SUPERSAMPLING
    chosen = np.flatnonzero(fit.tile == index)
    sheet = Sheet.of(triangles, chosen, fit.uv[chosen], fit)
    (colors,) = sheet.read((fine * side, fine * side), range(fine * side), look.shader)
    observed = look.is_observed(colors)
    planes = np.dstack([np.where(observed[..., None], colors[..., :3], 0), observed, colors[..., 3]])
    color, share, baked_share = np.split(planes.reshape(side, fine, side, fine, 5).mean((1, 3)), [3, 4], 2)
    found = linear_from_words(tile.base_color)
    points = tile_points(fit, index, side)
    known = points.covered & tile.seen & (share[..., 0] > 0)
    terms = np.zeros((side, side, 9), np.float32)
    if known.any():
        logs, terms[..., LEVEL], terms[..., SLOPE] = _regressed(color / np.maximum(share, 1e-6), found, known)
        hidden = points.covered & ~known
        terms[hidden] = np.pad(_carried(logs, known, points), ((0, 0), (0, 6)))
    filler = _mean(1 - share / np.maximum(baked_share, 1e-6), baked_share[..., 0], FINE_BLUR)
    filler = np.interp(filler, FILLER_SHARES, (0, 1))
    terms[..., FILL] = filler * found
    return pad(np.dstack([terms, 1 - filler]).astype(np.float32), points.covered)


def sample(tiles: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    """From the fit's (side, side, k) tiles, at (rows, columns, 4) values of `place_in_fit`."""
    grid = torch.from_numpy(places[None, ..., :2] * 2 - 1)
    result = np.zeros((*places.shape[:2], tiles[0].shape[2]), np.float32)
    for index, tile in enumerate(tiles):
        if (here := places[..., 2] == index).any():
            planes = torch.from_numpy(tile).permute(2, 0, 1)[None]
            read = functional.grid_sample(planes, grid, padding_mode="border", align_corners=False)
            np.copyto(result, read[0].permute(1, 2, 0).numpy(), where=here[..., None])
    return result


@dataclass(frozen=True)
class RemovedLight:
    tiles: list[np.ndarray]  # the terms, for each of the fit's

    @staticmethod
    def of(fit: Master, triangles: Triangles, look: BakedLook) -> "RemovedLight":
        return RemovedLight([_terms(fit, index, triangles, look) for index in range(len(fit.tiles))])

    def base_color(self, baked: np.ndarray, places: np.ndarray) -> np.ndarray:
        """For (rows, columns, 3) linear colours, at those values of `place_in_fit`."""
        terms = sample(self.tiles, places)
        gain = np.exp(terms[..., LEVEL] + terms[..., SLOPE] * brightness(baked))
        return baked * gain * terms[..., KEPT] + terms[..., FILL]
