"""Charts for dense meshes such as scans, on which xatlas takes minutes: each is seen along one axis."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..formats.triangles import triangle_areas
from .raster import topmost

AXES = np.r_[np.eye(3), -np.eye(3)]
SMOOTHING_ROUNDS = 6  # of the normals, each over the triangles that share an edge
LEAST_FACING = 0.1  # the share of its area that a triangle must keep when it is seen along its axis
VOTING_ROUNDS = 3  # in which a triangle takes the axis of its neighbours
OWN_VOTE = 1.5  # against 1 for each neighbour, so that it takes two to outvote a triangle
TINY_CHART = 12  # triangles: a smaller chart is a speck of noise, not worth its seam and its padding
IRONING_ROUNDS = 3  # each flattens the specks that are left
PEELING_ROUNDS = 3  # each frees one more layer of a chart that lies over itself
IRONING_STEP = 0.5  # of the way from a vertex to the mean of its neighbours


def weld(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct rows of (n, 3, k) corners, and (n, 3) indices into them."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[2]) + 0.0)
    _, first, indices = np.unique(
        flat.view(f"V{flat.strides[0]}").ravel(), return_index=True, return_inverse=True
    )
    return flat[first], indices.reshape(-1, 3).astype(np.uint32)


def neighbours(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of triangles that share an edge, and the ends of that edge."""
    ends = np.sort(np.stack([indices, np.roll(indices, 1, 1)], 2).astype(np.int64).reshape(-1, 2), axis=1)
    keys = ends[:, 0] << 32 | ends[:, 1]
    order = np.argsort(keys)
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    return order[same] // 3, order[same + 1] // 3, ends[order[same]]


def _axes(corners: np.ndarray, areas: np.ndarray, links: sparse.csr_array) -> np.ndarray:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    smooth = normals
    for _ in range(SMOOTHING_ROUNDS):
        smooth = smooth + links @ smooth
    # A triangle follows its surroundings, unless that would turn it over or squash it.
    facing = normals @ AXES.T / 2
    allowed = facing >= np.minimum(LEAST_FACING * areas, facing.max(1))[:, None]
    axis = np.where(allowed, smooth @ AXES.T, -np.inf).argmax(1)
    for _ in range(VOTING_ROUNDS):
        chosen = np.eye(len(AXES))[axis]
        votes = links @ chosen + OWN_VOTE * chosen
        axis = np.where(allowed, votes, -1).argmax(1)
    return axis


def _iron(points: np.ndarray, indices: np.ndarray, specks: np.ndarray) -> None:
    """Move the vertices of those triangles towards their neighbours, in place."""
    moves = np.zeros(len(points), bool)
    moves[indices[specks]] = True
    near = indices[moves[indices].any(1)]
    sums, counts = np.zeros_like(points), np.bincount(near.ravel(), minlength=len(points))
    np.add.at(sums, near, (points[near].sum(1, keepdims=True) - points[near]) / 2)
    points[moves] += IRONING_STEP * (sums[moves] / counts[moves, None] - points[moves])


def _components(labels: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of the triangles, where the neighbours `a` and `b` are joined if their labels are equal."""
    joined = labels[a] == labels[b]
    graph = sparse.coo_array((np.ones(joined.sum()), (a[joined], b[joined])), (len(labels),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def _hidden(uv: np.ndarray, charts: np.ndarray, heights: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Whether another part of its chart lies over a triangle or next to it, as on a spiral stair."""
    over = topmost(uv - uv.mean((0, 1)), charts, (heights - heights.min()) / max(np.ptp(heights), 1e-30))
    # By rounding, a sliver's centre may fall on a neighbour.
    apart = (indices[:, :, None] != indices[over, None]).all((1, 2))
    touched = np.isin(indices, indices[apart]).any(1)
    return np.asarray(touched & np.isin(charts, charts[apart]))


def projected_charts(corners: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flattened corners, and the chart of each triangle. `indices` says which corners are one vertex.

    What is projected is a copy whose specks have been ironed, so that they join the charts around them.
    """
    a, b, _ = neighbours(indices)
    count = len(corners)
    links = sparse.csr_array((np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, a])), (count, count))
    points = np.zeros((indices.max() + 1, 3))
    points[indices], areas = corners, triangle_areas(corners)
    for rounds_left in range(IRONING_ROUNDS, -1, -1):
        axis = _axes(points[indices], areas, links)
        charts = _components(axis, a, b)
        # A loose crumb has no chart to join, and would only shrink.
        borders = np.bincount(charts[np.r_[a, b]], np.tile(axis[a] != axis[b], 2), minlength=charts.max() + 1)
        specks = ((np.bincount(charts) < TINY_CHART) & (borders > 0))[charts]
        if not (rounds_left and specks.any()):
            break
        _iron(points, indices, specks)
    planes = np.stack([np.roll(np.abs(AXES), 1, 1), np.roll(AXES, 2, 1)], 2)
    uv, heights = points[indices] @ planes[axis], (corners.mean(1) * AXES[axis]).sum(1)
    for _ in range(PEELING_ROUNDS):
        if not (hidden := _hidden(uv, charts, heights, indices)).any():
            break
        charts = _components(2 * charts + hidden, a, b)
    return uv, charts
