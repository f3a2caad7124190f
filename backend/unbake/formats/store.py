"""Dataclasses to JSON and back, and versioned folders that hold one with its arrays."""

import contextlib
import dataclasses
import json
import os
import shutil
import types
import typing
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from .errors import UnbakeError

T = TypeVar("T")


def to_json(value: Any, put_array: Callable[[np.ndarray], str] | None = None) -> Any:
    if dataclasses.is_dataclass(value):
        return {f.name: to_json(getattr(value, f.name), put_array) for f in dataclasses.fields(value)}
    if isinstance(value, np.ndarray) and put_array:
        return put_array(value)
    if isinstance(value, dict):
        return {key: to_json(item, put_array) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item, put_array) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_json(kind: Any, value: Any, get_array: Callable[[str], np.ndarray] | None = None) -> Any:
    """Rebuild a value of the annotated type. Raises ValueError on unknown keys and wrong types."""
    origin, args = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else from_json(args[0], value, get_array)
    if kind is np.ndarray and get_array:
        return get_array(_expect(str, value))
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        if unknown := sorted(set(_expect(dict, value)) - set(hints)):
            raise ValueError(f"unknown key {unknown[0]!r}")
        try:
            return kind(**{key: from_json(hints[key], item, get_array) for key, item in value.items()})
        except TypeError as error:
            raise ValueError(str(error)) from error
    if origin is Literal:
        if value not in args:
            raise ValueError(f"{value!r} is not one of {', '.join(args)}")
        return value
    if origin is dict:
        return {key: from_json(args[1], item, get_array) for key, item in _expect(dict, value).items()}
    if origin in (list, tuple):
        return origin(from_json(args[0], item, get_array) for item in _expect(list, value))
    return float(value) if kind is float and isinstance(value, int) else _expect(kind, value)


def _expect(kind: type, value: Any) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"expected {kind.__name__}, found {value!r:.40}")
    return value


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch name beside `path`; the file or folder made there replaces `path` on success."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if scratch.is_dir() and path.is_dir():
            old = path.replace(scratch.with_name(scratch.name + ".old"))
            scratch.replace(path)
            shutil.rmtree(old, ignore_errors=True)
        else:
            scratch.replace(path)
    except OSError as error:
        reason = error.strerror or error
        raise UnbakeError(f"Cannot write {path}: {reason}. Free some space or pick another place.") from error
    finally:
        if os.path.isdir(scratch):  # noqa: PTH112 (Path.is_dir raises where the parent is unusable)
            shutil.rmtree(scratch, ignore_errors=True)
        with contextlib.suppress(OSError):
            scratch.unlink()


@dataclasses.dataclass(frozen=True)
class FolderFormat(typing.Generic[T]):
    """A folder with `index`, a JSON file that names the .npy files beside it."""

    kind: type[T]
    title: str
    index: str
    version: int
    remedy: str

    def check_destination(self, folder: Path) -> None:
        """Refuse a place whose content `save` would destroy, unless it is of this format."""
        ours = folder.is_dir() and all(f.name == self.index or f.suffix == ".npy" for f in folder.iterdir())
        if folder.exists() and not (ours and ((folder / self.index).exists() or not any(folder.iterdir()))):
            raise UnbakeError(f"{folder} exists and holds more than a {self.title}. Pick a new folder.")

    def save(self, value: T, folder: Path) -> None:
        self.check_destination(folder)
        with atomic(folder) as scratch:
            scratch.mkdir()
            names: dict[int, str] = {}

            def put_array(array: np.ndarray) -> str:
                if id(array) not in names:
                    names[id(array)] = f"{len(names):05}.npy"
                    np.save(scratch / names[id(array)], array, allow_pickle=False)
                return names[id(array)]

            document = {"format": self.title, "version": self.version, "content": to_json(value, put_array)}
            (scratch / self.index).write_text(json.dumps(document), encoding="utf-8")

    def load(self, folder: Path) -> T:
        if not (folder / self.index).is_file():
            raise UnbakeError(f"{folder} is not a {self.title}: it has no {self.index}. {self.remedy}")

        def get_array(name: str) -> np.ndarray:
            return np.load(folder / Path(name).name, allow_pickle=False)

        try:
            document = json.loads((folder / self.index).read_bytes())
            if document["version"] > self.version:
                raise UnbakeError(f"The {self.title} {folder} is from a newer Unbake. Update Unbake.")
            return from_json(self.kind, document["content"], get_array)
        except (OSError, ValueError, KeyError, TypeError, EOFError) as error:
            raise UnbakeError(f"The {self.title} {folder} is damaged ({error}). {self.remedy}") from error
