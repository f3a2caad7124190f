"""Texels that no photo shows: on the surface they follow their neighbours in space, between charts the nearest."""

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from torch import Tensor

from ..layout.images import pad
from .likeness import Neighbourhoods

ANCHORS = 20_000  # the most seen texels that unseen ones follow
FILL_NEIGHBOURS = 6  # of those, for each unseen texel
FILL_REACH = 0.05  # of a tile's size in space: beyond it, the texture's median takes over
FILL_BLUR = 2  # texels, of the anchors' values and of what is filled in


def _smoothed(image: np.ndarray, mask: np.ndarray, sigma: float) -> np.ndarray:
    """A blur that only texels in the mask take part in."""
    weight = mask.astype(np.float32)[..., None]
    blurred = ndimage.gaussian_filter(np.dstack([image * weight, weight]), (sigma, sigma, 0), truncate=2)
    sums, total = np.split(blurred, [-1], 2)
    return sums / np.maximum(total, 1e-12)


def fill_unseen(image: np.ndarray, seen: np.ndarray, covered: np.ndarray, position: np.ndarray) -> np.ndarray:
    """`image` and `position` are (side, side, k); the masks are (side, side).

    Neighbours are found in space, as those in the image may belong to unrelated charts. Far from any, a texel
    takes the texture's median, so that one odd texel at the edge of what was seen does not paint a whole face.
    """
    hidden = covered & ~seen
    seen = seen & covered
    if not seen.any() or not hidden.any():
        return image
    chosen = np.random.default_rng(0).permutation(int(seen.sum()))[:ANCHORS]
    anchors = position[seen][chosen]
    values = _smoothed(image, seen, FILL_BLUR)[seen][chosen]
    reach = FILL_REACH * float(np.linalg.norm(np.ptp(position[covered], axis=0))) + 1e-9
    distance, nearest = KDTree(anchors).query(
        position[hidden], min(FILL_NEIGHBOURS, len(anchors)), eps=1, workers=-1
    )
    distance, nearest = distance.reshape(len(distance), -1), nearest.reshape(len(distance), -1)
    closeness = np.exp(-distance[:, :1] / reach)
    filled = image.copy()
    filled[hidden] = closeness * values[nearest].mean(1) + (1 - closeness) * np.median(values, axis=0)
    filled[hidden] = _smoothed(filled, covered, FILL_BLUR)[hidden]
    return filled


def blurred(values: Tensor, weight: Tensor, sides: np.ndarray, sigma: float) -> tuple[Tensor, Tensor]:
    """Within each tile, the weighted mean of (texels, k) values, and the (texels,) weight that it rests on."""
    tiles = torch.cat([values * weight[:, None], weight[:, None]], 1).cpu().split((sides**2).tolist())
    images = (tile.view(side, side, -1).numpy() for tile, side in zip(tiles, sides, strict=True))
    blurs = (
        ndimage.gaussian_filter(x, (sigma, sigma, 0), truncate=2.5).reshape(-1, x.shape[2]) for x in images
    )
    table = torch.from_numpy(np.concatenate(list(blurs))).to(values.device)
    sums, total = table.split([values.shape[1], 1], 1)
    return sums / total.clamp_min(1e-9), total[:, 0]


def blurred_ratio(sums: Tensor, weight: Tensor, sides: np.ndarray, sigma: float) -> tuple[Tensor, Tensor]:
    """As `blurred`, from (texels, k) values that are already multiplied by their weight."""
    return blurred(sums / weight[:, None].clamp_min(1e-12), weight, sides, sigma)


def pad_tiles(values: Tensor, covered: np.ndarray, sides: np.ndarray) -> Tensor:
    """From (covered texels, k) values to all texels of all tiles, each of the others as its nearest."""
    tiles = (np.split(a, np.cumsum(sides**2)[:-1]) for a in (np.cumsum(covered) - 1, covered))
    owner = [pad(at.reshape(n, n), on.reshape(n, n)).ravel() for at, on, n in zip(*tiles, sides, strict=True)]
    return values[torch.from_numpy(np.concatenate(owner).clip(0)).to(values.device)]


class Interpolator:
    """Carries values from points on the surface to others that are near, face the same way and share a material."""

    NEIGHBOURS = 6  # points that a place follows, by default
    TURN = 0.04  # scene sizes: the distance that a unit of difference in normals adds
    OTHER_MATERIAL = 1.0  # the same, for another material
    FALLOFF = 3  # ln: how much less the farthest of them weighs than one at the place itself

    def __init__(self, position: Tensor, normal: Tensor, material: Tensor, extent: float) -> None:
        self.extent = extent
        self.tree = KDTree(self._places(position, normal, material))

    def _places(self, position: Tensor, normal: Tensor, material: Tensor) -> np.ndarray:
        columns = position / self.extent, normal * self.TURN, material[:, None] * self.OTHER_MATERIAL
        return torch.cat(columns, 1).cpu().numpy()

    def at(
        self, position: Tensor, normal: Tensor, material: Tensor, count: int = NEIGHBOURS
    ) -> Neighbourhoods:
        """For each of these places, that many of the points and their weights."""
        count = min(count, self.tree.n)
        distances, nearest = self.tree.query(
            self._places(position, normal, material), [*range(1, count + 1)], eps=1, workers=-1
        )
        distance = position.new_tensor(distances)
        weight = (-self.FALLOFF * (distance / (distance[:, -1:] + 1e-9)).square()).softmax(1)
        return Neighbourhoods(torch.from_numpy(nearest).to(position.device), weight)
