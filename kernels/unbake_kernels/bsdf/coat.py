"""The Principled BSDF's coat: a dielectric GGX layer with a normal of its own, which tints what lies under it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3, unit
from . import microfacet as ggx
from .lobe import Frame, Incidence, Layer, Lobe, LobeEval

DARKEST_TINT = 1e-12  # stands for black, which has no logarithm


@dataclass
class Coat(Lobe):
    weight: Float  # of its reflection
    roughness: Float
    ior: Float
    tint: Vec3  # at normal incidence
    tint_weight: Float
    normal: Vec3
    least_alpha: Float  # to which it is `blurred`

    def is_present(self) -> Bool:
        return self.tint_weight > 0

    def is_diffuse(self) -> Bool:
        return mi.Bool(False)

    @property
    def alpha(self) -> Float:
        return dr.maximum(dr.square(self.roughness), dr.maximum(self.least_alpha, ggx.MIN_ALPHA))

    def bent_normal(self, at: Incidence) -> Vec3:
        return ggx.bend_above_face(self.normal, at.face_normal, at.view)

    def _frame(self, at: Incidence) -> tuple[Frame, Vec3]:
        frame = Frame.about(self.bent_normal(at))
        return frame, ggx.above_horizon(frame.local(at.view))

    def layer(self, at: Incidence) -> Layer:
        cosine = self._frame(at)[1].z
        albedos = ggx.read_graded_albedo(at.tables, self.ior, self.ior, self.roughness, cosine)
        gain = self.weight * ggx.regained(ggx.mean_fresnel(self.ior), albedos.mirror, albedos.mean_mirror)
        albedo = gain * albedos.mirror * ggx.dielectric_albedo(self.ior, albedos)
        depth = dr.rcp(dr.maximum(ggx.fresnel(cosine, self.ior)[1], 1e-3))  # along the refracted view
        tint = dr.lerp(1, dr.exp(dr.log(dr.maximum(self.tint, DARKEST_TINT)) * depth), self.tint_weight)
        below = dr.maximum(tint, 0) * dr.maximum(1 - albedo, 0)
        return Layer(mi.Vector3f(gain), mi.Vector3f(albedo), mi.Vector3f(0), below)

    def evaluate(self, at: Incidence, direction: Vec3) -> LobeEval:
        frame, view = self._frame(at)
        light = frame.local(direction)
        h = unit(view + light)
        visible = dr.select(light.z > 0, ggx.distribution(h, self.alpha) / (4 * view.z), 0)
        masking = 1 + ggx.smith_lambda(view.z, self.alpha)
        reflectance = ggx.fresnel(dr.clip(dr.dot(view, h), 0, 1), self.ior)[0]
        value = reflectance * visible / (masking + ggx.smith_lambda(light.z, self.alpha))
        return LobeEval.grey(dr.select(dr.dot(direction, at.face_normal) > 0, value, 0), visible / masking)

    def sample(self, at: Incidence, choice: Float, sample: Vec2) -> Vec3:
        frame, view = self._frame(at)
        light = ggx.reflect(view, ggx.sample_visible_normal(view, self.alpha, sample))
        return dr.select(light.z > 0, frame.world(light), 0)

    def blurred(self, least_alpha: Float) -> Coat:
        return replace(self, least_alpha=dr.maximum(self.least_alpha, least_alpha))

    def without_reflection(self, where: Bool) -> Coat:
        return replace(self, weight=dr.select(where, 0, self.weight))
