"""A model as triangles in the world, and where the texels of its maps lie on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import Float, UInt, Vec2, Vec3, add_up
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.geometry import intersect, ray_caster

from ..formats.asset import Model, Part
from ..layout.raster import RAY_U, RAY_V
from .maps import strips

DEPTH = 1e-3  # of a tile's side: the faces of a layout are stacked within this, which keeps their BVH flat


class Sheet(NamedTuple):
    """What one image of each map covers: a material, or one of its UDIM tiles."""

    look: int
    udim: int


def sheets_of(model: Model) -> list[Sheet]:
    """Also one for each look that has no maps."""
    return [Sheet(index, udim) for index, look in enumerate(model.looks) for udim in look.tiles or (0,)]


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


@dataclass(frozen=True)
class Surface:
    corners: np.ndarray  # (triangles, 3, 3) float64
    normals: np.ndarray  # (triangles, 3, 3)
    tangents: np.ndarray  # (triangles, 3, 3)
    signs: np.ndarray  # (triangles,) of the bitangents
    uv: np.ndarray  # (triangles, 3, 2)
    sheet: np.ndarray  # (triangles,) into `sheets_of`

    @staticmethod
    def of(model: Model, placement: np.ndarray) -> "Surface":
        """`placement` is a 4x4 that follows the objects' own."""
        sheets = sheets_of(model)
        columns = [_placed(part, placement, sheets) for part in model.parts]
        arrays = [np.concatenate(column) for column in zip(*columns, strict=True)]
        finite = np.isfinite(arrays[0]).all((1, 2))
        return Surface(*(np.nan_to_num(array[finite], copy=False) for array in arrays))

    def crosses(self) -> np.ndarray:
        """Each face's normal, times twice its area."""
        return np.cross(self.corners[:, 1] - self.corners[:, 0], self.corners[:, 2] - self.corners[:, 0])

    def areas(self) -> np.ndarray:
        return np.linalg.norm(self.crosses(), axis=1) / 2

    def diagonal(self) -> float:
        return float(np.linalg.norm(np.ptp(self.corners, axis=(0, 1))))


def _placed(part: Part, placement: np.ndarray, sheets: list[Sheet]) -> list[np.ndarray]:
    matrix = placement @ np.reshape(part.world_from_object, (4, 4))
    linear, sheet = matrix[:3, :3], np.zeros(len(part.look), np.int32)
    handedness = -1 if np.linalg.det(linear) < 0 else 1  # a mirror turns the faces inside out
    for index, (look, udim) in enumerate(sheets):
        sheet[(part.look == look) & (part.tile == udim)] = index
    corners = (part.positions @ linear.T + matrix[:3, 3])[part.triangles]
    normals = unit(part.normals @ np.linalg.pinv(linear).astype(np.float32))
    tangents = unit(part.tangents[..., :3] @ linear.T.astype(np.float32))
    turned = [values[:, ::handedness] for values in (corners, normals, tangents, part.uv)]
    return [*turned[:3], part.tangents[:, 0, 3] * handedness, turned[3], sheet]


def blend(table: Float, triangle: UInt, barycentric: Vec2) -> Vec3:
    """Of an uploaded (triangles, 3, 3) array."""
    weights = (1 - barycentric.x - barycentric.y, barycentric.x, barycentric.y)
    return add_up(dr.gather(mi.Vector3f, table, 3 * triangle + i) * weights[i] for i in range(3))


def blend_corners(values: np.ndarray, triangle: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
    """`blend` in numpy, for (triangles, 3, k) values."""
    first, second, third = values[triangle].swapaxes(0, 1)
    return first + (second - first) * barycentric[:, :1] + (third - first) * barycentric[:, 1:]


@dataclass(frozen=True)
class Samples:
    """Those of some rows of a map that lie on a face, ordered by texel."""

    rows: slice
    texel: np.ndarray  # (n,) counted from the start of those rows
    triangle: np.ndarray  # (n,)
    barycentric: np.ndarray  # (n, 2)

    def where(self, chosen: np.ndarray) -> "Samples":
        return Samples(self.rows, self.texel[chosen], self.triangle[chosen], self.barycentric[chosen])


def texel_samples(
    surface: Surface, sheet: int, shape: tuple[int, ...], grid: int = 1, last_wins: bool = False
) -> Iterator[Samples]:
    """`grid` times `grid` for each texel. Where UVs overlap, they lie on the first of those faces, or the last."""
    chosen = np.flatnonzero(surface.sheet == sheet)
    if not len(chosen):
        return
    (height, width), count = shape, grid * grid
    depths = np.linspace(0, DEPTH if last_wins else -DEPTH, len(chosen))
    caster = ray_caster(np.dstack([surface.uv[chosen], depths[:, None].repeat(3, 1)]))
    columns, cells, lines = (dr.opaque(mi.UInt32, value) for value in (width, grid, height))
    for rows in strips(height, width * count):
        lane = dr.arange(mi.UInt32, (rows.stop - rows.start) * width * count)
        texel, cell = lane // (cells * cells), lane % (cells * cells)
        row = texel // columns + dr.opaque(mi.UInt32, rows.start)
        u = (mi.Float(texel % columns * cells + cell % cells) + RAY_U) / mi.Float(columns * cells)
        v = (mi.Float(row * cells + cell // cells) + RAY_V) / mi.Float(lines * cells)
        hit = intersect(
            caster, Rays(mi.Vector3f(u, v, 2 * DEPTH), mi.Vector3f(0, 0, -1), mi.Float(1)), coherent=True
        )
        dr.eval(hit.valid, hit.triangle, hit.barycentric)
        if len(found := np.flatnonzero(hit.valid.numpy())):
            barycentric = hit.barycentric.numpy()[:, found].T
            yield Samples(rows, found // count, chosen[hit.triangle.numpy()[found]], barycentric)
