"""Recovered materials and the recovered world, as node trees."""

from collections.abc import Sequence
from typing import Any

import bpy
import numpy as np

from unbake.formats.color import linear_from_srgb, words_from_linear
from unbake.formats.result import RecoveredMaterial

from ..export.nodes import output_node, source, surface_socket
from ..state import enable_nodes
from .images import packed_image, packed_tiles
from .textures import set_viewport_color

NAME_BYTES = 36  # leaves room for a suffix within the 63 that Blender 4 allows
# For each input of the shader: the field that holds its map, and the bytes of a UDIM tile that has none.
MAPS: dict[str, tuple[str, Any]] = {
    "Base Color": ("base_color", (0, 0, 0)),
    "Metallic": ("metallic", 0),
    "Roughness": ("roughness", 0),
    "Emission Color": ("emission", (0, 0, 0)),
    "Normal": ("normal", (128, 128, 255)),
    "Alpha": ("alpha", 255),
}
BLANK_SIDE = 16  # texels, of such a tile


def _short(name: str) -> str:
    return name.encode()[:NAME_BYTES].decode(errors="ignore")


def _carry_over(tree: Any, old: Any, new: Any, names: tuple[str, ...]) -> None:
    for name in names:
        if name in old.inputs:
            new.inputs[name].default_value = old.inputs[name].default_value
            if output := source(old.inputs[name]):
                tree.links.new(output, new.inputs[name])


def _prune(tree: Any, output: Any) -> None:
    needed, waiting = set(), [output]
    while waiting:
        node = waiting.pop()
        if node.name not in needed:
            needed.add(node.name)
            waiting += [link.from_node for socket in node.inputs for link in socket.links]
    for node in [node for node in tree.nodes if node.name not in needed]:
        tree.nodes.remove(node)


def _normal_map(tree: Any, texture: Any, uv_map: str) -> Any:
    node = tree.nodes.new("ShaderNodeNormalMap")
    node.uv_map, node.location = uv_map, (texture.location.x + 300, texture.location.y)
    tree.links.new(texture.outputs["Color"], node.inputs["Color"])
    return node.outputs["Normal"]


def _math(tree: Any, operation: str, beside: Any, *operands: Any) -> Any:
    """Each operand is a number or an output."""
    node = tree.nodes.new("ShaderNodeMath")
    node.operation, node.location = operation, (beside.location.x - 180, beside.location.y - 400)
    for socket, operand in zip(node.inputs, operands, strict=False):
        if isinstance(operand, float):
            socket.default_value = operand
        else:
            tree.links.new(operand, socket)
    return node.outputs[0]


def _multiply_alpha(tree: Any, shader: Any, factor: Any) -> None:
    socket = shader.inputs["Alpha"]
    present = source(socket) or socket.default_value
    if present == 1.0 and not isinstance(factor, float):
        tree.links.new(factor, socket)
    elif isinstance(present, float) and isinstance(factor, float):
        socket.default_value = present * factor
    else:
        tree.links.new(_math(tree, "MULTIPLY", shader, present, factor), socket)


def _fold_cutout(material: Any, shader: Any) -> None:
    """Turn a mix with a Transparent BSDF into the shader's Alpha, since exporters read only one of the two."""
    tree, (socket, mix) = material.node_tree, surface_socket(material)
    if mix:
        factor = source(mix.inputs[0]) or mix.inputs[0].default_value
        if socket == mix.inputs[1]:
            factor = 1 - factor if isinstance(factor, float) else _math(tree, "SUBTRACT", mix, 1.0, factor)
        _multiply_alpha(tree, shader, factor)
        tree.links.new(shader.outputs[0], output_node(material).inputs["Surface"])


