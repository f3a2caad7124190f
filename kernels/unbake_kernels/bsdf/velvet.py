"""The Sheen BSDF's Ashikhmin model: facets that stand on end (Ashikhmin et al. 2000), in V-shaped grooves."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3, unit
from .lobe import Frame, Incidence, Layer, Lobe, LobeEval, polar

LEAST_SIGMA = 0.01  # as in Cycles
# Directions over which the albedo is summed. They lie on one side of the plane of incidence.
ALBEDO_HEIGHTS = (0.11, 0.5, 0.89)  # Gauss-Legendre's, as cosines
ALBEDO_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)
ALBEDO_AZIMUTHS = (0.52, 1.57, 2.62)  # radians from the view


@dataclass
class Velvet(Lobe):
    color: Vec3
    sigma: Float

    def is_present(self) -> Bool:
        return dr.max(self.color) > 0

    def is_diffuse(self) -> Bool:
        return mi.Bool(True)

    def _value(self, view: Vec3, light: Vec3) -> Float:
        h = unit(view + light)
        sin2 = dr.maximum(1 - dr.square(h.z), 1e-5)
        spread = dr.square(dr.maximum(self.sigma, LEAST_SIGMA))
        density = dr.exp(-dr.square(h.z) / (sin2 * spread)) / (dr.pi * spread * dr.square(sin2))
        unshadowed = dr.minimum(2 * h.z * dr.minimum(view.z, light.z) / dr.maximum(dr.dot(view, h), 1e-5), 1)
        return dr.select((view.z > 1e-5) & (light.z > 0), density * unshadowed / (4 * view.z), 0)

    def layer(self, at: Incidence) -> Layer:
        view = Frame.towards(at.normal, at.view).local(at.view)
        albedo = mi.Float(0)
        for height, weight in zip(ALBEDO_HEIGHTS, ALBEDO_WEIGHTS, strict=True):
            for azimuth in ALBEDO_AZIMUTHS:
                value = self._value(view, polar(mi.Float(height), mi.Float(azimuth)))
                albedo += value * (weight * dr.two_pi / len(ALBEDO_AZIMUTHS))
        return Layer(self.color, self.color * albedo, mi.Vector3f(0), mi.Vector3f(1))

    def evaluate(self, at: Incidence, direction: Vec3) -> LobeEval:
        frame = Frame.about(at.normal)
        light = frame.local(direction)
        value = dr.select(dr.dot(direction, at.face_normal) > 0, self._value(frame.local(at.view), light), 0)
        return LobeEval.grey(value, dr.select(light.z > 0, mi.Float(dr.inv_two_pi), 0))

    def sample(self, at: Incidence, choice: Float, sample: Vec2) -> Vec3:
        return Frame.about(at.normal).world(polar(1 - sample.y, dr.two_pi * sample.x))
