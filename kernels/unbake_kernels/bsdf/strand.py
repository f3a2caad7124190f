"""The Hair BSDF: one highlight of a fibre, reflected or transmitted, with Cauchy lobes (Ou et al. 2012).

It is its own sampling density. Cycles loses some light from the viewer's side of the surface: all that would be
transmitted, and all that would be reflected by more than a right angle about the fibre. So does this.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3
from .lobe import Frame, Incidence, Layer, Lobe, LobeEval, polar

LEAST_COSINE = 1e-3  # of the inclination: along the fibre the density has no bound


class _Cauchy(NamedTuple):
    """A distribution between two bounds."""

    width: Float
    low: Float
    high: Float

    def _angles(self) -> tuple[Float, Float]:
        return dr.atan2(self.low, self.width), dr.atan2(self.high, self.width)

    def pdf(self, x: Float) -> Float:
        first, last = self._angles()
        density = self.width / ((dr.square(x) + dr.square(self.width)) * (last - first))
        return dr.select((x >= self.low) & (x <= self.high), density, 0)

    def sample(self, u: Float) -> Float:
        return self.width * dr.tan(dr.lerp(*self._angles(), u))


@dataclass
class Strand(Lobe):
    color: Vec3
    along: Float  # roughness
    around: Float
    tilt: Float  # radians
    transmits: Bool
    tangent: Vec3

    is_fibre = True

    def is_present(self) -> Bool:
        return dr.max(self.color) > 0

    def is_diffuse(self) -> Bool:
        return mi.Bool(False)

    def layer(self, at: Incidence) -> Layer:
        transmitted = dr.select(self.transmits, self.color, 0)
        return Layer(self.color, self.color - transmitted, transmitted, mi.Vector3f(1))

    def _lobes(self, at: Incidence) -> tuple[Frame, Float, _Cauchy, _Cauchy]:
        """The highlight's inclination, and the distributions about it and about the azimuth opposite the view."""
        centre = -dr.safe_asin(dr.dot(at.view, self.tangent)) - 2 * self.tilt
        quarter = mi.Float(dr.pi / 2)
        lengthwise = _Cauchy(2 * self.along, -quarter - centre, quarter - centre)
        return (
            Frame.towards(self.tangent, at.view),
            centre,
            lengthwise,
            _Cauchy(self.around, -quarter, quarter),
        )

    def evaluate(self, at: Incidence, direction: Vec3) -> LobeEval:
        frame, centre, lengthwise, forward = self._lobes(at)
        light = frame.local(direction)
        azimuth = dr.abs(dr.atan2(light.y, light.x))
        back = dr.cos(dr.minimum(azimuth / self.around, dr.pi) / 2) / (4 * self.around)
        pdf = dr.select(self.transmits, forward.pdf(dr.pi - azimuth), dr.maximum(back, 0))
        cosine = dr.maximum(dr.safe_sqrt(1 - dr.square(light.z)), LEAST_COSINE)
        pdf *= lengthwise.pdf(dr.safe_asin(light.z) - centre) / cosine
        behind = dr.dot(direction, at.normal) < 0
        unlit = ~behind & (self.transmits | (light.x < 0))
        return LobeEval(mi.Vector3f(pdf), pdf, mi.Float(self.transmits), unlit)

    def sample(self, at: Incidence, choice: Float, sample: Vec2) -> Vec3:
        frame, centre, lengthwise, forward = self._lobes(at)
        back = 2 * self.around * dr.safe_asin(2 * sample.x - 1)
        azimuth = dr.select(self.transmits, dr.pi + forward.sample(sample.x), back)
        return frame.world(polar(dr.sin(centre + lengthwise.sample(sample.y)), azimuth))
