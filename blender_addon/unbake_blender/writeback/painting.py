"""Keeping a base colour's brightness when the artist paints on it.

Blender packs a painted 16-bit image anew as a linear EXR, yet goes on calling it sRGB. Opened again, it is far darker.
"""

from typing import Any

import bpy

from .. import colors
from ..image_files import suffix_of

KEY = "unbake_texture"  # a custom property of the textures that Unbake made: the size of their first packed file
WORKING_SPACE = ("scene_linear", *colors.LINEAR_NAMES)  # Blender 5 names it; before, it is linear Rec. 709


def mark(image: Any) -> None:
    image[KEY] = image.packed_files[0].packed_file.size


def packed_textures() -> list[Any]:
    return [x for x in bpy.data.images if KEY in x and x.packed_files and x.users and not x.library]


def packed_suffix(image: Any) -> str:
    """Of one of `packed_textures`. Its bytes are read only if it has been packed anew, since that copies them."""
    packed = image.packed_files[0].packed_file
    return ".png" if packed.size == image[KEY] else suffix_of(packed.data, ".png")


@bpy.app.handlers.persistent
def _mend_color_spaces(*_: Any) -> None:
    for image in packed_textures():
        settings = image.colorspace_settings
        # A change of the colour space discards unsaved painting.
        if settings.name in colors.SRGB_NAMES and not image.is_dirty and packed_suffix(image) == ".exr":
            colors.set_color_space(settings, WORKING_SPACE)


def register() -> None:
    bpy.app.handlers.save_pre.append(_mend_color_spaces)
    bpy.app.handlers.load_post.append(_mend_color_spaces)


def unregister() -> None:
    bpy.app.handlers.save_pre.remove(_mend_color_spaces)
    bpy.app.handlers.load_post.remove(_mend_color_spaces)
