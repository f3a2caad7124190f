"""A material's or a lamp's nodes as a graph."""

from typing import Any

import bpy

from unbake.formats.shader import Graph

from ...state import node_tree
from ..nodes import TextureStore, all_nodes, output_node, source, surface_socket
from .builder import COLOR, NUMBER, SHADER, VECTOR, Value
from .reader import Bake, TreeReader

# Blender 5's zones, bundles and menus, which it unfolds itself.
UNFOLDED_NODES = ("REPEAT_OUTPUT", "MENU_SWITCH", "NodeEvaluateClosure", "NodeSeparateBundle")


def _finished(reader: TreeReader, material: Any, surface: Value) -> Graph:
    builder = reader.builder
    if not material.use_transparent_shadow:
        is_shadow = builder.add("LIGHT_PATH").output("Is Shadow Ray", NUMBER)
        surface = builder.add("MIX_SHADER", {"Fac": is_shadow, "Shader": surface}).output("Shader", SHADER)
    return builder.graph(surface)


def _unfolded(owner: Any) -> Any:
    """What has the node tree to read. It must be kept while that is read."""
    nodes = all_nodes(node_tree(owner))
    if not (hasattr(bpy.types, "InlineShaderNodes") and any(node.type in UNFOLDED_NODES for node in nodes)):
        return owner
    inline = bpy.types.InlineShaderNodes
    return inline.from_light(owner) if owner.id_type == "LIGHT" else inline.from_material(owner)


def _material_reader(material: Any, nodes: Any, store: TextureStore, bake: Bake | None) -> TreeReader:
    """With the displacement as a bump. Cycles cannot be told to bake a node of an unfolded tree."""
    reader = TreeReader(material, nodes.node_tree, store, bake if nodes is material else None)
    if (displacement := reader.read(output_node(nodes).inputs["Displacement"])).is_linked:
        reader.context.displace(displacement, in_object_space=material.displacement_method == "BOTH")
        reader.forget()
    return reader


def material_graph(material: Any, store: TextureStore, bake: Bake | None = None) -> Graph:
    nodes = _unfolded(material)
    reader = _material_reader(material, nodes, store, bake)
    return _finished(reader, material, reader.read(output_node(nodes).inputs["Surface"]))


def kept_graph(material: Any, store: TextureStore, bake: Bake | None = None) -> Graph:
    """What write-back keeps when it replaces the main shader: its Normal and Alpha, the cutout and the displacement."""
    nodes = _unfolded(material)
    reader = _material_reader(material, nodes, store, bake)
    builder, context = reader.builder, reader.context
    socket, cutout = surface_socket(nodes)
    inputs = {"Normal": context.normal} if context.is_displaced else {}
    if shader := source(socket):
        sockets = {one.name: one for one in shader.node.inputs if one.type in (NUMBER, COLOR, VECTOR)}
        read = {name: reader.read(sockets[name]) for name in ("Normal", "Alpha") if name in sockets}
        if "Normal" in read and read["Normal"].is_linked:
            inputs["Normal"] = builder.converted(read["Normal"], VECTOR)
        if "Alpha" in read and not read["Alpha"].equals(1):
            inputs["Alpha"] = builder.converted(read["Alpha"], NUMBER)
    surface = builder.add("PLAIN", inputs).output("Shader", SHADER)
    if cutout:
        mixed = {one.identifier: surface if one == socket else reader.read(one) for one in cutout.inputs}
        surface = builder.add("MIX_SHADER", mixed).output("Shader", SHADER)
    return _finished(reader, material, surface)


def lamp_graph(light: Any, store: TextureStore) -> Graph | None:
    """Its emission multiplies the lamp's colour and power. None if the lamp has no nodes."""
    if not output_node(light):
        return None
    nodes = _unfolded(light)
    reader = TreeReader(light, nodes.node_tree, store)
    return reader.builder.graph(reader.read(output_node(nodes).inputs["Surface"]))
