"""Where a master's texels lie."""

from dataclasses import dataclass

import numpy as np

from ..formats.master import Master
from ..layout.raster import rasterize
from ..layout.texels import Texels


@dataclass(frozen=True)
class TilePoints:
    covered: np.ndarray  # (side, side); the other arrays run over the covered texels
    position: np.ndarray  # (n, 3), from the master's origin
    normal: np.ndarray  # (n, 3)
    triangle: np.ndarray  # (n,) into the master's


def tile_points(master: Master, index: int, side: int) -> TilePoints:
    """Of one tile, at any size."""
    chosen = np.flatnonzero(master.tile == index)
    uv = master.uv if len(chosen) == len(master.uv) else master.uv[chosen]
    under, barycentric = rasterize(uv, np.zeros(len(chosen), np.int8), np.array([side]))
    covered = under >= 0
    texels = Texels(covered, chosen[under[covered]], barycentric[covered], np.zeros(0))
    normal = texels.blend(master.normals)
    normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-20)
    return TilePoints(covered.reshape(side, side), texels.blend(master.corners), normal, texels.triangle)
