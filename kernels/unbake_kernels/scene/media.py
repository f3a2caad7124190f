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

from ..core.arrays import FAR, Bool, Float, UInt, Vec2, Vec3, Vec4, add_up, basis, divide, repeat, upload, xyz
from ..core.records import load, pack
from ..core.sampler import Sampler
from .camera import Rays

LEAST_ANISOTROPY = 1e-3  # sampling divides by it
MOST_ANISOTROPY = 0.99  # at 1 the phase function is a delta
# The optical depth at which a shadow ray ends: exp(-80) is about the least that a float holds.
OPAQUE_DEPTH = 80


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
    g = dr.select(dr.abs(g) < LEAST_ANISOTROPY, LEAST_ANISOTROPY, g)
    cosine = dr.clip((1 + g * g - dr.square((1 - g * g) / (1 - g + 2 * g * sample.x))) / (2 * g), -1, 1)
    s, t = basis(direction)
    y, x = dr.sincos(dr.two_pi * sample.y)
    return (s * x + t * y) * dr.safe_sqrt(1 - dr.square(cosine)) + direction * cosine


def slab(origin: Vec3, direction: Vec3, length: Float) -> tuple[Float, Float]:
    """Where a ray enters and leaves the unit cube. It misses if the second is not the larger."""
    inverse = dr.rcp(dr.select(dr.abs(direction) < 1e-12, 1e-12, direction))
    a, b = -origin * inverse, (1 - origin) * inverse
    return dr.maximum(dr.max(dr.minimum(a, b)), 0), dr.minimum(dr.min(dr.maximum(a, b)), length)


def _transform(rows: Sequence[Vec4], v: Vec3, w: float) -> Vec3:
    return mi.Vector3f(*(dr.dot(xyz(r), v) + r.w * w for r in rows))


@dataclass
class _Medium:
    """A record."""

    box_x: Vec4  # the rows of box_from_world
    box_y: Vec4
    box_z: Vec4
    world_x: Vec4  # the rows of world_from_box
    world_y: Vec4
    world_z: Vec4
    albedo: Vec3
    anisotropy: Float
    density: Float  # extinction per unit of length, where the grid is 1

    def to_box(self, v: Vec3, w: float) -> Vec3:
        """`w` is 1 for a point, and 0 for a direction."""
        return _transform((self.box_x, self.box_y, self.box_z), v, w)


@dataclass
class Medium:
    table: Float  # one `_Medium`
    grid: Float | None
    shape: tuple[int, ...]

    @staticmethod
    def build(volume: Any) -> Medium:
        """From a volume shaped like the bundle's."""
        world_from_box = np.reshape(volume.world_from_box, (4, 4))
        box_from_world = np.linalg.inv(world_from_box)
        record = pack(
            _Medium,
            box_x=box_from_world[0],
            box_y=box_from_world[1],
            box_z=box_from_world[2],
            world_x=world_from_box[0],
            world_y=world_from_box[1],
            world_z=world_from_box[2],
            albedo=volume.albedo,
            anisotropy=np.clip(volume.anisotropy, -MOST_ANISOTROPY, MOST_ANISOTROPY),
            density=volume.density,
        )
        if volume.grid is None:
            return Medium(upload(record), None, (1, 1, 1))
        return Medium(upload(record), upload(volume.grid), volume.grid.shape)

    def _record(self) -> _Medium:
        return load(_Medium, self.table, mi.UInt32(0))

    def to_box(self, position: Vec3) -> Vec3:
        return self._record().to_box(position, 1)

    def to_world(self, point: Vec3) -> Vec3:
        record = self._record()
        return _transform((record.world_x, record.world_y, record.world_z), point, 1)

    def optics(self) -> tuple[Vec3, Float]:
        """Albedo and anisotropy."""
        record = self._record()
        return record.albedo, record.anisotropy

    def extinction(self, point: Vec3, active: Bool) -> Float:
        if self.grid is None:
            return self._record().density
        last = mi.Vector3f(*self.shape) - 1
        at = dr.fmin(dr.fmax(point * (last + 1) - 0.5, 0), last)
        low = dr.floor(at)
        total = mi.Float(0)
        for corner in itertools.product((0, 1), repeat=3):
            x, y, z = (mi.UInt32(c) for c in dr.minimum(low + mi.Vector3f(*corner), last))
            value = dr.gather(mi.Float, self.grid, (x * self.shape[1] + y) * self.shape[2] + z, active)
            total += value * dr.prod(1 - dr.abs(mi.Vector3f(*corner) - (at - low)))
        return total * self._record().density

    def march(self, rays: Rays, limit: Float, active: Bool) -> tuple[Float, Float]:
        """Follow the rays until their optical depth is `limit`, or to their end. Returns distance and depth."""
        origin, direction = self.to_box(rays.origin), self._record().to_box(rays.direction, 0)
        near, far = slab(origin, direction, rays.length)
        step = FAR if self.grid is None else dr.rcp(dr.norm(direction * mi.Vector3f(*self.shape)) + 1e-20)

        def advance(march: _March) -> None:
            length = dr.minimum(far - march.distance, step)
            sigma = self.extinction(origin + direction * (march.distance + length / 2), march.active)
            ends = march.depth + sigma * length >= limit
            reached = march.distance + dr.select(ends, divide(limit - march.depth, sigma), length)
            march.active = ~ends & (reached < far) & (reached > march.distance)
            march.depth = dr.minimum(march.depth + sigma * length, limit)
            march.distance = reached

        march = _March(mi.Float(near), dr.zeros(mi.Float, dr.width(near)), active & (near < far))
        repeat(march, lambda march: march.active, advance)
        return march.distance, march.depth


def transmittance(media: Sequence[Medium], rays: Rays, active: Bool) -> Float:
    return (
        dr.exp(-add_up(m.march(rays, mi.Float(OPAQUE_DEPTH), active)[1] for m in media))
        if media
        else mi.Float(1)
    )


def collide(media: Sequence[Medium], rays: Rays, sampler: Sampler, active: Bool) -> Collision:
    """A free flight: each medium draws its own, and the nearest wins."""
    nearest = Collision(mi.Bool(False), rays.length, mi.Vector3f(0), mi.Float(0), mi.UInt32(0))
    for index, medium in enumerate(media):
        limit = 1e-7 - dr.log(1 - sampler.next_1d())
        distance, depth = medium.march(Rays(rays.origin, rays.direction, nearest.distance), limit, active)
        here = Collision(mi.Bool(True), distance, *medium.optics(), mi.UInt32(index))
        nearest = dr.select(depth >= limit, here, nearest)
    return nearest
