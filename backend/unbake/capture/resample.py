"""A photo's pixels as its pinhole camera sees them. They keep their type and encoding."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ..formats.errors import UnbakeError
from .files import Pixels, read_pixels
from .lens import same_shape, turned
from .model import Photo
from .pinhole import Pinhole

# A filter's weights, a column for each tap, from the powers of a sample's fraction of a pixel.
LINEAR = np.array([[1, 0], [-1, 1]], np.float32)
CATMULL_ROM = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]], np.float32) / 2
TILE = 112  # pixels along a side of what is resampled at a time, so that the working arrays stay in the cache
MOST_THREADS = 8


def _stored(values: np.ndarray, like: Pixels) -> np.ndarray:
    return (values if like.is_float else np.rint(values).clip(0, like.white)).astype(like.values.dtype)


def _mask(photo: Photo) -> np.ndarray:
    """From 0 to 1, in the frame of the photo's lens."""
    assert photo.mask
    pixels = read_pixels(photo.mask)
    cut_out = pixels.has_alpha and pixels.values[..., -1].min() < pixels.white
    mask = pixels.values[..., -1] if cut_out else pixels.values[..., : -1 if pixels.has_alpha else 3].max(2)
    size = (mask.shape[1], mask.shape[0])
    width, height = photo.lens.size
    # It lies as the photo's file does, or as a program that follows EXIF showed that.
    ways = (photo.file_turns, -photo.upright_turns)
    turns = next((turns for turns in ways if same_shape(turned(size, turns), photo.lens.size)), None)
    if turns is None:
        raise UnbakeError(
            f"The mask {photo.mask} is {size[0]}x{size[1]}, another shape than its photo's {width}x{height}. "
            "Replace or remove it."
        )
    mask = np.rot90(mask, turns)
    rows, columns = (
        ((np.arange(new) + 0.5) * old / new).astype(int)
        for new, old in zip((height, width), mask.shape, strict=True)
    )
    mask = mask[rows][:, columns]
    if photo.mask.suffix.lower() in (".jpg", ".jpeg"):  # or its noise would let the background through
        return (mask > pixels.white / 2).astype(np.float32)
    return mask.astype(np.float32) / (float(mask.max()) or 1)  # some masks hold just 0 and 1


def _with_alpha(pixels: Pixels) -> Pixels:
    if pixels.has_alpha:
        return pixels
    opaque = np.full_like(pixels.values[..., :1], pixels.white)
    return replace(pixels, values=np.concatenate([pixels.values, opaque], 2))


def masked(pixels: Pixels, mask: np.ndarray) -> Pixels:
    """Whole numbers keep their colour under the mask, from which a recovery learns the surroundings."""
    pixels = _with_alpha(pixels)
    for channel in range(pixels.values.shape[2]) if pixels.is_float else (-1,):
        pixels.values[..., channel] = _stored(pixels.values[..., channel] * mask, pixels)
    return pixels


def _taps(at: np.ndarray, length: int, taps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along one axis: the pixels that are read, each sample's first among them, and powers of its fraction."""
    before = np.floor(at - 0.5)
    t = (at - 0.5 - before).astype(np.float32)
    first = before.astype(np.int32) - (taps // 2 - 1)
    read = np.arange(first.min(), first.max() + taps).clip(0, length - 1)
    return read, first - first.min(), np.array([np.ones_like(t), t, t * t, t * t * t][:taps]).T


def _sample(pixels: Pixels, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """(n, channels). A cubic keeps detail, but would ring black around the lamps of an HDR photo."""
    height, width, channels = pixels.values.shape
    basis = LINEAR if pixels.is_float else CATMULL_ROM
    taps = len(basis)
    across, column, u_powers = _taps(u, width, taps)
    down, row, v_powers = _taps(v, height, taps)
    patch = pixels.values[down[0] : down[-1] + 1, across[0] : across[-1] + 1]
    patch = patch.take(down - down[0], 0).take(across - across[0], 1).astype(np.float32)
    straight = pixels.has_alpha and not pixels.is_float
    if straight:  # the colour under transparent pixels must not bleed out
        patch[..., :-1] *= patch[..., -1:]
    # As a sparse matrix, all taps and channels are summed in one compiled loop.
    offsets = np.add.outer(np.arange(taps) * len(across), np.arange(taps)).astype(np.int32).ravel()
    indices = (row * len(across) + column)[:, None] + offsets
    weights = (v_powers @ np.repeat(basis, taps, 1)) * (u_powers @ np.tile(basis, taps))
    starts = np.arange(0, indices.size + 1, indices.shape[1], dtype=np.int32)
    matrix = csr_array((weights.ravel(), indices.ravel(), starts), (len(u), patch.size // channels))
    total = matrix @ patch.reshape(-1, channels)
    if straight:
        total[:, :-1] /= np.maximum(total[:, -1:], 0.5)
    return total


def _undistorted(pixels: Pixels, pinhole: Pinhole) -> Pixels:
    width, height = pinhole.lens.size
    cx, cy = pinhole.lens.center
    focal = pinhole.lens.focal[0]
    x, y = (np.arange(width) + 0.5 - cx) / focal, (np.arange(height) + 0.5 - cy) / focal
    result = np.empty((height, width, pixels.values.shape[2]), pixels.values.dtype)

    def fill(top: int) -> None:
        for left in range(0, width, TILE):
            rows, columns = slice(top, top + TILE), slice(left, left + TILE)
            u, v = pinhole.photo.lens.project(*np.meshgrid(x[columns], y[rows]))
            result[rows, columns] = _stored(_sample(pixels, u.ravel(), v.ravel()), pixels).reshape(
                *u.shape, -1
            )

    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as pool:
        list(pool.map(fill, range(0, height, TILE)))
    return replace(pixels, values=result)


def _framed(pixels: Pixels, pinhole: Pinhole) -> Pixels:
    """Cropped, or padded with transparency, by whole pixels."""
    left, top = pinhole.offset
    width, height = pinhole.frame
    inner_height, inner_width = pixels.values.shape[:2]
    values = pixels.values
    if pinhole.is_padded:
        after = max(height - inner_height - top, 0), max(width - inner_width - left, 0)
        values = np.pad(
            _with_alpha(pixels).values, ((max(top, 0), after[0]), (max(left, 0), after[1]), (0, 0))
        )
    return replace(pixels, values=values[max(-top, 0) :, max(-left, 0) :][:height, :width])


def pinhole_pixels(pinhole: Pinhole) -> Pixels:
    """Upright and undistorted, with the mask in alpha."""
    photo = pinhole.photo
    pixels = read_pixels(photo.path)
    pixels = replace(pixels, values=np.rot90(pixels.values, photo.file_turns))
    mask = Pixels(_mask(photo)[..., None]) if photo.mask else None
    if pinhole.resampled:
        pixels = _undistorted(pixels, pinhole)
        mask = mask and _undistorted(mask, pinhole)
    if mask:
        pixels = masked(pixels, mask.values[..., 0])
    pixels = _framed(pixels, pinhole)
    return replace(pixels, values=np.rot90(pixels.values, photo.upright_turns))
