"""Squares that cover the charts of a very dense mesh, and are packed in their place."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..formats.triangles import parts_of, triangle_areas

SQUARES = 250_000  # about, over all charts
AXIS_BITS = 20  # of a square's key, for each of its two coordinates; its chart has the rest
MIDDLE = 1 << (AXIS_BITS - 1)
UP = 1 << AXIS_BITS
CORNERS = np.array([[0, 1, UP + 1], [0, UP + 1, UP]])  # of a square's two triangles, from its key


def _keys(charts: np.ndarray, squares: np.ndarray) -> np.ndarray:
    x, y = (squares + MIDDLE).T
    return (charts.astype(np.int64) * UP + y) * UP + x


def _under(uv: np.ndarray, charts: np.ndarray) -> np.ndarray:
    """The keys of the squares that these triangles' boxes touch. `uv` is in squares."""
    low = np.floor(uv.min(1)).astype(np.int64)
    width, height = (np.floor(uv.max(1)).astype(np.int64) - low + 1).T
    owner = np.repeat(np.arange(len(uv)), width * height)
    y, x = np.divmod(
        np.arange(len(owner)) - (np.cumsum(width * height) - width * height)[owner], width[owner]
    )
    return np.unique(_keys(charts[owner], low[owner] + np.c_[x, y]))


@dataclass(frozen=True)
class Cover:
    uv: np.ndarray  # (2 squares, 3, 2)
    charts: np.ndarray  # (2 squares,): those that hang together
    under: np.ndarray  # for each of the mesh's triangles, one of these

    @staticmethod
    def of(uv: np.ndarray, charts: np.ndarray) -> "Cover":
        side = np.sqrt(triangle_areas(uv).sum() / SQUARES) or 1.0
        keys = np.unique(np.concatenate([_under(uv[x] / side, charts[x]) for x in parts_of(len(uv))]))
        corners = (keys[:, None, None] + CORNERS).reshape(-1, 3)
        points, indices = np.unique(corners, return_inverse=True)
        indices = indices.reshape(-1, 3)
        edges = np.ones(2 * len(indices), bool), (indices[:, :2].ravel(), indices[:, 1:].ravel())
        pieces = connected_components(sparse.coo_array(edges, (len(points),) * 2), directed=False)[1]
        first = (_keys(charts[x], np.floor(uv[x, 0] / side).astype(np.int64)) for x in parts_of(len(uv)))
        return Cover(
            (np.dstack([corners % UP, corners // UP % UP]) - MIDDLE) * side,
            pieces[indices[:, 0]],
            np.concatenate([2 * np.searchsorted(keys, x).astype(np.int32) for x in first]),
        )

    def carry(self, uv: np.ndarray, packed: np.ndarray) -> np.ndarray:
        """The mesh's `uv`, moved as the squares were to `packed`."""
        before = np.dstack([self.uv, np.ones_like(self.uv[..., :1])])
        sums = np.zeros((self.charts.max() + 1, 3, 5))
        np.add.at(sums, self.charts, before.swapaxes(1, 2) @ np.dstack([before, packed]))
        maps = np.linalg.solve(sums[..., :3], sums[..., 3:])
        moved = np.empty(uv.shape, np.float32)
        for some in parts_of(len(uv)):
            own = maps[self.charts[self.under[some]]]
            moved[some] = (uv[some] @ own[:, :2] + own[:, 2:]).clip(0, 1)
        return moved
