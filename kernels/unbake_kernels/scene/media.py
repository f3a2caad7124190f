"""Fog and smoke: boxes of grey extinction, each even or shaped by a grid.

Optical depth is summed in steps of one voxel, and free flights invert that same sum. So an even box is exact,
a grid has the small bias of the midpoint rule, and shadows through either carry no noise.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import FAR, Bool, Float, UInt, Vec2, Vec3, add_up, basis, divide, repeat, row, upload, xyz
from ..core.sampler import Sampler
from .camera import Rays


@dataclass
class Collision:
    valid: Bool
    distance: Float
    albedo: Vec3
    anisotropy: Float
    medium: UInt


@dataclass
class _March:
    distance: Float
    depth: Float
    active: Bool


def phase(cosine: Float, g: Float) -> Float:
    """Henyey and Greenstein's, by the cosine between the directions of travel."""
    spread = 1 + g * g - 2 * g * cosine
    return dr.inv_four_pi * (1 - g * g) / (spread * dr.sqrt(spread))


def sample_phase(direction: Vec3, g: Float, sample: Vec2) -> Vec3:
    g = dr.select(dr.abs(g) < 1e-3, 1e-3, g)
    cosine = dr.clip((1 + g * g - dr.square((1 - g * g) / (1 - g + 2 * g * sample.x))) / (2 * g), -1, 1)
    (s, t), (y, x) = basis(direction), dr.sincos(dr.two_pi * sample.y)
    return (s * x + t * y) * dr.safe_sqrt(1 - dr.square(cosine)) + direction * cosine


def slab(origin: Vec3, direction: Vec3, length: Float) -> tuple[Float, Float]:
    """Where a ray enters and leaves the unit cube. It misses if the second is not the larger."""
    inverse = dr.rcp(dr.select(dr.abs(direction) < 1e-12, 1e-12, direction))
    a, b = -origin * inverse, (1 - origin) * inverse
    return dr.maximum(dr.max(dr.minimum(a, b)), 0), dr.minimum(dr.min(dr.maximum(a, b)), length)


@dataclass
class Medium:
    table: Float  # three rows of box_from_world, three of its inverse, albedo with anisotropy, extinction
    grid: Float | None
    shape: tuple[int, ...]

    @staticmethod
    def build(volume: Any) -> Medium:
        """From a volume shaped like the bundle's."""
        matrix, grid = np.reshape(volume.world_from_box, (4, 4)), volume.grid
        optics = [[*volume.albedo, np.clip(volume.anisotropy, -0.99, 0.99)], [volume.density, 0, 0, 0]]
        table = upload(np.concatenate([np.linalg.inv(matrix)[:3], matrix[:3], optics]))
        return Medium(table, None, (1, 1, 1)) if grid is None else Medium(table, upload(grid), grid.shape)

    def _row(self, index: int) -> Any:
        return row(self.table, mi.UInt32(index))

    def _transform(self, first: int, v: Vec3, w: float) -> Vec3:
        return mi.Vector3f(*(dr.dot(xyz(r), v) + r.w * w for r in map(self._row, range(first, first + 3))))

    def to_box(self, position: Vec3) -> Vec3:
        return self._transform(0, position, 1)

    def to_world(self, point: Vec3) -> Vec3:
        return self._transform(3, point, 1)

    def optics(self) -> tuple[Vec3, Float]:
        """Albedo and anisotropy."""
        return xyz(self._row(6)), self._row(6).w

    def extinction(self, point: Vec3, active: Bool) -> Float:
        if self.grid is None:
            return self._row(7).x
        last = mi.Vector3f(*self.shape) - 1
        at = dr.fmin(dr.fmax(point * (last + 1) - 0.5, 0), last)
        low, total = dr.floor(at), mi.Float(0)
        for corner in itertools.product((0, 1), repeat=3):
            x, y, z = (mi.UInt32(c) for c in dr.minimum(low + mi.Vector3f(*corner), last))
            value = dr.gather(mi.Float, self.grid, (x * self.shape[1] + y) * self.shape[2] + z, active)
            total += value * dr.prod(1 - dr.abs(mi.Vector3f(*corner) - (at - low)))
        return total * self._row(7).x

    def march(self, rays: Rays, limit: Float, active: Bool) -> tuple[Float, Float]:
        """Follow the rays until their optical depth is `limit`, or to their end. Returns distance and depth."""
        origin, direction = self.to_box(rays.origin), self._transform(0, rays.direction, 0)
        near, far = slab(origin, direction, rays.length)
        step = FAR if self.grid is None else dr.rcp(dr.norm(direction * mi.Vector3f(*self.shape)) + 1e-20)

        def advance(march: _March) -> None:
            length = dr.minimum(far - march.distance, step)
            sigma = self.extinction(origin + direction * (march.distance + length / 2), march.active)
            ends = march.depth + sigma * length >= limit
            reached = march.distance + dr.select(ends, divide(limit - march.depth, sigma), length)
            march.active = ~ends & (reached < far) & (reached > march.distance)
            march.distance, march.depth = reached, dr.minimum(march.depth + sigma * length, limit)

        march = _March(mi.Float(near), dr.zeros(mi.Float, dr.width(near)), active & (near < far))
        repeat(march, lambda march: march.active, advance)
        return march.distance, march.depth


def transmittance(media: Sequence[Medium], rays: Rays, active: Bool) -> Float:
    return dr.exp(-add_up(m.march(rays, mi.Float(80), active)[1] for m in media)) if media else mi.Float(1)


def collide(media: Sequence[Medium], rays: Rays, sampler: Sampler, active: Bool) -> Collision:
    """A free flight: each medium draws its own, and the nearest wins."""
    found = Collision(mi.Bool(False), rays.length, mi.Vector3f(0), mi.Float(0), mi.UInt32(0))
    for index, medium in enumerate(media):
        limit = 1e-7 - dr.log(1 - sampler.next_1d())
        distance, depth = medium.march(Rays(rays.origin, rays.direction, found.distance), limit, active)
        here = Collision(mi.Bool(True), distance, *medium.optics(), mi.UInt32(index))
        found = dr.select(depth >= limit, here, found)
    return found
