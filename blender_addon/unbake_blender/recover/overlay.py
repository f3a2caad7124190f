"""The live preview, along the bottom of the 3D viewport. It adds nothing to the file."""

from typing import Any

import bpy
import numpy as np

from unbake.formats.color import linear_from_srgb
from unbake.formats.protocol import PREVIEW_LAYERS

from .session import session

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
    run, choice = session(context.scene), context.scene.unbake.preview
    if run is None or run.preview is None or choice == "NONE":
        return
    import blf
    from gpu_extras.presets import draw_texture_2d

    shown = [i for i, name in enumerate(PREVIEW_LAYERS) if choice in ("ALL", name.upper().replace(" ", "_"))]
    scale, aspect = context.preferences.system.ui_scale, run.preview.shape[2] / run.preview.shape[1]
    gap, sidebar = 6 * scale, sum(region.width for region in context.area.regions if region.type == "UI")
    room = context.region.width - sidebar * context.preferences.system.use_region_overlap - gap
    width = max(min(room / len(shown) - gap, context.region.height * 0.55 * aspect), 16)
    blf.size(0, 12 * scale)
    blf.color(0, 1, 1, 1, 1)
    blf.enable(0, blf.SHADOW)
    blf.shadow(0, 3, 0, 0, 0, 1)
    for column, index in enumerate(shown):
        left = gap + column * (width + gap)
        draw_texture_2d(_textures(run.preview)[index], (left, gap), width, width / aspect)
        blf.position(0, left, 2 * gap + width / aspect, 0)
        blf.draw(0, PREVIEW_LAYERS[index])
    blf.disable(0, blf.SHADOW)


def register() -> None:
    _handler.append(bpy.types.SpaceView3D.draw_handler_add(_draw, (), "WINDOW", "POST_PIXEL"))


def unregister() -> None:
    bpy.types.SpaceView3D.draw_handler_remove(_handler.pop(), "WINDOW")
    _uploaded.clear()
