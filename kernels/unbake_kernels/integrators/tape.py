"""What a path paid most for, kept for its replay: its hits, its shadow rays and its cache lookups."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Mask, UInt, Vec3, Vec4, row, xyz, xyzw
from ..scene.camera import Rays
from ..scene.geometry import Hit
from ..scene.scene import Scene
from .step import Path, PathStep

BLOCK = 16  # lanes whose answers to one query lie side by side, so that a packet reads one run of memory
ANSWER_BYTES = 16
FIRST_TRIANGLE = (
    0x3F800000  # the bits of 1.0: counted from 1, triangles would be denormal, which a GPU may flush
)


class Query(enum.IntEnum):
    """What is asked at a vertex, at most once each. An answer is four floats."""

    HIT = 0
    CACHE = 1
    SHADOW = 2
    CACHE_AT_LIGHT = 3


@dataclass
class Tape:
    values: Float  # (blocks, vertices, queries, BLOCK, 4); only what a path wrote is ever read
    lane: UInt
    vertices: int

    @staticmethod
    def blank(lanes: int, max_bounces: int) -> Tape:
        vertices = max_bounces + 2
        values = dr.empty(mi.Float, -(-lanes // BLOCK) * vertices * len(Query) * BLOCK * 4)
        return Tape(values, dr.arange(mi.UInt32, lanes), vertices)

    @staticmethod
    def lane_bytes(max_bounces: int) -> int:
        return (max_bounces + 2) * len(Query) * ANSWER_BYTES

    def _place(self, path: Path, query: Query, active: Bool) -> tuple[UInt, Bool]:
        line = (self.lane // BLOCK * self.vertices + path.bounces) * len(Query) + query.value
        return line * BLOCK + self.lane % BLOCK, active & (path.bounces < self.vertices)

    def write(self, path: Path, query: Query, answer: Vec4, active: Bool) -> None:
        dr.scatter(self.values, answer, *self._place(path, query, active))

    def read(self, path: Path, query: Query, active: Bool) -> Vec4:
        return row(self.values, *self._place(path, query, active))


class TapedStep(PathStep):
    """The path step, which writes its answers to the tape if it has one, or with `replays` reads them from it."""

    def __init__(self, scene: Scene, tape: Tape | None, replays: bool = False) -> None:
        super().__init__(scene)
        self.tape = tape
        self.replays = replays

    def answer(self, path: Path, query: Query, compute: Callable[[], Vec4], active: Bool) -> Vec4:
        if self.tape is None:
            return compute()
        if self.replays:
            return self.tape.read(path, query, active)
        answer = compute()
        self.tape.write(path, query, answer, active)
        return answer

    def closest_hit(self, path: Path, bits: UInt, coherent: Mask) -> Hit:
        cast = super().closest_hit
        if self.scene.obstacles.tints:  # an answer has no room for that, so a replay casts the ray again
            return cast(path, bits, coherent)
        return _unpack(self.answer(path, Query.HIT, lambda: _pack(cast(path, bits, coherent)), path.active))

    def transmission(self, path: Path, shadow: Rays, blockers: UInt, bits: UInt, active: Bool) -> Vec3:
        def cast() -> Vec4:
            return xyzw(PathStep.transmission(self, path, shadow, blockers, bits, active), 0)

        return xyz(self.answer(path, Query.SHADOW, cast, active))


def _pack(hit: Hit) -> Vec4:
    """A miss is 0, which is also what an idle lane reads."""
    number = dr.reinterpret_array(mi.Float, dr.select(hit.valid, hit.triangle + FIRST_TRIANGLE, 0))
    return mi.Vector4f(*hit.barycentric, hit.distance, number)


def _unpack(packed: Vec4) -> Hit:
    u, v, distance, bits = packed
    number = dr.reinterpret_array(mi.UInt32, bits)
    return Hit(number > 0, distance, dr.maximum(number, FIRST_TRIANGLE) - FIRST_TRIANGLE, mi.Vector2f(u, v))
