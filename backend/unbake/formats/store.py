"""Writing files whole or not at all, and versioned folders and ZIP files that hold a dataclass with its arrays."""

import contextlib
import dataclasses
import functools
import glob
import io
import json
import math
import os
import re
import time
import tokenize
import typing
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from . import patience
from .errors import UnbakeError
from .limits import INDEX_BYTES, STORED_BYTES
from .plain import from_json, hints_of, parse_json, to_json

__all__ = [
    "FileFormat",
    "FolderFormat",
    "atomic",
    "beside",
    "clear_scratches",
    "from_json",
    "remove_whole",
    "restore",
    "to_json",
    "unfinished",
    "write_text",
]

T = TypeVar("T")
ABANDONED = 3600  # seconds after which a scratch file can only be what a killed process has left
NAME_BYTES = 255  # the longest name that common file systems hold
SCRATCH_BYTES = 240  # of a name, which leaves room for a scratch file's prefix and ending
SCRATCH_PREFIX = re.compile(r"\A\.[0-9a-f]{8}-")
DAMAGE = (
    *(OSError, ValueError, LookupError, TypeError, EOFError, OverflowError, RuntimeError),
    *(SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


def _shortened(name: str, room: int) -> str:
    """To that many bytes. It keeps its suffix, and stays apart from other long names."""
    if len(os.fsencode(name)) <= room:
        return name
    tail = f"~{zlib.crc32(os.fsencode(name)):08x}{Path(name).suffix[:16]}"
    while len(os.fsencode(name + tail)) > room:
        name = name[:-1]
    return name + tail


def beside(path: Path, ending: str, prefix: str = "") -> Path:
    """A path named after this one, however long its name already is."""
    return path.with_name(
        prefix + _shortened(path.name, NAME_BYTES - len(os.fsencode(prefix + ending))) + ending
    )


def _scratch_name(path: Path) -> str:
    """After the prefix. A scratch file's own scratch has the same, so that one search finds both."""
    return _shortened(SCRATCH_PREFIX.sub("", path.name), SCRATCH_BYTES)


def _new_scratch(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:8]}-{_scratch_name(path)}")


def _scratches(path: Path, ending: str = "") -> list[Path]:
    return list(path.parent.glob(f".{'[0-9a-f]' * 8}-{glob.escape(_scratch_name(path))}{ending}"))


def clear_scratches(path: Path, seconds: float = ABANDONED) -> None:
    """Remove what killed writers of `path` have left, if it is older than that; 0 takes all. Blender adds the @."""
    for left in (*_scratches(path), *_scratches(path, "@")):
        with contextlib.suppress(OSError):
            if not seconds or time.time() - left.stat().st_mtime > seconds:
                patience.discard(left)


def remove_whole(path: Path) -> None:
    """With its scratch files. A kill in the middle leaves nothing that could be taken for it."""
    for old in _scratches(path, ".old"):
        patience.replace(old, old.with_suffix(""))
    if os.path.lexists(path):
        patience.replace(path, _new_scratch(path))
    clear_scratches(path, 0)


def _flush(scratch: Path) -> None:
    """Or a power cut could leave the new name on an empty file."""
    for path in scratch.iterdir() if scratch.is_dir() else [scratch]:
        if path.is_file():
            with patience.patiently(functools.partial(path.open, "r+b")) as file:
                os.fsync(file.fileno())


def restore(folder: Path) -> None:
    """Replacing a folder takes two renames. Undo the first, if a kill came between them."""
    with contextlib.suppress(OSError):
        if not folder.exists() and (old := _scratches(folder, ".old")):
            patience.replace(max(old, key=lambda path: path.stat().st_mtime), folder)


def _exchange(new: Path, folder: Path) -> None:
    """Swap the two names. `restore` trusts what is called .old, so nothing is ever deleted under that name."""
    for stale in _scratches(folder, ".old"):
        patience.discard(patience.replace(stale, stale.with_suffix("")))
    old = patience.replace(folder, new.with_name(new.name + ".old"))
    patience.replace(new, folder)
    patience.replace(old, new)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch name beside `path`; the file or folder made there replaces `path` on success."""
    scratch = _new_scratch(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        clear_scratches(path)
        yield scratch
        _flush(scratch)
        if scratch.is_dir() and path.is_dir():
            _exchange(scratch, path)
        else:
            patience.replace(scratch, path)
    except OSError as error:
        reason = error.strerror or error
        raise UnbakeError(f"Cannot write {path}: {reason}. Free some space or pick another place.") from error
    finally:
        patience.discard(scratch)


def unfinished(out: Path) -> Path:
    """Where the work in progress for `out` lies."""
    return beside(out.absolute(), "-unfinished")


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).data if array.size else b"")


def _load_array(file: IO[bytes]) -> np.ndarray:
    """Plain numbers, and no more of them than the file holds."""
    header = np.lib.format.read_array_header_1_0 if np.lib.format.read_magic(file) == (1, 0) else None
    shape, _, kind = (header or np.lib.format.read_array_header_2_0)(file)
    if kind.kind not in "biuf" or math.prod(shape) * kind.itemsize > -file.tell() + file.seek(0, os.SEEK_END):
        raise ValueError("an array is cut short, or is not of numbers")
    file.seek(0)
    return np.load(file, allow_pickle=False)


@dataclasses.dataclass(frozen=True)
class _Format(typing.Generic[T]):
    """`index` is a JSON file that names the .npy files beside it."""

    kind: type[T]
    title: str
    index: str
    version: int
    remedy: str
    check: Callable[[T], None] = lambda _: None  # raises ValueError where the content contradicts itself

    def _write(self, value: T, create: Callable[[str], IO[bytes]]) -> None:
        names: dict[int, str] = {}
        checksums: dict[str, int] = {}

        def put_array(array: np.ndarray) -> str:
            if id(array) not in names:
                name = names[id(array)] = f"{len(names):05}.npy"
                checksums[name] = _checksum(array)
                with create(name) as file:
                    np.save(file, array, allow_pickle=False)
            return names[id(array)]

        document = {"format": self.title, "version": self.version, "content": to_json(value, put_array)}
        with create(self.index) as file:
            file.write(json.dumps(document | {"checksums": checksums}).encode())

    def _read(self, place: Path, open_member: Callable[[str], IO[bytes]], part: str | None = None) -> Any:
        arrays: dict[str, np.ndarray] = {}

        def get_array(name: str) -> np.ndarray:
            if name not in arrays:
                with open_member(Path(name).name) as file:
                    arrays[name] = array = _load_array(file)
                if name in checksums and checksums[name] != _checksum(array):
                    raise ValueError(f"{name} has changed since it was written")
            return arrays[name]

        with open_member(self.index) as file:
            if file.seek(0, os.SEEK_END) > INDEX_BYTES:
                raise ValueError(f"its index is larger than the limit of {INDEX_BYTES >> 20} MB")
            file.seek(0)
            document = parse_json(file.read())
        if document["version"] > self.version:
            raise UnbakeError(f"The {self.title} {place} is from a newer Unbake. Update Unbake.")
        checksums = dict(document.get("checksums", {}))  # the first release wrote none
        if part:
            return from_json(hints_of(self.kind)[part], document["content"][part], get_array)
        self.check(content := from_json(self.kind, document["content"], get_array))
        return content

    @contextlib.contextmanager
    def reading(self, place: Path) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            raise UnbakeError(f"The {self.title} {place} is damaged ({error}). {self.remedy}") from error


class FolderFormat(_Format[T]):
    def check_destination(self, folder: Path) -> None:
        """Refuse a place whose content `save` would destroy, unless it is of this format."""
        ours = folder.is_dir() and all(f.name == self.index or f.suffix == ".npy" for f in folder.iterdir())
        if folder.exists() and not (ours and ((folder / self.index).exists() or not any(folder.iterdir()))):
            raise UnbakeError(f"{folder} exists and holds more than a {self.title}. Pick a new folder.")

    def save(self, value: T, folder: Path) -> None:
        self.check_destination(folder)
        with atomic(folder) as scratch:
            scratch.mkdir()
            self._write(value, lambda name: (scratch / name).open("wb"))

    def load(self, folder: Path) -> T:
        restore(folder)
        if not (folder / self.index).is_file():
            raise UnbakeError(f"{folder} is not a {self.title}: it has no {self.index}. {self.remedy}")
        with self.reading(folder):
            return self._read(folder, lambda name: (folder / name).open("rb"))


class FileFormat(_Format[T]):
    """The same in one ZIP file, whose checksums reveal damage."""

    def check_destination(self, path: Path) -> None:
        """Refuse to replace anything but a file of this format."""
        with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if self.index in archive.namelist():
                return
        if path.exists() and (path.is_dir() or path.stat().st_size):
            raise UnbakeError(f"{path} exists and is not a {self.title}. Pick another name, or delete it.")

    def save(self, value: T, path: Path) -> None:
        self.check_destination(path)
        with (
            atomic(path) as scratch,
            zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            self._write(value, lambda name: archive.open(name, "w", force_zip64=True))

    def load(self, path: Path) -> T:
        return self.load_part(path, None)

    def load_part(self, path: Path, field: str | None) -> Any:
        """One field of the content, without reading the arrays of the others."""
        if not path.is_file():
            raise UnbakeError(f"The {self.title} {path} does not exist. Check its path. {self.remedy}")
        with self.reading(path):
            if not zipfile.is_zipfile(path):
                raise UnbakeError(f"{path} is cut short, or is not a {self.title}. {self.remedy}")
        with self.reading(path), zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
            if sum(sizes.values()) > STORED_BYTES or sizes[self.index] > INDEX_BYTES:
                raise ValueError(f"it unpacks to {sum(sizes.values()) >> 20:,} MB, which is beyond the limit")
            return self._read(path, lambda name: io.BytesIO(archive.read(name)), field)
