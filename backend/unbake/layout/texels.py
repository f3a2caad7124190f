"""Where each texel lies in the world."""

from dataclasses import dataclass

import numpy as np

from ..formats.bundle import Bundle
from ..triangles import Triangles
from .plan import Layout
from .raster import rasterize


@dataclass(frozen=True)
class Texels:
    covered: np.ndarray  # (texels,), over all tiles; the other arrays run over the covered ones
    triangle: np.ndarray  # in the world
    barycentric: np.ndarray
    position: np.ndarray

    def blend(self, corners: np.ndarray) -> np.ndarray:
        """Values at the texels, from (triangles, 3, k) values at the corners."""
        return _blend(corners, self.triangle, self.barycentric)


def _blend(corners: np.ndarray, triangle: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
    weights = np.c_[1 - barycentric.sum(1), barycentric].astype(np.float32)
    return np.sum([corners[triangle, i] * weights[:, i, None] for i in range(3)], 0)


def locate_texels(bundle: Bundle, triangles: Triangles, layout: Layout, sides: np.ndarray) -> Texels:
    chosen = layout.representatives(bundle, triangles)
    uv = triangles.from_sources(layout.uv)[chosen]
    under, barycentric = rasterize(uv, layout.tile[triangles.sources[chosen]], sides)
    triangle, barycentric = chosen[under[under >= 0]], barycentric[under >= 0]
    return Texels(under >= 0, triangle, barycentric, _blend(triangles.corners, triangle, barycentric))
