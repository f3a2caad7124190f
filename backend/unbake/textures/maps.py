"""A map is (height, width, channels) uint16 with its bottom row first. Colours are sRGB-encoded.

One of 16K holds 1.6 GB, so each is worked on in strips, and a large one lies in a file.
"""

import errno
import math
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from ..formats.color import WORD, linear_from_words, to_words, words_from_linear
from ..formats.presets import COLORS

STRIP_TEXELS = 1 << 20  # that are in floats at a time
IN_MEMORY_BYTES = 1 << 27  # a larger map goes to a file, which the system pages as it must
PADDING_ROWS = 1024  # that are padded at a time
PADDING_REACH = 64  # rows beyond those; within this many texels of a chart, the very nearest one is found
FLAT = (0.5, 0.5, 1.0)  # a normal map's colour where it leaves the normal alone


def blank(shape: tuple[int, ...], scratch: Path, dtype: Any = np.uint16) -> np.ndarray:
    """Zeros. Any file behind them goes when they do."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= IN_MEMORY_BYTES:
        return np.zeros(shape, dtype)
    if shutil.disk_usage(scratch).free < size:
        raise OSError(errno.ENOSPC, f"a map needs {size >> 20:,} MB")
    with tempfile.TemporaryFile(dir=scratch) as file:
        # Written out, since a full disk would otherwise end the process at some later store, without a message.
        for first in range(0, size, IN_MEMORY_BYTES):
            file.write(bytes(min(IN_MEMORY_BYTES, size - first)))
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))


def strips(height: int, width: int) -> Iterator[slice]:
    step = max(STRIP_TEXELS // width, 1)
    return (slice(first, min(first + step, height)) for first in range(0, height, step))


def decode(words: np.ndarray, is_color: bool) -> np.ndarray:
    """Linear floats."""
    return linear_from_words(words) if is_color else words * np.float32(1 / WORD)


def encode(values: np.ndarray, is_color: bool) -> np.ndarray:
    return words_from_linear(values) if is_color else to_words(values)


def constant(values: tuple[float, ...], is_color: bool = False) -> np.ndarray:
    """A map of one texel."""
    return encode(np.reshape(values, (1, 1, -1)), is_color)


def _weights(old: int, new: int) -> Any:
    """(new, old). Reducing averages over each texel's area, and enlarging is linear, as a renderer reads the map."""
    scale = old / new
    centres = (np.arange(new)[:, None] + 0.5) * scale
    taps = np.floor(centres - max(scale, 1) / 2) + np.arange(math.ceil(scale) + 1)
    weights = np.clip((max(scale, 1) + 1) / 2 - np.abs(taps + 0.5 - centres), 0, 1)
    rows = np.broadcast_to(np.arange(new)[:, None], taps.shape)
    values = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
    return sparse.csr_matrix((values.ravel(), (rows.ravel(), taps.clip(0, old - 1).ravel())), (new, old))


def _across(weights: Any, values: np.ndarray) -> np.ndarray:
    """Rows at another width."""
    rows, width, channels = values.shape
    columns = weights @ values.swapaxes(0, 1).reshape(width, -1)
    return columns.reshape(-1, rows, channels).swapaxes(0, 1)


def _down(weights: Any, values: np.ndarray) -> np.ndarray:
    return (weights @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def resized_strips(
    words: np.ndarray, shape: tuple[int, ...], name: str
) -> Iterator[tuple[slice, np.ndarray]]:
    """The rows of the map of that name, at that height and width."""
    (height, width, channels), same = words.shape, words.shape[:2] in (shape, (1, 1))
    down, across = _weights(height, shape[0]), _weights(width, shape[1])
    for rows in strips(shape[0], max(shape[1], width * height // shape[0])):
        if same:
            yield rows, np.broadcast_to(words, (*shape, channels))[rows]
            continue
        weights = down[rows]
        read = slice(weights.indices.min(), weights.indices.max() + 1)
        values, weights = decode(words[read], name in COLORS), weights[:, read]
        # The pass across is the slow one, so it gets the fewer rows.
        if height < shape[0]:
            values = _down(weights, _across(across, values))
        else:
            values = _across(across, _down(weights, values))
        if name == "normal":  # averaging has shortened them
            values -= 0.5
            lengths = np.sqrt(np.einsum("rcx,rcx->rc", values, values))
            values = values * (0.5 / np.maximum(lengths, 1 / WORD))[..., None] + 0.5
        yield rows, encode(values, name in COLORS)


def resized(words: np.ndarray, shape: tuple[int, ...], name: str, scratch: Path) -> np.ndarray:
    """A contiguous copy."""
    result = blank((*shape, words.shape[2]), scratch)
    for rows, strip in resized_strips(words, shape, name):
        result[rows] = strip
    return result


def sample(words: np.ndarray, uv: np.ndarray, is_color: bool) -> np.ndarray:
    """(n, channels) linear floats at (n, 2) places of a contiguous map, filtered bilinearly."""
    height, width, channels = words.shape
    if height == width == 1:
        return decode(words[0], is_color)
    x, y = ((uv[:, axis] * side - 0.5).clip(0, side - 1) for axis, side in enumerate((width, height)))
    column, row = x.astype(np.int32), y.astype(np.int32)
    index, right, up = row * width + column, column < width - 1, (row < height - 1) * np.int32(width)
    x, y = ((place - np.floor(place))[:, None] for place in (x, y))
    texels = words.reshape(-1, channels)
    a, b, c, d = (decode(texels.take(index + step, 0), is_color) for step in (0, right, up, up + right))
    a += (b - a) * x
    c += (d - c) * x
    a += (c - a) * y
    return a


def pad(maps: list[np.ndarray], valid: np.ndarray) -> None:
    """Grow the valid texels over all the others, in place, so that no filter or mip level meets a seam."""
    height, used = len(valid), np.flatnonzero(valid.any(1))
    if not len(used):
        return
    empty = []
    for first in range(0, height, PADDING_ROWS):
        rows = slice(first, first + PADDING_ROWS)
        low = max(first - PADDING_REACH, 0)
        around = valid[low : rows.stop + PADDING_REACH]
        if not around.any():
            empty.append(rows)
            continue
        nearest = ndimage.distance_transform_edt(~around, return_distances=False, return_indices=True)
        gaps = ~valid[rows]
        row, column = (axis[first - low :][: len(gaps)][gaps] for axis in nearest)
        for words in maps:
            words[rows][gaps] = words[row + low, column]
    for rows in empty:
        for words in maps:
            words[rows] = words[used[np.abs(used - rows.start).argmin()]]
