"""A signed distance field on a grid, and NeuS's volume rendering of it (Wang et al. 2021).

Positions and distances are in voxels. A stretch of a ray on which the distance falls from a to b lets through
sigmoid(b / width) / sigmoid(a / width) of the light, however long it is. So a ray needs only a few stretches,
each with one colour, and the distance itself says how much empty space it may skip.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, Mask, UInt, Vec3, add_up, repeat, row, unit, xyz

STRETCHES = 8  # at most, on a ray
FULL_WEIGHT = 0.24  # the share of a ray's light that fills a stretch
LEAST_WEIGHT = 0.002  # a stretch that takes less is dropped
OPAQUE = 0.004  # the transmittance at which a ray ends
# The taps of the gradient, in voxels.
TETRAHEDRON = ((0.5, 0.5, 0.5), (0.5, -0.5, -0.5), (-0.5, 0.5, -0.5), (-0.5, -0.5, 0.5))
BAND = 4.0  # voxels: the distance is kept true this far from the surface, and no step is longer
CLEARANCE = 3  # widths from the surface, to which a ray may skip
SKIP = 0.9  # the share of that tap which it takes, since the field is only about a distance
STEP = 0.7  # widths, near the surface
SHORTEST_STEP = 0.4  # voxels
EMPTY = 7  # widths from the surface: further out no light is lost, so no stretch begins there
SMALL_CURVATURE2 = 0.01  # the squared Laplacian below which its penalty turns quadratic
FLATNESS_REACH2 = 8  # the squared distance, in voxels, at which that penalty falls to 1 / e
LARGEST_LOGIT = 30  # so that a sigmoid is never 0, which would be divided by
# The columns of a stretch: where on the ray it begins and ends, each with the distance there.
START, START_VALUE, END, END_VALUE = range(4)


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
        first = add_up(mi.UInt32(low[axis]) * strides[axis] for axis in range(3))
        f = at - low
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

    def gradient(self, point: Vec3) -> Vec3:
        """From a tetrahedron of values, which is smoother than the gradient within one cell."""
        taps = [mi.Vector3f(*tap) for tap in TETRAHEDRON]
        return add_up(tap * self.value(point + tap) for tap in taps)

    def add(self, target: Float, point: Vec3, gradient: Float) -> None:
        for index, weights in self.corners(point):
            dr.scatter_add(target, gradient * dr.prod(weights), index)

    def regularise(self, target: Float, voxel: UInt, eikonal: Float, flatness: Float) -> None:
        """Add the gradients of (|gradient| - 1)^2 and of a smoothed |Laplacian|, at voxels off the border."""
        strides = self._strides()[1]
        own = dr.gather(mi.Float, self.values, voxel)
        after, before = (
            mi.Vector3f(*(dr.gather(mi.Float, self.values, i) for i in indices))
            for indices in ([voxel + s for s in strides], [voxel - s for s in strides])
        )
        gradient = (after - before) / 2
        curvature = dr.sum(after + before) - 6 * own
        stretch = eikonal * (dr.norm(gradient) - 1) * unit(gradient)
        nearness = dr.exp(-dr.square(own) / FLATNESS_REACH2)
        bend = flatness * curvature * dr.rsqrt(dr.square(curvature) + SMALL_CURVATURE2) * nearness
        dr.scatter_add(target, -6 * bend, voxel)
        for axis, stride in enumerate(strides):
            dr.scatter_add(target, bend + stretch[axis], voxel + stride)
            dr.scatter_add(target, bend - stretch[axis], voxel - stride)


@dataclass
class GridRay:
    """A record."""

    origin: Vec3
    enters: Float  # the grid
    direction: Vec3
    leaves: Float


@dataclass
class _March:
    t: Float
    value: Float
    start: Float  # of the open stretch
    start_value: Float
    transmittance: Float  # up to that start
    count: UInt


def _sigmoid(x: Float) -> Float:
    return dr.rcp(1 + dr.exp(-dr.clip(x, -LARGEST_LOGIT, LARGEST_LOGIT)))


def march(grid: Grid, rays: GridRay, width: Float) -> Float:
    """(rays, STRETCHES, 4): each stretch by the columns START to END_VALUE, or zeros."""
    lane = dr.arange(mi.UInt32, dr.width(rays.origin))
    stretches = dr.zeros(mi.Float, len(lane) * STRETCHES * 4)

    def advance(ray: _March) -> None:
        least = dr.maximum(STEP * width, SHORTEST_STEP)
        t = ray.t + dr.clip(SKIP * (ray.value - CLEARANCE * width), least, BAND)
        value = grid.value(rays.origin + rays.direction * t)
        falls = value < ray.value
        end, end_value = dr.select(falls, t, ray.t), dr.select(falls, value, ray.value)
        left = ray.transmittance * _sigmoid(end_value / width) / _sigmoid(ray.start_value / width)
        closes = ~falls | (t >= rays.leaves) | (left < OPAQUE)
        emits = ray.transmittance - left > dr.select(closes, LEAST_WEIGHT, FULL_WEIGHT)
        stretch = mi.Vector4f(ray.start, ray.start_value, end, end_value)
        dr.scatter(stretches, stretch, lane * STRETCHES + ray.count, emits)
        reopens = emits | closes | (value > EMPTY * width)
        ray.transmittance = dr.select(reopens, left, ray.transmittance)
        ray.count = ray.count + dr.select(emits, mi.UInt32(1), 0)
        ray.start = dr.select(reopens, t, ray.start)
        ray.start_value = dr.select(reopens, value, ray.start_value)
        ray.t, ray.value = t, value

    first = grid.value(rays.origin + rays.direction * rays.enters)
    ray = _March(mi.Float(rays.enters), first, mi.Float(rays.enters), mi.Float(first), mi.Float(1), lane * 0)
    repeat(
        ray,
        lambda ray: (ray.t < rays.leaves) & (ray.transmittance >= OPAQUE) & (ray.count < STRETCHES),
        advance,
    )
    return stretches
