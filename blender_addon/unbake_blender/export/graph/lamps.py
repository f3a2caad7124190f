"""A lamp's nodes, as a factor on its power and the name of a graph for what varies."""

import zlib
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import bpy
import numpy as np

from unbake.formats.bundle import Texture
from unbake.formats.shader import NO_TEXTURE, Graph, Socket

from ..nodes import AS_IT_IS, TextureStore, all_nodes
from .folding import factored
from .properties import PropertyReader
from .trees import lamp_graph

ALWAYS_NODES = (5, 1)  # the Blender from which a lamp's nodes cannot be switched off
UNREAD = np.array([[[0.5, 0.5, 0.5, 1]]], np.float16)  # the pixels of an image until it is read


def _image_name(node: Any) -> str:
    alpha_is_read = "Alpha" in node.outputs and node.outputs["Alpha"].is_linked
    return repr((node.image.name_full, getattr(node, "extension", ""), node.interpolation, alpha_is_read))


def _reads_depth(graph: Graph, socket: Socket) -> bool:
    return socket.output.endswith("Depth") and graph.nodes[socket.node].kind == "LIGHT_PATH"


class _Names(TextureStore):
    """It knows images only by name."""

    def index(self, node: Any, user: str, transform: tuple[float, ...] = AS_IT_IS) -> int:
        return self.table(Texture(_image_name(node), UNREAD))


class LampShaders:
    """Only `graphs` reads images, so that `add` may run at each live edit, and while a depsgraph is walked."""

    def __init__(self, warnings: list[str]) -> None:
        self._names = _Names(warnings)
        self._properties = PropertyReader(warnings)
        self._whole: dict[Any, Graph | None] = {}  # by light
        self._varying: dict[str, tuple[Graph, Any]] = {}  # by name, with a light that has it

    def add(self, obj: Any, item: Any = None) -> tuple[np.ndarray, str]:
        """The factor, in Rec. 709, and the name, if any. `item` is the lamp among `object_instances`."""
        light = obj.data
        if not light.node_tree or (bpy.app.version < ALWAYS_NODES and not light.use_nodes):
            return np.ones(3), ""
        if light not in self._whole:
            self._whole[light] = lamp_graph(light, self._names)
        if (whole := self._whole[light]) is None:  # it has no output
            return np.zeros(3), ""
        item = item or SimpleNamespace(object=obj, is_instance=False, persistent_id=(0,))
        factor, graph = factored(whole, self._names.textures, self._properties.read(item, [light]))
        if graph is None:
            return factor, ""
        if any(_reads_depth(graph, socket) for node in graph.nodes for socket in node.inputs):
            self._names.warnings.append(
                f"The lamp {light.name_full!r} is approximated: its Light Path node gives the depths of direct light."
            )
        name = self._name(graph)
        self._varying.setdefault(name, (graph, light.original))
        return factor, name

    def _name(self, graph: Graph) -> str:
        """The same in every export, until the graph is edited."""
        textures = [
            self._names.textures[node.texture].name for node in graph.nodes if node.texture != NO_TEXTURE
        ]
        nodes = [replace(node, texture=NO_TEXTURE) for node in graph.nodes]
        return f"{zlib.crc32(repr((nodes, textures)).encode()):08x}"

    def graphs(self, store: TextureStore) -> dict[str, Graph]:
        """For `Bundle.lamp_shaders`."""
        return {name: self._stored(graph, light, store) for name, (graph, light) in self._varying.items()}

    def _stored(self, graph: Graph, light: Any, store: TextureStore) -> Graph:
        images = {
            _image_name(node): node for node in all_nodes(light.node_tree) if getattr(node, "image", None)
        }
        indices = {NO_TEXTURE: NO_TEXTURE}
        for number in sorted(graph.textures()):
            texture = self._names.textures[number]
            node = images.get(texture.name)
            index = store.index(node, f"the lamp {light.name_full!r}") if node else NO_TEXTURE
            indices[number] = store.table(texture) if index == NO_TEXTURE else index
        return Graph(tuple(replace(node, texture=indices[node.texture]) for node in graph.nodes))
