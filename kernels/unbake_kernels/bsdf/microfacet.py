"""GGX and Fresnel terms, and the tables of their albedo. Vectors are local: the normal is +Z."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import NamedTuple, TypeVar, cast

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Float, Floats, Scalar, UInt, Vec2, Vec3, Vec4, row, unit

MIN_ALPHA = 5e-4  # smoother lobes are drawn this wide: finer than a pixel, and it spares a second code path
TABLE_SIZE = 32  # entries of an albedo table along roughness, and along the view's cosine
TABLE_SAMPLES = 256  # visible normals that are averaged for each entry
GRADES = 16  # tables that serve any index between them, evenly spaced in `_grade`
GOLDEN_TURN = 0.6180339887  # turns between the points of a Fibonacci lattice

# The columns of an entry. They take two loads of four floats, so that a scene without glass skips the second.
MIRROR, MEAN_MIRROR, FRESNEL_RISE, _, GLASS_OUTSIDE, GLASS_INSIDE = range(6)
COLUMNS = 8

Number = TypeVar("Number", Float, float)


class LobeAlbedos(NamedTuple):
    """What Cycles' layering and multiple scattering need to know of a GGX lobe."""

    mirror: Float  # of a white mirror, with single scattering
    mean_mirror: Float  # the same over all views
    fresnel_rise: Float  # how far the mean Fresnel term has risen from its lowest towards 1
    glass_outside: Float  # of white glass, seen from outside
    glass_inside: Float


def reflect(view: Vec3, normal: Vec3) -> Vec3:
    """In any frame. Both directions point away from the surface."""
    return 2 * dr.dot(view, normal) * normal - view


def refract(view: Vec3, normal: Vec3, eta: Float) -> Vec3:
    """Likewise."""
    along = dr.dot(view, normal)
    return (along / eta - fresnel(along, eta)[1]) * normal - view / eta


def above_horizon(view: Vec3) -> Vec3:
    return mi.Vector3f(view.x, view.y, dr.maximum(view.z, 1e-5))


def bend_above_face(normal: Vec3, face: Vec3, view: Vec3) -> Vec3:
    """Turn a shading normal just enough that its mirror reflection leaves the triangle. In any frame."""
    reflected = reflect(view, normal)
    floor = dr.minimum(0.9 * dr.dot(view, face), 0.01)
    height = dr.dot(reflected, face)
    lifted = unit(reflected - height * face) * dr.safe_sqrt(1 - dr.square(floor)) + floor * face
    return dr.select(height < floor, unit(view + lifted), normal)


def distribution(h: Vec3, alpha: Float) -> Float:
    alpha2 = dr.square(alpha)
    return dr.rcp(dr.pi * alpha2 * dr.square((dr.square(h.x) + dr.square(h.y)) / alpha2 + dr.square(h.z)))


def smith_lambda(cosine: Float, alpha: Float) -> Float:
    tan2 = dr.maximum(dr.rcp(dr.maximum(dr.square(cosine), 1e-12)) - 1, 0)
    return 0.5 * (dr.sqrt(1 + dr.square(alpha) * tan2) - 1)


def sample_visible_normal(view: Vec3, alpha: Float, sample: Vec2, alpha_y: Float | None = None) -> Vec3:
    """By spherical caps (Dupuy and Benyoub 2023)."""
    alpha_y = alpha if alpha_y is None else alpha_y
    stretched = unit(mi.Vector3f(view.x * alpha, view.y * alpha_y, view.z))
    z = (1 - sample.y) * (1 + stretched.z) - stretched.z
    sine, cosine = dr.sincos(dr.two_pi * sample.x)
    radius = dr.safe_sqrt(1 - dr.square(z))
    h = mi.Vector3f(radius * cosine, radius * sine, z) + stretched
    return unit(mi.Vector3f(h.x * alpha, h.y * alpha_y, dr.maximum(h.z, 0)))


def fresnel(cosine: Float, eta: Float) -> tuple[Float, Float]:
    """A dielectric's reflectance, and the cosine of the refracted ray (0 on total reflection)."""
    inner = dr.safe_sqrt(1 - (1 - dr.square(cosine)) / dr.square(eta))
    cosine = dr.maximum(cosine, 1e-7)
    s = (cosine - eta * inner) / (cosine + eta * inner)
    p = (eta * cosine - inner) / (eta * cosine + inner)
    return 0.5 * (dr.square(s) + dr.square(p)), inner


def mean_fresnel(eta: Float) -> Float:
    """A rational fit of a dielectric's reflectance, averaged over the hemisphere."""
    return dr.abs(eta - 1) / (4.08567 + 1.00071 * eta)


def schlick_weight(cosine: Float) -> Float:
    """Schlick's blend from the reflectance at normal incidence to that at grazing incidence."""
    return dr.square(dr.square(1 - cosine)) * (1 - cosine)


def normal_reflectance(eta: Number) -> Number:
    return ((eta - 1) / (eta + 1)) ** 2


def specular_eta(ior: Number, level: Number) -> Number:
    """The index whose reflectance is that of `ior`, scaled by twice the Specular IOR Level."""
    root = dr.sqrt(dr.clip(cast(Float, normal_reflectance(ior) * 2 * level), 0, 0.99))
    eta = (1 + root) / (1 - root)
    return cast(Number, dr.select(ior < 1, 1 / eta, eta))  # Dr.Jit's functions take Python's floats too


def regained(mean_fresnel: Floats, albedo: Float, mean_albedo: Float, multiscatter: Scalar = 1) -> Floats:
    """The factor that adds the light which bounces between microfacets (Turquin 2019)."""
    return 1 + multiscatter * (1 / albedo - 1) * mean_fresnel * mean_albedo / (
        1 - mean_fresnel * (1 - mean_albedo)
    )


