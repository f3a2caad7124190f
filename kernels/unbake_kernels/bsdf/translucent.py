"""The Translucent BSDF: Lambert's lobe, on the far side of the surface."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3
from .lambert import cosine_direction, cosine_pdf
from .lobe import Incidence, Layer, Lobe, LobeEval


@dataclass
class Translucent(Lobe):
    color: Vec3

    def is_present(self) -> Bool:
        return dr.max(self.color) > 0

    def is_diffuse(self) -> Bool:
        return mi.Bool(True)

    def layer(self, at: Incidence) -> Layer:
        return Layer(self.color, mi.Vector3f(0), self.color, mi.Vector3f(1))

    def evaluate(self, at: Incidence, direction: Vec3) -> LobeEval:
        pdf = cosine_pdf(-at.bent_normal, direction)
        return LobeEval.grey(dr.select(dr.dot(direction, at.face_normal) < 0, pdf, 0), pdf)

    def sample(self, at: Incidence, choice: Float, sample: Vec2) -> Vec3:
        return cosine_direction(-at.bent_normal, sample)
