"""Array types and the few operations that every kernel shares."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast, overload

import drjit as dr
import mitsuba as mi
import numpy as np

# The concrete types depend on the device, which is chosen after import. So only mypy sees them, as `typings/`
# describes them. Annotate with these names, and construct with Mitsuba's.
if TYPE_CHECKING:
    Float: TypeAlias = mi.Float
    UInt: TypeAlias = mi.UInt32
    Bool: TypeAlias = mi.Bool
    Vec2: TypeAlias = mi.Vector2f
    Vec3: TypeAlias = mi.Vector3f  # points, directions and RGB alike
    Vec4: TypeAlias = mi.Vector4f
else:
    Float = UInt = Bool = Vec2 = Vec3 = Vec4 = Any

Mask: TypeAlias = Bool | bool  # for `active: Mask = True`. Never invert one: ~True is -2.
Scalar: TypeAlias = Float | float

T = TypeVar("T")
Floats = TypeVar("Floats", Float, Vec2, Vec3, Vec4)
Summable = TypeVar("Summable", UInt, Float, Vec2, Vec3, Vec4)

FAR = 1e30  # scene units: stands for infinity, and stays finite in single precision
SHORTEST_TABLE = 8  # elements, to which `upload` pads
UPLOADED_ROWS = 1 << 17  # at a time


@overload
def upload(values: Any, *, padded: bool = True) -> Float: ...
@overload
def upload(values: Any, kind: type[T], padded: bool = True) -> T: ...
def upload(values: Any, kind: Any = None, padded: bool = True) -> Any:
    """A flat device array. A table is padded, since Dr.Jit compiles arrays of one element differently.

    Never give numpy's arrays to Dr.Jit directly: a kernel would read whole packets, past their end, and can crash.
    """
    kind = kind or mi.Float
    dtype = np.uint32 if kind is mi.UInt32 else np.float16 if kind is mi.Float16 else np.float32
    # A copy, since `values` may be a view of a Dr.Jit array, and mapping that again can deadlock `dr.freeze`.
    flat = np.asarray(values).astype(dtype, order="C").ravel()
    array = kind(
        np.pad(flat, (0, SHORTEST_TABLE - flat.size)) if flat.size < SHORTEST_TABLE and padded else flat
    )
    # Mapped numpy memory is aligned only by chance, and `dr.freeze` records again whenever that changes.
    return owned(array)


def upload_rows(count: int, rows: Callable[[slice], np.ndarray], padded: bool = True) -> Float:
    """`upload` of a table that `rows` makes a part at a time, so that it is never in memory twice."""
    if count <= UPLOADED_ROWS:
        return upload(rows(slice(0, count)), padded=padded)
    width = rows(slice(0, 1)).size
    table = dr.empty(mi.Float, count * width)
    for first in range(0, count, UPLOADED_ROWS):
        part = upload(rows(slice(first, first + UPLOADED_ROWS)), padded=False)
        dr.scatter(table, part, dr.arange(mi.UInt32, len(part)) + dr.opaque(mi.UInt32, first * width))
        dr.eval(table)
    return table


def upload_points(triangles: np.ndarray, barycentric: np.ndarray) -> tuple[UInt, Vec2]:
    """(n,) triangles and (n, 2) places in them, one a lane."""
    u, v = (upload(axis, padded=False) for axis in barycentric.T)
    return upload(triangles, mi.UInt32, padded=False), mi.Vector2f(u, v)


def owned(array: Any) -> Any:
    """A copy of a flat array, in memory of Dr.Jit's own."""
    if not len(array):
        return type(array)()
    copy = dr.gather(type(array), array, dr.arange(mi.UInt32, len(array)) ^ dr.opaque(mi.UInt32, 0))
    dr.eval(copy)
    return copy


def row(table: Float, index: UInt, active: Mask = True) -> Vec4:
    """Four consecutive floats, in one load."""
    return dr.gather(mi.Vector4f, table, index, active)


def xyz(v: Vec4) -> Vec3:
    return mi.Vector3f(v.x, v.y, v.z)


def xyzw(v: Vec3, w: Scalar) -> Vec4:
    return mi.Vector4f(v.x, v.y, v.z, w)


def mean(v: Vec3) -> Float:
    return (v.x + v.y + v.z) * (1 / 3)


def add_up(terms: Iterable[Summable]) -> Summable:
    """Python's `sum` of at least one array, which mypy would otherwise take to be an array or 0."""
    return cast(Summable, sum(terms))


@overload
def divide(a: Scalar, b: Float) -> Float: ...
@overload
def divide(a: Vec3 | Scalar, b: Vec3) -> Vec3: ...
@overload
def divide(a: Floats, b: Float) -> Floats: ...
def divide(a: Any, b: Any) -> Any:
    """a / b for b >= 0, and zero where b is."""
    return a * dr.select(b > 1e-30, dr.rcp(dr.maximum(b, 1e-30)), 0)


def polynomial(coefficients: Sequence[Scalar], x: Float) -> Float:
    """From the constant term up."""
    total = mi.Float(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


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


def if_any(needed: Mask, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` in the lanes that need it. A CPU skips it for each packet of lanes in which none does."""
    return dr.if_stmt((), mi.Bool(needed), compute, lambda: otherwise, mode="symbolic")


def repeat(state: T, condition: Callable[[T], Bool], action: Callable[[T], None]) -> None:
    """A loop inside the kernel, in which `action` changes `state`."""

    def run(state: T) -> tuple[T]:
        action(state)
        return (state,)

    dr.while_loop((state,), condition, run, mode="symbolic", max_iterations=-1)
