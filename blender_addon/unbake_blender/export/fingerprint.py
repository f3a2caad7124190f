"""The scene fingerprint: checksums of what a proxy depends on, and the emission that stays editable without training.

Proxies and light caches store it, so a change to what a checksum covers would put them all out of date.
"""

import zlib
from typing import Any

import bpy
import numpy as np

from unbake.formats.bundle import SceneFingerprint
from unbake.formats.proxy import WORLD

from .. import colors
from ..meshes import get_array, topology
from ..state import in_order, node_tree
from .materials import shader_sockets
from .nodes import output_node, source

DECIMALS = 5  # of a number that counts, so that rounding is not taken for an edit
_NO_SHAPE = ("LIGHT", "CAMERA", "LIGHT_PROBE", "SPEAKER")
_LOOKS_ONLY = ("name", "show_expanded", "is_active", "execution_time", "persistent_uid", "use_pin_to_last")


def rendered_collections(layer: Any) -> list[Any]:
    if layer.exclude or layer.collection.hide_render:
        return []
    return [layer, *(inner for child in layer.children for inner in rendered_collections(child))]


def rendered_objects(view_layer: Any) -> set[Any]:
    layers = rendered_collections(view_layer.layer_collection)
    return {obj for layer in layers for obj in layer.collection.objects if not obj.hide_render}


def emission_sockets(owner: Any) -> tuple[Any, ...]:
    """Colour and strength, or nothing."""
    output = output_node(owner)
    shader = source(output.inputs["Surface"]) if output else None
    if shader and shader.node.type == "BACKGROUND":
        return shader.node.inputs["Color"], shader.node.inputs["Strength"]
    sockets = shader_sockets(owner) if shader else {}
    return (sockets["emission"], sockets["strength"]) if "emission" in sockets else ()


def emission(owner: Any) -> tuple[float, ...]:
    """Of a material or a world: colour times strength, where one that nodes drive counts as 1."""
    if not (sockets := emission_sockets(owner)):
        return colors.rgb(owner.color) if owner.id_type == "WORLD" and not output_node(owner) else (1.0,) * 3
    color, strength = (np.ones(3) if source(s) else np.resize(s.default_value, 3) for s in sockets)
    return colors.rgb(color * strength)


def _plain(value: Any) -> Any:
    if isinstance(value, bpy.types.ID):
        return value.name_full
    if isinstance(value, str | int | None):
        return value
    try:
        return (
            sorted(value) if isinstance(value, set) else np.round(np.array(value, float), DECIMALS).tolist()
        )
    except (TypeError, ValueError):  # a kind of value that a later Blender or another add-on brings
        return None


def _settings(struct: Any, inherited: Any = None) -> list[Any]:
    skipped = {*_LOOKS_ONLY, *(inherited.bl_rna.properties.keys() if inherited else ())}
    return [
        _plain(getattr(struct, p.identifier))
        for p in struct.bl_rna.properties
        if p.identifier not in skipped
        and not p.identifier.startswith("open_")
        and p.type != "COLLECTION"
        and (p.type != "POINTER" or isinstance(getattr(struct, p.identifier), bpy.types.ID))
    ]


def _nodes(tree: Any, editable: tuple[Any, ...] = ()) -> list[Any]:
    if tree is None:
        return []
    links = [
        (k.from_node.name, k.from_socket.identifier, k.to_node.name, k.to_socket.identifier, k.is_muted)
        for k in tree.links
    ]
    return [sorted(links)] + [
        (
            node.mute,
            _settings(node, bpy.types.Node),
            [
                _plain(s.default_value)
                for s in (*node.inputs, *node.outputs)
                if hasattr(s, "default_value") and s not in editable
            ],
            [(e.position, *e.color) for e in node.color_ramp.elements] if node.type == "VALTORGB" else None,
            _nodes(getattr(node, "node_tree", None)),
        )
        for node in tree.nodes
    ]


def _checksum(value: Any) -> int:
    return zlib.crc32(repr(value).encode())


def _mesh(data: Any) -> tuple[int, int]:
    return zlib.crc32(get_array(data.vertices, "co", width=3).tobytes()), topology(data)


def _shapes(view_layer: Any) -> list[Any]:
    objects = [obj for obj in rendered_objects(view_layer) if obj.type not in _NO_SHAPE]
    objects += [
        inner for obj in objects if obj.instance_collection for inner in obj.instance_collection.all_objects
    ]
    return [obj for obj in objects if obj.type not in _NO_SHAPE and (obj.data or obj.instance_collection)]


def _materials(shapes: list[Any]) -> list[Any]:
    return in_order({slot.material for obj in shapes for slot in obj.material_slots if slot.material})


def geometry_checksum(view_layer: Any) -> int:
    """A sum, so that the objects' order does not count."""
    shapes = _shapes(view_layer)
    meshes = {data: _mesh(data) for data in {obj.data for obj in shapes if obj.type == "MESH"}}
    return sum(
        _checksum((
            _plain(obj.matrix_world),
            meshes.get(obj.data) or _plain(obj.bound_box),
            [(_settings(m), _nodes(getattr(m, "node_group", None))) for m in obj.modifiers],
            [_plain(bone.matrix) for bone in obj.pose.bones] if obj.pose else None,
            [key.value for key in obj.data.shape_keys.key_blocks] if getattr(obj.data, "shape_keys", None) else None,
        ))
        for obj in shapes
    )  # fmt: skip


def look_checksums(scene: Any, view_layer: Any) -> dict[str, int]:
    shapes, world = _shapes(view_layer), scene.world
    looks = {
        m: _checksum(_nodes(node_tree(m), emission_sockets(m)) or _plain(m.diffuse_color))
        for m in _materials(shapes)
    }
    return {
        "materials": sum(
            _checksum([looks.get(slot.material) for slot in obj.material_slots]) for obj in shapes
        ),
        "world": _checksum(_nodes(node_tree(world), emission_sockets(world)) if world else None),
    }


def emissions(scene: Any, view_layer: Any) -> dict[str, tuple[float, ...]]:
    found = {material.name_full: emission(material) for material in _materials(_shapes(view_layer))}
    return found | ({WORLD: emission(scene.world)} if scene.world else {})


def export_fingerprint(scene: Any, view_layer: Any) -> SceneFingerprint:
    checksums = {"geometry": geometry_checksum(view_layer)} | look_checksums(scene, view_layer)
    return SceneFingerprint(checksums, emissions(scene, view_layer))
