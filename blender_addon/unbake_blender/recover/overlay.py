"""A job's preview, along the bottom of the 3D viewport. It adds nothing to the file."""

from typing import Any

import bpy
import numpy as np

from unbake.formats.color import linear_from_srgb

from ..backend import jobs
from ..ui import covered_width, draw_caption, free_width
from .properties import preview_layers
from .session import session

LONE_HEIGHT = 0.55  # of the viewport's: the most that one picture takes
ROW_HEIGHT = 0.3  # the same for a row of them, which would hide the scene

_handler: list[Any] = []
_uploaded: dict[str, Any] = {}
_LINEAR = linear_from_srgb(np.arange(256) / 255).astype(np.float32)


def _textures(layers: np.ndarray) -> list[Any]:
    import gpu  # a Blender without a window has no use for it

    if _uploaded.get("layers") is not layers:
        height, width = layers.shape[1:3]
        pixels = np.ones((len(layers), height, width, 4), np.float32)
        pixels[..., :3] = _LINEAR[layers[:, ::-1]]
        buffers = [gpu.types.Buffer("FLOAT", layer.size, layer.ravel()) for layer in pixels]
        _uploaded.update(
            layers=layers,
            textures=[gpu.types.GPUTexture((width, height), format="RGBA16F", data=b) for b in buffers],
        )
    return _uploaded["textures"]


def _draw() -> None:
    context = bpy.context
    run, job = session(context.scene), jobs.current
    if job and job.running and job.preview is not None:
        layers, titles = job.preview, {0: job.progress.text}
    elif run and run.preview is not None and (titles := preview_layers(context)):
        layers = run.preview
    else:
        return
    from gpu_extras.presets import draw_texture_2d

    gap, aspect = 6 * context.preferences.system.ui_scale, layers.shape[2] / layers.shape[1]
    start = gap + covered_width(context, "TOOLS")
    room = (free_width(context) - start) / len(titles) - gap
    share = ROW_HEIGHT if len(titles) > 1 else LONE_HEIGHT
    width = max(min(room, context.region.height * share * aspect), 16)
    for column, (index, title) in enumerate(titles.items()):
        left = start + column * (width + gap)
        draw_texture_2d(_textures(layers)[index], (left, gap), width, width / aspect)
        draw_caption(context, title, left, 2 * gap + width / aspect)


def register() -> None:
    _handler.append(bpy.types.SpaceView3D.draw_handler_add(_draw, (), "WINDOW", "POST_PIXEL"))


def unregister() -> None:
    bpy.types.SpaceView3D.draw_handler_remove(_handler.pop(), "WINDOW")
    _uploaded.clear()
