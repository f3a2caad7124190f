"""The world: an equirectangular image in Blender's orientation, bottom row first."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Float, UInt, Vec2, Vec3, if_any, row, upload, xyz
from ..core.distribution import Distribution

LEAST_ROWS = 8  # sampling is uniform in latitude within a texel, so they must be narrow
ROW_REPEATS = 16  # of each row of an image that has fewer
SPILL = 0.125  # the share of a texel that bilinear filtering spreads into each neighbour along an axis


def solid_angles(height: int, width: int) -> np.ndarray:
    """(height, 1): the solid angle of a texel in each row."""
    return np.diff(-np.cos(np.linspace(0, np.pi, height + 1)))[:, None] * 2 * np.pi / width


def directions(height: int) -> np.ndarray:
    """(height, 2 * height, 3): of the texels' centres."""
    angles = (np.arange(2 * height) + 0.5) * np.pi / height
    polar, azimuth = np.meshgrid(angles[:height], np.pi - angles, indexing="ij")
    return np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), -np.cos(polar)], 2)


@dataclass
class Environment:
    texels: Float  # four floats each
    width: int
    height: int
    distribution: Distribution

    @staticmethod
    def build(radiance: np.ndarray) -> Environment:
        """From (height, width, 3) radiance."""
        if radiance.shape[0] < LEAST_ROWS:
            radiance = radiance.repeat(ROW_REPEATS, 0).repeat(2, 1)
        height, width = radiance.shape[:2]
        weights = radiance.mean(2)
        # The neighbours of a bright texel must be sampled too.
        weights = (1 - 2 * SPILL) * weights + SPILL * (np.roll(weights, 1, 1) + np.roll(weights, -1, 1))
        padded = np.pad(weights, ((1, 1), (0, 0)), "edge")
        weights = ((1 - 2 * SPILL) * weights + SPILL * (padded[2:] + padded[:-2])) * solid_angles(
            height, width
        )
        texels = upload(np.pad(radiance, ((0, 0), (0, 0), (0, 1))))
        return Environment(texels, width, height, Distribution.build(weights))

    def _position(self, direction: Vec3) -> Vec2:
        u = 0.5 - dr.atan2(direction.y, direction.x) * dr.inv_two_pi
        return mi.Vector2f(u * self.width, dr.safe_acos(-direction.z) * (self.height / np.pi))

    def _index(self, x: Float, y: Float) -> UInt:
        x = dr.fmin(
            dr.fmax(dr.select(x < 0, x + self.width, dr.select(x >= self.width, 0, x)), 0), self.width - 1
        )
        return mi.UInt32(dr.fmin(dr.fmax(y, 0), self.height - 1)) * self.width + mi.UInt32(x)

    def texel(self, direction: Vec3, jitter: Vec2) -> UInt:
        """One of the four texels that `radiance` blends, drawn by its weight."""
        return self._index(*dr.floor(self._position(direction) + jitter - 0.5))

    def radiance(self, direction: Vec3, active: Bool) -> Vec3:
        return if_any(active, lambda: self._interpolate(direction), mi.Vector3f(0))

    def _interpolate(self, direction: Vec3) -> Vec3:
        at = self._position(direction) - 0.5
        low = dr.floor(at)
        a, b, c, d = (row(self.texels, self._index(low.x + i % 2, low.y + i // 2)) for i in range(4))
        return xyz(dr.lerp(dr.lerp(a, b, at.x - low.x), dr.lerp(c, d, at.x - low.x), at.y - low.y))

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        return self.within(self.distribution.sample(choice), sample)

    def within(self, texel: UInt, sample: Vec2) -> Vec3:
        y = texel // self.width
        sin_t, cos_t = dr.sincos((mi.Float(y) + sample.y) * (np.pi / self.height))
        sin_p, cos_p = dr.sincos(
            dr.pi - (mi.Float(texel - y * self.width) + sample.x) * (2 * np.pi / self.width)
        )
        return mi.Vector3f(sin_t * cos_p, sin_t * sin_p, -cos_t)

    def pdf(self, direction: Vec3) -> Float:
        probability = self.distribution.probability(self._index(*dr.floor(self._position(direction))))
        return probability * (self.width * self.height / (2 * np.pi**2)) / self._sine(direction)

    def _sine(self, direction: Vec3) -> Float:
        return dr.sqrt(dr.maximum(dr.square(direction.x) + dr.square(direction.y), 1e-12))


@dataclass
class Skies:
    """The worlds that some kinds of ray see in place of the one that is sampled."""

    camera: Environment | None = None
    glossy: Environment | None = None
    transmission: Environment | None = None
