"""The texels that strokes work on: the covered ones of all tiles, end to end."""

import math

import numpy as np
from scipy import ndimage

from ...formats.color import linear_from_words
from ...formats.master import Master
from ...layout.images import pad
from ..surface import tile_points
from .regrade import resized

MOST_TEXELS = 2048**2  # of all tiles together; beyond it they are reduced, or a stroke would take gigabytes
DARKEST = 0.002  # linear: black has no logarithm, and darker colours are mostly noise


class Surface:
    def __init__(self, master: Master) -> None:
        self.sides = [len(tile.base_color) for tile in master.tiles]
        reduction = math.ceil(math.sqrt(sum(side**2 for side in self.sides) / MOST_TEXELS))
        tiles = [tile_points(master, i, math.ceil(side / reduction)) for i, side in enumerate(self.sides)]
        self.covered = [tile.covered for tile in tiles]
        self.position = np.concatenate([tile.position for tile in tiles])
        self.normal = np.concatenate([tile.normal for tile in tiles])
        density = _uv_density(master)
        self.width = np.concatenate(
            [density[tile.triangle] / len(tile.covered) for tile in tiles]
        )  # scene units
        self.starts = np.cumsum([0, *(len(tile.position) for tile in tiles)])
        # For each tile, an image of the nearest covered texel's index within it.
        self.nearest = [pad(np.cumsum(on).reshape(on.shape) - 1, on) for on in self.covered]
        self.log_color = np.log(
            self.gather([linear_from_words(tile.base_color) for tile in master.tiles]) + DARKEST
        )

    def gather(self, images: list[np.ndarray]) -> np.ndarray:
        """From a (side, side, k) float32 image for each tile."""
        parts = []
        for image, covered in zip(images, self.covered, strict=True):
            if len(image) != len(covered):
                window = (len(image) // len(covered) - 1) | 1  # odd, so that nothing shifts
                image = resized(ndimage.uniform_filter(image, (window, window, 1)), len(covered))
            parts.append(image[covered])
        return np.concatenate(parts)

    def images(self, factors: np.ndarray) -> list[np.ndarray]:
        """At the tiles' sizes and padded, from (texels, k) factors. A tile on which all are 1 gets a single texel."""
        parts = zip(np.split(factors, self.starts[1:-1]), self.nearest, self.sides, strict=True)
        ones = np.ones((1, 1, factors.shape[1]), np.float32)
        return [resized(part[nearest], side) if (part != 1).any() else ones for part, nearest, side in parts]

    def around(self, texels: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(texels, steps): their neighbours at these (steps, 2) offsets in the tile. `texels` is sorted."""
        parts = [np.zeros((0, len(steps)), np.int64)]
        for i, own in enumerate(np.split(texels, np.searchsorted(texels, self.starts[1:-1]))):
            if len(own):
                side = len(self.covered[i])
                places = np.divmod(np.flatnonzero(self.covered[i])[own - self.starts[i]], side)
                rows, columns = (
                    np.clip(at[:, None] + by, 0, side - 1) for at, by in zip(places, steps.T, strict=True)
                )
                parts.append(self.nearest[i][rows, columns] + self.starts[i])
        return np.concatenate(parts)


def _uv_density(master: Master) -> np.ndarray:
    """For each triangle, scene units to a unit of UV."""
    edges, uv = (corners[:, 1:] - corners[:, :1] for corners in (master.corners, master.uv))
    uv_area = np.abs(uv[:, 0, 0] * uv[:, 1, 1] - uv[:, 0, 1] * uv[:, 1, 0])
    area = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    return np.sqrt(np.divide(area, uv_area, out=np.zeros_like(area), where=uv_area > 0))
