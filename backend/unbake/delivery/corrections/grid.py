"""A sparse grid in space over a surface's texels. It knows no UV charts or tiles, and so crosses their seams."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
AXIS_CELLS = 1 << 19  # at most; three such indices and a direction fit one integer
BACK = -0.5  # cosine between normals, below which they are two sides of a wall
ROLLS = 4  # iterations of the rolling guidance filter, whose edges then hardly move
MOST_LEVELS = 24  # of its guide; memory and time follow them


def _keys(index: np.ndarray) -> np.ndarray:
    return (index[..., 0] * AXIS_CELLS + index[..., 1]) * AXIS_CELLS + index[..., 2]


def _rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """From (rows, k) entries."""
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=columns.dtype)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(columns), width))


class Grid:
    """A cell is the texels in a cube that face about one way. The nodes are the cubes' corners, two for a thin wall."""

    def __init__(self, position: np.ndarray, normal: np.ndarray, spacing: float) -> None:
        low = position.min(0)
        self.spacing = max(spacing, float((position.max(0) - low).max()) / (AXIS_CELLS - 2))
        place = (position - low) / np.float32(self.spacing)
        cube = place.astype(np.int64)
        self.fraction = place - np.floor(place)
        axis = np.abs(normal).argmax(1)
        direction = 2 * axis + (normal[np.arange(len(axis)), axis] < 0)
        keys, self.cell = np.unique(_keys(cube) * 6 + direction, return_inverse=True)
        self.counts = np.bincount(self.cell)
        self.normal = self.means(normal)
        self.normal /= np.maximum(np.linalg.norm(self.normal, axis=1, keepdims=True), 1e-20)
        corners = keys[:, None] // 6 + _keys(CORNERS)
        _, first, corner = np.unique(corners.ravel(), return_index=True, return_inverse=True)
        corner = corner.reshape(-1, 8)
        behind = np.einsum("ik,ijk->ij", self.normal, self.normal[first // 8][corner]) < BACK
        names, nodes = np.unique((2 * corner + behind).ravel(), return_inverse=True)
        self.nodes, self.node_count = nodes.reshape(-1, 8).astype(np.int32), len(names)

    def means(self, values: np.ndarray) -> np.ndarray:
        """For each cell, of (texels, k) values."""
        sums = np.stack([np.bincount(self.cell, column) for column in values.T], 1)
        return (sums / self.counts[:, None]).astype(np.float32)

    def costs_from(self, seeds: np.ndarray, tolls: np.ndarray, limit: float) -> np.ndarray:
        """For each node, the least sum of tolls on a way from a seed cell; infinite beyond the limit.

        A cell's toll is paid on leaving it, so the cells along a border are reached, whatever else they hold.
        """
        cells = len(self.nodes)
        cell, node = np.repeat(np.arange(cells, dtype=np.int32), 8), self.nodes.ravel() + np.int32(cells)
        weights = np.r_[np.repeat(tolls, 8), np.zeros(len(node))] + 1e-9  # a weight of zero is no edge
        graph = sparse.csr_array(
            (weights, (np.r_[cell, node], np.r_[node, cell])), (cells + self.node_count,) * 2
        )
        entered = dijkstra(graph, indices=seeds, min_only=True, limit=limit)[:cells]
        costs = np.full(self.node_count, np.inf)
        np.minimum.at(costs, self.nodes.ravel(), np.repeat(entered, 8))
        return costs


class Region:
    """The texels around some nodes of a grid, and filters over them."""

    def __init__(self, grid: Grid, chosen: np.ndarray) -> None:
        cells = chosen[grid.nodes].any(1)
        self.texels = np.flatnonzero(cells[grid.cell])
        self.used, corners = np.unique(grid.nodes[cells].ravel(), return_inverse=True)
        corners = corners.reshape(-1, 8).astype(np.int32)
        self.nodes = corners[(np.cumsum(cells) - 1)[grid.cell[self.texels]]]
        x, y, z = (np.stack([1 - f, f], 1) for f in grid.fraction[self.texels].T)
        self.weights = (x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]).reshape(-1, 8)
        self.trilinear = _rows(self.weights, self.nodes, len(self.used))
        touches = _rows(np.ones(corners.shape, np.float32), corners, len(self.used))
        self.blur = (touches.T @ touches).tocsr()  # between the nodes of a cell
        self.blur.data = np.square(np.minimum(self.blur.data, 8))

    def at_texels(self, values: np.ndarray) -> np.ndarray:
        """From values at all the grid's nodes."""
        return self.trilinear @ values[self.used].astype(np.float32)

    def structure(self, values: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
        """(texels, k) values without what is smaller than a cell or two, but with the edges of all that is larger.

        The rolling guidance filter (Zhang et al. 2014) on a bilateral grid (Chen et al. 2007), guided by the first
        column in steps of `level`. Each round averages along the contours of the last, which keeps a penumbra's slope.
        """
        weighted = np.c_[values * weights[:, None], weights].astype(np.float32)
        smooth = self._averaged(self.trilinear, weighted)
        for _ in range(ROLLS):
            guide = smooth[:, 0] - smooth[:, 0].min()
            guide /= max(level, float(guide.max()) / (MOST_LEVELS - 2))
            below = guide.astype(np.int32)
            levels, above = int(below.max()) + 2, (guide - np.floor(guide))[:, None]
            columns = self.nodes * np.int32(levels) + below[:, None]
            shares = np.hstack([self.weights * (1 - above), self.weights * above])
            splat = _rows(shares, np.hstack([columns, columns + 1]), len(self.used) * levels)
            smooth = self._averaged(splat, weighted)
        return smooth

    def _averaged(self, splat: sparse.csr_array, weighted: np.ndarray) -> np.ndarray:
        sums = splat.T @ weighted
        sums = splat @ (self.blur @ sums.reshape(len(self.used), -1)).reshape(sums.shape)
        return sums[:, :-1] / np.maximum(sums[:, -1:], 1e-20)
