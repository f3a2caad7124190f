"""An image's texels in half precision: tile by tile, reduced if they are very many, and with nothing left decoded."""

import io
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from unbake.formats.color import linear_from_srgb
from unbake.formats.png import ForeignPng, read_word_strips

from .. import colors
from ..image_files import is_stored, stored_tile, tile_numbers, write_image_files
from ..state import Scratch
from ..writing import temporary_file

HALF_MAX = 65504  # the largest number in half precision, which textures are stored in
STRIP_ROWS = 64  # that are converted at a time; a multiple of any factor by which they are reduced


@dataclass(frozen=True)
class Texels:
    pixels: np.ndarray  # (height, width, 4) float16
    srgb: bool
    factor: int = 1  # by which each side has been reduced


def half(pixels: np.ndarray) -> np.ndarray:
    result = np.empty(pixels.shape, np.float16)
    for rows in (slice(first, first + STRIP_ROWS) for first in range(0, len(pixels), STRIP_ROWS)):
        result[rows] = np.nan_to_num(pixels[rows]).clip(-HALF_MAX, HALF_MAX)
    return result


def _factor(width: int, height: int, most: float) -> int:
    factor = 1 << max(math.ceil(math.log2(max(width * height / most, 1)) / 2), 0)
    return min(factor, STRIP_ROWS, width, height)


def _streamed(stored: bytes | Path, space: Any, most: float) -> Texels:
    """Blender would decode a 16-bit 8K texture to a gigabyte of floats, and then copy it."""
    if not (space.is_data or space.name in colors.SRGB_NAMES):
        raise ForeignPng
    values = np.arange(1 << 16) / 65535
    values = (values if space.is_data else linear_from_srgb(values)).astype(np.float32)
    with stored.open("rb") if isinstance(stored, Path) else io.BytesIO(stored) as file:
        (width, height), strips = read_word_strips(file, STRIP_ROWS)
        factor = _factor(width, height, most)
        if width % factor or height % factor or STRIP_ROWS % factor:
            raise ForeignPng
        pixels = np.ones((height // factor, width // factor, 4), np.float16)
        for index, words in enumerate(strips):
            parts = (values[words[y::factor, x::factor]] for y, x in np.ndindex(factor, factor))
            pixels[::-1][index * STRIP_ROWS // factor :][: len(words) // factor, :, :3] = (
                sum(parts) / factor**2
            )
    return Texels(pixels, False, factor)


def _as_shown(image: Any) -> Texels:
    return Texels(half(colors.read_pixels(image)), colors.is_srgb(image))


def _decoded(path: Path, like: Any, most: float) -> Texels | None:
    """By Blender, as an image of its own: only so does Python get at a tile, or at a smaller copy."""
    with Scratch() as scratch:
        image = scratch.own(bpy.data.images.load(str(path)))
        image.alpha_mode = like.alpha_mode
        if space := like.colorspace_settings.name:  # an image that was missing when it was opened has none
            image.colorspace_settings.name = space
        width, height = image.size
        if not (width and height):
            return None
        if (factor := _factor(width, height, most)) > 1:
            image.scale(width // factor, height // factor)
        return replace(_as_shown(image), factor=factor)


def _read_stored(image: Any, stored: bytes | Path | None, most: float) -> Texels | None:
    if not stored:
        return None
    try:
        return _streamed(stored, image.colorspace_settings, most)
    except ForeignPng:
        pass
    if isinstance(stored, Path):
        return _decoded(stored, image, most)
    with temporary_file(f"image{Path(image.filepath_raw).suffix}") as path:
        path.write_bytes(stored)
        return _decoded(path, image, most)


def read_tiles(image: Any, most_texels: float) -> dict[int, Texels | None]:
    """By UDIM number, or under 0; None for what is missing or damaged. All together keep to `most_texels`."""
    numbers = tile_numbers(image)
    most = most_texels / len(numbers)
    if is_stored(image) and (numbers[0] or not image.has_data or math.prod(image.size) > most):
        return {number: _read_stored(image, stored_tile(image, number), most) for number in numbers}
    if not numbers[0] and math.prod(image.size) <= most:
        return {0: _as_shown(image) if all(image.size) else None}
    with temporary_file("tiles") as folder:
        files = write_image_files(image, folder)
        return {number: _read_stored(image, files.get(number), most) for number in numbers}


def in_one_encoding(tiles: dict[int, Texels]) -> dict[int, Texels]:
    """One image's tiles may be files of 8 bits and of more, and only the former are read as they are encoded."""
    if all(tile.srgb for tile in tiles.values()):
        return tiles
    for tile in tiles.values():
        if tile.srgb:
            tile.pixels[..., :3] = linear_from_srgb(tile.pixels[..., :3])
    return {number: replace(tile, srgb=False) for number, tile in tiles.items()}


def with_alpha_as_used(tile: Texels, image: Any, alpha_is_read: bool) -> Texels:
    """Cycles gives colours times their alpha, unless the node's Alpha is linked or the image holds mere channels."""
    color, alpha = tile.pixels[..., :3], tile.pixels[..., 3:]
    if image.alpha_mode == "NONE":
        alpha[:] = 1
    elif image.alpha_mode != "CHANNEL_PACKED" and not image.colorspace_settings.is_data:
        multiplied = image.alpha_mode == "PREMUL" or (not tile.srgb and image.is_float)  # as Blender holds it
        if multiplied and alpha_is_read:
            color[:] = half(color / np.where(alpha > 0, alpha, 1).astype(np.float32))
        elif not (multiplied or alpha_is_read):
            color *= alpha
    return tile
