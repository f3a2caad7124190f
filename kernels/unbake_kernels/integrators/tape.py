"""What a path paid most for, kept for its replay: its hits, its shadow rays and its cache lookups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, UInt, Vec4, row
from ..scene.scene import Scene
from .path import Answer, Path, PathIntegrator, Termination

BLOCK = 16  # lanes whose answers to one question lie side by side


@dataclass
class Tape:
    values: Float  # (blocks, vertices, answers, BLOCK, 4); only what a path wrote is ever read
    lane: UInt
    vertices: int

    @staticmethod
    def blank(lanes: int, max_bounces: int) -> Tape:
        vertices = max_bounces + 2
        values = dr.empty(mi.Float, -(-lanes // BLOCK) * vertices * len(Answer) * BLOCK * 4)
        return Tape(values, dr.arange(mi.UInt32, lanes), vertices)

    def place(self, path: Path, answer: Answer, active: Bool) -> tuple[UInt, Bool]:
        line = (self.lane // BLOCK * self.vertices + path.bounces) * len(Answer) + answer.value
        return line * BLOCK + self.lane % BLOCK, active & (path.bounces < self.vertices)

    def read(self, path: Path, answer: Answer, active: Bool) -> Vec4:
        return row(self.values, *self.place(path, answer, active))


class Recorder(PathIntegrator):
    def __init__(self, scene: Scene, rules: Termination, backdrop: Bool, tape: Tape) -> None:
        super().__init__(scene, rules, backdrop)
        self.tape = tape

    def ask(self, path: Path, answer: Answer, find: Callable[[], Vec4], active: Bool) -> Vec4:
        value = find()
        dr.scatter(self.tape.values, value, *self.tape.place(path, answer, active))
        return value
