"""Images packed into the .blend, so that they survive saving and moving it."""

import itertools
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from unbake.formats.color import WORD_A_BYTE
from unbake.formats.names import distinct_stems, loose_key
from unbake.formats.png import write_png

from .. import colors
from ..image_files import UDIM_TOKEN, tile_path
from ..writing import temporary_file
from .painting import mark

Tiles = Mapping[int, np.ndarray | Path]  # pixels or a PNG file, by UDIM number; a plain image has only 0


def _radiance_hdr(pixels: np.ndarray) -> bytes:
    _, exponent = np.frexp(np.maximum(pixels.max(2, keepdims=True), 1e-30))
    rgbe = np.dstack([np.minimum(np.ldexp(pixels, 8 - exponent), 255), exponent + 128])
    header = f"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y {pixels.shape[0]} +X {pixels.shape[1]}\n"
    return header.encode() + rgbe[::-1].astype(np.uint8).tobytes()


def _write(path: Path, content: np.ndarray | Path, as_words: bool) -> None:
    if isinstance(content, Path):
        shutil.copyfile(content, path)
    elif content.dtype.kind == "f":
        path.write_bytes(_radiance_hdr(content))
    elif as_words and content.dtype == np.uint8:
        write_png(path, content * np.uint16(WORD_A_BYTE))
    else:
        write_png(path, content)


def _unpacking_path(name: str, suffix: str) -> str:
    """Where File > External Data > Unpack will put it. No other image may have that file."""
    taken = {loose_key(bpy.path.basename(image.filepath_raw)) for image in bpy.data.images}
    stem = distinct_stems([name])[name]
    names = (f"{stem}{f'-{number}' * (number > 1)}{suffix}" for number in itertools.count(1))
    return "//textures/" + next(name for name in names if loose_key(name) not in taken)


def name_image(image: Any, name: str) -> None:
    """Name a packed image, and the files that it unpacks to."""
    suffix = f".{UDIM_TOKEN}" * (image.source == "TILED") + Path(image.filepath_raw).suffix
    image.name, image.filepath_raw = name, ""
    image.filepath_raw = _unpacking_path(image.name, suffix)
    for packed in image.packed_files:
        packed.filepath = tile_path(image.filepath_raw, packed.tile_number)


def _load(pattern: Path, numbers: list[int]) -> Any:
    image = bpy.data.images.load(tile_path(str(pattern), numbers[0]))
    if numbers[0]:
        image.source, image.filepath_raw = "TILED", str(pattern)
        for number in set(numbers) - {tile.number for tile in image.tiles}:
            image.tiles.new(number)
        for tile in [tile for tile in image.tiles if tile.number not in numbers]:
            image.tiles.remove(tile)
    return image


def packed_tiles(name: str, tiles: Tiles, is_data: bool = False) -> Any:
    """As `packed_image`, for all the tiles of an image. Blender decodes none of them until they are shown."""
    numbers = sorted(tiles)
    first = tiles[numbers[0]]
    is_float = isinstance(first, np.ndarray) and first.dtype.kind == "f"
    suffix = f".{UDIM_TOKEN}" * bool(numbers[0]) + (".hdr" if is_float else ".png")
    # Cycles takes all packed tiles to have the first one's depth.
    as_words = any(isinstance(tile, np.ndarray) and tile.dtype == np.uint16 for tile in tiles.values())
    with temporary_file(f"image{suffix}") as pattern:
        for number in numbers:
            _write(Path(tile_path(str(pattern), number)), tiles[number], as_words)
        image = _load(pattern, numbers)
        image.pack()
    name_image(image, name)
    if not is_float:
        mark(image)
    if is_data or (isinstance(first, np.ndarray) and first.ndim == 2):
        image.colorspace_settings.is_data = True
    else:
        names = colors.LINEAR_NAMES if is_float else colors.SRGB_NAMES
        colors.set_color_space(image.colorspace_settings, names)
    return image


def packed_image(name: str, pixels: np.ndarray, is_data: bool = False) -> Any:
    """Bottom row first. Three channels of uint8 or uint16 are sRGB, one is data, and floats are linear Rec. 709."""
    return packed_tiles(name, {0: pixels}, is_data)
