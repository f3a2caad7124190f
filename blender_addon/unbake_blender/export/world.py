"""The world."""

import math
from typing import Any

import bpy
import numpy as np

from .. import colors
from ..state import Scratch
from ..writing import temporary_file, written_image
from .bake import cycles_scene
from .nodes import TextureStore, output_node, source

PANORAMA_WIDTH = 1024  # pixels, at least, of a world that Cycles has to render
WIDEST_WORLD = 4096  # pixels; a wider image is rendered down to this
PANORAMA_SAMPLES = 4  # for each of those pixels
BRIGHTEST = 1e20  # radiance; sums of it stay finite in single precision


def export_world(world: Any, store: TextureStore) -> np.ndarray | None:
    """Radiance as an equirectangular image, bottom row first."""
    if world is None:
        return None
    output = output_node(world)
    if output is None:
        return colors.rec709(world.color).reshape(1, 1, 3)
    name = f"the world {world.name!r}"
    images = [
        n.image for n in world.node_tree.nodes if n.type == "TEX_ENVIRONMENT" and n.outputs[0].is_linked
    ]
    if any([store.is_missing(image, name) for image in images]):  # a list, so that each one is reported
        return np.full((1, 1, 3), 0.5, np.float32)
    shader = source(output.inputs["Surface"])
    if shader is None:
        return None
    if shader.node.type == "BACKGROUND" and not source(shader.node.inputs["Strength"]):
        color, strength = shader.node.inputs["Color"], max(shader.node.inputs["Strength"].default_value, 0)
        if not source(color):
            return colors.rec709(color.default_value).reshape(1, 1, 3) * strength
        if _is_plain_panorama(source(color).node):
            return (
                np.nan_to_num(colors.read_pixels(source(color).node.image)[..., :3]).clip(0, BRIGHTEST)
                * strength
            )
    if any(node.type == "LIGHT_PATH" for node in world.node_tree.nodes):
        store.warnings.append(
            f"The world {world.name!r} is approximated: every ray sees what the camera sees."
        )
    return _render_panorama(
        world, min(max([PANORAMA_WIDTH, *(image.size[0] for image in images)]), WIDEST_WORLD)
    )


def _is_plain_panorama(node: Any) -> bool:
    if (
        node.type != "TEX_ENVIRONMENT"
        or node.projection != "EQUIRECTANGULAR"
        or source(node.inputs["Vector"])
    ):
        return False
    return bool(node.image.is_float and node.image.size[0] <= WIDEST_WORLD)


def _render_panorama(world: Any, width: int) -> np.ndarray:
    with Scratch() as scratch:
        scene = cycles_scene(scratch, PANORAMA_SAMPLES)
        lens = scratch.own(bpy.data.cameras.new("Unbake scratch"))
        lens.type, lens.panorama_type = "PANO", "EQUIRECTANGULAR"
        scene.world, scene.camera = world, scratch.own(bpy.data.objects.new("Unbake scratch", lens))
        scene.camera.rotation_euler = math.pi / 2, 0, -math.pi / 2
        scene.collection.objects.link(scene.camera)
        scene.cycles.pixel_filter_type = "BOX"
        render = scene.render
        render.resolution_x, render.resolution_y, render.resolution_percentage = width, width // 2, 100
        render.image_settings.file_format, render.image_settings.color_depth = "OPEN_EXR", "32"
        with temporary_file("world.exr") as path:
            render.filepath = str(path)
            image = written_image(path, lambda: bpy.ops.render.render(write_still=True, scene=scene.name))
            return colors.read_pixels(scratch.own(image))[..., :3].clip(0).copy()
