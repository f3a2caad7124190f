"""A sparse grid in space over a surface's texels. It knows no UV charts or tiles, and so crosses their seams."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import cg

CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
AXIS_CELLS = 1 << 19  # at most; three such indices and a direction fit one integer
BACK = -0.5  # cosine between normals, below which they are two sides of a wall
ROLLS = 3  # iterations of the rolling guidance filter; with fewer, a border leaks into the other material
BLURS = 4  # over neighbouring nodes, which make the filter's standard deviation about 1.5 cells
RESIDUAL = 1e-4  # of the sources, at which a diffusion counts as steady
WEAKEST_LINK = 1e-4  # of the conductance between two like cells; weaker ones only cost time
MOST_ITERATIONS = 1000  # of conjugate gradients, which need a few for each cell of the way
MOST_LEVELS = 32  # of its guide; memory and time follow them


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

    def neighbours(self, cells: np.ndarray) -> sparse.coo_array:
        """Among these cells: 1 for two that share a face, and less for an edge or a corner."""
        touches = _rows(np.full((len(cells), 8), 0.5, np.float32), self.nodes[cells], self.node_count)
        return sparse.triu(touches @ touches.T, 1, format="coo")

    def costs(self, starts: np.ndarray, tolls: np.ndarray) -> np.ndarray:
        """For each node, the least cost of starting in some cell, plus the tolls on the way from there. At most 1.

        A cell's toll is paid on leaving it, so the cells along a border are reached, whatever else they hold.
        """
        cells, seeds = len(self.nodes), np.flatnonzero(starts < 1)
        cell, node = np.repeat(np.arange(cells), 8), self.nodes.ravel() + cells
        source = cells + self.node_count
        ends = np.r_[cell, node, np.full(len(seeds), source)], np.r_[node, cell, seeds]
        weights = (
            np.r_[np.repeat(tolls, 8), np.zeros(len(node)), starts[seeds]] + 1e-9
        )  # zero would be no edge
        graph = sparse.csr_array(
            (weights, tuple(end.astype(np.int32) for end in ends)), (source + 1, source + 1)
        )
        costs = np.ones(self.node_count)
        np.minimum.at(
            costs, self.nodes.ravel(), np.repeat(dijkstra(graph, indices=source, limit=1)[:cells], 8)
        )
        return costs


def diffused(
    links: sparse.coo_array, loss: np.ndarray, held: np.ndarray, to: np.ndarray | None = None
) -> np.ndarray:
    """The steady state in a graph whose vertices lose heat to zero, and are tied to 1 as firmly as `held`.

    Or tied `to` (vertices, k) values, with a result of that shape.
    """
    sources = held[:, None] * (1 if to is None else to)
    steady, strong = np.zeros(sources.shape, np.float32), links.data > WEAKEST_LINK
    if sources.any():
        both = sparse.csr_array(
            (links.data[strong], (links.row[strong], links.col[strong])), links.shape, float
        )
        both = both + both.T
        parts = connected_components(both, directed=False)[1]
        heated = np.flatnonzero(np.isin(parts, parts[held > 0]))
        both = both[heated][:, heated]
        diagonal = both @ np.ones(len(heated)) + (loss + held)[heated]
        system, inverse = sparse.diags(diagonal) - both, sparse.diags(1 / diagonal)
        for column, source in enumerate(sources[heated].T):
            tolerance = RESIDUAL * float(np.linalg.norm(source))
            steady[heated, column] = cg(system, source, M=inverse, atol=tolerance, maxiter=MOST_ITERATIONS)[0]
    return steady[:, 0] if to is None else steady


def _weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.c_[values * weights[:, None], weights].astype(np.float32)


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
        shared = (touches.T @ touches).tocsr()  # how many cells two nodes have in common
        self.blur = sparse.diags(1 / (shared @ np.ones(len(self.used), np.float32))) @ shared

    def at_texels(self, values: np.ndarray) -> np.ndarray:
        """From values at all the grid's nodes."""
        return self.trilinear @ values[self.used].astype(np.float32)

    def average(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of (texels, k) values, over the cells around each."""
        return self._averaged(self.trilinear, _weighted(values, weights), blurs=0)

    def structure(self, values: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
        """(texels, k) values without what is smaller than a cell or two, but with the edges of all that is larger.

        The rolling guidance filter (Zhang et al. 2014) on a bilateral grid (Chen et al. 2007), guided by the first
        column in steps of `level`. Each round averages along the contours of the last, which keeps a penumbra's slope.
        """
        weighted = _weighted(values, weights)
        smooth = self._averaged(self.trilinear, weighted)
        for _ in range(ROLLS):
            smooth = self._averaged(self._splat(smooth[:, 0], level), weighted)
        return smooth

    def following(
        self, values: np.ndarray, weights: np.ndarray, guide: np.ndarray, level: float
    ) -> np.ndarray:
        """A joint bilateral filter. It is narrow, since it takes out the guide's detail wherever the values slope."""
        return self._averaged(self._splat(guide, level), _weighted(values, weights), blurs=0)

    def _splat(self, guide: np.ndarray, level: float) -> sparse.csr_array:
        """Each texel's shares of the nodes' levels."""
        guide = guide - guide.min()
        guide /= max(level, float(guide.max()) / (MOST_LEVELS - 2))
        below = guide.astype(np.int32)
        levels, above = int(below.max()) + 2, (guide - np.floor(guide))[:, None]
        columns = self.nodes * np.int32(levels) + below[:, None]
        shares = np.hstack([self.weights * (1 - above), self.weights * above])
        return _rows(shares, np.hstack([columns, columns + 1]), len(self.used) * levels)

    def _averaged(self, splat: sparse.csr_array, weighted: np.ndarray, blurs: int = BLURS) -> np.ndarray:
        sums = (splat.T @ weighted).reshape(len(self.used), -1)
        for _ in range(blurs):
            sums = self.blur @ sums
        sums = splat @ sums.reshape(-1, weighted.shape[1])
        return sums[:, :-1] / np.maximum(sums[:, -1:], 1e-20)
