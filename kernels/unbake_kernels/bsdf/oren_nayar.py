"""Rough diffuse reflection as Cycles has it: Fujii's form of Oren-Nayar, with the light that bounces again added.

    f = colour * (a + b t + again * (c - G(view)) (c - G(light))),    a = 1 / (pi + c roughness),    b = a roughness

(Portsmouth et al. 2024, "EON"). One scattering reflects 1 - b (c - G) of the light from a direction.
"""

from __future__ import annotations

import math

import drjit as dr

from ..core.arrays import Float, Vec3

GRAZING_G = math.pi / 2 - 2 / 3  # c
MEAN_LOSS = GRAZING_G - (2 * math.pi - 5.6) / 3  # c - G, over the hemisphere


def _loss(cosine: Float) -> Float:
    """c - G."""
    sine = dr.safe_sqrt(1 - dr.square(cosine))
    g = dr.safe_acos(cosine) - 2 / 3 - sine * cosine + 2 / 3 * cosine * (sine + 1 / (1 + sine))
    return GRAZING_G - sine * g


def _terms(roughness: Float, color: Vec3, view_cosine: Float) -> tuple[Float, Float, Vec3]:
    """a, the share of the view's light that one scattering loses, and how much of that comes back."""
    a = dr.rcp(dr.pi + roughness * GRAZING_G)
    albedo = dr.clip(color, 0, 1)
    mean_lost = a * roughness * MEAN_LOSS
    return (
        a,
        a * roughness * _loss(view_cosine),
        dr.square(albedo) * (1 - mean_lost) / (1 - albedo * mean_lost),
    )


def over_lambert(roughness: Float, color: Vec3, normal: Vec3, view: Vec3, direction: Vec3) -> Vec3:
    """Its value, over that of a Lambertian lobe of the same colour."""
    view_cosine, cosine = (dr.clip(dr.dot(normal, v), 0, 1) for v in (view, direction))
    a, lost, back = _terms(roughness, color, view_cosine)
    t = dr.dot(view, direction) - view_cosine * cosine
    t = dr.select(t > 0, t / dr.maximum(dr.maximum(view_cosine, cosine), 1e-6), t)
    return dr.pi * a * (1 + roughness * t) + back * (lost * _loss(cosine) / MEAN_LOSS)


def albedo_over_lambert(roughness: Float, color: Vec3, normal: Vec3, view: Vec3) -> Vec3:
    _, lost, back = _terms(roughness, color, dr.clip(dr.dot(normal, view), 0, 1))
    return dr.lerp(1, back, lost)
