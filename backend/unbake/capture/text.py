"""Reading camera files as editors and spreadsheets leave them, and saying what is wrong with one."""

import codecs
import contextlib
import json
import math
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from ..formats.bundle import listing
from ..formats.errors import UnbakeError
from ..formats.limits import CAMERA_FILE_BYTES, NESTING
from ..formats.plain import parse_json

SNIFF_BYTES = 8192  # of a file's start, by which its format is told
PANORAMAS = ("spherical", "cylindrical", "equirectangular")
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        if most < 0 and path.stat().st_size > CAMERA_FILE_BYTES:
            raise UnbakeError(
                f"{path} is larger than the limit of {CAMERA_FILE_BYTES >> 30} GB. Export fewer points."
            )
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise UnbakeError(f"Cannot read {path}: {error.strerror}. Restore it, or check its path.") from error


def _decode(data: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if 0 in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    # What is not UTF-8 is taken for Windows' Western code page. Only photos' names can be affected, and one
    # that is guessed wrongly is reported as missing.
    return re.sub(
        "[\udc80-\udcff]",
        lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", errors="replace"),
        data.decode(errors="surrogateescape"),
    )


def read_text(path: Path, most: int = -1) -> str:
    text = _decode(read_bytes(path, most)).rstrip("\x1a\0")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")


def read_json(path: Path) -> Any:
    try:
        return parse_json(read_text(path))
    except json.JSONDecodeError as error:
        raise damaged(path, f"line {error.lineno} is not valid JSON: {error.msg}") from error
    except ValueError as error:
        raise damaged(path, str(error)) from error


def _root(path: Path) -> ElementTree.Element:
    """By the encoding that it declares; but an editor may have saved it in another."""
    try:
        return ElementTree.fromstring(read_bytes(path))
    except (ElementTree.ParseError, ValueError, LookupError):
        try:
            return ElementTree.fromstring(read_text(path).strip())
        except ElementTree.ParseError as error:
            raise damaged(path, f"it is not valid XML: {error}") from error


def elements(path: Path) -> ElementTree.Element:
    """The root of an XML file."""
    level = [root := _root(path)]
    for _ in range(NESTING):
        level = [child for element in level for child in element]
    if level:
        raise damaged(path, f"its elements are nested more than {NESTING} deep")
    return root


class Unusable(UnbakeError):
    """One camera of a file that is whole."""


class LeftOut:
    """Photos that cannot be used. They stop an import only if there are no others."""

    def __init__(self) -> None:
        self.problems: dict[str, UnbakeError] = {}

    @contextlib.contextmanager
    def trying(self, name: str, kind: type[UnbakeError] = Unusable) -> Iterator[None]:
        try:
            yield
        except kind as error:
            self.problems[name] = error

    def warnings(self, others_remain: bool) -> list[str]:
        if not self.problems:
            return []
        first = next(iter(self.problems.values()))
        if not others_remain:
            raise first
        return [f"Left out: {listing(list(self.problems))}. {first}"]


def damaged(path: Path, cause: str) -> UnbakeError:
    return UnbakeError(f"{path} is truncated or damaged ({cause}). Copy or export it again.")


@contextlib.contextmanager
def parsing(path: Path, place: str = "") -> Iterator[None]:
    """Turn what goes wrong while picking a file apart into a message. `place` is a line or an entry."""
    try:
        yield
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError, struct.error) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise damaged(path, f"{place}: {cause}" if place else cause) from error


def unknown_model(path: Path, model: object, known: Iterable[str]) -> Unusable:
    if str(model).lower() in PANORAMAS:
        return Unusable(
            f"{path} has the camera model {model}, and panoramas cannot be used. Cut them into ordinary views."
        )
    return Unusable(
        f"{path} has the unknown or unsupported camera model {model}. Export undistorted photos, or solve "
        f"with one of {', '.join(known)}."
    )


def number(value: Any) -> float:
    """A finite number. No format groups digits, so a comma can only be a decimal one."""
    try:
        result = float(value.replace(",", ".").replace("\u2212", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise ValueError(f"{value!r:.40} is not a finite number")
    return result


def numbers(values: Iterable[Any], count: int) -> np.ndarray:
    result = np.array([number(value) for value in values])
    if len(result) != count:
        raise ValueError(f"{len(result)} numbers where {count} belong")
    return result


def pixels(width: Any, height: Any) -> tuple[int, int]:
    size = round(number(width)), round(number(height))
    if min(size) < 1:
        raise ValueError(f"{width}x{height} is no image size")
    return size


def pose(rotation: np.ndarray, position: ArrayLike) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation, position
    return matrix
