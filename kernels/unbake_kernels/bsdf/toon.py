"""The Toon BSDF: an even cone about the normal or the mirror direction, whose rim fades linearly."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3
from .lobe import Frame, Incidence, Layer, Lobe, LobeEval, polar
from .microfacet import reflect

RIGHT_ANGLE = dr.pi / 2
NARROWEST = 2e-3  # radians: a cone that single precision still resolves


@dataclass
class Toon(Lobe):
    color: Vec3
    size: Float  # of the even part, in right angles
    smooth: Float  # the width of the rim, likewise
    glossy: Bool

    def is_present(self) -> Bool:
        return dr.max(self.color) > 0

    def is_diffuse(self) -> Bool:
        return ~self.glossy

    def _axis(self, at: Incidence) -> Vec3:
        return dr.select(self.glossy, reflect(at.view, at.normal), at.normal)

    def _angles(self) -> tuple[Float, Float]:
        """Where the rim begins, and where the cone ends."""
        inner = dr.clip(self.size * RIGHT_ANGLE, NARROWEST, RIGHT_ANGLE)
        return inner, dr.minimum(inner + self.smooth * RIGHT_ANGLE, RIGHT_ANGLE)

    def _fade(self, angle: Float) -> Float:
        return dr.clip(1 - (angle - self._angles()[0]) / dr.maximum(self.smooth * RIGHT_ANGLE, 1e-9), 0, 1)

    def layer(self, at: Incidence) -> Layer:
        inner, outer = self._angles()
        albedo = dr.lerp(self._fade((inner + outer) / 2), 1, _versine(inner) / _versine(outer))
        return Layer(self.color, self.color * albedo, mi.Vector3f(0), mi.Vector3f(1))

    def evaluate(self, at: Incidence, direction: Vec3) -> LobeEval:
        outer = self._angles()[1]
        angle = 2 * dr.safe_asin(dr.norm(direction - self._axis(at)) / 2)
        pdf = dr.select(angle < outer, dr.inv_two_pi / _versine(outer), 0)
        above = (dr.dot(direction, at.face_normal) > 0) & (dr.dot(direction, at.normal) > 0)
        above &= ~self.glossy | (dr.dot(at.view, at.normal) > 0)
        return LobeEval.grey(dr.select(above, pdf * self._fade(angle), 0), pdf)

    def sample(self, at: Incidence, choice: Float, sample: Vec2) -> Vec3:
        height = 1 - sample.y * _versine(self._angles()[1])
        return Frame.about(self._axis(at)).world(polar(height, dr.two_pi * sample.x))

    def without_reflection(self, where: Bool) -> Toon:
        return replace(self, color=dr.select(where & self.glossy, 0, self.color))


def _versine(angle: Float) -> Float:
    """One minus the cosine."""
    return 2 * dr.square(dr.sin(angle / 2))
