"""The shapes that scenes are made of. Each has a mesh and a distance field. Lengths are metres, and Z is up."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .finishes import Finish

Point = tuple[float, float, float]


def _turn(degrees: float) -> np.ndarray:
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


@dataclass(frozen=True)
class Solid:
    shape: Literal["box", "cylinder", "ball"]
    centre: Point
    half: Point  # half the size along each of its own axes
    finish: Finish
    yaw: float = 0.0  # degrees about Z
    cuts: tuple["Solid", ...] = ()  # taken out of it

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        reach = np.abs(_turn(self.yaw)) @ self.half
        return self.centre - reach, self.centre + reach

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Signed, and negative inside."""
        local = np.abs((points - self.centre) @ _turn(self.yaw))
        if self.shape == "ball":
            distance = np.linalg.norm(local, axis=-1) - self.half[0]
        else:
            beyond = local - self.half
            if self.shape == "cylinder":
                beyond = np.stack([np.hypot(local[..., 0], local[..., 1]) - self.half[0], beyond[..., 2]], -1)
            distance = np.linalg.norm(np.maximum(beyond, 0), axis=-1) + np.minimum(beyond.max(-1), 0)
        for cut in self.cuts:
            distance = np.maximum(distance, -cut.distance(points))
        return distance


def box(finish: Finish, foot: Point, size: Point, yaw: float = 0.0) -> Solid:
    """`foot` is the middle of its underside, as for the other shapes."""
    half = size[0] / 2, size[1] / 2, size[2] / 2
    return Solid("box", (foot[0], foot[1], foot[2] + half[2]), half, finish, yaw)


def cylinder(finish: Finish, foot: Point, radius: float, height: float) -> Solid:
    return replace(box(finish, foot, (2 * radius, 2 * radius, height)), shape="cylinder")


def ball(finish: Finish, foot: Point, radius: float) -> Solid:
    return replace(box(finish, foot, (2 * radius, 2 * radius, 2 * radius)), shape="ball")


def placed(solids: Iterable[Solid], at: Point, yaw: float = 0.0) -> list[Solid]:
    """Turned about the origin, then moved."""
    moved = []
    for solid in solids:
        x, y, z = (round(float(value), 6) for value in _turn(yaw) @ solid.centre + at)
        cuts = tuple(placed(solid.cuts, at, yaw))
        moved.append(replace(solid, centre=(x, y, z), yaw=solid.yaw + yaw, cuts=cuts))
    return moved


def clearance(solids: Iterable[Solid], point: np.ndarray) -> float:
    return min(float(solid.distance(point)) for solid in solids)
