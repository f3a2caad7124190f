"""Copies of the packed textures in a folder beside the .blend, for the exporters that only refer to files.

Blender's FBX exporter writes an image's path, or copies the file at that path, even if the image is packed.
The images stay packed, so the .blend does not need the folder. A list in it says which files may be replaced.
"""

import contextlib
import itertools
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bpy

from unbake.formats.errors import UnbakeError
from unbake.formats.names import distinct_stems, loose_key
from unbake.formats.plain import from_json, parse_json
from unbake.formats.store import DAMAGE, SCRATCH_PREFIX, atomic, beside, write_text

from ..image_files import UDIM_TOKEN, tile_path
from ..state import in_order
from .painting import packed_suffix, packed_textures

FOLDER_ENDING = "-textures"  # after the name of the .blend
LIST_NAME = ".unbake.json"  # the checksum of each file as it was written
COMPARED_BYTES = 1 << 22  # a larger file is judged by its size alone, so that an undo does not read gigabytes
HANDLERS = ("save_post", "undo_post", "redo_post")

Copies = dict[Path, Any]  # the files to write, each with its packed file


def folder_of(blend: Path) -> Path:
    """`blend` may be the scratch name that a result is first saved under."""
    return beside(blend.with_name(SCRATCH_PREFIX.sub("", blend.stem)), FOLDER_ENDING)


def _written(folder: Path) -> dict[str, int]:
    try:
        return dict(from_json(dict[str, int], parse_json((folder / LIST_NAME).read_bytes())))
    except DAMAGE:
        return {}


def _holds(path: Path, packed: Any) -> bool:
    if not path.is_file() or path.stat().st_size != packed.size:
        return False
    return bool(packed.size > COMPARED_BYTES or path.read_bytes() == packed.data)


def _is_free(path: Path, written: dict[str, int]) -> bool:
    """Whether nothing of the user's would be lost by writing there."""
    if path.is_symlink() or path.exists():
        return path.is_file() and path.name in written and zlib.crc32(path.read_bytes()) == written[path.name]
    return True


def _patterns(image: Any, stem: str, folder: Path) -> Iterator[Path]:
    suffix = f".{UDIM_TOKEN}" * (image.source == "TILED") + packed_suffix(image)
    return (folder / f"{stem}{f'-{number}' * (number > 1)}{suffix}" for number in itertools.count(1))


def _plan(folder: Path) -> dict[Any, tuple[Path, Copies]]:
    """For each image its path, and the files that are not yet up to date."""
    images = in_order(packed_textures())
    stems = distinct_stems(image.name for image in images)
    written, taken, plan = _written(folder), set(), {}
    for image in images:
        for pattern in _patterns(image, stems[image.name], folder):
            files = {Path(tile_path(str(pattern), x.tile_number)): x.packed_file for x in image.packed_files}
            stale = {path: packed for path, packed in files.items() if not _holds(path, packed)}
            if loose_key(pattern.name) not in taken and all(_is_free(path, written) for path in stale):
                taken.add(loose_key(pattern.name))
                plan[image] = pattern, stale
                break
    return plan


def _point(image: Any, path: Path, start: Path | None) -> None:
    """Relative to the folder `start`, if there is one and the drives allow it."""
    text = str(path)
    if start:
        with contextlib.suppress(ValueError):
            text = bpy.path.relpath(text, start=str(start))
    if image.filepath_raw != text:
        image.filepath_raw = text
        for packed in image.packed_files:
            packed.filepath = tile_path(text, packed.tile_number)


def _write(folder: Path, copies: Copies) -> None:
    written = _written(folder)
    for path, packed in copies.items():
        content = packed.data
        with atomic(path) as scratch:
            scratch.write_bytes(content)
        written[path.name] = zlib.crc32(content)
        write_text(folder / LIST_NAME, json.dumps(written, indent=1))


@contextlib.contextmanager
def _as_warning(folder: Path, warnings: list[str]) -> Iterator[None]:
    try:
        yield
    except (OSError, UnbakeError) as error:
        reason = getattr(error.__cause__ or error, "strerror", None) or error
        warnings.append(
            f"Cannot write copies of the textures to {folder}: {reason}. They are packed in the .blend, but "
            "an FBX export will lack them. Save the file in another place, or use Export Textures."
        )


@contextlib.contextmanager
def copies_in(folder: Path, start: Path | None) -> Iterator[list[str]]:
    """Point the images to `folder`, and write their files if the block succeeds. The list then has any warning."""
    warnings: list[str] = []
    copies: Copies = {}
    with _as_warning(folder, warnings):
        for image, (path, stale) in _plan(folder).items():
            _point(image, path, start)
            copies |= stale
    yield warnings
    with _as_warning(folder, warnings):
        _write(folder, copies)


def _place() -> tuple[Path, Path | None]:
    """The open file's folder of copies, and its own. Until it is saved, they last as long as Blender runs."""
    blend = Path(bpy.data.filepath)
    return (
        (folder_of(blend), blend.parent) if bpy.data.filepath else (Path(bpy.app.tempdir) / "textures", None)
    )


def update_copies() -> list[str]:
    """Returns warnings. It does nothing unless the add-on is enabled: the command line's open file is its input."""
    if report_copies not in bpy.app.handlers.save_post:
        return []
    with copies_in(*_place()) as warnings:
        pass
    return warnings


@bpy.app.handlers.persistent
def report_copies(*_: Any) -> None:
    """`update_copies`, where there is no report to put a warning in."""
    for warning in update_copies():
        print(f"Unbake: {warning}")


@bpy.app.handlers.persistent
def _after_loading(*_: Any) -> None:
    """Save As stores the paths from before it. Opening a file writes nothing."""
    folder, start = _place()
    with contextlib.suppress(OSError):
        for image, (path, stale) in _plan(folder).items():
            if not stale:
                _point(image, path, start)


def register() -> None:
    for name in HANDLERS:
        getattr(bpy.app.handlers, name).append(report_copies)
    bpy.app.handlers.load_post.append(_after_loading)


def unregister() -> None:
    for name in HANDLERS:
        getattr(bpy.app.handlers, name).remove(report_copies)
    bpy.app.handlers.load_post.remove(_after_loading)
