"""A truncated signed distance field (Curless and Levoy 1996), kept in blocks near the surface, and its mesh."""

import math
from collections.abc import Callable

import igl
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...formats.errors import UnbakeError
from ...formats.triangles import triangle_areas
from .frames import Frame

BLOCK = 4  # voxels along a side
FACES = 300_000  # about, where the depth maps are fine enough
FACES_A_CELL = 2.0  # for each cube of a voxel's size that holds measured points
FINEST = 1.5  # pixels of a depth map, across a voxel
TRUNCATION = 3.5  # voxels, at the usual depth; it grows with depth, as noise does
FARTHEST = 4  # times the usual depth: what lies beyond is mostly a guess of the sensor
LEAST_FACING = 0.2  # the weight of a slanting pixel, and of one without a normal
LEAST_WEIGHT = 0.25  # of a voxel, in upright measurements at the usual depth
STRIDE = 5  # one in so many points says where the surface is
FLOATER = 150  # faces: a piece with fewer is noise
WIDEST_HOLE = 60  # voxels around a hole that is closed
AXIS_BITS = 21  # of a key
CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def _keys(cells: np.ndarray) -> np.ndarray:
    """Of (..., 3) whole coordinates. They add up as those do."""
    return cells.astype(np.int64) @ (1 << AXIS_BITS * np.arange(3))


def _distinct(points: np.ndarray, size: float) -> np.ndarray:
    cells = np.floor(points / size).astype(np.int32)
    return cells[np.unique(_keys(cells), return_index=True)[1]]


def _voxel_size(points: np.ndarray, finest: float) -> float:
    """The area is measured on cells that are wider than the noise."""
    coarse = BLOCK * finest
    return max(finest, coarse * math.sqrt(FACES_A_CELL * len(_distinct(points, coarse)) / FACES))


def _distances(
    frames: list[Frame], blocks: np.ndarray, voxel: float, usual: float, report: Callable[[float], None]
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) voxels that were measured, and their distances."""
    voxels = blocks[:, None] * BLOCK + np.indices((BLOCK,) * 3, np.int32).reshape(3, -1).T
    places = voxels.astype(np.float32) * np.float32(voxel)
    sums, weights = np.zeros((2, voxels[..., 0].size), np.float32)
    for index, frame in enumerate(frames):
        report(index / len(frames))
        near, pixel, depth = frame.locate(places[:, len(places[0]) // 2])
        measured = frame.depth.ravel()[pixel]
        near = near[~(depth > measured + (2 * BLOCK + 2 * TRUNCATION) * voxel)]
        inside, pixel, depth = frame.locate(places[near].reshape(-1, 3))
        measured = frame.depth.ravel()[pixel]
        rays = frame.points / np.linalg.norm(frame.points, axis=2, keepdims=True)
        facing = np.fmax(-(frame.normals * rays).sum(2), LEAST_FACING).ravel()[pixel]
        band = TRUNCATION * voxel * np.maximum(measured / usual, 1)
        kept = (measured - depth > -band) & (measured < FARTHEST * usual)
        at = (near[inside // BLOCK**3] * BLOCK**3 + inside % BLOCK**3)[kept]
        weight = (facing * usual / np.maximum(measured, usual / 2))[kept]
        # Along the normal, so that slanting and upright views agree.
        sums[at] += weight * np.minimum((measured - depth) * facing, TRUNCATION * voxel)[kept]
        weights[at] += weight
    known = weights > LEAST_WEIGHT
    return voxels.reshape(-1, 3)[known], sums[known] / weights[known]


def _surface(voxels: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(keys := _keys(voxels))
    keys, voxels, distances = keys[order], voxels[order], distances[order]
    cubes = np.stack(
        [np.searchsorted(keys, keys + step).clip(max=len(keys) - 1) for step in _keys(CORNERS)], 1
    )
    inside = distances[cubes] < 0
    cubes = cubes[(keys[cubes] == keys[:, None] + _keys(CORNERS)).all(1) & inside.any(1) & ~inside.all(1)]
    if not len(cubes):
        raise UnbakeError(
            "The depth maps hold no surface. Check that they are in millimetres, or floats in metres."
        )
    return igl.marching_cubes(distances.astype(float), voxels.astype(float), cubes, 0.0)[:2]


def _components(edges: np.ndarray, count: int) -> np.ndarray:
    links = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (count, count))
    return connected_components(links, directed=False)[1]


def _edges(triangles: np.ndarray) -> np.ndarray:
    return np.stack([triangles, np.roll(triangles, -1, 1)], 2).reshape(-1, 2)


def without_floaters(count: int, triangles: np.ndarray) -> np.ndarray:
    piece = _components(_edges(triangles), count)[triangles[:, 0]]
    sizes = np.bincount(piece)
    return triangles[sizes[piece] >= min(FLOATER, sizes.max())]


def with_holes_closed(
    positions: np.ndarray, triangles: np.ndarray, widest: float
) -> tuple[np.ndarray, np.ndarray]:
    """A fan from the middle of each rim that is no longer than that, unless it is the rim of a piece of surface."""
    edges = _edges(triangles)
    border = ~np.isin(edges @ (len(positions), 1), edges @ (1, len(positions)))
    rims = edges[border]
    rim = np.unique(_components(rims, len(positions))[rims[:, 0]], return_inverse=True)[1]
    start, end = positions[rims.T]
    middles = np.stack([np.bincount(rim, axis) for axis in start.T], 1) / np.bincount(rim)[:, None]
    own = np.cross(*np.diff(positions[triangles[np.flatnonzero(border) // 3]], axis=1).transpose(1, 0, 2))
    is_hole = np.bincount(rim, (np.cross(start - end, middles[rim] - end) * own).sum(1)) > 0
    closed = (is_hole & (np.bincount(rim, np.linalg.norm(end - start, axis=1)) <= widest))[rim]
    fans = np.c_[rims[:, ::-1], len(positions) + rim][closed]
    return np.r_[positions, middles], np.r_[triangles, fans]


def fuse(frames: list[Frame], report: Callable[[float], None]) -> tuple[np.ndarray, np.ndarray]:
    """Positions and triangles, which face the cameras. The frames must lie near the origin."""
    usual = float(np.median([np.nanmedian(frame.depth) for frame in frames]))
    measured = (frame.points.reshape(-1, 3)[::STRIDE] for frame in frames)
    points = np.concatenate(
        [f.in_capture(x[x[:, 2] < FARTHEST * usual]) for f, x in zip(frames, measured, strict=True)]
    )
    voxel = _voxel_size(points, FINEST * usual / float(np.median([frame.lens.focal[0] for frame in frames])))
    # Each point keeps the blocks around its nearest corner, so that half a block lies on all its sides.
    corners = _distinct(points + BLOCK * voxel / 2, BLOCK * voxel)
    blocks = _distinct((corners[:, None] - CORNERS).reshape(-1, 3), 1)
    positions, triangles = _surface(*_distances(frames, blocks, voxel, usual, report))
    positions, triangles = with_holes_closed(
        positions, without_floaters(len(positions), triangles), WIDEST_HOLE
    )
    triangles = triangles[triangle_areas(positions[triangles]) > 0]
    positions, triangles = igl.remove_unreferenced(positions, triangles)[:2]
    return positions * voxel, triangles
