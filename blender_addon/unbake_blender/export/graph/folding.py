"""A lamp's graph as a constant factor times what varies. The factor joins the lamp's power, where it costs nothing,
and where live relighting can follow it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from unbake.formats.bundle import Texture
from unbake.formats.shader import CONSTANT, NO_TEXTURE, Graph, Node, Socket

from .constants import evaluate

Properties = Mapping[str, tuple[float, ...]]  # what Object Info and the like give, as in an `Instance`

# The inputs that a node's output is proportional to.
FACTORS = {
    "EMISSION": ("Color", "Strength"),
    "SPLAT": ("Value",),
    "LIGHT_FALLOFF": ("Strength",),
    "TEX_IES": ("Strength", "Mean"),
}


def _options(node: Node) -> dict[str, str]:
    return {option.name: option.value for option in node.options}


def _sockets(node: Node) -> dict[str, Socket]:
    return {socket.name: socket for socket in node.inputs}


def _property(numbers: tuple[float, ...]) -> dict[str, np.ndarray]:
    color = np.array(numbers * 3 if len(numbers) == 1 else (*numbers, 0)[:3], float)
    return {"Color": color, "Fac": color.mean(keepdims=True), "Alpha": np.array(numbers[3:] or (1.0,))}


def _folded(graph: Graph, textures: Sequence[Texture], properties: Properties) -> list[Node]:
    """Its nodes, with a constant in place of each link that carries one."""
    nodes: list[Node] = []
    known: dict[tuple[int, str], tuple[float, ...]] = {}
    for index, node in enumerate(graph.nodes):
        inputs = tuple(
            Socket(s.name, known[key]) if (key := (s.node, s.output)) in known else s for s in node.inputs
        )
        nodes.append(replace(node, inputs=inputs))
        if all(socket.node == CONSTANT for socket in inputs):
            values = {socket.name: np.array(socket.value) for socket in inputs}
            table = None if node.texture == NO_TEXTURE else textures[node.texture]
            outputs = evaluate(node.kind, values, _options(node), table)
            if node.kind == "PROPERTY":
                outputs = _property(properties[_options(node)["name"]])
            for name, value in outputs.items():
                known[index, name] = tuple(value.tolist())
    return nodes


def _radiance(nodes: list[Node], shader: Socket | None) -> np.ndarray | None:
    """What a shader emits, if that is constant."""
    if shader is None or shader.node == CONSTANT:
        return np.zeros(3)
    kind, inputs = nodes[shader.node].kind, _sockets(nodes[shader.node])
    if kind == "EMISSION":
        color, strength = inputs["Color"].value, inputs["Strength"].value
        return np.multiply(color, strength) if color and strength else None
    if kind == "ADD_SHADER":
        weights = 1.0, 1.0
    elif kind == "MIX_SHADER" and inputs["Fac"].value:
        share = min(max(inputs["Fac"].value[0], 0), 1)
        weights = 1 - share, share
    else:
        return None if kind in ("MIX_SHADER", "BSDF_PRINCIPLED") else np.zeros(3)
    total = np.zeros(3)
    for name, weight in zip(("Shader", "Shader_001"), weights, strict=True):
        if (part := _radiance(nodes, inputs.get(name) if weight else None)) is None:
            return None
        total += part * weight
    return total


def _factors(node: Node) -> tuple[str, ...]:
    options, inputs = _options(node), _sockets(node)
    if node.kind == "MATH" and (options["operation"], options["use_clamp"]) == ("MULTIPLY", "False"):
        return "Value", "Value_001"
    if node.kind == "MIX" and (options.get("blend_type"), options.get("clamp_result")) == (
        "MULTIPLY",
        "False",
    ):
        return ("A_Color", "B_Color") if inputs["Factor_Float"].value == (1,) else ("A_Color",)
    return FACTORS.get(node.kind, ())


def _needed(nodes: list[Node]) -> list[Node]:
    """Those that the output depends on, numbered anew."""
    needed = {len(nodes) - 1}
    for index in reversed(range(len(nodes))):
        if index in needed:
            needed |= {socket.node for socket in nodes[index].inputs} - {CONSTANT}
    numbers = {index: number for number, index in enumerate(sorted(needed))} | {CONSTANT: CONSTANT}
    return [
        replace(nodes[index], inputs=tuple(replace(s, node=numbers[s.node]) for s in nodes[index].inputs))
        for index in sorted(needed)
    ]


def factored(
    graph: Graph, textures: Sequence[Texture], properties: Properties
) -> tuple[np.ndarray, Graph | None]:
    """An RGB factor, and the graph that it multiplies, if any is left."""
    nodes = _needed(_folded(graph, textures, properties))
    surface = _sockets(nodes[-1]).get("Surface")
    if (radiance := _radiance(nodes, surface)) is not None:
        return radiance, None
    users = Counter(socket.node for node in nodes for socket in node.inputs)
    factor, waiting = np.ones(3), [surface.node] if surface else []
    while waiting:
        index = waiting.pop()
        inputs = _sockets(nodes[index])
        for name in _factors(nodes[index]):
            if inputs[name].value:
                factor *= inputs[name].value
                inputs[name] = Socket(name, (1.0,) * len(inputs[name].value))
            elif users[inputs[name].node] == 1:
                waiting.append(inputs[name].node)
        nodes[index] = replace(nodes[index], inputs=tuple(inputs.values()))
    return factor, Graph(tuple(nodes))
