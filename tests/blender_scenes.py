"""Building scenes in real Blender, and rendering them there and here."""

import os
import re
import tempfile
from pathlib import Path

import bpy
import numpy as np
from mathutils import Vector

from unbake.formats.color import srgb_from_linear
from unbake.formats.settings import RenderSettings
from unbake.images import read_image, write_image
from unbake.render import render
from unbake_blender.export.scene import export_scene


def empty_scene():
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    scene.render.engine, scene.render.resolution_x, scene.render.resolution_y = "CYCLES", 48, 32
    scene.render.image_settings.file_format = "OPEN_EXR"
    cycles = scene.cycles
    cycles.use_denoising = cycles.use_adaptive_sampling = False
    cycles.diffuse_bounces = cycles.glossy_bounces = cycles.max_bounces = 12
    cycles.sample_clamp_indirect = cycles.blur_glossy = 0
    scene.camera = aim(add("Camera", bpy.data.cameras.new("Camera")), (0.6, -5, 2.6))
    return scene


def add(name, data):
    obj = bpy.data.objects.new(name, data)
    bpy.context.scene.collection.objects.link(obj)
    return obj


def aim(obj, position, target=(0, 0, 0.4)):
    obj.location, obj.rotation_euler = (
        position,
        (Vector(target) - Vector(position)).to_track_quat("-Z", "Y").to_euler(),
    )
    return obj


def principled(name="Material", **inputs):
    """The material, its node tree and its shader. Underscores in the inputs' names stand for spaces."""
    material = bpy.data.materials.new(name)
    shader = next(node for node in material.node_tree.nodes if node.type == "BSDF_PRINCIPLED")
    for key, value in inputs.items():
        shader.inputs[key.replace("_", " ")].default_value = value
    return material, material.node_tree, shader


def primitive(kind, material=None, **options):
    getattr(bpy.ops.mesh, f"primitive_{kind}_add")(**options)
    if material:
        bpy.context.object.data.materials.append(material)
    return bpy.context.object


def stage(material=None):
    """A ball on a glossy floor."""
    primitive("plane", principled("Floor", Roughness=0.3, Base_Color=(0.5, 0.4, 0.3, 1))[0], size=8)
    ball = primitive("uv_sphere", material, radius=0.8, location=(0, 0, 0.85))
    ball.data.shade_smooth()
    return ball


def lamp(kind="AREA", energy=200, position=(2, -1.5, 3), **settings):
    obj = aim(add("Lamp", bpy.data.lights.new("Lamp", kind)), position)
    obj.data.energy, obj.data.color = energy, (1, 0.8, 0.6)
    for key, value in settings.items():
        setattr(obj.data, key, value)
    return obj


def sky(color=(0.3, 0.4, 0.5, 1)):
    world = bpy.context.scene.world = bpy.data.worlds.new("World")
    background = next(node for node in world.node_tree.nodes if node.type == "BACKGROUND")
    background.inputs["Color"].default_value = color
    return world.node_tree, background


def image_node(tree, data=False, size=4, kind="ShaderNodeTexImage", pixels=None):
    node = tree.nodes.new(kind)
    node.image = bpy.data.images.new(
        "Image", size, size, alpha=True, is_data=data, float_buffer="Environment" in kind
    )
    if pixels is None:
        pixels = np.dstack(
            [np.random.default_rng(size).uniform(0.1, 1, (size, size, 3)), np.ones((size, size))]
        )
    node.image.pixels.foreach_set(np.asarray(pixels, np.float32).ravel())
    node.image.pack()
    return node


def cycles(samples=256):
    scene = bpy.context.scene
    scene.cycles.samples = samples
    with tempfile.TemporaryDirectory() as folder:
        scene.render.filepath = str(Path(folder) / "frame.exr")
        bpy.ops.render.render(write_still=True)
        return read_image(Path(scene.render.filepath))


def psnr(found, expected):
    exposure = 0.18 / expected[..., :3].mean()
    found, expected = (srgb_from_linear(image[..., :3] * exposure) for image in (found, expected))
    return -10 * np.log10(np.mean((found - expected) ** 2) + 1e-12)


def write_pair(ours, theirs):
    if folder := os.environ.get("UNBAKE_TEST_PICTURES"):
        name = re.sub(r"\W+", "-", os.environ["PYTEST_CURRENT_TEST"].split("::")[-1])
        both = np.hstack([ours, theirs]).repeat(6, 0).repeat(6, 1)
        write_image(Path(folder) / f"{name}.png", both)


def assert_agrees_with_cycles(decibels=36, tolerance=0.02, samples=256):
    """With `UNBAKE_TEST_PICTURES` set to a folder, ours and Cycles' picture are written there side by side."""
    blocks = [
        len(blocks) for blocks in (bpy.data.objects, bpy.data.meshes, bpy.data.materials, bpy.data.scenes)
    ]
    bundle = export_scene(bpy.context)
    assert blocks == [
        len(b) for b in (bpy.data.objects, bpy.data.meshes, bpy.data.materials, bpy.data.scenes)
    ]
    ours, theirs = render(bundle, RenderSettings(samples=samples)), cycles(samples)
    write_pair(ours, theirs)
    assert theirs[..., :3].std() > 0.1 * theirs[..., :3].mean() > 0, "the picture shows nothing"
    np.testing.assert_allclose(ours.mean((0, 1)), theirs.mean((0, 1)), rtol=tolerance)
    assert psnr(ours, theirs) > decibels
    return bundle
