"""A signed distance field on a grid, and NeuS's volume rendering of it (Wang et al. 2021).

Positions and distances are in voxels. A stretch of a ray on which the distance falls from a to b lets through
sigmoid(b / width) / sigmoid(a / width) of the light, however long it is. So a ray needs only a few stretches,
each with one colour, and the distance itself says how much empty space it may skip.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, Mask, UInt, Vec3, Vec4, add_up, repeat, row, unit, xyz

STRETCHES = 8  # at most, on a ray
SHARE, FAINTEST, OPAQUE = 0.24, 0.002, 0.004  # of a ray's light: that fills a stretch, is worth one, is left
TETRAHEDRON = ((0.5, 0.5, 0.5), (0.5, -0.5, -0.5), (-0.5, 0.5, -0.5), (-0.5, -0.5, 0.5))
BAND = 4.0  # the distance is kept true this far from the surface, and no step is longer


@dataclass
class Grid:
    values: Float  # x runs slowest
    shape: Float  # its three sides

    def _strides(self) -> tuple[Vec3, list[UInt]]:
        sides = xyz(row(self.shape, mi.UInt32(0)))
        return sides, [mi.UInt32(sides.y * sides.z), mi.UInt32(sides.z), mi.UInt32(1)]

    def corners(self, point: Vec3) -> list[tuple[UInt, Vec3]]:
        """The eight around a point, each with its weight along every axis."""
        sides, strides = self._strides()
        at = dr.fmin(dr.fmax(point, 0), sides - 1.001)
        low = dr.floor(at)
        first, f = add_up(mi.UInt32(low[axis]) * strides[axis] for axis in range(3)), at - low
        steps = [[corner >> axis & 1 for axis in range(3)] for corner in range(8)]
        return [
            (
                first + sum(stride for stride, far in zip(strides, step, strict=True) if far),
                mi.Vector3f(*(f[axis] if far else 1 - f[axis] for axis, far in enumerate(step))),
            )
            for step in steps
        ]

    def value(self, point: Vec3, active: Mask = True) -> Float:
        return add_up(
            dr.gather(mi.Float, self.values, i, active) * dr.prod(w) for i, w in self.corners(point)
        )

    def slope(self, point: Vec3) -> Vec3:
        """From a tetrahedron of values, which is smoother than the slope within one cell."""
        ways = [mi.Vector3f(*way) for way in TETRAHEDRON]
        return add_up(way * self.value(point + way) for way in ways)

    def add(self, target: Float, point: Vec3, gradient: Float) -> None:
        for index, weights in self.corners(point):
            dr.scatter_add(target, gradient * dr.prod(weights), index)

    def regularise(self, target: Float, voxel: UInt, eikonal: Float, flatness: Float) -> None:
        """Add the gradients of (|slope| - 1)^2 and of a smoothed |Laplacian|, at voxels off the border."""
        strides, own = self._strides()[1], dr.gather(mi.Float, self.values, voxel)
        after, before = (
            mi.Vector3f(*(dr.gather(mi.Float, self.values, i) for i in indices))
            for indices in ([voxel + s for s in strides], [voxel - s for s in strides])
        )
        slope, curvature = (after - before) / 2, dr.sum(after + before) - 6 * own
        stretch = eikonal * (dr.norm(slope) - 1) * unit(slope)
        bend = flatness * curvature * dr.rsqrt(dr.square(curvature) + 0.01) * dr.exp(-dr.square(own) / 8)
        dr.scatter_add(target, -6 * bend, voxel)
        for axis, stride in enumerate(strides):
            dr.scatter_add(target, bend + stretch[axis], voxel + stride)
            dr.scatter_add(target, bend - stretch[axis], voxel - stride)


@dataclass
class _March:
    t: Float
    value: Float
    start: Float  # of the open stretch
    start_value: Float
    light: Float  # what reaches that start
    count: UInt


def _sigmoid(x: Float) -> Float:
    return dr.rcp(1 + dr.exp(-dr.clip(x, -30, 30)))


def march(grid: Grid, origin: Vec4, direction: Vec4, width: Float) -> Float:
    """(rays, STRETCHES, 4): where each stretch begins and ends with the distance there, or zeros.

    The fourth numbers of `origin` and `direction` say where a ray enters and leaves the grid.
    """
    lane = dr.arange(mi.UInt32, dr.width(origin))
    found = dr.zeros(mi.Float, dr.width(origin) * STRETCHES * 4)

    def advance(ray: _March) -> None:
        t = ray.t + dr.clip(0.9 * (ray.value - 3 * width), dr.maximum(0.7 * width, 0.4), BAND)
        value = grid.value(xyz(origin) + xyz(direction) * t)
        falls = value < ray.value
        end, end_value = dr.select(falls, t, ray.t), dr.select(falls, value, ray.value)
        left = ray.light * _sigmoid(end_value / width) / _sigmoid(ray.start_value / width)
        closes = ~falls | (t >= direction.w) | (left < OPAQUE)
        emits = ray.light - left > dr.select(closes, FAINTEST, SHARE)
        stretch = mi.Vector4f(ray.start, ray.start_value, end, end_value)
        dr.scatter(found, stretch, lane * STRETCHES + ray.count, emits)
        reopens = emits | closes | (value > 7 * width)
        ray.light, ray.count = (
            dr.select(reopens, left, ray.light),
            ray.count + dr.select(emits, mi.UInt32(1), 0),
        )
        ray.start, ray.start_value = (
            dr.select(reopens, t, ray.start),
            dr.select(reopens, value, ray.start_value),
        )
        ray.t, ray.value = t, value

    first = grid.value(xyz(origin) + xyz(direction) * origin.w)
    ray = _March(mi.Float(origin.w), first, mi.Float(origin.w), mi.Float(first), mi.Float(1), lane * 0)
    repeat(ray, lambda ray: (ray.t < direction.w) & (ray.light >= OPAQUE) & (ray.count < STRETCHES), advance)
    return found
