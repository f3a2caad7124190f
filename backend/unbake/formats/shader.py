"""A shader's node graph, with its groups inlined, for the kernels to evaluate."""

import math
from dataclasses import dataclass

from .checks import require

NO_TEXTURE = -1  # in place of a texture's index
CONSTANT = -1  # in place of a node's index
GENERATED = "unbake_generated"  # the attribute that holds Blender's Generated coordinates


@dataclass(frozen=True)
class Socket:
    """An input. It has the type of what feeds it: conversions are nodes of their own."""

    name: str  # Blender's identifier
    value: tuple[float, ...] = ()  # one number or three, if it is constant
    node: int = CONSTANT  # or else an earlier node ...
    output: str = ""  # ... and the identifier of its output


@dataclass(frozen=True)
class Option:
    """What decides a node's code. Graphs that differ in no option and no link share a kernel."""

    name: str
    value: str


@dataclass(frozen=True)
class Node:
    kind: str  # Blender's type of node, or one that the exporter adds
    inputs: tuple[Socket, ...] = ()
    options: tuple[Option, ...] = ()
    texture: int = NO_TEXTURE  # its image or its table, among the bundle's textures


@dataclass(frozen=True)
class Graph:
    nodes: tuple[Node, ...]  # the last is the output

    def textures(self) -> set[int]:
        return {node.texture for node in self.nodes} - {NO_TEXTURE}

    def attributes(self) -> set[str]:
        """The names that it reads in `Mesh.attributes`."""
        return {option.value for node in self.nodes if node.kind == "ATTRIBUTE" for option in node.options}

    def reads(self, output: str) -> bool:
        return any(socket.output == output for node in self.nodes for socket in node.inputs)

    def lets_rays_pass(self) -> bool:
        """Whether anything in it may be transparent."""
        alphas = (socket for node in self.nodes for socket in node.inputs if socket.name == "Alpha")
        return any(node.kind == "BSDF_TRANSPARENT" for node in self.nodes) or any(
            x.value != (1,) for x in alphas
        )


def check_graph(graph: Graph, textures: int) -> None:
    """Its links and its numbers. Only the kernels know which nodes and sockets there are."""
    require(graph.nodes and graph.nodes[-1].kind == "OUTPUT", "a node graph's output")
    for index, node in enumerate(graph.nodes):
        require(NO_TEXTURE <= node.texture < textures, "a node's texture")
        for socket in node.inputs:
            is_constant = len(socket.value) in (1, 3) and all(map(math.isfinite, socket.value))
            require(
                is_constant if socket.node == CONSTANT else not socket.value and 0 <= socket.node < index,
                "a node's input",
            )
