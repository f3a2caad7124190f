"""Mistakes that mypy must refuse, and types that must survive an expression. Nothing runs this.

If the array types ever fall back to `Any`, the ignores below become unused, and lint fails.
"""

from typing import assert_type

import drjit as dr
import mitsuba as mi

from unbake_kernels.core.arrays import Bool, Float, UInt, Vec2, Vec3, divide, mean, row, unit, upload, xyz


def refused(x: Float, index: UInt, uv: Vec2, v: Vec3) -> None:
    row(v, index)  # type: ignore[arg-type]
    row(x, x)  # type: ignore[arg-type]
    row(x, index, x)  # type: ignore[arg-type]
    row(x, index, v > 0)  # type: ignore[arg-type]
    row(x, index * x)  # type: ignore[arg-type]
    mean(dr.dot(v, v))  # type: ignore[arg-type]
    unit(row(x, index))  # type: ignore[arg-type]
    dr.gather(mi.Float, x, dr.floor(x))  # type: ignore[arg-type]
    dr.dot(uv, v)  # type: ignore[type-var]
    mi.Float(v)  # type: ignore[arg-type]
    _ = uv.z  # type: ignore[attr-defined]
    _ = uv + v  # type: ignore[operator]
    _ = x >> 1  # type: ignore[operator]


def kept(x: Float, index: UInt, v: Vec3) -> None:
    assert_type(1 - x * v, Vec3)
    assert_type(dr.select(x > 0, 0, v), Vec3)
    assert_type(dr.select(x > 0, index, 0), UInt)
    assert_type(dr.lerp(1, v, x), Vec3)
    assert_type(divide(dr.maximum(v, 0), x), Vec3)
    assert_type(dr.all(v > 0) & (x < 1), Bool)
    assert_type(dr.max(xyz(row(upload([0]), index + 1))), Float)
