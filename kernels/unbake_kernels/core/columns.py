"""Nested dataclasses of arrays as flat, named columns, for code that stores them without knowing their fields."""

from __future__ import annotations

import dataclasses
import functools
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

import drjit as dr
import mitsuba as mi

from .arrays import UInt

T = TypeVar("T")
AXES = "xyzw"
Columns = dict[str, Any]  # of Float, UInt or Bool, under names such as "bsdf.normal.x"


def columns_of(value: Any, name: str = "") -> Columns:
    """A field that is None has no column."""
    if value is None:
        return {}
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif dr.depth_v(value) == 2:
        parts = dict(zip(AXES, value, strict=False))
    else:
        return {name: value}
    found: Columns = {}
    for key, part in parts.items():
        found |= columns_of(part, f"{name}.{key}" if name else key)
    return found


@functools.cache
def _field_types(kind: Any) -> dict[str, tuple[Any, ...]]:
    return {name: typing.get_args(hint) or (hint,) for name, hint in typing.get_type_hints(kind).items()}


def from_columns(kind: type[T], columns: Mapping[str, Any]) -> T:
    """The reverse. Raises TypeError for columns that do not make one of that kind."""
    groups: dict[str, Columns] = {}
    for name, column in columns.items():
        field, _, rest = name.partition(".")
        groups.setdefault(field, {})[rest] = column
    record: type = kind
    types = _field_types(record)
    values: dict[str, Any] = {name: None for name, options in types.items() if type(None) in options}
    for field, group in groups.items():
        nested = next(filter(dataclasses.is_dataclass, types.get(field, ())), None)
        if isinstance(nested, type):
            values[field] = from_columns(nested, group)
        elif "" in group:
            values[field] = group[""]
        else:
            vector = {2: mi.Vector2f, 3: mi.Vector3f, 4: mi.Vector4f}[len(group)]
            values[field] = vector(*(group[axis] for axis in AXES[: len(group)]))
    return kind(**values)


def gathered(value: T, index: UInt) -> T:
    """Those lanes of every array in it."""
    columns = {name: dr.gather(type(column), column, index) for name, column in columns_of(value).items()}
    return from_columns(type(value), columns)
