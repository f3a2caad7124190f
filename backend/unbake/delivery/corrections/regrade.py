"""Putting factors on a delivered base colour, and taking them off again.

A factor g is exact up to KNEE. Beyond that, a hyperbola bends g x so that white stays white. Nothing is clipped, and
the slope at white is still g ((1 - KNEE) / (g - KNEE))^2, so that 16 bits can be brought back.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...formats.color import WORD, linear_from_words, words_from_linear

KNEE = 0.8  # linear: hardly a real material is brighter
MOST_THREADS = 8  # more would wait for Python's lock
STRIP_TEXELS = 1 << 15  # worked on at once, which the processor's cache holds


def regraded(words: np.ndarray, applied_gain: np.ndarray | None, gain: np.ndarray | None) -> np.ndarray:
    """Changes (rows, columns, 3) uint16 sRGB in place, and returns it. The gains may have any size; None is 1."""
    ones = np.ones((1, 1, 3), np.float16)
    old, new = (ones if g is None else _compact(g) for g in (applied_gain, gain))
    height, width = words.shape[:2]
    rows = max(STRIP_TEXELS // width, 1)
    if old.size == new.size == 3:
        every = np.arange(WORD + 1).repeat(3).reshape(-1, 3)
        table = _regraded(every, old[0].astype(np.float32), new[0].astype(np.float32))
        for top in range(0, height if (old != new).any() else 0, rows):
            for channel in range(3):
                plane = words[top : top + rows, :, channel]
                plane[:] = table[:, channel][plane]
        return words

    def regrade_strip(top: int) -> None:
        strip = np.arange(top, min(top + rows, height))
        before, after = (_along(gain, 0, strip, height) for gain in (old, new))
        if len(columns := _changed_columns(before, after, width)):
            part = words[top : top + rows, columns[0] : columns[-1] + 1]
            part[:] = _regraded(part, *(_window(g, strip, columns, height, width) for g in (old, new)))

    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as pool:
        list(pool.map(regrade_strip, range(0, height, rows)))
    return words


def resized(image: np.ndarray, side: int) -> np.ndarray:
    """Bilinearly, from (rows, columns, k)."""
    every = np.arange(side)
    return _along(_along(image, 0, every, side), 1, every, side)


def _compact(gain: np.ndarray) -> np.ndarray:
    return gain[:1, :1] if (gain == gain[0, 0]).all() else gain


def _taps(length: int, texels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For those texels of an axis that is stretched from `length` to `count`: two to blend, and the second's share."""
    place = np.clip((texels + 0.5) * length / count - 0.5, 0, length - 1)
    low = place.astype(np.intp)
    return low, np.minimum(low + 1, length - 1), (place - low).astype(np.float32)


def _blended(
    image: np.ndarray, axis: int, low: np.ndarray, high: np.ndarray, share: np.ndarray
) -> np.ndarray:
    a = image.take(low, axis).astype(np.float32, copy=False)
    if not share.any():
        return a
    shares = share[:, None, None] if axis == 0 else np.repeat(share[:, None], image.shape[2], 1)
    return a + (image.take(high, axis) - a) * shares


def _along(image: np.ndarray, axis: int, texels: np.ndarray, count: int) -> np.ndarray:
    return _blended(image, axis, *_taps(image.shape[axis], texels, count))


def _window(gain: np.ndarray, rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> np.ndarray:
    """Across first, which is the slow way, while there are still few rows."""
    low, high, share = _taps(len(gain), rows, height)
    wide = _along(gain[low[0] : high[-1] + 1].astype(np.float32), 1, columns, width)
    return _blended(wide, 0, low - low[0], high - low[0], share)


def _changed_columns(before: np.ndarray, after: np.ndarray, width: int) -> np.ndarray:
    """A run of a strip's columns, outside which both gains agree."""
    if before.shape != after.shape and 1 not in (before.shape[1], after.shape[1]):
        return np.arange(width)
    differs = (before != after).any((0, 2))
    if not differs.any():
        return np.arange(0)
    first, last = np.flatnonzero(differs)[[0, -1]]
    return np.arange(
        max((first - 1) * width // len(differs), 0), min((last + 2) * width // len(differs) + 1, width)
    )


def _regraded(words: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    color = _bent(linear_from_words(words), old, -1) * (new / old)
    return words_from_linear(_bent(color, new, 1))


def _bent(color: np.ndarray, gain: np.ndarray, way: int) -> np.ndarray:
    """In place. The opposite way undoes it."""
    bright = np.flatnonzero(color > KNEE)
    gain, excess = np.broadcast_to(gain, color.shape).take(bright), color.take(bright) - KNEE
    curvature = way / (1 - KNEE) - way / (np.maximum(gain, 1) - KNEE)
    color.put(bright, KNEE + excess / (1 + excess * curvature))
    return color
