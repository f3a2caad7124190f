"""The Principled Hair BSDF: a rough, absorbing glass fibre (Chiang et al. 2016).

    f cos = sum over p of  A_p(h) M_p(theta_view, theta_light) N_p(phi, h)

p counts the crossings of the fibre: R, TT, TRT, and all the rest as one. The offset h from the fibre's axis follows
from the normal of the tube that stands for it. Each term is sampled exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3, add_up, divide, mean, polynomial
from .lobe import Frame, Incidence, Layer, Lobe, LobeEval, polar
from .microfacet import fresnel

LEAST_ROUGHNESS = 0.02  # the narrowest highlight that single precision resolves
TILTS = (2, -1, -4, 0)  # of each term's cone, in tilts of the cuticle's scales
EUMELANIN = (0.506, 0.841, 1.653)  # absorption per radius of the fibre, as in Cycles
PHEOMELANIN = (0.343, 0.733, 1.924)
COLOR_FIT = (
    5.969,
    -0.215,
    2.532,
    -10.73,
    5.574,
    0.245,
)  # the paper's eq. 9, by powers of the radial roughness

# The Bessel function I0 (Abramowitz and Stegun, 9.8.1 and 9.8.2).
BESSEL_SEAM = 3.75
BESSEL_NEAR = (1, 3.5156229, 3.0899424, 1.2067492, 0.2659732, 0.0360768, 0.0045813)
BESSEL_FAR = (
    0.39894228,
    0.01328592,
    0.00225319,
    -0.00157565,
    0.00916281,
    -0.02057706,
    0.02635537,
    -0.01647633,
    0.00392377,
)


def absorption_of_color(color: Vec3, radial_roughness: Float) -> Vec3:
    """That which gives a whole head of hair this colour."""
    return dr.square(dr.log(dr.maximum(color, 1e-30)) / polynomial(COLOR_FIT, radial_roughness))


def color_of_absorption(absorption: Vec3, radial_roughness: Float) -> Vec3:
    return dr.exp(-dr.sqrt(absorption) * polynomial(COLOR_FIT, radial_roughness))


def absorption_of_melanin(melanin: Float, redness: Float) -> Vec3:
    concentration = -dr.log(dr.maximum(1 - melanin, 1e-4))
    return concentration * dr.lerp(mi.Vector3f(*EUMELANIN), mi.Vector3f(*PHEOMELANIN), redness)


def longitudinal_variance(roughness: Float) -> Float:
    """The paper's eq. 7."""
    r = dr.clip(roughness, LEAST_ROUGHNESS, 1)
    return dr.square(0.726 * r + 0.812 * r**2 + 3.7 * r**20)


def azimuthal_scale(roughness: Float) -> Float:
    """The paper's eq. 8."""
    r = dr.clip(roughness, LEAST_ROUGHNESS, 1)
    return (0.265 * r + 1.194 * r**2 + 5.372 * r**22) * math.sqrt(math.pi / 8)


def _longitudinal(inclination: Float, cone: Float, variance: Float) -> Float:
    """M: a von Mises-Fisher lobe, spun about the fibre. I0 is taken without its exponential, which would overflow."""
    x = dr.cos(inclination) * dr.cos(cone) / variance
    near = polynomial(BESSEL_NEAR, dr.square(x / BESSEL_SEAM)) * dr.exp(-x)
    far = polynomial(BESSEL_FAR, BESSEL_SEAM / x) * dr.rsqrt(x)
    peak = dr.exp(-2 * dr.square(dr.sin((inclination - cone) / 2)) / variance)
    return dr.select(x < BESSEL_SEAM, near, far) * peak / (variance * (1 - dr.exp(-2 / variance)))


def _logistic_tail(scale: Float) -> Float:
    """Its mass beyond half a turn, on one side."""
    beyond = dr.exp(-dr.pi / scale)
    return beyond / (1 + beyond)


def _azimuthal(offset: Float, scale: Float) -> Float:
    """N: a logistic distribution, trimmed to one turn."""
    e = dr.exp(-dr.abs(offset - dr.two_pi * dr.round(offset * dr.inv_two_pi)) / scale)
    return e / (scale * dr.square(1 + e) * (1 - 2 * _logistic_tail(scale)))


class _Term(NamedTuple):
    attenuation: Vec3  # A
    chance: Float  # of being sampled
    cone: Float  # the inclination about which it scatters
    variance: Float
    azimuth: Float  # likewise, from the view's


