"""Tracing a program's nodes at a point. A node is traced once, and only if something reads it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, UInt, Vec2, Vec3, Vec4, row
from . import images, normals
from .inputs import INPUT_NODES, Outputs
from .nodes import FUNCTIONS
from .point import ShadingPoint
from .program import Link, Program, Slot, Step

T = TypeVar("T")
POINT_NODES = INPUT_NODES | normals.NORMAL_NODES
# These are long. As subroutines they are compiled once in a kernel, however many graphs have them.
SUBROUTINES = ("TEX_NOISE", "TEX_VORONOI", "TEX_WAVE", "TEX_GABOR", "TEX_MAGIC", "TEX_BRICK")


def subroutine(function: Callable[..., T], *arguments: Any) -> T:
    """Dr.Jit merges the targets of calls that have the same code."""
    return dr.switch(dr.zeros(mi.UInt32, dr.width(arguments)), [function], *arguments, mode="symbolic")


class Inputs(Mapping[str, Any]):
    """A node's, each traced when it is first read."""

    def __init__(self, evaluation: Evaluation, step: Step) -> None:
        self._evaluation = evaluation
        self._sources = step.inputs

    def __getitem__(self, name: str) -> Any:
        return self._evaluation.value(self._sources[name])

    def __contains__(self, name: object) -> bool:
        return name in self._sources

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)


class Evaluation:
    """It remembers what it has traced, so it must not be asked inside a loop or a branch that begins after it."""

    def __init__(
        self,
        program: Program,
        constants: Float,
        start: UInt,
        point: ShadingPoint,
        centre: Evaluation | None = None,
    ) -> None:
        """The graph's constants begin in the row `start`. `centre` is the evaluation whose bumps this one samples."""
        self.program = program
        self.point = point
        self._constants = constants
        self._start = start
        self._centre = centre
        self._rows: dict[int, Vec4] = centre._rows if centre else {}
        self._outputs: dict[int, Outputs] = {}
        self._neighbours: dict[float, list[tuple[Vec3, Evaluation]]] = {}

    def inputs(self, node: int) -> Inputs:
        return Inputs(self, self.program.steps[node])

    def value(self, source: Link | Slot) -> Any:
        if isinstance(source, Slot):
            numbers = [self._constant(source.start + i) for i in range(source.width)]
            return numbers[0] if source.width == 1 else mi.Vector3f(*numbers)
        for node in self._untraced(source.node):
            self._outputs[node] = self._trace(node)
        output = self._outputs[source.node][source.output]
        return output() if callable(output) else output

    def _constant(self, index: int) -> Float:
        """By rows, which a CPU compiles and loads several times faster than single numbers."""
        if index // 4 not in self._rows:
            self._rows[index // 4] = row(self._constants, self._start + index // 4)
        return self._rows[index // 4][index % 4]

    def _untraced(self, last: int) -> list[int]:
        """What a node waits for, in order. There is no recursion, since a chain of nodes can be very long."""
        found: set[int] = set()
        waiting = [last]
        while waiting:
            node = waiting.pop()
            if node not in found and node not in self._outputs:
                found.add(node)
                step = self.program.steps[node]
                if not self._is_shared(step):
                    waiting += [source.node for source in step.inputs.values() if isinstance(source, Link)]
        return sorted(found)

    def _is_shared(self, step: Step) -> bool:
        """With the centre: a bump does not take the slope of other bumps, nor of what casts rays."""
        return self._centre is not None and step.kind in ("BUMP", "BEVEL", "AMBIENT_OCCLUSION")

    def _trace(self, node: int) -> Outputs:
        step = self.program.steps[node]
        if self._centre and self._is_shared(step):
            return self._centre._outputs[node]
        inputs = dict(self.inputs(node))
        if self._centre and "Sign" in inputs:  # Cycles keeps a tangent frame as it is at the centre
            inputs |= {name: self._centre.inputs(node)[name] for name in ("Tangent", "Sign")}
        if step.kind == "BUMP":
            around = self._around(float(step.options["filter_width"]))
            rises = [
                (offset, there.value(step.inputs["Height"]) - inputs["Height"]) for offset, there in around
            ]
            return normals.bump(self.point, inputs, step.options, rises)
        if step.kind in POINT_NODES:
            return POINT_NODES[step.kind](self.point, inputs, step.options)
        texture = mi.UInt32(self.value(step.texture) if step.texture else 0)
        return self._function(step, inputs, texture)

    def _function(self, step: Step, inputs: dict[str, Any], texture: UInt) -> Outputs:
        """A node whose outputs follow from its inputs and its texture."""
        function = images.IMAGE_NODES.get(step.kind) or FUNCTIONS[step.kind]

        def lookup(texture: UInt, uv: Vec2) -> Vec4:
            return self.point.images.lookup(texture, uv, True, step.options.get("interpolation") == "Cubic")

        def run(inputs: dict[str, Any]) -> Outputs:
            outputs = function(
                inputs, step.options, lambda u, v: subroutine(lookup, texture, mi.Vector2f(u, v))
            )
            return {name: outputs[name] for name in step.outputs}

        return subroutine(run, inputs) if step.kind in SUBROUTINES else run(inputs)

    def _around(self, filter_width: float) -> list[tuple[Vec3, Evaluation]]:
        if filter_width not in self._neighbours:
            self._neighbours[filter_width] = [
                (
                    offset,
                    Evaluation(self.program, self._constants, self._start, self.point.shifted(offset), self),
                )
                for offset in normals.bump_offsets(self.point, filter_width)
            ]
        return self._neighbours[filter_width]
