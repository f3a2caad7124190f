"""Which light each photo was taken under, where that is not the same for all."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unbake_kernels.scene.camera import View

from ..exif import Shot
from ..formats.errors import UnbakeError

PAUSE = 20 * 60  # seconds between two photos, after which the light counts as another
LEAST_GROUP = 3  # photos under one light: fewer join the group that is nearest in time
MOST_GROUPS = 12
LEVEL = 0.15  # the root mean square of the sines of the cameras' rolls, up to which they were held level
LEAST_RISE = 0.05  # radians by which a camera must be raised, for it to matter whether the lamps go with it
LEAST_TURN = 0.05  # the variance of their right axes along a second direction, from which they circle an axis


@dataclass(frozen=True)
class Lightings:
    """A state is one light: a sky in some orientation, and perhaps a flash. The first is the one that is delivered."""

    state: np.ndarray  # (photos,)
    sky: np.ndarray  # (states,)
    sky_from_world: np.ndarray  # (states, 3, 3)
    flash: np.ndarray | None = None  # (states, 3): its place

    def __len__(self) -> int:
        return len(self.sky)

    @property
    def skies(self) -> int:
        return int(self.sky.max()) + 1

    @property
    def by_photo(self) -> bool:
        return len(self) == len(self.state)

    @staticmethod
    def fixed(groups: np.ndarray) -> Lightings:
        """A sky for each group of photos."""
        count = int(groups.max()) + 1
        return Lightings(groups, np.arange(count), np.tile(np.eye(3), (count, 1, 1)))

    @staticmethod
    def turning(sky_from_world: np.ndarray) -> Lightings:
        """One sky, which lies in the world as the first photo has it."""
        count = len(sky_from_world)
        return Lightings(np.arange(count), np.zeros(count, int), sky_from_world[0].T @ sky_from_world)


def _axes(views: Sequence[View]) -> np.ndarray:
    axes = np.array([view.world_from_camera[:3, :3] for view in views], float)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def flash(views: Sequence[View]) -> Lightings:
    count = len(views)
    places = np.array([view.world_from_camera[:3, 3] for view in views])
    return Lightings(np.arange(count), np.zeros(count, int), np.tile(np.eye(3), (count, 1, 1)), places)


def turntables(views: Sequence[View]) -> list[Lightings]:
    """The ways that the photos may have been taken, the likeliest first.

    If the camera is raised between two rounds, the lamps stay where they are, and only its turn about the table's
    axis counts. If the object is tipped instead, all of it does.
    """
    axes = _axes(views)
    with_camera = Lightings.turning(axes.transpose(0, 2, 1))
    right = axes[:, :, 0]
    variances, directions = np.linalg.eigh(right.T @ right / len(right))
    if variances[0] > LEVEL**2 or variances[1] < LEAST_TURN:
        return [with_camera]
    up = directions[:, 0]
    level = right - np.outer(right @ up, up)
    level /= np.linalg.norm(level, axis=1, keepdims=True)
    about_axis = Lightings.turning(np.stack([level, np.cross(up, level), np.tile(up, (len(level), 1))], 1))
    same = np.abs(about_axis.sky_from_world - with_camera.sky_from_world).max() < LEAST_RISE
    return [about_axis] if same else [about_axis, with_camera]


def _sessions(times: np.ndarray) -> np.ndarray:
    """Runs of photos without a long pause, by their numbers."""
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    cuts: list[int] = []
    for cut in (np.argsort(-gaps, kind="stable")[: (gaps > PAUSE).sum()] + 1).tolist():
        ends = sorted([0, *cuts, cut, len(times)])
        if len(cuts) + 1 < MOST_GROUPS and min(b - a for a, b in itertools.pairwise(ends)) >= LEAST_GROUP:
            cuts.append(cut)
    return np.searchsorted(sorted(cuts), np.argsort(order), "right")


def groups_of(files: Sequence[Path], shots: Sequence[Shot]) -> np.ndarray:
    """By folder; or else by the pauses between EXIF's times. The largest group is 0."""
    keys = np.unique([str(file.parent) for file in files], return_inverse=True)[1]
    if not 0 < keys.max() < MOST_GROUPS:
        times = np.array([np.nan if shot.taken is None else shot.taken for shot in shots])
        known = np.flatnonzero(np.isfinite(times))
        keys = np.zeros(len(files), int)
        if len(known):  # a photo without a time goes with its neighbour
            keys = _sessions(times[known[np.abs(known - np.arange(len(times))[:, None]).argmin(1)]])
    return np.argsort(np.argsort(-np.bincount(keys), kind="stable"))[keys]


def ways_of(kind: str, views: Sequence[View], groups: np.ndarray) -> list[Lightings]:
    """That the setting `lighting` leaves open, the likeliest first. Light that stays with the scene has none."""
    if kind == "turntable":
        return turntables(views)
    if kind != "several":
        return [flash(views)] if kind == "flash" else []
    if not groups.any():
        raise UnbakeError(
            "The lighting is set to several, but the photos are in one folder, and their EXIF times have no pause of "
            f"{PAUSE // 60} minutes. Put the photos of each lighting in a folder of its own."
        )
    return [Lightings.fixed(groups)]
