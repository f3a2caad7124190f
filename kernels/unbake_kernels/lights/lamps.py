"""Blender's point, spot, area and sun lamps, in Cycles' units. Lamps shine but cast no shadow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import FAR, Bool, Float, UInt, Vec2, Vec3, basis, divide, row, unit, upload, xyz
from ..core.distribution import Distribution

SPHERE, DISK, RECTANGLE, ELLIPSE, SUN = range(5)  # a DISK turns to face each receiver: soft falloff
ROWS = 6
# A lamp of radius 0 is drawn this small, and bounced rays pass it by.
POINT_RADIUS, POINT_ANGLE = 1e-4, 1e-5


@dataclass
class LampLight:
    direction: Vec3
    distance: Float
    radiance: Vec3
    pdf: Float  # per solid angle, including the choice of this lamp
    reflected: Bool  # whether bounced rays can hit it too
    camera_visible: Bool
    index: UInt


def _describe(lamp: Any) -> list[list[float]]:
    """A lamp's rows: position, radiance, its three axes, and the shape of its beam."""
    matrix = np.reshape(lamp.world_from_lamp, (4, 4))
    axes, position = matrix[:3, :3].T, matrix[:3, 3]
    lengths = np.maximum(np.linalg.norm(axes, axis=1), 1e-12)
    axes, beam, solid = axes / lengths[:, None], [-2.0, 1.0], True
    if lamp.kind == "AREA":
        shape, half = ELLIPSE if lamp.ellipse else RECTANGLE, np.maximum(lamp.size * lengths[:2] / 2, 1e-6)
        extent = half.prod() * (math.pi if lamp.ellipse else 4)
        scale, sizes = 1 / (math.pi * extent), [*half, 1.0]
        if lamp.angle < math.pi - 1e-4:
            spread = max(lamp.angle, 0.01) / 2
            beam = [math.tan(spread), 1 / (math.tan(spread) - spread)]
    elif lamp.kind == "SUN":
        half_angle = max(lamp.angle / 2, POINT_ANGLE)
        shape, extent, sizes, solid = SUN, 2 * math.sin(half_angle / 2) ** 2, [1.0] * 3, lamp.angle > 2e-3
        scale = 1 / (math.pi * math.sin(min(half_angle, math.pi / 2)) ** 2)
    else:
        shape, extent = DISK if lamp.soft_falloff else SPHERE, max(lamp.radius, POINT_RADIUS)
        scale, sizes, solid = 1 / (4 * math.pi**2 * extent**2), list(lengths), lamp.radius > POINT_RADIUS
        if lamp.kind == "SPOT":
            edge = math.cos(lamp.angle / 2)
            beam = [edge, 1 / max((1 - edge) * lamp.blend, 1e-7)]
    return [
        [*position, shape],
        [*(np.array(lamp.power) * scale), extent],
        *([*axis, size] for axis, size in zip(axes, sizes, strict=True)),
        [*beam, solid and lamp.reflected, solid and lamp.reflected and lamp.camera_visible],
    ]


def lamp_table(lamps: Sequence[Any]) -> Float:
    return upload([_describe(lamp) for lamp in lamps])


def cone(axis: Vec3, depth: Float, sample: Vec2) -> Vec3:
    """Uniform in a cone; `depth` is one minus the cosine of its half angle."""
    drop = sample.x * depth
    sine, cosine = dr.sincos(dr.two_pi * sample.y)
    s, t = basis(axis)
    return (s * cosine + t * sine) * dr.safe_sqrt(drop * (2 - drop)) + axis * (1 - drop)


