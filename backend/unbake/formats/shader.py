"""A shader's node graph, with its groups inlined, for the kernels to evaluate."""

from dataclasses import dataclass

NO_TEXTURE = -1  # in place of a texture's index
CONSTANT = -1  # in place of a node's index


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
