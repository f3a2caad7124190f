"""Image textures, end to end in one array, so that a lookup needs no virtual call."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, Mask, UInt, Vec2, Vec3, Vec4, upload, xyz, xyzw
from ..core.records import load, pack

EXTENSIONS = ("REPEAT", "EXTEND", "CLIP", "MIRROR")  # Blender's names
REPEAT, EXTEND, CLIP, MIRROR = range(4)
FIRST_UDIM = 1001  # the number of the unit square
UDIM_COLUMNS = 10
UDIM_ROWS = 100  # as in Blender
NO_TILE = np.array(
    [[[0.5, 0.5, 0.5, 1]]], np.float16
)  # grey, where Cycles has a magenta that would tint the light


class Image(Protocol):
    @property
    def udim(self) -> int: ...
    @property
    def extension(self) -> str: ...
    @property
    def srgb(self) -> bool: ...
    @property
    def nearest(self) -> bool: ...
    @property
    def texture_from_uv(self) -> tuple[float, ...]: ...
    def tiles(self) -> dict[int, np.ndarray]:
        """Pixels by UDIM number. A plain image has one entry."""


@dataclass
class _Texture:
    """A record."""

    x_from_uv: Vec3  # the factors of u, v and 1
    width: Float  # texels
    y_from_uv: Vec3
    height: Float
    extension: Float
    nearest: Float
    srgb: Float
    grid: Float  # which of `Textures.grids` it has, from 1; 0 is a plain image


def _pack(image: Image, pixels: np.ndarray, grid: int = 0) -> np.ndarray:
    height, width = pixels.shape[:2]
    return pack(
        _Texture,
        x_from_uv=image.texture_from_uv[:3],
        width=width,
        y_from_uv=image.texture_from_uv[3:],
        height=height,
        extension=EXTENSIONS.index(image.extension),
        nearest=image.nearest,
        srgb=image.srgb and pixels is not NO_TILE,
        grid=grid,
    )


def _linear_from_srgb(color: Vec3) -> Vec3:
    return dr.select(color < 0.04045, color / 12.92, dr.power((color + 0.055) / 1.055, 2.4))


def _cubic_taps(fraction: Vec2) -> dict[int, Vec2]:
    """The weights of a cubic B-spline, by the texel's offset."""
    t, rest = fraction, 1 - fraction
    return {
        -1: rest * rest * rest / 6,
        0: 2 / 3 - t * t * (1 - t / 2),
        1: 2 / 3 - rest * rest * (1 - rest / 2),
        2: t * t * t / 6,
    }


@dataclass
class Textures:
    texels: Float  # RGBA, half precision
    starts: UInt  # each texture's first texel
    table: Float  # of `_Texture`
    grids: UInt | None = (
        None  # for each UDIM image, the texture of every tile; None if there is no such image
    )

    @staticmethod
    def build(images: Sequence[Image]) -> Textures:
        """Each image is the texture of its index. UDIM tiles follow, as textures of their own."""
        pixels = [NO_TILE if image.udim else image.tiles()[0] for image in images]
        counts = np.cumsum([bool(image.udim) for image in images])
        table = [
            _pack(image, x, n * bool(image.udim)) for image, x, n in zip(images, pixels, counts, strict=True)
        ]
        grids = []
        for index, image in enumerate(images):
            if image.udim:
                grids.append(np.full(UDIM_ROWS * UDIM_COLUMNS, index))
                for number, tile in image.tiles().items():
                    grids[-1][number - FIRST_UDIM] = len(table)
                    table.append(_pack(image, tile))
                    pixels.append(tile)
        texels = np.concatenate([np.zeros(0, np.float16), *(x.ravel() for x in pixels)])
        starts = np.cumsum([0, *(x.size // 4 for x in pixels)])
        return Textures(
            upload(texels, mi.Float16),
            upload(starts, mi.UInt32),
            upload(table),
            upload(grids, mi.UInt32) if grids else None,
        )

    def _in_tile(self, texture: UInt, grid: Float, at: Vec2, active: Bool) -> tuple[UInt, Vec2]:
        """The texture of the UDIM tile at that place, and the place within it. A plain image stays."""
        cell = dr.floor(at)
        inside = active & (grid > 0) & dr.all((cell >= 0) & (cell < mi.Vector2f(UDIM_COLUMNS, UDIM_ROWS)))
        entry = mi.UInt32(dr.select(inside, ((grid - 1) * UDIM_ROWS + cell.y) * UDIM_COLUMNS + cell.x, 0))
        tile = dr.gather(mi.UInt32, self.grids, entry, inside)
        return dr.select(inside, tile, texture), dr.select(grid > 0, at - cell, at)

    def lookup(self, texture: UInt, uv: Vec2, active: Mask, cubic: bool = False) -> Vec4:
        active = mi.Bool(active)
        record = load(_Texture, self.table, texture, active)
        at = mi.Vector2f(*(r.x * uv.x + r.y * uv.y + r.z for r in (record.x_from_uv, record.y_from_uv)))
        if self.grids is not None:
            texture, at = self._in_tile(texture, record.grid, at, active)
            record = load(_Texture, self.table, texture, active)
        size = dr.maximum(mi.Vector2f(record.width, record.height), 1)
        at = dr.select(record.extension == MIRROR, dr.abs(at - 2 * dr.round(at / 2)), at)
        at = dr.select(record.nearest > 0, dr.floor(at * size), at * size - 0.5)
        low = dr.floor(at)
        fraction = at - low
        start = dr.gather(mi.UInt32, self.starts, texture, active)
        result = mi.Vector4f(0)
        half4 = dr.replace_type_t(mi.Vector4f, dr.VarType.Float16)
        taps = _cubic_taps(fraction) if cubic else {0: 1 - fraction, 1: fraction}
        for dy, dx in itertools.product(taps, taps):
            texel = low + mi.Vector2f(dx, dy)
            inside = dr.all((texel >= 0) & (texel < size)) | (record.extension != CLIP)
            texel = dr.select(
                record.extension == REPEAT, texel - size * dr.floor((texel + 0.5) / size), texel
            )
            texel = dr.fmin(dr.fmax(texel, 0), size - 1)
            index = start + mi.UInt32(texel.y) * mi.UInt32(size.x) + mi.UInt32(texel.x)
            value = mi.Vector4f(dr.gather(half4, self.texels, index, active & inside))
            result += value * (taps[dx].x * taps[dy].y)
        decoded = _linear_from_srgb(dr.maximum(xyz(result), 0))
        return dr.select(record.srgb > 0, xyzw(decoded, result.w), result)