class LampView:
    """One lamp a lane, seen from `origin`."""

    def __init__(self, table: Float, index: UInt, origin: Vec3) -> None:
        first, second, self.x, self.y, self.z, self.beam = (row(table, index * ROWS + i) for i in range(ROWS))
        self.shape, self.radiance, self.extent = first.w, xyz(second), second.w
        self.offset = xyz(first) - origin
        self.flat = (self.shape == RECTANGLE) | (self.shape == ELLIPSE)
        self.sun, self.reflected = self.shape == SUN, self.beam.z > 0
        sine2 = dr.square(self.extent) / dr.maximum(dr.squared_norm(self.offset), 1e-20)
        depth = dr.select(sine2 < 1, sine2 / (1 + dr.safe_sqrt(1 - sine2)), 2)
        self.depth = dr.select(self.sun, self.extent, depth)
        self.axis = dr.select(self.sun, xyz(self.z), unit(self.offset))

    def _on_plane(self, sample: Vec2) -> Vec3:
        """From the centre to a point of the flat lamp, or of the disk that faces the origin."""
        disk = mi.Vector2f(mi.warp.square_to_uniform_disk_concentric(mi.Point2f(sample)))
        at = dr.select(self.shape == RECTANGLE, 2 * sample - 1, disk)
        s, t = basis(self.axis)
        on_plane = xyz(self.x) * (self.x.w * at.x) + xyz(self.y) * (self.y.w * at.y)
        return dr.select(self.flat, on_plane, (s * at.x + t * at.y) * self.extent)

    def aim(self, sample: Vec2) -> Vec3:
        point = self.offset + self._on_plane(sample)
        return dr.select(self.sun | (self.shape == SPHERE), cone(self.axis, self.depth, sample), unit(point))

    def along(self, direction: Vec3) -> tuple[Float, Vec3, Float, Bool]:
        """Distance, radiance and the density of `aim`; and whether the direction meets the lamp at all."""
        normal = dr.select(self.flat, xyz(self.z), self.axis)
        cosine = dr.dot(direction, normal)
        to_plane = divide(dr.dot(self.offset, normal), cosine)
        at = direction * to_plane - self.offset
        u, v = dr.dot(at, xyz(self.x)) / self.x.w, dr.dot(at, xyz(self.y)) / self.y.w
        reach = dr.select(self.shape == RECTANGLE, dr.maximum(u * u, v * v), u * u + v * v)
        on_plane = (to_plane > 0) & dr.select(self.flat, reach <= 1, dr.norm(at) <= self.extent)
        area = dr.select(self.flat, self.extent, dr.pi * dr.square(self.extent))

        middle = dr.dot(self.offset, direction)
        chord = dr.safe_sqrt(dr.square(self.extent) - dr.squared_norm(direction * middle - self.offset))
        to_sphere = dr.select(self.sun, FAR / 2, dr.select(self.depth < 2, middle - chord, middle + chord))
        in_cone = dr.squared_norm(direction - self.axis) <= 2 * self.depth

        conical = self.sun | (self.shape == SPHERE)
        pdf = dr.select(conical, dr.inv_two_pi / self.depth, divide(dr.square(to_plane), area * cosine))
        radiance = self.radiance * self._beam(direction, cosine)
        return dr.select(conical, to_sphere, to_plane), radiance, pdf, dr.select(conical, in_cone, on_plane)

    def point(self, sample: Vec2) -> Vec3:
        """Where a photon starts, relative to the origin: anywhere on a flat lamp, else at the centre."""
        return self.offset + dr.select(self.flat, self._on_plane(sample), 0)

    def _beam_depth(self) -> Float:
        """One minus the cosine of a cone that holds the beam. Scaling a spot stretches its cone."""
        tangent = dr.safe_sqrt(1 - dr.square(self.beam.x)) / dr.maximum(self.beam.x, 1e-6)
        tangent = dr.select(self.flat, self.beam.x, tangent * dr.maximum(self.x.w, self.y.w) / self.z.w)
        return dr.select(self.beam.x < -1, dr.select(self.flat, 1, 2), 1 - dr.rsqrt(1 + dr.square(tangent)))

    def emit(self, sample: Vec2) -> Vec3:
        return cone(-xyz(self.z), self._beam_depth(), sample)

    def intensity(self, direction: Vec3) -> tuple[Float, Float]:
        """The first channel's, as seen from afar, and the density of `emit`. For a sun, irradiance and 0."""
        cosine, depth = -dr.dot(direction, xyz(self.z)), self._beam_depth()
        section = dr.select(self.flat, self.extent * dr.maximum(cosine, 0), dr.pi * dr.square(self.extent))
        section = dr.select(self.sun, dr.pi * self.extent * (2 - self.extent), section)
        density = dr.select(~self.sun & (1 - cosine <= depth * 1.001), dr.inv_two_pi / depth, 0)
        return self.radiance.x * section * self._beam(-direction, cosine), density

    def _beam(self, direction: Vec3, cosine: Float) -> Float:
        local = unit(mi.Vector3f(*(dr.dot(direction, xyz(a)) / a.w for a in (self.x, self.y, self.z))))
        t = dr.clip((local.z - self.beam.x) * self.beam.y, 0, 1)
        slats = dr.maximum(self.beam.x - divide(dr.safe_sqrt(1 - dr.square(cosine)), cosine), 0) * self.beam.y
        return dr.select(self.flat, dr.select(self.beam.x < 0, 1, slats), t * t * (3 - 2 * t))


@dataclass
class Lamps:
    table: Float
    count: UInt
    distribution: Distribution

    @staticmethod
    def build(lamps: Sequence[Any], weights: np.ndarray) -> Lamps:
        """From lamps shaped like the bundle's, sampled mostly by `weights`; none is left without samples."""
        share = 0.8 * weights / max(weights.sum(), 1e-30) + 0.2 / len(lamps)
        return Lamps(lamp_table(lamps), dr.opaque(mi.UInt32, len(lamps)), Distribution.build(share))

    def sample(self, origin: Vec3, choice: Float, sample: Vec2) -> LampLight:
        index = self.distribution.sample(choice)
        lamp = LampView(self.table, index, origin)
        return self._light(index, lamp, lamp.aim(sample))[0]

    def intersect(self, index: UInt, origin: Vec3, direction: Vec3) -> tuple[LampLight, Bool]:
        return self._light(index, LampView(self.table, index, origin), direction)

    def _light(self, index: UInt, lamp: LampView, direction: Vec3) -> tuple[LampLight, Bool]:
        distance, radiance, pdf, hit = lamp.along(direction)
        pdf = dr.select(distance > 0, pdf * self.distribution.probability(index), 0)
        return LampLight(direction, distance, radiance, pdf, lamp.reflected, lamp.beam.w > 0, index), hit
