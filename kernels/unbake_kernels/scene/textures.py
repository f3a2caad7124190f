"""Image textures, end to end in one array, so that a lookup needs no virtual call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, UInt, Vec2, Vec4, row, upload, xyz, xyzw

EXTENSIONS = ("REPEAT", "EXTEND", "CLIP", "MIRROR")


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
class Textures:
    texels: Float  # RGBA, half precision
    starts: UInt
    table: Float  # three rows a texture: both rows of its UV transform with its size, then its modes

    @staticmethod
    def build(images: Sequence[Image]) -> Textures:
        table = []
        for image in images:
            height, width = image.pixels.shape[:2]
            table += [
                [*image.texture_from_uv[:3], width],
                [*image.texture_from_uv[3:], height],
                [EXTENSIONS.index(image.extension), image.nearest, image.srgb, 0],
            ]
        texels = np.concatenate([np.zeros(0, np.float16), *(image.pixels.ravel() for image in images)])
        starts = np.cumsum([0, *(image.pixels.size // 4 for image in images)])
        return Textures(upload(texels, mi.Float16), upload(starts, mi.UInt32), upload(table))

    def lookup(self, texture: UInt, uv: Vec2, active: Bool) -> Vec4:
        across, up, modes = (row(self.table, texture * 3 + i, active) for i in range(3))
        size = dr.maximum(mi.Vector2f(across.w, up.w), 1)
        at = mi.Vector2f(*(r.x * uv.x + r.y * uv.y + r.z for r in (across, up)))
        at = dr.select(modes.x == EXTENSIONS.index("MIRROR"), dr.abs(at - 2 * dr.round(at / 2)), at)
        at = dr.select(modes.y > 0, dr.floor(at * size), at * size - 0.5)
        low = dr.floor(at)
        fraction = at - low
        start = dr.gather(mi.UInt32, self.starts, texture, active)
        result, half4 = mi.Vector4f(0), dr.replace_type_t(mi.Vector4f, dr.VarType.Float16)
        for dx, dy in ((0, 0), (1, 0), (0, 1), (1, 1)):
            texel = low + mi.Vector2f(dx, dy)
            inside = dr.all((texel >= 0) & (texel < size)) | (modes.x != EXTENSIONS.index("CLIP"))
            texel = dr.select(modes.x == 0, texel - size * dr.floor((texel + 0.5) / size), texel)
            texel = dr.fmin(dr.fmax(texel, 0), size - 1)
            index = start + mi.UInt32(texel.y) * mi.UInt32(size.x) + mi.UInt32(texel.x)
            value = mi.Vector4f(dr.gather(half4, self.texels, index, active & inside))
            result += value * (
                (fraction.x if dx else 1 - fraction.x) * (fraction.y if dy else 1 - fraction.y)
            )
        color = dr.maximum(xyz(result), 0)
        decoded = dr.select(color < 0.04045, color / 12.92, dr.power((color + 0.055) / 1.055, 2.4))
        return dr.select(modes.z > 0, xyzw(decoded, result.w), result)