def _pixels(tile: RecoveredMaterial, input_name: str, strength: float) -> np.ndarray:
    """`strength` is that of the emission, which all tiles share."""
    field, blank = MAPS[input_name]
    if getattr(tile, field) is None:
        return np.full((BLANK_SIDE, BLANK_SIDE, *np.shape(blank)), blank, np.uint8)
    if field == "emission" and tile.emission_strength != strength:
        dimmed = linear_from_srgb(np.arange(1 << 16) / 65535) * tile.emission_strength / strength
        return np.take(words_from_linear(dimmed), tile.words(field))
    return tile.words(field) if field in tile.remainders else getattr(tile, field)


def _add_textures(material: Any, shader: Any, name: str, tiles: list[RecoveredMaterial], uv_map: str) -> None:
    tree = material.node_tree
    left = shader.location.x
    top = min(node.location.y for node in tree.nodes) - 400 * (len(tree.nodes) > 2)
    coordinates = None
    if uv_map:
        coordinates = tree.nodes.new("ShaderNodeUVMap")
        coordinates.uv_map, coordinates.location = uv_map, (left - 620, top - 300)
    strength = max(tile.emission_strength for tile in tiles)
    shader.inputs["Emission Strength"].default_value = strength
    for row, (input_name, (field, _)) in enumerate(MAPS.items()):
        if all(getattr(tile, field) is None for tile in tiles):
            continue
        texture = tree.nodes.new("ShaderNodeTexImage")
        texture.image = packed_tiles(
            f"{name} {input_name}",
            {tile.udim: _pixels(tile, input_name, strength) for tile in tiles},
            input_name == "Normal",
        )
        texture.label, texture.extension = input_name, "EXTEND"
        texture.location = left - 360, top - 290 * row
        output = _normal_map(tree, texture, uv_map) if input_name == "Normal" else texture.outputs["Color"]
        if input_name == "Alpha":
            _multiply_alpha(tree, shader, output)
        else:
            tree.links.new(output, shader.inputs[input_name])
        if coordinates:
            tree.links.new(coordinates.outputs["UV"], texture.inputs["Vector"])


def new_material(
    name: str,
    original: Any,
    recovered: RecoveredMaterial,
    uv_map: str,
    further: Sequence[RecoveredMaterial] = (),
) -> Any:
    """A Principled material that keeps the original's cutout, normal map and displacement.

    A recovered alpha multiplies that cutout. An empty `uv_map` means the one that Blender renders with.
    `further` are the other UDIM tiles of its images.
    """
    tiles = [recovered, *further]
    material = original.copy() if output_node(original) else bpy.data.materials.new("Unbake")
    material.name, material.use_fake_user = f"{_short(name)} (Unbake)", False
    material.animation_data_clear()
    tree = enable_nodes(material)
    tree.animation_data_clear()
    socket, output = surface_socket(material)[0], output_node(material)
    shader, old = tree.nodes.new("ShaderNodeBsdfPrincipled"), source(socket)
    if old:
        has_normal = any(tile.normal is not None for tile in tiles)
        _carry_over(tree, old.node, shader, ("Alpha",) if has_normal else ("Normal", "Alpha"))
    tree.links.new(shader.outputs[0], socket)
    if any(tile.alpha is not None for tile in tiles):
        _fold_cutout(material, shader)
        material.use_transparent_shadow = True  # for EEVEE
    _prune(tree, output)
    shader.location = output.location.x - 320, output.location.y
    _add_textures(material, shader, _short(name), tiles, uv_map)
    tree.nodes.active = source(shader.inputs["Base Color"]).node  # what Solid shading shows as the texture
    set_viewport_color(material, [tile.base_color for tile in tiles])
    return material


def new_world(radiance: np.ndarray) -> Any:
    world = bpy.data.worlds.new("World (Unbake)")
    tree = enable_nodes(world)
    background = next(node for node in tree.nodes if node.type == "BACKGROUND")
    texture = tree.nodes.new("ShaderNodeTexEnvironment")
    texture.image = packed_image("World (Unbake)", radiance)
    texture.location = background.location.x - 320, background.location.y
    tree.links.new(texture.outputs["Color"], background.inputs["Color"])
    return world
