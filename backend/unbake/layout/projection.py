"""Charts for dense meshes such as scans, on which xatlas takes minutes: each is seen along one axis."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

AXES = np.r_[np.eye(3), -np.eye(3)]
SMOOTHING_ROUNDS = 6  # of the normals, each over the triangles that share an edge
LEAST_FACING = 0.1  # the cosine between a triangle's normal and its axis
VOTING_ROUNDS = 3  # in which a triangle takes the axis of its neighbours
OWN_VOTE = 1.5  # against 1 for each neighbour, so that it takes two to outvote a triangle


def neighbours(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of triangles that share an edge, and the ends of that edge."""
    ends = np.sort(np.stack([indices, np.roll(indices, 1, 1)], 2).astype(np.int64).reshape(-1, 2), axis=1)
    keys = ends[:, 0] << 32 | ends[:, 1]
    order = np.argsort(keys)
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    return order[same] // 3, order[same + 1] // 3, ends[order[same]]


def projected_charts(corners: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flattened corners, and the chart of each triangle. `indices` says which corners are one vertex."""
    a, b, _ = neighbours(indices)
    count = len(corners)
    links = sparse.csr_array((np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, a])), (count, count))
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).astype(np.float64)
    smooth = normals
    for _ in range(SMOOTHING_ROUNDS):
        smooth = smooth + links @ smooth
    # A triangle follows its surroundings, unless that would turn it over or squash it.
    allowed = normals @ AXES.T >= LEAST_FACING * np.linalg.norm(normals, axis=1, keepdims=True)
    axis = np.where(allowed, smooth @ AXES.T, -np.inf).argmax(1)
    for _ in range(VOTING_ROUNDS):
        chosen = np.eye(len(AXES))[axis]
        votes = links @ chosen + OWN_VOTE * chosen
        axis = np.where(allowed, votes, -1).argmax(1)
    joined = axis[a] == axis[b]
    graph = sparse.coo_array((np.ones(joined.sum()), (a[joined], b[joined])), (count, count))
    planes = np.stack([np.roll(np.abs(AXES), 1, 1), np.roll(AXES, 2, 1)], 2)
    return corners.astype(np.float64) @ planes[axis], connected_components(graph, directed=False)[1]
