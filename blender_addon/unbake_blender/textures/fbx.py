"""The shipped mesh as an FBX file, whose materials name the maps that will lie beside it."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from unbake.formats.asset import Asset, Look, Order, Part
from unbake.formats.errors import UnbakeError
from unbake.formats.presets import PRESETS

from ..export.bake import selected_in
from ..meshes import get_array
from ..state import Scratch, enable_nodes
from ..writing import write_whole
from .pieces import Piece

# What Blender's exporter follows. It knows no packed channels, other than a colour's alpha.
SOCKETS = {
    "base_color": "Base Color",
    "roughness": "Roughness",
    "metallic": "Metallic",
    "normal": "Normal",
    "emission": "Emission Color",
    "alpha": "Alpha",
}


def _new(blocks: Any, name: str, scratch: Scratch, *arguments: Any) -> Any:
    """With that very name: any block that has it steps aside until `scratch` ends."""
    if taken := blocks.get((name, None)):
        scratch.set(taken, name="Unbake aside")
    return scratch.own(blocks.new(name, *arguments))


def _material(asset: Asset, order: Order, look: Look, udim: int, folder: Path, scratch: Scratch) -> Any:
    preset = PRESETS[order.preset]
    name = f"{look.name}_{udim}" if udim and not preset.reads_udim else look.name
    material = _new(bpy.data.materials, name, scratch)
    tree = enable_nodes(material)
    shader = next(node for node in tree.nodes if node.type == "BSDF_PRINCIPLED")
    if not look.tiles:
        shader.inputs["Base Color"].default_value = (*look.sources["base_color"].constant, 1)
        for key in ("roughness", "metallic"):
            shader.inputs[SOCKETS[key]].default_value = look.sources[key].constant[0]
        return material
    shader.inputs["Emission Strength"].default_value = asset.emission_strength(look)
    for ending, packed in preset.files_of(asset.maps_of(look)).items():
        if packed[0] not in SOCKETS or packed[1:] not in ((), ("alpha",)):
            continue
        file = preset.file_name(look.name, ending, udim, order.image_format)
        texture = tree.nodes.new("ShaderNodeTexImage")
        texture.image = scratch.own(bpy.data.images.new(file, 1, 1))
        texture.image.source, texture.image.filepath_raw = "FILE", str(folder / file)
        for key, output in zip(packed, texture.outputs, strict=False):
            if key == "normal":
                normal_map = tree.nodes.new("ShaderNodeNormalMap")
                tree.links.new(output, normal_map.inputs["Color"])
                output = normal_map.outputs["Normal"]
            tree.links.new(output, shader.inputs[SOCKETS[key]])
    return material


def _slots(piece: Piece, part: Part, looks: list[Look], reads_udim: bool) -> list[tuple[int, int]]:
    """Give each face its slot. Returns the look and the tile of each."""
    first_tiles = np.array([look.tiles[0] if look.tiles else 0 for look in looks])
    keys, slots = np.unique(
        np.c_[part.look, first_tiles[part.look] if reads_udim else part.tile], axis=0, return_inverse=True
    )
    faces = np.zeros(len(piece.mesh.polygons), np.int32)
    faces[get_array(piece.mesh.loop_triangle_polygons, "value", np.int32)] = slots.ravel()
    piece.mesh.materials.clear()
    for _ in keys:
        piece.mesh.materials.append(None)
    piece.mesh.polygons.foreach_set("material_index", faces)
    return [(look, tile) for look, tile in keys.tolist()]


def write_fbx(asset: Asset, pieces: list[Piece], order: Order, path: Path) -> None:
    """`pieces` are the shipped model's, and lose their materials."""
    model, materials, objects = asset.shipped, dict[tuple[int, int], Any](), []
    with Scratch() as scratch:
        scene = scratch.own(bpy.data.scenes.new("Unbake scratch"))
        for name in ("system", "scale_length"):
            setattr(scene.unit_settings, name, getattr(bpy.context.scene.unit_settings, name))
        for piece, part in zip(pieces, model.parts, strict=True):
            for slot, key in enumerate(_slots(piece, part, model.looks, PRESETS[order.preset].reads_udim)):
                if key not in materials:
                    materials[key] = _material(
                        asset, order, model.looks[key[0]], key[1], path.parent, scratch
                    )
                piece.mesh.materials[slot] = materials[key]
            objects.append(_new(bpy.data.objects, part.name, scratch, piece.mesh))
            objects[-1].matrix_world = Matrix(piece.world_from_object.tolist())
            scene.collection.objects.link(objects[-1])
        try:
            with selected_in(scene, objects):
                write_whole(path, lambda: _run_exporter(path))
        except AttributeError as error:
            raise UnbakeError(
                "Blender cannot write FBX. Enable its FBX add-on in the preferences, or export without the mesh."
            ) from error


def _run_exporter(path: Path) -> None:
    bpy.ops.export_scene.fbx(
        filepath=str(path),
        use_selection=True,
        use_mesh_modifiers=False,
        use_tspace=True,
        mesh_smooth_type="FACE",  # Unreal warns of a mesh without smoothing groups
        bake_anim=False,
        path_mode="STRIP",
    )
