"""Whether depth maps agree where they overlap, and the poses under which they agree best.

All poses are fitted together, by point-to-plane ICP between overlapping frames, so no error adds up along the way.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from ..text import pose
from .frames import Frame

PROBES = 150  # points of each frame, by which overlap and agreement are measured
SAMPLES = 700  # likewise, that are fitted
PARTNERS = 12  # of each frame, drawn from all that overlap it
LEAST_OVERLAP = 0.15  # the share of a frame's points that a partner shows
# Shares of a point's depth:
AGREES = 0.04  # by which two measurements may differ
REACHES = (0.08, 0.06, 0.04, 0.03, 0.02, 0.015, 0.015)  # within which points are paired, in each round
NOISE = 0.25  # of the reach: the error at which a pair counts half
LEAST_COSINE = 0.7  # between the normals of a pair
PRIOR = 0.3  # pairs: the weight of each pose as it was given, which decides what a bare wall leaves open
UNITS = np.geomspace(1e-3, 1e3, 145)  # factors on depth, that are tried where it does not agree
FINER_UNITS = np.geomspace(1 / 1.25, 1.25, 61)
UNIT_FRAMES = 16  # on which those are tried
LEAST_COMPARED = (
    0.02  # of their points: under a factor that leaves fewer in each other's view, nothing is known
)


def _compare(
    frames: list[Frame], unit: float = 1, tolerance: float = AGREES
) -> tuple[np.ndarray, np.ndarray]:
    """(frames, frames): the share of each row's points that each column confirms, and that it sees through."""
    probes = [frame.in_capture(frame.points.reshape(-1, 3)[frame.sample(PROBES)] * unit) for frame in frames]
    owner = np.repeat(np.arange(len(frames)), [len(points) for points in probes])
    points = np.concatenate(probes)
    confirmed, denied = np.zeros((2, len(frames), len(frames)))
    for index, frame in enumerate(frames):
        inside, pixel, depth = frame.locate(points)
        excess = frame.depth.ravel()[pixel] * unit / depth - 1
        for table, counts in ((confirmed, np.abs(excess) < tolerance), (denied, excess >= tolerance)):
            table[:, index] = np.bincount(owner[inside], counts, len(frames)) / PROBES
    np.fill_diagonal(confirmed, 0)
    return confirmed, denied


def agreement(frames: list[Frame]) -> np.ndarray:
    """For each frame, from 0 to 1. One that overlaps no other has NaN."""
    confirmed, denied = (table.sum(0) + table.sum(1) for table in _compare(frames))
    with np.errstate(invalid="ignore"):
        return confirmed / (confirmed + denied)


def best_unit(frames: list[Frame]) -> float:
    """The factor on depth under which the frames agree best: poses from photos alone have no unit."""
    some = frames[:: -(-len(frames) // UNIT_FRAMES)]

    def merit(unit: float, tolerance: float = AGREES) -> float:
        confirmed, denied = (table.sum() for table in _compare(some, unit, tolerance))
        return confirmed / (confirmed + denied + LEAST_COMPARED * len(some) ** 2)

    # Many factors near the right one agree within the tolerance, so a tighter one decides among them.
    finer = FINER_UNITS * max(UNITS, key=merit)
    return float(max(finer, key=lambda unit: merit(unit, AGREES / 4) + merit(unit, AGREES / 16)))


def _partners(frames: list[Frame]) -> list[np.ndarray]:
    """For each frame, the others whose points are fitted to it."""
    random = np.random.default_rng(0)
    return [random.permutation(np.flatnonzero(x > LEAST_OVERLAP))[:PARTNERS] for x in _compare(frames)[0].T]


def _pairs(
    target: Frame, matrix: np.ndarray, points: np.ndarray, normals: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Which points meet the target under that pose, their distances from its planes, its normals, and weights."""
    inside, pixel, depth = replace(target, capture_from_camera=matrix).locate(points)
    normal = target.normals.reshape(-1, 3)[pixel] @ matrix[:3, :3].T
    offset = points[inside] - (target.points.reshape(-1, 3)[pixel] @ matrix[:3, :3].T + matrix[:3, 3])
    near = (np.linalg.norm(offset, axis=1) < reach * depth) & (
        (normal * normals[inside]).sum(1) > LEAST_COSINE
    )
    error = (offset * normal).sum(1)[near]
    weight = depth[near] ** -2 / (1 + (error / (NOISE * reach * depth[near])) ** 2)
    return inside[near], error, normal[near], weight


def refined(frames: list[Frame], report: Callable[[float], None]) -> list[Frame]:
    """A step of each pose is a turn about its own camera, and a move."""
    partners = _partners(frames)
    first = np.array([frame.capture_from_camera for frame in frames])
    matrices = first.copy()
    chosen = [frame.sample(SAMPLES) for frame in frames]
    usual = float(np.median([np.nanmedian(frame.depth) for frame in frames]))
    prior = np.tile(PRIOR * np.repeat([1, usual**-2], 3), len(frames))
    for number, reach in enumerate(REACHES):
        report(number / len(REACHES))
        blocks: dict[tuple[int, int], np.ndarray] = {}
        turned = Rotation.from_matrix(matrices[:, :3, :3] @ first[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
        gradient = prior.reshape(-1, 6) * np.c_[turned, matrices[:, :3, 3] - first[:, :3, 3]]
        arms, normals = (
            [
                getattr(f, name).reshape(-1, 3)[some] @ m[:3, :3].T
                for f, some, m in zip(frames, chosen, matrices, strict=True)
            ]
            for name in ("points", "normals")
        )
        for j, others in enumerate(partners):
            for i in others.tolist():
                points = arms[i] + matrices[i, :3, 3]
                met, error, normal, weight = _pairs(frames[j], matrices[j], points, normals[i], reach)
                rows = {
                    k: sign * np.c_[np.cross(points[met] - matrices[k, :3, 3], normal), normal]
                    for k, sign in ((i, 1), (j, -1))
                }
                for k, row in rows.items():
                    gradient[k] += (weight * error) @ row
                    for other, column in rows.items():
                        blocks[k, other] = blocks.get((k, other), 0) + (row.T * weight) @ column
        steps = -spsolve(_assembled(blocks, prior), gradient.ravel()).reshape(-1, 6)
        turns = Rotation.from_rotvec(steps[:, :3]).as_matrix() @ matrices[:, :3, :3]
        matrices = np.array(list(map(pose, turns, matrices[:, :3, 3] + steps[:, 3:])))
    return [
        replace(frame, capture_from_camera=matrix) for frame, matrix in zip(frames, matrices, strict=True)
    ]


def _assembled(blocks: dict[tuple[int, int], np.ndarray], diagonal: np.ndarray) -> sparse.csc_array:
    at = 6 * np.array(list(blocks), int).reshape(-1, 2, 1, 1) + np.indices((6, 6))
    entries = np.ravel(list(blocks.values())), (at[:, 0].ravel(), at[:, 1].ravel())
    return sparse.csc_array(sparse.coo_array(entries, (len(diagonal),) * 2) + sparse.diags(diagonal))
