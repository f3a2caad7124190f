"""Packed tables with named columns.

A record is a dataclass of Float, Vec2, Vec3 and Vec4 fields, which lie in that order in rows of four floats.
A row is one load, so fields that are read together belong side by side. Declare records under
`from __future__ import annotations`: a field's width comes from the name of its type.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, TypeVar

import drjit as dr
import mitsuba as mi
import numpy as np
from numpy.typing import ArrayLike

from .arrays import Float, Mask, UInt, Vec4, row

Record = TypeVar("Record")
WIDTHS = {"Float": 1, "Vec2": 2, "Vec3": 3, "Vec4": 4}  # floats


@functools.cache
def columns(record: Any) -> dict[str, slice]:
    """Where each field lies among a record's floats."""
    found = {}
    start = 0
    for field in dataclasses.fields(record):
        found[field.name] = slice(start, start + WIDTHS[str(field.type)])
        start = found[field.name].stop
    return found


def row_count(record: type) -> int:
    return (max(column.stop for column in columns(record).values()) + 3) // 4


def fill(record: type, table: np.ndarray, **values: ArrayLike) -> None:
    """Set fields of a (records, floats) table, each to one value or to one for each record."""
    for name, value in values.items():
        column = columns(record)[name]
        table[:, column] = np.reshape(value, (-1, column.stop - column.start))


def pack(record: type, count: int = 1, /, **values: ArrayLike) -> np.ndarray:
    """A (count, floats) table to upload. Fields that are not given are zero."""
    table = np.zeros((count, 4 * row_count(record)), np.float32)
    fill(record, table, **values)
    return table


def store(record: type, table: Float, index: UInt, **values: Iterable[Float]) -> None:
    """`fill` on the device, for one record a lane."""
    for name, value in values.items():
        first = index * (4 * row_count(record)) + columns(record)[name].start
        for offset, component in enumerate(value):
            dr.scatter(table, component, first + offset)


def zeroed(record: type[Record], lanes: int) -> Record:
    kind: type = record
    return record(*(dr.zeros(_array_type(at), lanes) for at in columns(kind).values()))


def rows_of(record: Any) -> list[Vec4]:
    """As they lie in a table."""
    fields = vars(record).values()
    floats = [x for field in fields for x in (field if dr.depth_v(field) > 1 else (field,))]
    floats += [0] * (-len(floats) % 4)
    return [mi.Vector4f(*floats[at : at + 4]) for at in range(0, len(floats), 4)]


def _array_type(column: slice) -> Any:
    return (mi.Float, mi.Vector2f, mi.Vector3f, mi.Vector4f)[column.stop - column.start - 1]


def load(record: type[Record], table: Float, index: UInt, active: Mask = True) -> Record:
    """One record a lane. A row whose fields go unused is left out of the kernel."""
    kind: type = record
    rows = row_count(kind)
    floats = [value for i in range(rows) for value in row(table, index * rows + i, active)]
    return record(*(_array_type(at)(*floats[at]) for at in columns(kind).values()))
