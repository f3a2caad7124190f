"""Finding the triangle under each texel, by casting rays at the UV layout."""

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.core.arrays import upload
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.geometry import intersect, ray_caster

from ..formats.triangles import parts_of

# A ray's place in its texel: slightly off centre, so that none runs along an edge that two triangles share.
RAY_U = 0.5013
RAY_V = 0.4971
CAST_AT_ONCE = 1 << 19  # triangles, whose tree takes 100 MB
OVERLAP_SIDE = 96  # rays along each side of a layout that is tested for overlap


def _texel_rays(sides: np.ndarray) -> Rays:
    """Down onto each texel's centre. Square number i lies between the heights i and i + 1."""
    starts = np.cumsum(sides**2) - sides**2
    tile = upload(np.repeat(np.arange(len(sides), dtype=np.uint32), sides**2), mi.UInt32, padded=False)
    side, start = (dr.gather(mi.UInt32, upload(a, mi.UInt32), tile) for a in (sides, starts))
    index = dr.arange(mi.UInt32, len(tile)) - start
    u = (mi.Float(index % side) + RAY_U) / mi.Float(side)
    v = (mi.Float(index // side) + RAY_V) / mi.Float(side)
    return Rays(mi.Vector3f(u, v, mi.Float(tile) + 1), mi.Vector3f(0, 0, -1), mi.Float(1))


def flat_caster(uv: np.ndarray, heights: np.ndarray) -> object:
    """Of triangles that lie at their UVs, each at a height."""
    corners = np.empty((len(uv), 3, 3), np.float32)
    corners[..., :2], corners[..., 2] = uv, heights[:, None]
    return ray_caster(corners)


def rasterize(uv: np.ndarray, tiles: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the texels of all tiles, end to end: the triangle (-1 for none) and (n, 2) barycentrics."""
    count = int((sides**2).sum())
    triangle, barycentric = np.full(count, -1, np.int32), np.zeros((count, 2), np.float32)
    for some in parts_of(len(uv), CAST_AT_ONCE):
        hit = intersect(flat_caster(uv[some], tiles[some] + 0.5), _texel_rays(sides), coherent=True)
        dr.eval(hit)
        met = hit.valid.numpy()
        triangle[met], barycentric[met] = (
            hit.triangle.numpy()[met] + some.start,
            hit.barycentric.numpy().T[met],
        )
    # A triangle that falls between texel centres still claims the texel that it lies in.
    empty = triangle < 0
    for some in parts_of(len(uv)):
        side = sides[tiles[some]]
        x, y = np.clip((uv[some].mean(1) * side[:, None]).astype(np.int64), 0, side[:, None] - 1).T
        texel = (np.cumsum(sides**2) - sides**2)[tiles[some]] + y * side + x
        free = np.flatnonzero(empty[texel])
        triangle[texel[free]], barycentric[texel[free]] = free + some.start, 1 / 3
    return triangle, barycentric


def topmost(uv: np.ndarray, charts: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """At each triangle's centre, the triangle of its chart that lies highest. `heights` are between 0 and 1."""
    u, v, top = (upload(values, padded=False) for values in (*uv.mean(1).T, charts + 1))
    rays = Rays(mi.Vector3f(u, v, top), mi.Vector3f(0, 0, -1), mi.Float(1))
    hit = intersect(flat_caster(uv, charts + 0.1 + 0.8 * heights), rays, coherent=True)
    dr.eval(hit)
    return np.where(hit.valid.numpy(), hit.triangle.numpy(), np.arange(len(uv)))


def overlap_shares(layouts: list[np.ndarray], side: int = OVERLAP_SIDE) -> np.ndarray:
    """For each (triangles, 3, 2) layout, the share of its covered area that is covered more than once."""
    tiles = np.repeat(np.arange(len(layouts)), [len(uv) for uv in layouts])
    heights = tiles + np.random.default_rng(0).uniform(0.1, 0.9, len(tiles))
    caster = flat_caster(np.concatenate(layouts), heights)
    rays = _texel_rays(np.full(len(layouts), side))
    top = intersect(caster, rays, coherent=True)
    bottom = intersect(
        caster, Rays(rays.origin + rays.direction, -rays.direction, rays.length), coherent=True
    )
    covered = top.valid
    twice = covered & (top.triangle != bottom.triangle)
    dr.eval(covered, twice)
    area, overlap = (mask.numpy().reshape(len(layouts), -1).sum(1) for mask in (covered, twice))
    return overlap / np.maximum(area, 1)
