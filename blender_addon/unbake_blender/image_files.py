"""An image's pixels as files, which is the only way to a UDIM image's tiles from Python."""

import re
import shutil
from pathlib import Path
from typing import Any

import bpy

from unbake.formats.errors import UnbakeError
from unbake.formats.names import tagged_stem
from unbake.formats.udim import udim_corners

from .state import Scratch
from .writing import write_whole

UDIM_TOKEN = "<UDIM>"
# By a file's first bytes. A packed image's path may name another format than it has.
SUFFIXES = {b"\x89PNG": ".png", b"\xff\xd8\xff": ".jpg", b"v/1\x01": ".exr", b"#?": ".hdr"}


def tile_path(pattern: str, number: int) -> str:
    if not number:
        return pattern
    column, row = udim_corners(number)
    return pattern.replace(UDIM_TOKEN, str(number)).replace("<UVTILE>", f"u{column + 1}_v{row + 1}")


def suffix_of(content: bytes, otherwise: str) -> str:
    return next((suffix for magic, suffix in SUFFIXES.items() if content.startswith(magic)), otherwise)


def tile_numbers(image: Any) -> list[int]:
    """A plain image has only 0."""
    return sorted(tile.number for tile in image.tiles) if image.source == "TILED" else [0]


def stored_tile(image: Any, number: int) -> bytes | Path | None:
    """Its packed bytes or its file, without any unsaved painting. None if it has neither."""
    for packed in image.packed_files:
        if not number or packed.tile_number == number:
            return bytes(packed.packed_file.data)
    path = Path(tile_path(bpy.path.abspath(image.filepath_raw, library=image.library), number))
    return path if image.source in ("FILE", "TILED") and path.is_file() else None


def is_stored(image: Any) -> bool:
    """Whether its files, or its packed bytes, hold its present pixels."""
    tiles = image.tiles if image.source == "TILED" else ()
    generated = image.source == "GENERATED" or any(
        getattr(tile, "is_generated_tile", False) for tile in tiles
    )
    return not (generated or image.is_dirty)


def _save_copy(image: Any, folder: Path, stem: str) -> dict[int, Path]:
    """Unlike `image.save`, the operator leaves the image's mark of being unsaved."""
    pattern = folder / (stem + f".{UDIM_TOKEN}" * (image.source == "TILED") + ".png")
    with Scratch() as scratch, bpy.context.temp_override(edit_image=image):
        scratch.callback(
            setattr, image, "filepath_raw", image.filepath_raw
        )  # even a copy of tiles changes it
        bpy.ops.image.save_as(filepath=str(pattern), copy=True, save_as_render=False, check_existing=False)
    found = {}
    for path in folder.iterdir():  # Blender chooses the suffix by the image's own format
        if match := re.fullmatch(rf"{re.escape(stem)}(?:\.(\d+))?\.\w+", path.name):
            write_whole(path, lambda: None)
            found[int(match[1] or 0)] = path
    return found


def _copy_stored(image: Any, folder: Path, stem: str) -> dict[int, Path]:
    found = {}
    for number in tile_numbers(image):
        stored, start = stored_tile(image, number), stem + f".{number}" * bool(number)
        if isinstance(stored, Path):
            found[number] = Path(shutil.copyfile(stored, folder / (start + stored.suffix)))
        elif stored:
            found[number] = folder / (start + suffix_of(stored, Path(image.filepath_raw).suffix))
            found[number].write_bytes(stored)
    return found


def write_image_files(image: Any, folder: Path) -> dict[int, Path]:
    """Its present pixels in a scratch folder, by UDIM number or under 0. They keep its colour space and format.

    An image without unsaved painting is copied byte for byte, and is not decoded. Missing tiles are left out.
    """
    write = _copy_stored if is_stored(image) else _save_copy
    try:
        folder.mkdir(parents=True, exist_ok=True)
        found = write(image, folder, tagged_stem(image.name_full))
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or str(error).strip()
        raise UnbakeError(
            f"Cannot write the image {image.name!r} to {folder}: {reason}. Free some space there."
        ) from error
    if not found:
        raise UnbakeError(
            f"The image {image.name!r} ({bpy.path.abspath(image.filepath, library=image.library)}) is missing. "
            "Use File > External Data > Find Missing Files."
        )
    return found
