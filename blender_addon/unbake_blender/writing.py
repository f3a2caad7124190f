"""Having Blender write a file, and checking it: on a full disk, Blender cuts some short and reports success.

The functions raise OSError, which `atomic` and `temporary_file` turn into a message that names the place.
"""

import contextlib
import os
import struct
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import bpy

from unbake.formats import patience
from unbake.formats.errors import UnbakeError
from unbake.formats.store import atomic

from .state import object_mode

CUT_SHORT = "the file was cut short"
PROBE_BYTES = 1 << 16  # more than the rest of a file's last block, which even a full disk has room for
# A compressed .blend is in Zstandard's seekable format: frames, then a table of their sizes.
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
SEEK_MAGIC = 0x8F92EAB1  # the last four bytes of such a file
SEEK_HEADER = struct.Struct("<II")  # a magic number and the table's size
SEEK_ENTRY = struct.Struct("<II")  # a frame's size, compressed and plain
SEEK_FOOTER = struct.Struct("<IBI")  # the number of frames, flags and SEEK_MAGIC
END_BLOCK_BYTES = 32  # of the block ENDB, which ends a plain .blend; it has 24 before Blender 5


@contextlib.contextmanager
def temporary_file(name: str) -> Iterator[Path]:
    try:
        folder = Path(tempfile.mkdtemp(prefix="unbake-"))
        try:
            yield folder / name
        finally:
            patience.discard(folder)
    except OSError as error:
        raise UnbakeError(
            f"Cannot write {name} in the folder for temporary files: {error.strerror or error}. "
            "Free some space there, or set TMPDIR to another folder."
        ) from error


def _require_room(path: Path) -> None:
    """A file that cannot grow has most likely been cut short. This raises the system's own reason."""
    with path.open("ab") as file:
        size = file.tell()
        file.write(os.urandom(PROBE_BYTES))  # zeros would take no room on a file system that compresses
        file.flush()
        file.truncate(size)


def write_whole(path: Path, write: Callable[[], object]) -> None:
    """`write` has Blender write `path`. Readers can crash on a file that is cut short, so none has seen it yet."""
    try:
        write()
    except RuntimeError as error:
        _require_room(path)
        raise OSError(str(error).strip().splitlines()[0].removeprefix("Error: ")) from error
    _require_room(path)
    if not path.stat().st_size:
        raise OSError(CUT_SHORT)


def written_image(path: Path, write: Callable[[], object], is_data: bool = False) -> Any:
    """`write_whole`, and the image as it reads back. With `is_data`, its numbers are the file's own."""
    write_whole(path, write)
    image = bpy.data.images.load(str(path))
    if is_data:  # asking for its size decodes the pixels, and Blender 4 does not decode them again
        image.colorspace_settings.is_data = True
    if not all(image.size):
        bpy.data.images.remove(image)
        raise OSError(CUT_SHORT)
    return image


def _tail(file: IO[bytes], count: int) -> bytes:
    file.seek(max(file.seek(0, os.SEEK_END) - count, 0))
    return file.read()


def _has_its_end(path: Path) -> bool:
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(len(ZSTD_MAGIC)) != ZSTD_MAGIC or size < SEEK_FOOTER.size:
            return b"ENDB" in _tail(file, END_BLOCK_BYTES)
        frames, _, magic = SEEK_FOOTER.unpack(_tail(file, SEEK_FOOTER.size))
        table = frames * SEEK_ENTRY.size + SEEK_FOOTER.size
        if magic != SEEK_MAGIC or table > size:
            return False
        entries = SEEK_ENTRY.iter_unpack(_tail(file, table)[: -SEEK_FOOTER.size])
        return sum(compressed for compressed, _ in entries) + SEEK_HEADER.size + table == size


def is_whole_blend(path: Path) -> bool:
    """Whether it ends as it should, and Blender can follow its blocks from the first to the last."""
    if not _has_its_end(path):
        return False
    try:
        with bpy.data.temp_data() as data, data.libraries.load(str(path)) as (stored, _):
            return bool(stored.scenes)
    except OSError:
        return False


def save_blend(path: Path, **options: bool) -> None:
    """A copy of the open file. The options are those of Blender's Save As."""
    try:
        bpy.ops.wm.save_as_mainfile(filepath=str(path), copy=True, **options)
    except RuntimeError as error:
        reason = str(error).strip().removeprefix("Error: ")
        written = path.with_name(f"{path.name}@")
        if not written.is_file():
            # Its own reason is that of whichever call failed last, often "No such file or directory".
            raise OSError(f"Blender could not save it, most likely for lack of space ({reason})") from error
        patience.replace(written, path)  # Blender tries this last step only once, and then leaves the file
    if not is_whole_blend(path):
        _require_room(path)
        raise OSError(CUT_SHORT)


def save_copy(context: Any, path: Path) -> None:
    """For a child process to open."""
    with object_mode(context), atomic(path) as scratch:
        save_blend(scratch)