def dielectric_albedo(eta: Float, albedos: LobeAlbedos) -> Float:
    """The mean Fresnel term of its reflection."""
    return dr.select(eta == 1, 0, dr.lerp(normal_reflectance(eta), 1, albedos.fresnel_rise))


@functools.cache
def albedo_table(eta: float, ior: float) -> np.ndarray:
    """(roughness, view cosine, COLUMNS) `LobeAlbedos`, of a specular layer of `eta` and of glass of `ior`."""
    lane = dr.arange(mi.UInt32, TABLE_SIZE**2 * TABLE_SAMPLES)
    index = mi.Float(lane % TABLE_SAMPLES)
    cell = lane // TABLE_SAMPLES
    alpha = dr.maximum(dr.square(mi.Float(cell // TABLE_SIZE) / (TABLE_SIZE - 1)), MIN_ALPHA)
    cosine = dr.maximum(mi.Float(cell % TABLE_SIZE) / (TABLE_SIZE - 1), 1e-3)
    view = mi.Vector3f(dr.safe_sqrt(1 - dr.square(cosine)), 0, cosine)
    turn = index * GOLDEN_TURN
    h = sample_visible_normal(view, alpha, mi.Vector2f(turn - dr.floor(turn), (index + 0.5) / TABLE_SAMPLES))
    along = dr.dot(view, h)
    masking = 1 + smith_lambda(cosine, alpha)

    def survives(z: Float) -> Float:
        return dr.select(z > 0, masking / (masking + smith_lambda(z, alpha)), 0)

    mirror = survives(2 * along * h.z - cosine)
    columns = [mirror, mirror * fresnel(along, dr.opaque(mi.Float, eta))[0]]
    for relative in (dr.opaque(mi.Float, ior), dr.opaque(mi.Float, 1 / ior)):
        reflected, inner = fresnel(along, relative)
        through = survives(cosine / relative - (along / relative - inner) * h.z)
        columns.append(reflected * mirror + (1 - reflected) * through)
    dr.eval(columns)
    white, specular, outside, inside = (
        c.numpy().reshape(TABLE_SIZE, TABLE_SIZE, -1).mean(2) for c in columns
    )
    weights = np.linspace(0, 1, TABLE_SIZE) * np.r_[np.ones(TABLE_SIZE - 1), 0.5]
    lowest = normal_reflectance(eta)
    table = np.zeros((TABLE_SIZE, TABLE_SIZE, COLUMNS), np.float32)
    table[..., MIRROR] = white
    table[..., MEAN_MIRROR] = (white @ weights / weights.sum())[:, None]
    table[..., FRESNEL_RISE] = np.clip((specular / white - lowest) / (1 - lowest), 0, 1)
    table[..., GLASS_OUTSIDE] = outside
    table[..., GLASS_INSIDE] = inside
    return table


def read_albedo(tables: Float, which: UInt, roughness: Float, cosine: Float) -> LobeAlbedos:
    """An entry of an `albedo_table`, interpolated, and differentiable in roughness."""
    y, x = (dr.clip(t, 0, 1) * (TABLE_SIZE - 1.0001) for t in (roughness, cosine))
    low_y, low_x = mi.UInt32(dr.detach(y)), mi.UInt32(dr.detach(x))
    first = (which * TABLE_SIZE + low_y) * TABLE_SIZE + low_x

    def read(half: int) -> Vec4:
        a, b, c, d = (row(tables, (first + i) * 2 + half) for i in (0, 1, TABLE_SIZE, TABLE_SIZE + 1))
        return dr.lerp(
            dr.lerp(a, b, x - mi.Float(low_x)), dr.lerp(c, d, x - mi.Float(low_x)), y - mi.Float(low_y)
        )

    entry = [*read(0), *read(1)]
    return LobeAlbedos(*(entry[i] for i in (MIRROR, MEAN_MIRROR, FRESNEL_RISE, GLASS_OUTSIDE, GLASS_INSIDE)))


def _grade(ior: Float) -> Float:
    """From 0 at an index of 1, to 1 at an endless one. The inverse of an index has the same."""
    return dr.sqrt(dr.abs(ior - 1) / (ior + 1))


def albedo_tables(keys: Iterable[tuple[float, ...]], graded: bool) -> list[np.ndarray]:
    """An `albedo_table` for each pair of indices, after the graded ones if those are wanted."""
    squares = np.linspace(0, 1, GRADES).clip(0.02, 0.99) ** 2 if graded else np.zeros(0)
    grades = [(ior, ior) for ior in ((1 + squares) / (1 - squares)).tolist()]
    return [albedo_table(*key) for key in (*grades, *keys)]


def read_graded_albedo(tables: Float, eta: Float, ior: Float, roughness: Float, cosine: Float) -> LobeAlbedos:
    """`read_albedo` for a specular layer of any `eta`, and glass of any `ior`."""

    def read(index: Float) -> LobeAlbedos:
        at = dr.clip(dr.detach(_grade(index)), 0, 1) * (GRADES - 1.0001)
        low, high = (read_albedo(tables, mi.UInt32(at) + i, roughness, cosine) for i in (0, 1))
        return LobeAlbedos(*(dr.lerp(a, b, at - dr.floor(at)) for a, b in zip(low, high, strict=True)))

    glass = read(ior)
    return read(eta)._replace(
        glass_outside=dr.select(ior < 1, glass.glass_inside, glass.glass_outside),
        glass_inside=dr.select(ior < 1, glass.glass_outside, glass.glass_inside),
    )
