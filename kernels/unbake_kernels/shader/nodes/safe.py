"""Operations on numbers that are defined everywhere, as Blender's nodes define them."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float, Floats, Scalar, Vec3


def each(function: Callable[..., Float], *vectors: Vec3) -> Vec3:
    """Component by component."""
    return mi.Vector3f(*map(function, *vectors))


def clamp(x: Float, low: Scalar, high: Scalar) -> Float:
    """`high` wins over `low`, and a NaN becomes `low`."""
    return dr.fmin(dr.fmax(x, low), high)


def saturate(x: Floats) -> Floats:
    return dr.fmin(dr.fmax(x, 0), 1)


def fraction(x: Float) -> Float:
    return x - dr.floor(x)


def quotient(a: Float, b: Float) -> Float:
    return dr.select(b != 0, a / b, 0)


def modulo(a: Float, b: Float) -> Float:
    """C's `fmod`: it has the sign of `a`, even where a / b rounds up to a whole number."""
    size, period = dr.abs(a), dr.abs(b)
    rest = dr.fma(-dr.floor(size / period), period, size)
    return dr.select(b != 0, dr.mulsign(dr.select(rest < 0, rest + period, rest), a), 0)


def power(base: Float, exponent: Float) -> Float:
    """A negative base has only whole powers; the others are 0."""
    size = dr.power(dr.abs(base), exponent)
    parity = fraction(exponent * 0.5)
    signed = dr.select((base > 0) | (parity == 0), size, dr.select(parity == 0.5, -size, 0))
    return dr.select(exponent == 0, 1, dr.select(base == 0, 0, signed))


def angle(y: Float, x: Float) -> Float:
    return dr.select((x == 0) & (y == 0), 0, dr.atan2(y, x))


def smoothstep(x: Float) -> Float:
    t = saturate(x)
    return t * t * (3 - 2 * t)


def fade(t: Float) -> Float:
    """Perlin's quintic step, for t from 0 to 1."""
    return t * t * t * (t * (t * 6 - 15) + 10)
