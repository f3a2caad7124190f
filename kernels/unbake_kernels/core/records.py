"""Packed tables with named columns.

A record is a dataclass of Float, Vec2, Vec3 and Vec4 fields, which lie in that order in rows of four floats.
A row is one load, so fields that are read together belong side by side. Declare records under
`from __future__ import annotations`: a field's width comes from the name of its type.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, TypeVar

import drjit as dr
import mitsuba as mi
import numpy as np
from numpy.typing import ArrayLike

from .arrays import Float, Mask, UInt, Vec3, row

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


def store(record: type, table: Float, index: UInt, **values: Vec3) -> None:
    """`fill` on the device, for one record a lane."""
    for name, value in values.items():
        first = index * (4 * row_count(record)) + columns(record)[name].start
        for offset, component in enumerate(value):
            dr.scatter(table, component, first + offset)


def load(record: type[Record], table: Float, index: UInt, active: Mask = True) -> Record:
    """One record a lane. A row whose fields go unused is left out of the kernel."""
    kind: type = record
    rows = row_count(kind)
    floats = [value for i in range(rows) for value in row(table, index * rows + i, active)]
    types = {1: mi.Float, 2: mi.Vector2f, 3: mi.Vector3f, 4: mi.Vector4f}
    return record(*(types[at.stop - at.start](*floats[at]) for at in columns(kind).values()))
