"""Files that a .blend refers to: where new ones go, and what they say."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import bpy

from unbake.formats.errors import UnbakeError
from unbake.formats.names import distinct_stems, shortened

from .backend import paths


def path_of(item: Any) -> Path:
    return Path(bpy.path.abspath(item.path, library=item.id_data.library))


@functools.lru_cache(64)
def _read(read: Callable[[Path], Any], path: Path, _stamp: object) -> Any:
    try:
        return read(path)
    except UnbakeError as error:
        return str(error)


def stamp(path: Path) -> object:
    """It changes when the file does."""
    return (path, path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None


def read_once(read: Callable[[Path], Any], path: Path) -> Any:
    """What the file says, or why it cannot be read. Cheap enough for a panel."""
    return _read(read, path, stamp(path))


def own_folder(kind: str) -> Path | None:
    blend = Path(bpy.data.filepath)
    return blend.with_name(f"{shortened(blend.stem)}-{kind}") if bpy.data.filepath else None


def new_path(kind: str, name: str, suffix: str) -> Path:
    """Beside the .blend if that is saved. No file is replaced, since another .blend may be using it."""
    folder = own_folder(kind) or paths.new_folder(kind, keep=None)
    stem = distinct_stems([name])[name]
    names = (folder / f"{stem}{f'-{number}' * (number > 1)}{suffix}" for number in itertools.count(1))
    return next(path for path in names if not path.exists())


def reference_to(path: Path) -> str:
    near = bpy.data.filepath and path.is_relative_to(Path(bpy.data.filepath).parent)
    return str(bpy.path.relpath(str(path)) if near else path)
