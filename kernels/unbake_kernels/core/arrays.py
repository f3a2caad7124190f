"""Array types and the few operations that every kernel shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import drjit as dr
import mitsuba as mi
import numpy as np

# The concrete types depend on the device, so these name only what an argument holds.
Float: TypeAlias = Any
UInt: TypeAlias = Any
Bool: TypeAlias = Any
Vec2: TypeAlias = Any
Vec3: TypeAlias = Any  # points, directions and RGB alike
Vec4: TypeAlias = Any

T = TypeVar("T")
FAR = 1e30


def upload(values: Any, kind: Any = None, padded: bool = True) -> Any:
    """A flat device array. A table is padded, since Dr.Jit compiles arrays of one element differently."""
    kind = kind or mi.Float
    dtype = np.uint32 if kind is mi.UInt32 else np.float16 if kind is mi.Float16 else np.float32
    flat = np.asarray(values).astype(dtype, copy=False).ravel()
    array = kind(np.pad(flat, (0, 8 - flat.size)) if flat.size < 8 and padded else flat)
    # Mapped numpy memory is aligned only by chance, and `dr.freeze` records again whenever that changes.
    owned = dr.gather(kind, array, dr.arange(mi.UInt32, len(array)) ^ dr.opaque(mi.UInt32, 0))
    dr.eval(owned)
    return owned


def row(table: Float, index: UInt, active: Bool = True) -> Vec4:
    """Four consecutive floats, in one load."""
    return dr.gather(mi.Vector4f, table, index, active)


def xyz(v: Vec4) -> Vec3:
    return mi.Vector3f(v.x, v.y, v.z)


def xyzw(v: Vec3, w: Float) -> Vec4:
    return mi.Vector4f(v.x, v.y, v.z, w)


def mean(v: Vec3) -> Float:
    return (v.x + v.y + v.z) * (1 / 3)


def divide(a: Any, b: Any) -> Any:
    """a / b for b >= 0, and zero where b is."""
    return a * dr.select(b > 1e-30, dr.rcp(dr.maximum(b, 1e-30)), 0)


def unit(v: Vec3) -> Vec3:
    return v * dr.rsqrt(dr.maximum(dr.squared_norm(v), 1e-36))


def basis(n: Vec3) -> tuple[Vec3, Vec3]:
    s, t = mi.coordinate_system(n)
    return mi.Vector3f(s), mi.Vector3f(t)


def when(condition: Bool, state: T, action: Callable[[T], None]) -> None:
    """Let `action` change `state` in the lanes that meet the condition. It is skipped if none does."""

    def run(state: T) -> T:
        action(state)
        return state

    dr.if_stmt((state,), condition, run, lambda state: state, mode="symbolic")


def if_any(needed: Bool, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` in the lanes that need it. A CPU skips it for each packet of lanes in which none does."""
    return dr.if_stmt((), mi.Bool(needed), compute, lambda: otherwise, mode="symbolic")


def repeat(state: T, condition: Callable[[T], Bool], action: Callable[[T], None]) -> None:
    """A loop inside the kernel, in which `action` changes `state`."""

    def run(state: T) -> tuple[T]:
        action(state)
        return (state,)

    dr.while_loop((state,), condition, run, mode="symbolic", max_iterations=-1)
