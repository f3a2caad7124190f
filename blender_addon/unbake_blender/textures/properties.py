"""The scene's settings for Export Textures. A .blend stores a choice by position, so new ones go at the end."""

from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, PointerProperty, StringProperty

from unbake.formats.presets import PRESETS

from ..settings import RELATIVE_PATHS

PRESET_TEXTS = {
    "plain": "One file for each map, OpenGL normals, and an FBX",
    "gltf": "Occlusion, roughness and metallic in one file, and a .glb that refers to the maps",
    "unreal": "An ORM texture, DirectX normals, Epic's prefixes, and an FBX",
    "unity": "A mask map for URP and HDRP, OpenGL normals, and an FBX",
    "substance": "One file for each map, DirectX normals, Painter's names for mesh maps, and an FBX",
}
SIZES = (512, 1024, 2048, 4096, 8192, 16384)  # texels a side


def _is_mesh(_: Any, obj: Any) -> bool:
    return bool(obj.type == "MESH")


class UnbakeTextures(bpy.types.PropertyGroup):
    folder: StringProperty(
        name="Folder",
        description="Where the maps go. Other files in it stay",
        default="//export/",
        subtype="DIR_PATH",
        options=RELATIVE_PATHS,
    )
    preset: EnumProperty(
        name="For",
        description="The program whose channel packing, normals and names to follow",
        items=[(name.upper(), PRESETS[name].title, text) for name, text in PRESET_TEXTS.items()],
        options=set(),
    )
    size: EnumProperty(
        name="Size",
        description="Of each map. One above the base colour's takes more detail from the photos",
        items=[("0", "Automatic", "The base colour's size"), *((str(side), str(side), "") for side in SIZES)],
        options=set(),
    )
    format: EnumProperty(
        name="Format",
        description="Of the image files",
        items=[("PNG", "PNG", ""), ("TIFF", "TIFF", ""), ("EXR", "EXR", "Linear, in half floats")],
        options=set(),
    )
    bits: EnumProperty(
        name="Bits",
        description="Of each channel",
        items=[
            ("0", "Auto", "8 bits for glTF, Unreal and Unity, or else 16"),
            ("8", "8 Bits", ""),
            ("16", "16 Bits", ""),
        ],
        options=set(),
    )
    onto: PointerProperty(
        name="Onto",
        description="A lighter mesh that lies on the scan. The maps are baked to its UVs, with the scan's relief",
        type=bpy.types.Object,
        poll=_is_mesh,
    )
    onto_file: StringProperty(
        name="Onto",
        description="A lighter mesh as glTF, OBJ, PLY, FBX, USD or .blend. The maps are baked to its UVs",
        subtype="FILE_PATH",
        options=RELATIVE_PATHS,
    )
    use_file: BoolProperty(
        name="From a File",
        description="Take the mesh to bake to from a file, not from the scene",
        options=set(),
    )
    with_mesh: BoolProperty(
        name="Mesh", description="Write the mesh beside its maps, with their UVs", default=True, options=set()
    )
    overwrite: BoolProperty(
        name="Overwrite",
        description="Also replace files that Unbake did not make, or that you have edited. A copy of each is kept",
        options=set(),
    )


CLASSES = (UnbakeTextures,)
POINTERS = ((bpy.types.Scene, "unbake_textures", UnbakeTextures),)
