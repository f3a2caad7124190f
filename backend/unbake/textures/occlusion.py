"""Ambient occlusion: the cosine-weighted share of the directions in which nothing lies within some distance."""

import itertools
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from unbake_kernels.bsdf.lambert import cosine_direction
from unbake_kernels.core.arrays import Float, UInt, repeat, unit, upload, upload_points
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.geometry import RAY_OFFSET, occluded, ray_caster

from ..formats.color import to_words
from ..monitor import Monitor
from .maps import pad, strips
from .surface import Samples, Surface, blend, blend_corners, texel_samples

RAYS = 32  # for each texel; they are stratified, and the filter pools those of about twenty texels
FILTER_RADIUS = 2  # texels
FILTER_SIGMA = 1.3  # texels
SAME_SURFACE = 2.5  # times their distance in the map: texels that lie farther apart are of different charts
BURIED = 0.03  # the share of open directions below which a texel cannot be seen
SAME_SIDE = 0.7  # the least cosine between the normals of texels that are pooled


@dataclass
class _Count:
    ray: UInt
    open: Float


class Occlusion:
    def __init__(self, surface: Surface, solid: np.ndarray, distance: float, seed: int) -> None:
        """`solid` says which triangles stop a ray."""
        self.surface, self.distance, self.seed = surface, distance, seed
        self.caster = ray_caster(surface.corners[solid] if solid.any() else surface.corners)
        self.corners, self.normals = upload(surface.corners), upload(surface.normals)
        self.crosses = upload(surface.crosses() / surface.areas().mean())

    def _trace(self, samples: Samples) -> np.ndarray:
        triangle, barycentric = upload_points(samples.triangle, samples.barycentric)
        position, normal = (blend(x, triangle, barycentric) for x in (self.corners, self.normals))
        face = unit(dr.gather(mi.Vector3f, self.crosses, triangle))
        origin = position + face * ((1 + dr.max(dr.abs(position))) * RAY_OFFSET)
        seed, length = (
            dr.opaque(mi.UInt32, self.seed + samples.rows.start),
            dr.opaque(mi.Float, self.distance),
        )
        lane = dr.arange(mi.UInt32, len(triangle))

        def cast(count: _Count) -> None:
            direction = cosine_direction(unit(normal), Sampler.stratified(seed, lane, count.ray).next_2d())
            # A smooth normal sends some rays into their own face, which would draw the mesh's facets.
            direction -= face * (2 * dr.minimum(dr.dot(direction, face), 0))
            count.open += dr.select(
                occluded(self.caster, Rays(origin, direction, length), True), 0, mi.Float(1)
            )
            count.ray += 1

        count = _Count(dr.zeros(mi.UInt32, len(lane)), dr.zeros(mi.Float, len(lane)))
        repeat(count, lambda count: count.ray < RAYS, cast)
        return count.open.numpy() / RAYS

    def map(self, sheet: int, shape: tuple[int, ...], monitor: Monitor) -> np.ndarray:
        """Where a chart folds over itself, the more open layer is the one that shows."""
        surface, (height, width) = self.surface, shape
        values, triangles = np.zeros(height * width, np.float32), np.full(height * width, -1, np.int32)
        positions, normals = np.zeros((2, height * width, 3), np.float32)
        for last_wins in (False, True):
            for samples in texel_samples(surface, sheet, shape, last_wins=last_wins):
                start = samples.rows.start * width
                new = samples.where(samples.triangle != triangles[samples.texel + start])
                if len(new.texel):
                    traced = self._trace(new)
                    shows = traced >= values[new.texel + start]
                    new = new.where(shows)
                    texel = new.texel + start
                    values[texel], triangles[texel] = traced[shows], new.triangle
                    for image, corners in ((positions, surface.corners), (normals, surface.normals)):
                        image[texel] = blend_corners(corners, new.triangle, new.barycentric)
                if not last_wins:
                    monitor.progress("Tracing occlusion", samples.rows.stop / height)
        valid = (triangles >= 0).reshape(shape)
        spacing = np.sqrt(surface.areas()[surface.sheet == sheet].sum() / max(valid.sum(), 1))
        positions /= np.float32(spacing or 1)
        values = _filtered(*(image.reshape(*shape, -1) for image in (values, positions, normals)))
        words = to_words(np.where(valid, values, 1))[..., None]
        # The slivers that lie buried in a scan are not padded, or their black would fill the mip levels.
        buried = valid & (values < BURIED)
        kept = words[buried]
        pad([words], valid & ~buried)
        words[buried] = kept
        return words


def _filtered(values: np.ndarray, positions: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """A Gaussian that stays on the surface. Positions are in texels, and normals are zero off the faces."""
    height, width = values.shape[:2]
    result, radius = np.empty((height, width), np.float32), FILTER_RADIUS
    planes = np.pad(
        np.dstack([values, positions, normals]).transpose(2, 0, 1), ((0, 0), *[(radius, radius)] * 2)
    )
    for rows in strips(height, width * len(planes)):
        own = planes[:, rows.start + radius : rows.stop + radius, radius:-radius]
        total, weights = own[0].copy(), np.ones_like(own[0])
        for dy, dx in itertools.product(range(-radius, radius + 1), repeat=2):
            if dy or dx:
                other = planes[:, rows.start + radius + dy : rows.stop + radius + dy, radius + dx :][
                    ..., :width
                ]
                near = np.square(other[1:4] - own[1:4]).sum(0) < SAME_SURFACE**2 * (dy * dy + dx * dx)
                alike = near & ((other[4:] * own[4:]).sum(0) > SAME_SIDE)
                weight = alike * np.float32(np.exp(-(dy * dy + dx * dx) / (2 * FILTER_SIGMA**2)))
                total += weight * other[0]
                weights += weight
        result[rows] = total / weights
    return result
