"""GGX and Fresnel terms, and the tables of their albedo. Vectors are local: the normal is +Z."""

from __future__ import annotations

import functools

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Float, UInt, Vec2, Vec3, Vec4, row, unit, xyz

TABLE_SIZE = 32
# Smoother lobes are drawn this wide: it is finer than a pixel, and it spares a second code path.
MIN_ALPHA = 5e-4


def distribution(h: Vec3, alpha: Float) -> Float:
    alpha2 = dr.square(alpha)
    return dr.rcp(dr.pi * alpha2 * dr.square((dr.square(h.x) + dr.square(h.y)) / alpha2 + dr.square(h.z)))


def smith_lambda(cosine: Float, alpha: Float) -> Float:
    tan2 = dr.maximum(dr.rcp(dr.maximum(dr.square(cosine), 1e-12)) - 1, 0)
    return 0.5 * (dr.sqrt(1 + dr.square(alpha) * tan2) - 1)


def sample_visible_normal(view: Vec3, alpha: Float, sample: Vec2) -> Vec3:
    """By spherical caps (Dupuy and Benyoub 2023)."""
    stretched = unit(mi.Vector3f(view.x * alpha, view.y * alpha, view.z))
    z = (1 - sample.y) * (1 + stretched.z) - stretched.z
    sine, cosine = dr.sincos(dr.two_pi * sample.x)
    radius = dr.safe_sqrt(1 - dr.square(z))
    h = mi.Vector3f(radius * cosine, radius * sine, z) + stretched
    return unit(mi.Vector3f(h.x * alpha, h.y * alpha, dr.maximum(h.z, 0)))


def fresnel(cosine: Float, eta: Float) -> tuple[Float, Float]:
    """A dielectric's reflectance, and the cosine of the refracted ray (0 on total reflection)."""
    inner = dr.safe_sqrt(1 - (1 - dr.square(cosine)) / dr.square(eta))
    cosine = dr.maximum(cosine, 1e-7)
    s = (cosine - eta * inner) / (cosine + eta * inner)
    p = (eta * cosine - inner) / (eta * cosine + inner)
    return 0.5 * (dr.square(s) + dr.square(p)), inner


def normal_reflectance(eta: Float) -> Float:
    return ((eta - 1) / (eta + 1)) ** 2


def specular_eta(ior: Float, level: Float) -> Float:
    """The index whose reflectance is that of `ior`, scaled by twice the Specular IOR Level."""
    root = dr.sqrt(dr.clip(normal_reflectance(ior) * 2 * level, 0, 0.99))
    eta = (1 + root) / (1 - root)
    return dr.select(ior < 1, 1 / eta, eta)


@functools.cache
def albedo_table(eta: float, ior: float) -> np.ndarray:
    """(roughness, view cosine, 8): what Cycles' layering and multiple scattering need to know of a lobe.

    The channels are the albedo of a white GGX mirror, its mean over views, how far the Fresnel term of `eta`
    has risen from its lowest towards 1, and the albedo of white glass of `ior` from outside and inside.
    """
    count, cells = 256, TABLE_SIZE**2
    lane = dr.arange(mi.UInt32, cells * count)
    index, cell = mi.Float(lane % count), lane // count
    alpha = dr.maximum(dr.square(mi.Float(cell // TABLE_SIZE) / (TABLE_SIZE - 1)), MIN_ALPHA)
    cosine = dr.maximum(mi.Float(cell % TABLE_SIZE) / (TABLE_SIZE - 1), 1e-3)
    view = mi.Vector3f(dr.safe_sqrt(1 - dr.square(cosine)), 0, cosine)
    turn = index * 0.6180339887
    h = sample_visible_normal(view, alpha, mi.Vector2f(turn - dr.floor(turn), (index + 0.5) / count))
    along, masking = dr.dot(view, h), 1 + smith_lambda(cosine, alpha)

    def survives(z: Float) -> Float:
        return dr.select(z > 0, masking / (masking + smith_lambda(z, alpha)), 0)

    mirror = survives(2 * along * h.z - cosine)
    columns = [mirror, mirror * fresnel(along, dr.opaque(mi.Float, eta))[0]]
    for relative in (dr.opaque(mi.Float, ior), dr.opaque(mi.Float, 1 / ior)):
        reflected, inner = fresnel(along, relative)
        through = survives(cosine / relative - (along / relative - inner) * h.z)
        columns.append(reflected * mirror + (1 - reflected) * through)
    dr.eval(columns)
    white, coated, outside, inside = (c.numpy().reshape(TABLE_SIZE, TABLE_SIZE, -1).mean(2) for c in columns)
    weights = np.linspace(0, 1, TABLE_SIZE) * np.r_[np.ones(TABLE_SIZE - 1), 0.5]
    table = np.zeros((TABLE_SIZE, TABLE_SIZE, 8), np.float32)
    table[..., 0], table[..., 1] = white, (white @ weights / weights.sum())[:, None]
    table[..., 2] = np.clip((coated / white - normal_reflectance(eta)) / (1 - normal_reflectance(eta)), 0, 1)
    table[..., 4], table[..., 5] = outside, inside
    return table


def read_albedo(tables: Float, which: UInt, roughness: Float, cosine: Float) -> tuple[Vec3, Vec4]:
    """Both halves of an `albedo_table` entry, interpolated, and differentiable in roughness."""
    y, x = (dr.clip(t, 0, 1) * (TABLE_SIZE - 1.0001) for t in (roughness, cosine))
    low_y, low_x = mi.UInt32(dr.detach(y)), mi.UInt32(dr.detach(x))
    first = (which * TABLE_SIZE + low_y) * TABLE_SIZE + low_x

    def read(half: int) -> Vec4:
        a, b, c, d = (row(tables, (first + i) * 2 + half) for i in (0, 1, TABLE_SIZE, TABLE_SIZE + 1))
        return dr.lerp(
            dr.lerp(a, b, x - mi.Float(low_x)), dr.lerp(c, d, x - mi.Float(low_x)), y - mi.Float(low_y)
        )

    return xyz(read(0)), read(1)
