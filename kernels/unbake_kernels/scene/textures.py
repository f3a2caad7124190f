"""Image textures, end to end in one array, so that a lookup needs no virtual call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, UInt, Vec2, Vec3, Vec4, upload, xyz, xyzw
from ..core.records import load, pack

EXTENSIONS = ("REPEAT", "EXTEND", "CLIP", "MIRROR")  # Blender's names
REPEAT, EXTEND, CLIP, MIRROR = range(4)


class Image(Protocol):
    @property
    def pixels(self) -> np.ndarray: ...
    @property
    def extension(self) -> str: ...
    @property
    def srgb(self) -> bool: ...
    @property
    def nearest(self) -> bool: ...
    @property
    def texture_from_uv(self) -> tuple[float, ...]: ...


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


def _pack(image: Image) -> np.ndarray:
    height, width = image.pixels.shape[:2]
    return pack(
        _Texture,
        x_from_uv=image.texture_from_uv[:3],
        width=width,
        y_from_uv=image.texture_from_uv[3:],
        height=height,
        extension=EXTENSIONS.index(image.extension),
        nearest=image.nearest,
        srgb=image.srgb,
    )


def _linear_from_srgb(color: Vec3) -> Vec3:
    return dr.select(color < 0.04045, color / 12.92, dr.power((color + 0.055) / 1.055, 2.4))


@dataclass
class Textures:
    texels: Float  # RGBA, half precision
    starts: UInt  # each texture's first texel
    table: Float  # of `_Texture`

    @staticmethod
    def build(images: Sequence[Image]) -> Textures:
        table = [_pack(image) for image in images]
        texels = np.concatenate([np.zeros(0, np.float16), *(image.pixels.ravel() for image in images)])
        starts = np.cumsum([0, *(image.pixels.size // 4 for image in images)])
        return Textures(upload(texels, mi.Float16), upload(starts, mi.UInt32), upload(table))

    def lookup(self, texture: UInt, uv: Vec2, active: Bool) -> Vec4:
        record = load(_Texture, self.table, texture, active)
        size = dr.maximum(mi.Vector2f(record.width, record.height), 1)
        at = mi.Vector2f(*(r.x * uv.x + r.y * uv.y + r.z for r in (record.x_from_uv, record.y_from_uv)))
        at = dr.select(record.extension == MIRROR, dr.abs(at - 2 * dr.round(at / 2)), at)
        at = dr.select(record.nearest > 0, dr.floor(at * size), at * size - 0.5)
        low = dr.floor(at)
        fraction = at - low
        start = dr.gather(mi.UInt32, self.starts, texture, active)
        result = mi.Vector4f(0)
        half4 = dr.replace_type_t(mi.Vector4f, dr.VarType.Float16)
        for dx, dy in ((0, 0), (1, 0), (0, 1), (1, 1)):
            texel = low + mi.Vector2f(dx, dy)
            inside = dr.all((texel >= 0) & (texel < size)) | (record.extension != CLIP)
            texel = dr.select(
                record.extension == REPEAT, texel - size * dr.floor((texel + 0.5) / size), texel
            )
            texel = dr.fmin(dr.fmax(texel, 0), size - 1)
            index = start + mi.UInt32(texel.y) * mi.UInt32(size.x) + mi.UInt32(texel.x)
            value = mi.Vector4f(dr.gather(half4, self.texels, index, active & inside))
            result += value * (
                (fraction.x if dx else 1 - fraction.x) * (fraction.y if dy else 1 - fraction.y)
            )
        decoded = _linear_from_srgb(dr.maximum(xyz(result), 0))
        return dr.select(record.srgb > 0, xyzw(decoded, result.w), result)
