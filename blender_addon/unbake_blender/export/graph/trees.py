"""A material's or a lamp's nodes as a graph."""

from typing import Any

import bpy

from unbake.formats.shader import Graph

from ...state import node_tree
from ..nodes import TextureStore, all_nodes, output_node, source, surface_socket
from .builder import NUMBER, SHADER, Value
from .reader import Bake, TreeReader

# Blender 5's zones, bundles and menus, which it unfolds itself.
UNFOLDED_NODES = ("REPEAT_OUTPUT", "MENU_SWITCH", "NodeEvaluateClosure", "NodeSeparateBundle")


def _needs_unfolding(owner: Any) -> bool:
    nodes = all_nodes(node_tree(owner))
    return hasattr(bpy.types, "InlineShaderNodes") and any(node.type in UNFOLDED_NODES for node in nodes)


def _displace(reader: TreeReader, material: Any, output: Any) -> None:
    if (displacement := reader.read(output.inputs["Displacement"])).is_linked:
        reader.context.displace(displacement, in_object_space=material.displacement_method == "BOTH")
        reader.forget()


def _finished(reader: TreeReader, material: Any, surface: Value) -> Graph:
    builder = reader.builder
    if not material.use_transparent_shadow:
        is_shadow = builder.add("LIGHT_PATH").output("Is Shadow Ray", NUMBER)
        surface = builder.add("MIX_SHADER", {"Fac": is_shadow, "Shader": surface}).output("Shader", SHADER)
    return builder.graph(surface)


def material_graph(material: Any, store: TextureStore, bake: Bake | None = None) -> Graph:
    unfolded = bpy.types.InlineShaderNodes.from_material(material) if _needs_unfolding(material) else None
    tree = unfolded.node_tree if unfolded else material.node_tree
    reader = TreeReader(material, tree, store, None if unfolded else bake)
    output = tree.get_output_node("CYCLES")
    _displace(reader, material, output)
    return _finished(reader, material, reader.read(output.inputs["Surface"]))


def kept_graph(material: Any, store: TextureStore, bake: Bake | None = None) -> Graph:
    """What write-back keeps when it replaces the main shader: its Normal and Alpha, the cutout and the displacement."""
    reader = TreeReader(material, material.node_tree, store, bake)
    builder, context = reader.builder, reader.context
    _displace(reader, material, output_node(material))
    socket, cutout = surface_socket(material)
    inputs = {"Normal": context.normal} if context.is_displaced else {}
    if shader := source(socket):
        sockets = shader.node.inputs
        read = {name: reader.read(sockets[name]) for name in ("Normal", "Alpha") if name in sockets}
        if "Normal" in read and read["Normal"].is_linked:
            inputs["Normal"] = builder.converted(read["Normal"], "VECTOR")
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
    unfolded = bpy.types.InlineShaderNodes.from_light(light) if _needs_unfolding(light) else None
    tree = unfolded.node_tree if unfolded else light.node_tree
    reader = TreeReader(light, tree, store)
    return reader.builder.graph(reader.read(tree.get_output_node("CYCLES").inputs["Surface"]))
