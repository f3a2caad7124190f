"""Colourless lobes of which a recovered material is a sum, for solving the light before the colours are known:

    f = base colour * diffuse weight * Lambert + dielectric's specular lobe,   or   f = base colour * white metal

The second leaves out that a coloured metal turns white at grazing angles.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, Vec2, Vec3
from .interface import BSDFEval
from .lambert import cosine_direction, cosine_pdf
from .principled import Principled, Shading

ROUGHNESS_STEP = 0.1  # in ln(roughness): the finite difference over which a lobe's derivative is taken


class BasisValues(NamedTuple):
    """Each with its cosine."""

    weight: Float  # of the white diffuse lobe, or of the dielectric's specular lobe
    metal: Float
    rougher: Float  # the dielectric's, a `ROUGHNESS_STEP` on


class LambertBasis:
    def __init__(self, shading: Shading) -> None:
        self.shading = shading

    def evaluate(self, direction: Vec3) -> BSDFEval:
        pdf = cosine_pdf(self.shading.normal, direction)
        value = mi.Vector3f(dr.select(dr.dot(direction, self.shading.face_normal) > 0, pdf, 0))
        return BSDFEval(value, pdf, value)

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        return cosine_direction(self.shading.normal, sample)

    def values(self, direction: Vec3, own: BSDFEval) -> BasisValues:
        return BasisValues(own.value.x, own.value.x, own.value.x)


class SpecularBasis:
    """As a BSDF, it is the dielectric's specular lobe."""

    def __init__(self, shading: Shading, roughness: Float, view: Vec3, tables: Float) -> None:
        def lobe(roughness: Float, metallic: float) -> Principled:
            """Under a black dielectric no diffuse light is left."""
            return Principled(
                shading.opaque(mi.Vector3f(metallic), roughness, mi.Float(metallic)), view, tables
            )

        self.dielectric = lobe(roughness, 0)
        self.dielectric.sample_reflection_only()
        self.metal = lobe(roughness, 1)
        self.rougher = lobe(roughness * math.exp(ROUGHNESS_STEP), 0)

    def evaluate(self, direction: Vec3) -> BSDFEval:
        return self.dielectric.evaluate(direction)

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        return self.dielectric.sample(choice, sample)

    def values(self, direction: Vec3, own: BSDFEval) -> BasisValues:
        """`own` is what `evaluate` gave for that direction."""
        metal, rougher = (lobe.evaluate(direction).value.x for lobe in (self.metal, self.rougher))
        return BasisValues(own.value.x, metal, rougher)

    def diffuse_weights(self) -> tuple[Float, Float]:
        """What the specular layer lets through to the diffuse lobe, at this roughness and a step on."""
        return self.dielectric.diffuse, self.rougher.diffuse
