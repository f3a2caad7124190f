"""From Blender's images to what the solver matches."""

import math
from typing import Any

import bpy
import numpy as np

from unbake.formats.color import srgb_from_linear
from unbake.formats.errors import UnbakeError
from unbake.formats.protocol import Target

from .. import colors
from ..relight.display import Display

LARGEST = 1024  # pixels; a larger target is averaged down first, since undoing the view transform is slow
FULL_STROKE = 12  # steps of 8 bits: a pixel that has changed by about this much counts as wholly painted
UNPAINTED = 0.1  # of that; a smaller change is rounding


def new_canvas(name: str, picture: np.ndarray, display: Display) -> Any:
    """The frame as the viewport shows it, in an image that is packed into the file."""
    height, width = picture.shape[:2]
    image = bpy.data.images.new(name, width, height)
    colors.set_color_space(image.colorspace_settings, colors.SRGB_NAMES)
    shown = (
        display.encode(picture[::-1, :, :3] / np.maximum(picture[::-1, :, 3:], 1e-3)) * picture[::-1, :, 3:]
    )
    image.pixels.foreach_set(np.dstack([shown, np.ones((height, width))]).astype(np.float32).ravel())
    image.pack()
    return image


def _pixels(image: Any) -> np.ndarray:
    if not all(image.size):
        raise UnbakeError(
            f"Cannot read the image {image.name!r}. Check its file, or load a PNG, JPEG or EXR."
        )
    pixels, stride = colors.read_pixels(image)[::-1], math.ceil(max(image.size) / LARGEST)
    height, width = (max(side // stride, 1) for side in pixels.shape[:2])
    return pixels[: height * stride, : width * stride].reshape(height, -1, width, stride, 4).mean((1, 3))


def _is_scene_linear(image: Any) -> bool:
    return bool(image.is_float and image.colorspace_settings.name not in colors.SRGB_NAMES)


def read_target(item: Any, display: Display, keep: float) -> Target:
    """Of a painted target, only what differs from its original counts."""
    pixels, ceiling = _pixels(item.target), math.inf
    mask = _pixels(item.mask)[..., :3].max(2) if item.mask else None
    if item.original and tuple(item.original.size) == tuple(item.target.size):
        painted = np.clip(
            np.abs(pixels - _pixels(item.original)).max(2) * 255 / FULL_STROKE - UNPAINTED, 0, 1
        )
        if not painted.any():
            raise UnbakeError(
                f"Nothing is painted on {item.target.name!r} yet. Paint the light that you want."
            )
        if mask is not None:
            rows, columns = (np.arange(n) * m // n for n, m in zip(painted.shape, mask.shape, strict=True))
            painted = painted * mask[rows[:, None], columns]
        mask = painted
    if not _is_scene_linear(item.target):
        # Blender decodes a 16-bit file on loading, as if it were no more than sRGB.
        straight = pixels[..., :3] / (np.maximum(pixels[..., 3:], 1e-4) if item.target.is_float else 1)
        encoded = srgb_from_linear(straight) if item.target.is_float else straight
        pixels[..., :3], ceiling = display.decode(encoded) * pixels[..., 3:], display.ceiling
    return Target(pixels, mask, keep, ceiling)
