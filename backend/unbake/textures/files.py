"""Packing maps into the channels of an image file."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import OpenImageIO as oiio

from ..formats.color import WORD, bytes_from_words
from ..formats.png import write_png
from ..formats.presets import CHANNELS, COLORS, SMOOTHNESS, UNUSED, ImageFormat, Normals
from ..images import check_written, last_error
from . import maps

GREEN = 1


@dataclass(frozen=True)
class Encoding:
    image_format: ImageFormat
    bits: int
    normals: Normals

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"{'float' if self.image_format == 'exr' else 'uint'}{self.bits}")

    def stored(self, words: np.ndarray, name: str) -> np.ndarray:
        """Some rows of a map, as the file holds them."""
        if name == SMOOTHNESS:
            words = WORD - words
        elif name == "normal" and self.normals == "directx":
            words = words.copy()
            words[..., GREEN] = WORD - words[..., GREEN]
        if self.image_format == "exr":
            return maps.decode(words, name in COLORS)
        return bytes_from_words(words) if self.bits == 8 else words


def write_packed(
    path: Path,
    packed: tuple[str, ...],
    read: Callable[[str], np.ndarray],
    shape: tuple[int, ...],
    how: Encoding,
) -> None:
    """Into a scratch folder. `read` gives a map of any size, and only one of those is held at a time."""
    counts = [CHANNELS.get(name, 1) for name in packed]
    pixels = maps.blank((*shape, sum(counts)), path.parent, how.dtype)
    for name, count, end in zip(packed, counts, np.cumsum(counts), strict=True):
        if name != UNUSED:
            _fill(
                pixels[..., end - count : end], read("roughness" if name == SMOOTHNESS else name), name, how
            )
    if how.image_format == "png":
        write_png(path, pixels)
    else:
        _write_with_oiio(path, pixels, packed[0] in COLORS)


def _fill(channels: np.ndarray, words: np.ndarray, name: str, how: Encoding) -> None:
    for rows, strip in maps.resized_strips(words, channels.shape[:2], name):
        channels[rows] = how.stored(strip, name)


def _write_with_oiio(path: Path, pixels: np.ndarray, is_color: bool) -> None:
    height, width, count = pixels.shape
    spec = oiio.ImageSpec(
        width, height, count, pixels.dtype.name.replace("float16", "half").replace("32", "")
    )
    spec.attribute("compression", "zip")
    spec.attribute("oiio:UnassociatedAlpha", 1)
    if is_color:
        spec.attribute("oiio:ColorSpace", "lin_rec709" if pixels.dtype.kind == "f" else "sRGB")
    file = oiio.ImageOutput.create(str(path))
    whole = file.open(str(path), spec) and all(
        file.write_scanlines(rows.start, rows.stop, 0, np.ascontiguousarray(pixels[::-1][rows]))
        for rows in maps.strips(height, width)
    )
    if not (file.close() and whole):
        raise OSError(0, last_error(file) or "the file was cut short", str(path))
    check_written(path)
