"""Lamps and the world."""

import math
from typing import Any

import bpy
import numpy as np

from unbake.formats.bundle import Lamp
from unbake.formats.visibility import CAMERA, SHADOW, UNLIMITED

from .. import colors
from ..state import Scratch
from ..writing import temporary_file, written_image
from .bake import cycles_scene
from .cameras import flat
from .nodes import TextureStore, output_node, source
from .visibility import linking_of, rays_of

PANORAMA_WIDTH = 1024  # pixels, at least, of a world that Cycles has to render
WIDEST_WORLD = 4096  # pixels; a wider image is rendered down to this
PANORAMA_SAMPLES = 4  # for each of those pixels
BRIGHTEST = 1e20  # radiance; sums of it stay finite in single precision


def _emission_node(light: Any) -> Any:
    """The lamp's Emission node, if that is all there is to its nodes."""
    output = output_node(light)
    shader = source(output.inputs["Surface"]) if output else None
    return (
        shader.node
        if shader and shader.node.type == "EMISSION" and not any(map(source, shader.node.inputs))
        else None
    )


def power_factor(light: Any, matrix: Any) -> np.ndarray:
    """All that multiplies a lamp's colour and power."""
    factor = np.ones(3) * 2 ** getattr(light, "exposure", 0)
    if getattr(light, "use_temperature", False):
        factor *= light.temperature_color
    if not getattr(light, "normalize", True):
        factor *= light.area(matrix_world=matrix)
    if node := _emission_node(light):
        factor *= np.array(node.inputs[0].default_value[:3]) * node.inputs[1].default_value
    return factor


def export_lamp(obj: Any, matrix: Any, warnings: list[str], owner: Any = None) -> Lamp:
    light = obj.data
    power = np.array(light.color) * light.energy * power_factor(light, matrix)
    if output_node(light) and not _emission_node(light):
        warnings.append(f"The lamp {obj.name!r} is approximated, ignoring its nodes.")
    rays = rays_of(obj, owner or obj) & ~SHADOW | SHADOW * light.use_shadow

    shape: dict[str, Any] = {
        "camera_visible": bool(rays & CAMERA) and light.type != "SUN",
        "rays": rays | CAMERA,
        "linking": linking_of(obj, owner or obj),
        "max_bounces": min(light.cycles.max_bounces, UNLIMITED),
        "shadow_catcher": obj.is_shadow_catcher,
    }
    if light.type == "AREA":
        size = light.size, light.size if light.shape in ("SQUARE", "DISK") else light.size_y
        shape |= {"size": size, "ellipse": light.shape in ("DISK", "ELLIPSE"), "angle": light.spread}
    elif light.type == "SUN":
        shape |= {"angle": light.angle}
    else:
        shape |= {"radius": light.shadow_soft_size, "soft_falloff": light.use_soft_falloff}
    if light.type == "SPOT":
        shape |= {"angle": light.spot_size, "blend": light.spot_blend}
    reflected = light.cycles.use_multiple_importance_sampling
    return Lamp(obj.name, light.type, flat(matrix), colors.rgb(power), reflected=reflected, **shape)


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
