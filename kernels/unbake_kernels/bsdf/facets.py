"""The distribution of the plain lobes' microfacets: GGX, or else anisotropic, or Beckmann's. Vectors are local."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3, if_any
from . import microfacet as ggx


@dataclass
class Anisotropy:
    stretch: Float  # alpha along the tangent is that many times the mean, and across it that many times less
    tangent: Vec3

    @staticmethod
    def absent() -> Anisotropy:
        return Anisotropy(mi.Float(1), mi.Vector3f(0))

    def bounded(self, alpha: Float, least: Float) -> tuple[Float, Anisotropy]:
        """The mean alpha and the anisotropy, once both alphas lie between `least` and 1."""
        along, across = (dr.clip(x, least, 1) for x in (alpha * self.stretch, alpha / self.stretch))
        return dr.sqrt(along * across), Anisotropy(dr.sqrt(along / across), self.tangent)


@dataclass
class Facets:
    alpha: Float
    stretch: Float | None = None  # an `Anisotropy`'s, along x
    beckmann: Bool | None = None

    def density(self, h: Vec3) -> Float:
        if self.stretch is not None:
            h = mi.Vector3f(h.x / self.stretch, h.y * self.stretch, h.z)
        density = ggx.distribution(h, self.alpha)
        if self.beckmann is None:
            return density
        h, alpha = dr.detach(h), dr.detach(self.alpha)
        projected = dr.maximum(dr.square(alpha * h.z), 1e-20)
        gaussian = dr.exp(-(dr.square(h.x) + dr.square(h.y)) / projected)
        return dr.select(
            self.beckmann, gaussian / dr.maximum(dr.pi * projected * dr.square(h.z), 1e-30), density
        )

    def smith_lambda(self, v: Vec3) -> Float:
        alpha = self.alpha
        if self.stretch is not None:
            x2, y2 = dr.detach(dr.square(v.x)) + 1e-12, dr.detach(dr.square(v.y)) + 1e-12
            alpha = alpha * dr.sqrt((x2 * dr.square(self.stretch) + y2 / dr.square(self.stretch)) / (x2 + y2))
        hidden = ggx.smith_lambda(v.z, alpha)
        if self.beckmann is None:
            return hidden
        a = dr.detach(
            dr.maximum(dr.abs(v.z), 1e-6) / (alpha * dr.sqrt(dr.maximum(1 - dr.square(v.z), 1e-12)))
        )
        rational = (1 - 1.259 * a + 0.396 * dr.square(a)) / (3.535 * a + 2.181 * dr.square(a))  # Walter's
        return dr.select(self.beckmann, dr.select(a < 1.6, rational, 0), hidden)

    def sample_visible_normal(self, view: Vec3, sample: Vec2) -> Vec3:
        alpha = dr.detach(self.alpha)
        along, across = (
            (alpha, alpha) if self.stretch is None else (alpha * self.stretch, alpha / self.stretch)
        )
        h = ggx.sample_visible_normal(view, along, sample, across)
        if self.beckmann is None:
            return h

        def beckmann() -> Vec3:
            facets = mi.MicrofacetDistribution(mi.MicrofacetType.Beckmann, along, across, True)
            return mi.Vector3f(facets.sample(dr.detach(view), mi.Point2f(sample))[0])

        return dr.select(self.beckmann, if_any(self.beckmann, beckmann, mi.Vector3f(0)), h)
