"""The scene's node graphs: one traced function for each program and each question, and a table of constants."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

import drjit as dr
import mitsuba as mi
import numpy as np

from ..bsdf.closures import WEIGHT
from ..core.arrays import Bool, Float, Mask, UInt, Vec3, if_any, upload
from ..core.records import load, pack
from ..lights.lamps import LampPoint
from ..shader.evaluation import Evaluation
from ..shader.lamp import OnLamp
from ..shader.mixes import Mix
from ..shader.point import Viewer
from ..shader.program import Program, split
from .attributes import Attributes, Sources
from .camera import View
from .geometry import Geometry, Surface
from .surface_point import OnSurface
from .textures import Textures

T = TypeVar("T")
PROGRAM, START = range(
    2
)  # a graph's columns: its program's number, from 1, and the first row of its constants
ANY_VIEW = View(
    np.eye(4), (-0.5, -0.5, 1.0, 1.0), (1024, 1024), False, (0.0, np.inf), 0.0
)  # without a camera


@dataclass(frozen=True)
class Setting:
    """What graphs read of the scene."""

    sources: Sources | None = None
    view: View | None = None
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)  # of the traced scene, in the user's world
    film_is_transparent: bool = False


def _viewer(view: View, origin: tuple[float, ...]) -> Float:
    right, up, back, eye = view.world_from_camera[:3].T
    record = pack(
        Viewer,
        right=right,
        orthographic=view.orthographic,
        up=up,
        pixel_width=view.pixel_width,
        forward=-back,
        eye=eye,
        window_corner=view.window[:2],
        window_size=view.window[2:],
        origin=origin,
    )
    return upload(record)


@dataclass
class Graphs:
    programs: tuple[Program, ...]
    lamp_programs: tuple[Program, ...]
    table: UInt  # two columns for each material
    lamp_table: UInt  # likewise for each lamp shader, from 1
    constants: Float
    viewer: Float
    textures: Textures
    attributes: Attributes | None
    film_is_transparent: bool
    geometry: Geometry | None = None  # only where a node casts rays

    @staticmethod
    def build(
        graphs: Sequence[Any], lamp_graphs: Sequence[Any], textures: Textures, setting: Setting
    ) -> Graphs:
        """From graphs shaped like the bundle's: one, or None, for each material."""
        constants: list[float] = []

        def tabulate(graphs: Sequence[Any]) -> tuple[tuple[Program, ...], UInt]:
            numbers: dict[Program, int] = {}
            table = np.zeros((len(graphs), 2), int)
            for index, graph in enumerate(graphs):
                if graph:
                    program, values = split(graph)
                    table[index] = numbers.setdefault(program, len(numbers) + 1), len(constants) // 4
                    constants.extend(values)
            return tuple(numbers), upload(table, mi.UInt32)

        (programs, table), (lamp_programs, lamp_table) = tabulate(graphs), tabulate([None, *lamp_graphs])
        names = [
            set[str]().union(*(one.names(kind) for one in programs)) for kind in ("ATTRIBUTE", "PROPERTY")
        ]
        return Graphs(
            programs=programs,
            lamp_programs=lamp_programs,
            table=table,
            lamp_table=lamp_table,
            constants=upload(constants),
            viewer=_viewer(setting.view or ANY_VIEW, setting.origin),
            textures=textures,
            attributes=Attributes.build(setting.sources, *names) if setting.sources and programs else None,
            film_is_transparent=setting.film_is_transparent,
        )

    def is_graph(self, surface: Surface) -> Bool:
        return dr.gather(mi.UInt32, self.table, surface.material * 2 + PROGRAM) != 0

    def has(self, trait: Callable[[Program], Any]) -> bool:
        return any(map(trait, self.programs))

    def lobes(self) -> frozenset[str]:
        weighted = self.has(lambda program: program.is_weighted(self.film_is_transparent))
        return frozenset([WEIGHT] * weighted).union(*(program.lobes for program in self.programs))

    def _viewer(self) -> Viewer:
        return load(Viewer, self.viewer, mi.UInt32(0))

    def ask(
        self,
        surface: Surface,
        concerns: Callable[[Program], bool],
        question: Callable[[Mix, Any], T],
        otherwise: T,
        active: Mask = True,
        given: Any = None,
    ) -> T:
        """The answer of each lane's graph, if the question concerns it.

        `question` is traced as a subroutine, so all that it needs of a lane must come to it through `given`.
        """

        def answer(program: Program, start: UInt, arguments: tuple[Surface, Any]) -> T:
            surface, given = arguments
            point = OnSurface.of(surface, self._viewer(), self.textures, self.attributes, self.geometry)
            evaluation = Evaluation(program, self.constants, start, point)
            return question(Mix(evaluation, self.film_is_transparent), given)

        asked = {number: program for number, program in enumerate(self.programs, 1) if concerns(program)}
        if not asked:
            return otherwise
        return _dispatch(
            _columns(self.table, surface.material, active), asked, answer, (surface, given), otherwise
        )

    def lamp_emission(self, lamp: LampPoint, active: Mask) -> Vec3:
        def answer(program: Program, start: UInt, lamp: LampPoint) -> Vec3:
            point = OnLamp.of(lamp, self._viewer(), self.textures)
            return Mix(Evaluation(program, self.constants, start, point)).emission()

        programs = dict(enumerate(self.lamp_programs, 1))
        return _dispatch(
            _columns(self.lamp_table, lamp.shader, active), programs, answer, lamp, mi.Vector3f(1)
        )


def _columns(table: UInt, index: UInt, active: Mask) -> list[UInt]:
    return [dr.gather(mi.UInt32, table, 2 * index + column, active) for column in (PROGRAM, START)]


def _dispatch(
    columns: list[UInt],
    programs: dict[int, Program],
    answer: Callable[[Program, UInt, Any], T],
    where: Any,
    otherwise: T,
) -> T:
    """A program that casts rays is a branch of the kernel itself, since a GPU's subroutines cannot cast any."""
    (numbers, start), where = columns, dr.detach(where)
    result: Any = otherwise
    if called := {number: program for number, program in programs.items() if not program.probes}:
        target = mi.UInt32(len(called))
        for index, number in enumerate(called):
            target = dr.select(numbers == number, index, target)
        taken = target < len(called)

        def run(program: Program, start: UInt, where: Any, active: Bool) -> T:
            return answer(program, start, where)

        targets = [partial(run, program) for program in called.values()]
        answers = dr.switch(dr.select(taken, target, 0), targets, start, where, taken, mode="symbolic")
        result = dr.select(taken, answers, result)
    for number, program in programs.items():
        if program.probes:
            result = if_any(numbers == number, partial(answer, program, start, where), result)
    return cast(T, result)
