"""Scoring a recovered .blend against the true one, both relit in Cycles."""

import json
import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np
import OpenImageIO as oiio

from unbake.formats.bundle import LUMA
from unbake.formats.color import srgb_from_linear

# For a folder without a rig.json: the scene's own camera, and a lamp where it stands.
LAMP_AT_CAMERA = {"radius": 0.2, "power": 100.0, "color": (1, 1, 1)}


def decibels(found: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.square(found - truth).mean() + 1e-12))


def display_decibels(found: np.ndarray, truth: np.ndarray) -> float:
    """PSNR in sRGB, exposed so that the truth averages middle grey."""
    exposure = 0.18 / (truth @ LUMA).mean()
    return decibels(srgb_from_linear(found * exposure), srgb_from_linear(truth * exposure))


def render_layers(scene: Any, samples: int, denoise: bool) -> dict[str, np.ndarray]:
    """The current camera's passes by name, with every bounce and no clamping."""
    cycles, settings = scene.cycles, scene.render.image_settings
    scene.render.engine, scene.render.use_persistent_data = "CYCLES", True
    cycles.samples, cycles.use_denoising, cycles.use_adaptive_sampling = samples, denoise, False
    cycles.denoising_prefilter = "FAST"
    cycles.diffuse_bounces = cycles.glossy_bounces = cycles.transmission_bounces = cycles.max_bounces
    cycles.sample_clamp_indirect = cycles.blur_glossy = 0
    settings.media_type, settings.use_exr_interleave = "MULTI_LAYER_IMAGE", True
    with tempfile.TemporaryDirectory() as folder:
        scene.render.filepath = f"{folder}/layers.exr"
        bpy.ops.render.render(write_still=True)
        image = oiio.ImageBuf(scene.render.filepath)
        pixels, channels = image.get_pixels(), [name.split(".")[-2:] for name in image.spec().channelnames]
    names = {name for name, channel in channels if channel == "R"}
    return {name: pixels[..., [channels.index([name, c]) for c in "RGB"]] for name in names}


def _expose_materials(scene: Any) -> None:
    """Put out all emission, and write base colour and whether a surface counts into passes."""
    for name in ("albedo", "counts"):
        scene.view_layers[0].aovs.add().name = name
    for tree in (material.node_tree for material in bpy.data.materials):
        for shader in [node for node in tree.nodes if node.type == "BSDF_PRINCIPLED"]:
            value = {socket.identifier: socket.default_value for socket in shader.inputs}
            mirror = value["Metallic"] > 0.5 and value["Roughness"] < 0.1
            counts = not (mirror or value["Transmission Weight"] > 0.5 or value["Emission Strength"] > 0)
            shader.inputs["Emission Strength"].default_value = 0
            albedo, mask = (tree.nodes.new("ShaderNodeOutputAOV") for _ in range(2))
            albedo.aov_name, albedo.inputs["Color"].default_value = "albedo", value["Base Color"]
            mask.aov_name, mask.inputs["Color"].default_value = "counts", (counts, counts, counts, 1)
            for link in shader.inputs["Base Color"].links:
                tree.links.new(link.from_socket, albedo.inputs["Color"])


def _relit(blend: Path, rig: dict[str, Any] | None) -> dict[str, np.ndarray]:
    bpy.ops.wm.open_mainfile(filepath=str(blend))
    scene = bpy.context.scene
    _expose_materials(scene)
    scene.world, scene.camera = None, scene.objects.get("Camera", scene.camera)
    for obj in scene.objects:
        obj.hide_render |= obj.type == "LIGHT"
    lamps = (
        rig["lights"] if rig and rig["lights"] else [LAMP_AT_CAMERA | {"location": scene.camera.location[:]}]
    )
    for spec in lamps:
        lamp = bpy.data.objects.new("Lamp", bpy.data.lights.new("Lamp", "POINT"))
        lamp.location, lamp.visible_camera, light = spec["location"], False, lamp.data
        light.energy, light.color, light.shadow_soft_size = spec["power"], spec["color"], spec["radius"]
        scene.collection.objects.link(lamp)
    views = []
    for spec in rig["cameras"] if rig else [None]:
        if spec:
            scene.camera.data = bpy.data.cameras.new("Test")
            scene.camera.matrix_world, scene.camera.data.lens = (
                np.transpose(spec["matrix"]).tolist(),
                spec["lens"],
            )
        views.append(render_layers(scene, 32, denoise=True))
    return {name: np.hstack([view[name] for view in views]) for name in views[0]}


def score(folder: Path, result: Path) -> tuple[dict[str, float], np.ndarray]:
    """The figures, and a linear picture: truth above result, relit and then as base colour."""
    rig = json.loads((folder / "rig.json").read_bytes()) if (folder / "rig.json").exists() else None
    truth, found = _relit(folder / "truth.blend", rig), _relit(result, rig)
    counts = truth["counts"][..., 0] > 0.99
    figures: dict[str, float] = {}
    for name, layer, measure in (("relit", "Combined", display_decibels), ("albedo", "albedo", decibels)):
        ours, theirs = found[layer][counts], truth[layer][counts]
        gain = np.einsum("pc,pc->c", ours, theirs) / np.maximum(np.einsum("pc,pc->c", ours, ours), 1e-12)
        figures |= {
            f"{name}_psnr": measure(ours, theirs),
            f"{name}_psnr_rescaled": measure(ours * gain, theirs),
        }
    exposure = 0.18 / (truth["Combined"][counts] @ LUMA).mean()
    return figures, np.vstack(
        [truth["Combined"] * exposure, found["Combined"] * exposure, truth["albedo"], found["albedo"]]
    )
