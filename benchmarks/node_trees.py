"""Building node trees in few words."""

from collections.abc import Callable
from typing import Any

import bpy
import numpy as np

IMAGE_SIDE = 4  # texels


class Nodes:
    """`nodes.Fresnel(IOR=2)` adds that node. Positions and capitals name inputs, and the rest are settings."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree

    def __getattr__(self, kind: str) -> Callable[..., Any]:
        return lambda *inputs, **named: self.set(self.tree.nodes.new("ShaderNode" + kind), *inputs, **named)

    def set(self, node: Any, *inputs: Any, **named: Any) -> Any:
        """An input is a value, an output, or a node for its first output."""
        for name, value in named.items():
            if name[0].islower():
                setattr(node, name, value)
        enabled = [socket for socket in node.inputs if socket.enabled]
        sockets = [(node.inputs[k.replace("_", " ")], v) for k, v in named.items() if k[0].isupper()]
        for socket, value in [*zip(enabled, inputs, strict=False), *sockets]:
            if isinstance(value, bpy.types.Node):
                self.tree.links.new(next(output for output in value.outputs if output.enabled), socket)
            elif isinstance(value, bpy.types.NodeSocket):
                self.tree.links.new(value, socket)
            elif value is not None:
                socket.default_value = value
        return node

    def image(self, *inputs: Any, alpha: bool = False, **named: Any) -> Any:
        """An Image Texture of random colours."""
        pixels = np.random.default_rng(0).uniform(0.2, 1, (IMAGE_SIDE, IMAGE_SIDE, 4)).astype(np.float32)
        pixels[..., 3] = pixels[..., 3] if alpha else 1
        image = bpy.data.images.new("Image", IMAGE_SIDE, IMAGE_SIDE, alpha=True)
        image.pixels.foreach_set(pixels.ravel())
        image.pack()
        return self.TexImage(*inputs, image=image, **named)

    def output(self, **named: Any) -> None:
        self.set(self.tree.get_output_node("ALL"), **named)

    def group(self, inputs: list[str], result: str, build: Callable[..., Any]) -> Any:
        """Sockets are given by their types. `build` gets the group's nodes and inputs, and gives its output."""
        tree = bpy.data.node_groups.new("Group", "ShaderNodeTree")
        for kind in inputs:
            tree.interface.new_socket(kind, socket_type="NodeSocket" + kind)
        tree.interface.new_socket("Result", in_out="OUTPUT", socket_type="NodeSocket" + result)
        inner = Nodes(tree)
        inner.set(
            tree.nodes.new("NodeGroupOutput"), build(inner, *tree.nodes.new("NodeGroupInput").outputs[:-1])
        )
        return self.Group(node_tree=tree)


def material_of(name: str, build: Callable[[Nodes], Any]) -> Any:
    material = bpy.data.materials.new(name)
    nodes = Nodes(material.node_tree)
    nodes.output(Surface=build(nodes))
    return material
