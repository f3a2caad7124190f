"""Rendering in Cycles, and comparing pictures."""

import tempfile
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
    """The current camera's passes by name."""
    cycles, settings = scene.cycles, scene.render.image_settings
    scene.render.engine, scene.render.use_persistent_data = "CYCLES", True
    cycles.samples, cycles.use_denoising, cycles.use_adaptive_sampling = samples, denoise, False
    cycles.denoising_prefilter = "FAST"
    settings.media_type, settings.use_exr_interleave = "MULTI_LAYER_IMAGE", True
    with tempfile.TemporaryDirectory() as folder:
        scene.render.filepath = f"{folder}/layers.exr"
        bpy.ops.render.render(write_still=True)
        image = oiio.ImageBuf(scene.render.filepath)
        pixels, channels = image.get_pixels(), [name.split(".")[-2:] for name in image.spec().channelnames]
    names = {name for name, channel in channels if channel == "R"}
    return {name: pixels[..., [channels.index([name, c]) for c in "RGB"]] for name in names}
