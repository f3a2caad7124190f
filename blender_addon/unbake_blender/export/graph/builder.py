"""Putting a graph together from typed values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unbake.formats.bundle import LUMA
from unbake.formats.shader import CONSTANT, NO_TEXTURE, Graph, Node, Option, Socket

# Blender's types of socket.
NUMBER = "VALUE"
COLOR = "RGBA"
VECTOR = "VECTOR"
SHADER = "SHADER"
WHOLE = ("INT", "BOOLEAN")  # these hold numbers too
LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Value:
    """A constant or a node's output. A shader that is neither is no shader."""

    type: str
    constant: tuple[float, ...] = ()
    node: int = CONSTANT
    output: str = ""
    unlinked: bool = False  # a socket's own value, which gives way to an implicit input

    @property
    def is_linked(self) -> bool:
        return self.node != CONSTANT

    def equals(self, number: float) -> bool:
        return bool(self.constant) and all(x == number for x in self.constant)


NO_SHADER = Value(SHADER)


def constant(numbers: Any, kind: str | None = None) -> Value:
    values = np.nan_to_num(np.ravel(np.array(numbers, float))).clip(-LARGEST, LARGEST)
    return Value(kind or (NUMBER if len(values) == 1 else VECTOR), tuple(values.tolist()))


@dataclass(frozen=True)
class Added:
    index: int

    def output(self, identifier: str, kind: str) -> Value:
        return Value(kind, node=self.index, output=identifier)


class Builder:
    """Equal nodes become one."""

    def __init__(self) -> None:
        self._indices: dict[Node, int] = {}

    def add(
        self, kind: str, inputs: dict[str, Value] | None = None, texture: int = NO_TEXTURE, **options: Any
    ) -> Added:
        given = {name: value for name, value in (inputs or {}).items() if value.constant or value.is_linked}
        sockets = tuple(
            Socket(name, value.constant, value.node, value.output) for name, value in given.items()
        )
        node = Node(
            kind, sockets, tuple(Option(name, str(value)) for name, value in options.items()), texture
        )
        return Added(self._indices.setdefault(node, len(self._indices)))

    def converted(self, value: Value, kind: str) -> Value:
        """As Cycles converts along a link. Nothing turns a shader back into a value."""
        if value.type == kind:
            return value
        if kind == SHADER:
            inputs = {"Color": self.converted(value, COLOR), "Strength": constant(1)}
            return NO_SHADER if value.unlinked else self.add("EMISSION", inputs).output("Emission", SHADER)
        if kind in (COLOR, VECTOR) and value.type in (COLOR, VECTOR):
            result = replace(value, type=kind)
        elif kind in (COLOR, VECTOR):
            result = self._splat(value, kind)
        else:
            result = self._whole(self._number(value), kind)
        return replace(result, unlinked=value.unlinked)

    def _splat(self, value: Value, kind: str) -> Value:
        if value.constant:
            return constant(value.constant * 3, kind)
        return self.add("SPLAT", {"Value": value}).output("Vector", kind)

    def _number(self, value: Value) -> Value:
        if value.type not in (COLOR, VECTOR):
            return replace(value, type=NUMBER)
        weights = LUMA if value.type == COLOR else (1 / 3,) * 3
        if value.constant:
            return constant(np.dot(value.constant, weights))
        return self.dot(value, constant(weights))

    def _whole(self, number: Value, kind: str) -> Value:
        if kind not in WHOLE:
            return number
        if number.constant:
            return constant(number.constant[0] > 0 if kind == "BOOLEAN" else np.trunc(number.constant), kind)
        return self.add("TRUNCATE", {"Value": number}).output("Value", kind)

    def dot(self, first: Value, second: Value) -> Value:
        return self.add("DOT", {"Vector": first, "Weights": second}).output("Value", NUMBER)

    def transformed(self, vector: Value, matrix: Any) -> Value:
        """By a 4x4 matrix."""
        rows = np.array(matrix)[:3]
        inputs = {axis: constant(row[:3]) for axis, row in zip("XYZ", rows, strict=True)}
        return self.add("AFFINE", {"Vector": vector, "Offset": constant(rows[:, 3]), **inputs}).output(
            "Vector", VECTOR
        )

    def graph(self, surface: Value) -> Graph:
        """Only the nodes that reach the output."""
        last = self.add("OUTPUT", {"Surface": surface}).index
        nodes, needed = list(self._indices), {last}
        for index in range(last, -1, -1):
            if index in needed:
                needed |= {socket.node for socket in nodes[index].inputs}
        numbers = {old: new for new, old in enumerate(sorted(needed - {CONSTANT}))} | {CONSTANT: CONSTANT}
        return Graph(
            tuple(
                replace(nodes[old], inputs=tuple(replace(s, node=numbers[s.node]) for s in nodes[old].inputs))
                for old in numbers
                if old != CONSTANT
            )
        )
