"""A graph, split into its structure, which decides its code, and its constants, which lie in a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..bsdf import closures

PLAIN = "PLAIN"  # a BSDF with the inputs of the material's own table, and a Normal and an Alpha
PROBES = ("AMBIENT_OCCLUSION", "BEVEL")  # the nodes that cast rays
SHADER_SOCKETS = ("Surface", "Shader", "Shader_001")
NORMAL_SOCKETS = ("Normal", "Coat Normal")


class Link(NamedTuple):
    node: int
    output: str


class Slot(NamedTuple):
    """A constant's place among those of its graph."""

    start: int
    width: int


@dataclass(frozen=True)
class Step:
    """A node without its values."""

    kind: str
    inputs: Mapping[str, Link | Slot]
    options: Mapping[str, str]
    texture: Slot | None
    outputs: tuple[str, ...]  # that are read
    # Of a BSDF:
    lobes: frozenset[str] = frozenset()
    mirror_or_glass: bool = False
    emits: bool = False  # also of an Emission
    passes: bool = False  # also of a Transparent BSDF
    tints: bool = False  # only of a Transparent BSDF

    @property
    def scatters(self) -> bool:
        return self.kind in closures.CLOSURES or self.kind == PLAIN


class Program:
    """Equal programs share their code. It is no dataclass, so that `freeze` compares it without walking it."""

    def __init__(self, steps: list[Step]) -> None:
        self.steps = steps
        self._key = repr([vars(step) | {"lobes": sorted(step.lobes)} for step in steps])
        self.leaves = [index for index, step in enumerate(steps) if step.scatters]
        self.emits = any(step.emits for step in steps)
        self.passes = any(step.passes for step in steps)
        self.tints = any(step.tints for step in steps) or (self.passes and self._is_uneven())
        self.holds_out = self.has("HOLDOUT")
        self.probes = self.has(*PROBES)
        self.bends_normals = any(
            isinstance(steps[leaf].inputs.get(name), Link) for leaf in self.leaves for name in NORMAL_SOCKETS
        )
        self.lobes = frozenset[str]().union(*(step.lobes for step in steps))

    def leaves_differ(self) -> bool:
        """In whether they are mirrors or glass."""
        return len({self.steps[leaf].mirror_or_glass for leaf in self.leaves}) > 1

    def is_weighted(self, film_is_transparent: bool) -> bool:
        """Whether the BSDF that a ray takes may have a weight other than 1."""
        shares = self._is_uneven() or self.has("EMISSION", "HOLDOUT") or (film_is_transparent and self.tints)
        return bool(self.leaves) and shares

    def has(self, *kinds: str) -> bool:
        return any(step.kind in kinds for step in self.steps)

    def _is_uneven(self) -> bool:
        """Whether the weights of its shaders may not add up to 1."""
        lacking = (step.kind == "MIX_SHADER" and len(step.inputs) < 3 for step in self.steps)
        return self.has("ADD_SHADER") or any(lacking)

    def names(self, kind: str) -> set[str]:
        """Of what its nodes of that kind read."""
        return {step.options["name"] for step in self.steps if step.kind == kind}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _traits(node: Any, options: dict[str, str]) -> dict[str, Any]:
    """What the constants of a shader decide about its code."""
    values = {socket.name: socket.value or None for socket in node.inputs}

    def constant(name: str) -> tuple[float, ...] | None:
        return values.get(name, ())

    def may_differ(name: str, usual: float) -> bool:
        return name in values and any(x != usual for x in values[name] or (None,))

    traits: dict[str, Any] = {"emits": node.kind == "EMISSION", "passes": node.kind == "BSDF_TRANSPARENT"}
    traits["tints"] = traits["passes"] and may_differ("Color", 1)
    if node.kind in ("BSDF_PRINCIPLED", PLAIN):
        traits["emits"] = may_differ("Emission Color", 0) and may_differ("Emission Strength", 0)
        traits["passes"] = may_differ("Alpha", 1)
    if node.kind in closures.CLOSURES:
        traits["lobes"] = closures.lobes_of(node.kind, options, constant)
        traits["mirror_or_glass"] = closures.is_mirror_or_glass(node.kind, options, constant)
    return traits


def split(graph: Any) -> tuple[Program, list[float]]:
    """From a graph shaped like the bundle's. The constants fill whole rows of four."""
    constants: list[float] = []

    def slot(values: tuple[float, ...]) -> Slot:
        constants.extend(values)
        return Slot(len(constants) - len(values), len(values))

    read: dict[int, set[str]] = {}
    for socket in (socket for node in graph.nodes for socket in node.inputs):
        read.setdefault(socket.node, set()).add(socket.output)
    steps = []
    for index, node in enumerate(graph.nodes):
        options = {option.name: option.value for option in node.options}
        inputs = {s.name: slot(s.value) if s.value else Link(s.node, s.output) for s in node.inputs}
        texture = slot((node.texture,)) if node.texture >= 0 else None
        outputs = tuple(sorted(read.get(index, ())))
        steps.append(Step(node.kind, inputs, options, texture, outputs, **_traits(node, options)))
    return Program(steps), constants + [0.0] * (-len(constants) % 4)