@dataclass
class Hair(Lobe):
    absorption: Vec3  # per radius of the fibre
    variance: Float  # longitudinal
    surface_variance: Float  # the same of R, which a coat makes smoother
    scale: Float  # azimuthal
    tilt: Float  # radians, of the cuticle's scales
    ior: Float
    strengths: Vec3  # of R, of TT, and of the rest
    tangent: Vec3  # from the root to the tip

    is_fibre = True

    def is_present(self) -> Bool:
        return dr.max(self.strengths) > 0

    def is_diffuse(self) -> Bool:
        return mi.Bool(False)

    def _terms(self, at: Incidence) -> tuple[Frame, list[_Term]]:
        frame = Frame.towards(self.tangent, at.view)
        view = frame.local(at.view)
        offset = dr.clip(-dr.dot(at.normal, frame.bitangent), -1, 1)
        inner_offset = offset * view.x * dr.rsqrt(dr.maximum(dr.square(self.ior) - dr.square(view.z), 1e-12))
        chord = 2 * dr.safe_sqrt(1 - dr.square(inner_offset))
        crossing = dr.exp(
            -self.absorption * chord * dr.rsqrt(dr.maximum(1 - dr.square(view.z / self.ior), 1e-6))
        )
        mirrored = fresnel(view.x * dr.safe_sqrt(1 - dr.square(offset)), self.ior)[0]
        through = dr.square(1 - mirrored) * crossing
        again = mirrored * crossing
        attenuations = [
            mi.Vector3f(self.strengths.x * mirrored),
            self.strengths.y * through,
            self.strengths.z * through * again,
            self.strengths.z * through * again * divide(again, 1 - again),
        ]
        total = mean(add_up(attenuations))
        variances = self.surface_variance, self.variance / 4, self.variance * 4, self.variance * 4
        inclination, outer, inner = (dr.safe_asin(sine) for sine in (view.z, offset, inner_offset))
        terms = []
        for p, attenuation in enumerate(attenuations):
            cone = -dr.safe_asin(dr.sin(inclination + TILTS[p] * self.tilt))  # folded back at the poles
            azimuth = p * (2 * inner + dr.pi) - 2 * outer
            terms.append(_Term(attenuation, divide(mean(attenuation), total), cone, variances[p], azimuth))
        return frame, terms

    def layer(self, at: Incidence) -> Layer:
        r, tt, trt, rest = (term.attenuation for term in self._terms(at)[1])
        return Layer(mi.Vector3f(1), r + trt + rest / 2, tt + rest / 2, mi.Vector3f(1))

    def evaluate(self, at: Incidence, direction: Vec3) -> LobeEval:
        frame, terms = self._terms(at)
        light = frame.local(direction)
        inclination, azimuth = dr.safe_asin(light.z), dr.atan2(light.y, light.x)
        values, pdf = [], mi.Float(0)
        for term in terms:
            around = dr.inv_two_pi if term is terms[-1] else _azimuthal(azimuth - term.azimuth, self.scale)
            density = _longitudinal(inclination, term.cone, term.variance) * around
            values.append(term.attenuation * density)
            pdf += term.chance * density
        value = add_up(values)
        return LobeEval(value, pdf, 1 - divide(mean(values[0]), mean(value)), mi.Bool(False))

    def sample(self, at: Incidence, choice: Float, sample: Vec2) -> Vec3:
        frame, terms = self._terms(at)
        term, u, start = terms[0], divide(choice, terms[0].chance), terms[0].chance
        is_rest = mi.Bool(False)
        for other in terms[1:]:
            is_rest = (choice >= start) & (other.chance > 0)
            term = _Term(*(dr.select(is_rest, a, b) for a, b in zip(other, term, strict=True)))  # type: ignore[call-overload]
            u = dr.select(is_rest, divide(choice - start, other.chance), u)
            start = start + other.chance
        spread = 1 + term.variance * dr.log(dr.lerp(dr.exp(-2 / term.variance), 1, 1 - sample.y))
        about_cone = polar(spread, dr.two_pi * u)
        height = about_cone.z * dr.sin(term.cone) + about_cone.x * dr.cos(term.cone)
        tail = _logistic_tail(self.scale)
        quantile = dr.clip(dr.lerp(tail, 1 - tail, sample.x), 1e-7, 1 - 1e-7)
        azimuth = term.azimuth + self.scale * dr.log(quantile / (1 - quantile))
        return frame.world(polar(dr.clip(height, -1, 1), dr.select(is_rest, dr.two_pi * sample.x, azimuth)))

    def blurred(self, least_alpha: Float) -> Hair:
        return replace(
            self,
            variance=dr.maximum(self.variance, least_alpha),
            surface_variance=dr.maximum(self.surface_variance, least_alpha),
            scale=dr.maximum(self.scale, least_alpha),
        )
