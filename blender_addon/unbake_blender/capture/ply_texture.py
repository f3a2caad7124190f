"""The textures of a PLY file, as MeshLab, Metashape and OpenMVS write them. Blender's importer leaves them out."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np

from unbake.capture.ply import read_face_uvs, read_header

from ..state import enable_nodes
from .baked import show_as_base_color


def _material(file: Path) -> Any:
    """A missing file gets an image all the same, by which it is reported."""
    material = bpy.data.materials.new(file.stem)
    texture = enable_nodes(material).nodes.new("ShaderNodeTexImage")
    try:
        texture.image = bpy.data.images.load(str(file))
    except RuntimeError:
        texture.image = bpy.data.images.new(file.name, 1, 1)
        texture.image.source, texture.image.filepath = "FILE", str(file)
    show_as_base_color(material, texture)
    return material


def add_ply_textures(file: Path, mesh: Any) -> list[str]:
    """To the mesh that was just read from it. Returns warnings."""
    header = read_header(file)
    names = header.textures
    if not mesh.uv_layers and (names or "texcoord" in dict(header.face)):
        faces = read_face_uvs(file)
        if faces is None or not len(faces[0]) == len(mesh.polygons) == len(mesh.loops) // 3:
            return [f"The texture of {file.name} cannot be placed on its faces. Export it as OBJ or glTF."]
        uv, pages = faces
        mesh.uv_layers.new().uv.foreach_set("vector", uv.ravel())
        mesh.polygons.foreach_set("material_index", pages.clip(0, max(len(names) - 1, 0)).astype(np.int32))
    for name in names:
        mesh.materials.append(_material(file.parent / name))
    return []
