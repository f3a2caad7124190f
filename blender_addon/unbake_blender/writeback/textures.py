"""The images of a material that has been applied: finding one, and putting new pixels in its place."""

from typing import Any

import bpy
import numpy as np

from unbake.formats.errors import UnbakeError

from ..export.nodes import output_node, source, surface_socket
from ..image_files import write_image_files
from .copies import report_copies
from .images import Tiles, name_image, packed_tiles

__all__ = ["replace_texture", "set_viewport_color", "texture_of", "write_image_files"]

COLOR_INPUTS = ("Base Color", "Emission Color")  # the others hold data
MEAN_SAMPLES = 256  # along each side of a texture, for its mean colour


def _texture_node(material: Any, input_name: str) -> Any:
    shader = source(surface_socket(material)[0]) if output_node(material) else None
    if shader is None or input_name not in shader.node.inputs:
        return None
    upstream, sockets = [], [shader.node.inputs[input_name]]
    for socket in sockets:
        if (output := source(socket)) and output.node not in upstream:
            upstream.append(output.node)
            sockets += output.node.inputs
    textures = [node for node in upstream if node.type == "TEX_IMAGE" and node.image]
    return min(textures, key=lambda node: node.label != input_name, default=None)


def texture_of(material: Any, input_name: str) -> Any:
    """The image behind an input of the Principled BSDF, or None. Of several, the recovered one or the nearest."""
    node = _texture_node(material, input_name)
    return node.image if node else None


def set_viewport_color(material: Any, base_colors: list[np.ndarray]) -> None:
    samples = [pixels[:: (step := max(len(pixels) // MEAN_SAMPLES, 1)), ::step, :3] for pixels in base_colors]
    mean = np.mean([pixels.mean((0, 1)) / np.iinfo(pixels.dtype).max for pixels in samples], 0)
    material.diffuse_color = (*mean**2.2, 1)


def replace_texture(material: Any, input_name: str, tiles: Tiles) -> Any:
    """Returns the new image. It takes the old one's name and all its users, and the old one is freed."""
    old = texture_of(material, input_name)
    if old is None:
        raise UnbakeError(
            f"The material {material.name!r} no longer has an image for its {input_name}. Recover again."
        )
    name, new = old.name, packed_tiles("Unbake", tiles, input_name not in COLOR_INPUTS)
    old.user_remap(new)
    bpy.data.images.remove(old)
    name_image(new, name)
    arrays = [pixels for pixels in tiles.values() if isinstance(pixels, np.ndarray)]
    if input_name == "Base Color" and arrays:
        set_viewport_color(material, arrays)
    report_copies()
    return new
