"""Between Blender's working colour space, whatever its configuration, and Unbake's linear Rec. 709."""

from typing import Any

import numpy as np
from mathutils import Color

from unbake.formats.errors import UnbakeError

# As Blender's own configuration and the ACES ones of successive years name them.
SRGB_NAMES = ("sRGB", "sRGB Encoded Rec.709 (sRGB)", "sRGB - Texture", "Utility - sRGB - Texture", "srgb_tx")
LINEAR_NAMES = ("Linear Rec.709", "Linear Rec.709 (sRGB)", "Utility - Linear - sRGB", "lin_rec709", "Linear")


def rec709(scene_linear: Any) -> np.ndarray:
    """Convert the first three channels."""
    matrix = np.array([Color(axis).from_scene_linear_to_rec709_linear() for axis in np.eye(3)], np.float32)
    color = np.asarray(scene_linear, np.float32)[..., :3]
    return color if np.allclose(matrix, np.eye(3), atol=1e-3) else np.maximum(color @ matrix, 0)


def scene_linear(color: Any) -> np.ndarray:
    """The inverse of `rec709`."""
    return np.asarray(color) @ np.array(
        [Color(axis).from_rec709_linear_to_scene_linear() for axis in np.eye(3)]
    )


def rgb(scene_linear: Any) -> tuple[float, ...]:
    return tuple(rec709(scene_linear).tolist())


def set_color_space(settings: Any, names: tuple[str, ...]) -> None:
    known = [item.identifier for item in settings.bl_rna.properties["name"].enum_items]
    name = next((name for name in names if name in known), None)
    if name is None:
        raise UnbakeError(
            f"The colour configuration has no space named {names[0]!r}. Use Blender's or an ACES one."
        )
    settings.name = name


def is_readable(image: Any) -> bool:
    """Whether `read_pixels` knows the image's colour space."""
    space = image.colorspace_settings
    if not space.name:  # a UDIM image that has just been opened gets one only when it is first decoded
        tuple(image.size)
    return bool(space.is_data or space.name in SRGB_NAMES + LINEAR_NAMES or image.is_float)


def is_srgb(image: Any) -> bool:
    """Whether `read_pixels` gives encoded values. Blender converts float images on loading, but not 8-bit ones."""
    return not image.is_float and image.colorspace_settings.name in SRGB_NAMES


def read_pixels(image: Any) -> np.ndarray:
    """(height, width, 4), bottom row first."""
    width, height = image.size
    pixels = np.empty((height, width, image.channels), np.float32)
    image.pixels.foreach_get(pixels.ravel())
    if image.channels != 4:
        pixels = np.dstack(
            [np.broadcast_to(pixels, (height, width, 3)), np.ones((height, width), np.float32)]
        )
    if image.is_float and not image.colorspace_settings.is_data:
        pixels[..., :3] = rec709(pixels)
    return pixels
