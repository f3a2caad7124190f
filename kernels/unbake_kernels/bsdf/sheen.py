"""Sheen: a layer of fibres, as a linearly transformed cosine (Zeltner et al. 2022).

The paper tabulates the albedo and the transform's two numbers by roughness and view. The polynomials here are least
squares fits to those tables, whose albedo they miss by 0.004 on average.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3, polynomial, unit
from .lobe import Frame, Incidence, Layer, Lobe, LobeEval

LEAST_ROUGHNESS = 1 / 31  # where the fits end. Below it the sheen fades to nothing.

# Rows are powers of cosine / (cosine + 2 roughness), and columns are powers of the roughness' root.
LOG_ALBEDO = (
    (-4.5574, 18.286, -25.557, 11.571),
    (23.96, -113.01, 150.64, -62.666),
    (-86.042, 296.52, -309.41, 91.403),
    (-0.39229, 16.622, -203.7, 198.1),
)
LOG_FLATNESS = (
    (-5.3864, 5.8149, 0.91147, -1.5902),
    (-2.6759, 23.097, -25.689, 6.0664),
    (0.8129, -4.1368, -10.133, 12.138),
)
SHEAR = (
    (0.20584, -0.94282, -0.041902, 0.80172),
    (-2.4859, 15.625, -21.297, 7.7444),
    (2.8638, -20.953, 30.791, -11.512),
)


@dataclass
class Sheen(Lobe):
    color: Vec3  # times its weight
    roughness: Float
    normal: Vec3

    def is_present(self) -> Bool:
        return dr.max(self.color) > 0

    def is_diffuse(self) -> Bool:
        return mi.Bool(True)

    def _fit(self, rows: Sequence[Sequence[float]], at: Incidence) -> Float:
        roughness = dr.maximum(self.roughness, LEAST_ROUGHNESS)
        cosine = dr.clip(dr.dot(self.normal, at.view), 0, 1)
        return polynomial(
            [polynomial(row, dr.sqrt(roughness)) for row in rows], cosine / (cosine + 2 * roughness)
        )

    def _transform(self, at: Incidence) -> tuple[Frame, Float, Float]:
        """(x, y, z) becomes (a x + b z, a y, z), where it is a cosine lobe."""
        return Frame.towards(self.normal, at.view), dr.exp(self._fit(LOG_FLATNESS, at)), self._fit(SHEAR, at)

    def layer(self, at: Incidence) -> Layer:
        fade = dr.minimum(self.roughness / LEAST_ROUGHNESS, 1)
        albedo = self.color * (fade * dr.exp(self._fit(LOG_ALBEDO, at)))
        return Layer(albedo, albedo, mi.Vector3f(0), mi.Vector3f(dr.maximum(1 - dr.max(albedo), 0)))

    def evaluate(self, at: Incidence, direction: Vec3) -> LobeEval:
        frame, a, b = self._transform(at)
        light = frame.local(direction)
        stretch = dr.squared_norm(mi.Vector3f(a * light.x + b * light.z, a * light.y, light.z))
        pdf = dr.select(light.z > 0, dr.inv_pi * light.z * dr.square(a / stretch), 0)
        return LobeEval.grey(dr.select(dr.dot(direction, at.face_normal) > 0, pdf, 0), pdf)

    def sample(self, at: Incidence, choice: Float, sample: Vec2) -> Vec3:
        frame, a, b = self._transform(at)
        cosine = mi.warp.square_to_cosine_hemisphere(mi.Point2f(sample))
        return frame.world(unit(mi.Vector3f(cosine.x - b * cosine.z, cosine.y, a * cosine.z)))
