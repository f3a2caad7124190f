"""Rendering with Cycles, which is the gate's only judge of light. Pictures are linear, top row first."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import bpy
import numpy as np
import OpenImageIO as oiio
from mathutils import Matrix

BOUNCES = 12  # surfaces on a path; what a white room loses past them is below the noise
NEAR_CLIP = 0.01  # metres; test cameras may stand close to furniture
WORLD_MAP = 256  # texels across the map by which the world is sampled; it changes only the noise

Size = tuple[int, int]  # width and height in pixels


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Blender logs each file that it reads or saves to the process's own standard output."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def open_blend(path: Path) -> Any:
    with quietly():
        bpy.ops.wm.open_mainfile(filepath=str(path.resolve()))
    return bpy.context.scene


def save_blend(path: Path) -> None:
    with quietly():
        bpy.data.orphans_purge(do_recursive=True)
        bpy.ops.wm.save_as_mainfile(filepath=str(path.resolve()), copy=True)


def add_object(name: str, data: Any) -> Any:
    obj = bpy.data.objects.new(name, data)
    bpy.context.scene.collection.objects.link(obj)
    return obj


def add_camera(name: str, world_from_camera: Sequence[Sequence[float]], lens: float) -> Any:
    camera = add_object(name, bpy.data.cameras.new(name))
    camera.matrix_world = Matrix(world_from_camera)
    camera.data.lens, camera.data.clip_start = lens, NEAR_CLIP
    return camera


def replace_world(image: Any = None) -> None:
    """The world becomes this panorama, or black."""
    bpy.context.scene.world = world = bpy.data.worlds.new("World")
    nodes = world.node_tree.nodes
    color = next(node for node in nodes if node.type == "BACKGROUND").inputs["Color"]
    color.default_value = (0, 0, 0, 1)
    if image:
        panorama = nodes.new("ShaderNodeTexEnvironment")
        panorama.image = image
        world.node_tree.links.new(panorama.outputs["Color"], color)


def sample_world_coarsely() -> None:
    """Left to itself, Cycles spends a second of every render on the world's importance map."""
    if world := bpy.context.scene.world:
        world.cycles.sampling_method, world.cycles.sample_map_resolution = "MANUAL", WORLD_MAP


def grey_material(name: str) -> Any:
    material = bpy.data.materials.new(name)
    principled(material).inputs["Base Color"].default_value = (0.5, 0.5, 0.5, 1)
    return material


def principled(material: Any) -> Any:
    """The first Principled node outside any group, or None."""
    nodes = material.node_tree.nodes if material.node_tree else []
    return next((node for node in nodes if node.type == "BSDF_PRINCIPLED"), None)


def configure(size: Size, samples: int, *, denoise: bool = True, bounces: int = BOUNCES) -> None:
    """Without clamping or blurred caustics, so that the light is unbiased before it is denoised."""
    scene = bpy.context.scene
    output, cycles = scene.render, scene.cycles
    output.engine, output.use_persistent_data, output.use_compositing = "CYCLES", True, False
    output.resolution_x, output.resolution_y, output.resolution_percentage = *size, 100
    output.image_settings.media_type = "MULTI_LAYER_IMAGE"
    output.image_settings.use_exr_interleave = True
    cycles.samples, cycles.use_adaptive_sampling, cycles.seed = samples, False, 0
    cycles.max_bounces = cycles.diffuse_bounces = cycles.glossy_bounces = bounces
    cycles.sample_clamp_indirect = cycles.blur_glossy = 0
    cycles.use_denoising, cycles.denoising_prefilter = denoise, "FAST"


def render(camera: Any) -> dict[str, np.ndarray]:
    """Every colour pass by its name, as RGBA. The picture itself is "Combined"."""
    scene = bpy.context.scene
    scene.camera = camera
    with tempfile.TemporaryDirectory() as folder, quietly():
        scene.render.filepath = f"{folder}/passes.exr"
        bpy.ops.render.render(write_still=True)
        file = oiio.ImageInput.open(scene.render.filepath)
        pixels, names = file.read_image(oiio.FLOAT), file.spec().channelnames
        file.close()
    scene.render.filepath = "//"
    index = {tuple(name.split(".")[-2:]): i for i, name in enumerate(names)}
    layers = [layer for layer, channel in index if channel == "A"]
    return {layer: pixels[..., [index[layer, channel] for channel in "RGBA"]] for layer in layers}
