"""The triangles of one texture laid flat, from which any rows of it can be read at any size."""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import xyzw
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.geometry import Geometry, Surface, intersect

from ..formats.master import Master
from ..layout.raster import RAY_U, RAY_V
from ..triangles import Triangles
from .look import Shader, evaluated


def place_in_fit(surface: Surface) -> mi.Vector4f:
    """A shader for a `Sheet`: u and v in the fit's tile, and the index of that."""
    return xyzw(mi.Vector3f(surface.learned_uv.x, surface.learned_uv.y, mi.Float(surface.part)), mi.Float(1))


@dataclass(frozen=True)
class Sheet:
    geometry: Geometry

    @staticmethod
    def of(triangles: Triangles, chosen: np.ndarray, uv: np.ndarray, fit: Master) -> "Sheet":
        """The `chosen` triangles at their (n, 3, 2) places."""
        flat = np.dstack([uv, np.zeros((len(uv), 3))]).astype(np.float32)
        colors = None if triangles.colors is None else triangles.colors[chosen]
        looks = triangles.uv[chosen], triangles.materials[chosen]
        return Sheet(Geometry.build(flat, flat, *looks, fit.tile[chosen].clip(0), colors, fit.uv[chosen]))

    def read(self, size: tuple[int, int], rows: range, *shaders: Shader) -> list[np.ndarray]:
        """(rows, width, 4) for each shader, with the bottom row first. Alpha is 0 where there is no triangle."""
        width, height, first = (dr.opaque(mi.UInt32, x) for x in (*size, rows.start))
        lane = dr.arange(mi.UInt32, size[0] * len(rows))
        u = (mi.Float(lane % width) + RAY_U) / mi.Float(width)
        v = (mi.Float(lane // width + first) + RAY_V) / mi.Float(height)
        rays = Rays(mi.Vector3f(u, v, 1), mi.Vector3f(0, 0, -1), mi.Float(2))
        hit = intersect(self.geometry.caster, rays, coherent=True)
        surface = self.geometry.surface(hit.triangle, hit.barycentric, rays.direction)
        colors = [dr.select(hit.valid, shader(surface), 0) for shader in shaders]
        dr.eval(colors)
        return [evaluated(color).reshape(len(rows), size[0], 4) for color in colors]
