"""Blender properties made from `unbake.formats.settings`, so that the two cannot drift apart."""

import dataclasses
import functools
from typing import Any, TypeVar

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty, IntProperty

from unbake.formats.settings import Settings, choices

from .backend.preferences import preferences

S = TypeVar("S", bound=Settings)
LABELS = {
    "prb": "Plain PRB",
    "mlp": "MLP",
    "ours": "Unbake",
    "hadadan-star": "Hadadan*",
    "mae": "MAE",
    "rmse": "RMSE",
    "mirres": "MIRReS",
    "udim_tiles": "UDIM Tiles",
}
RELATIVE_PATHS = {"PATH_SUPPORTS_BLEND_RELATIVE"} if bpy.app.version >= (4, 5, 0) else set()
TEXTURE_SIZES = (
    0,
    512,
    1024,
    2048,
    4096,
    8192,
    16_384,
)  # texels a side that the panels offer; 0 is automatic


def _label(name: str) -> str:
    return LABELS.get(name, name.replace("_", " ").replace("-", " ").title())


def _property(field: dataclasses.Field[Any]) -> Any:
    common = {
        "name": _label(field.name),
        "description": field.metadata["help"],
        "default": field.default,
        "options": set(),
    }
    if choices(field):
        # A .blend stores an enum's position, so new choices must be added at the end.
        return EnumProperty(items=[(choice, _label(choice), "") for choice in choices(field)], **common)
    if field.type is bool:
        return BoolProperty(**common)
    low, high = field.metadata["range"]
    return (IntProperty if field.type is int else FloatProperty)(min=low, max=high, **common)


def names_of(kind: type[Settings]) -> list[str]:
    """The device is not among them: it belongs to the machine, so it is a preference."""
    return [field.name for field in dataclasses.fields(kind) if field.name != "device"]


def add_settings(group: Any, kind: type[Settings]) -> None:
    group.__annotations__.update(
        {f.name: _property(f) for f in dataclasses.fields(kind) if f.name in names_of(kind)}
    )


@functools.cache  # Blender does not copy the items' strings, so they must be kept
def _size_items(current: int) -> list[tuple[str, str, str, int]]:
    """A size that a script or an older file has set is listed too."""
    items = [("AUTO", "Automatic", "As many texels as the photos have pixels on the surface", 0)]
    for size in sorted({*TEXTURE_SIZES, current} - {0}):
        label = str(size) if size % 1024 else f"{size // 1024}K"
        items.append((str(size), label, f"{size} texels a side", size))
    return items


def texture_choice() -> Any:
    """A menu for the group's `texture_size`, which is what a .blend stores."""
    return EnumProperty(
        name="Texture Size",
        description="The side of the largest texture",
        items=lambda group, _: _size_items(group.texture_size),
        get=lambda group: group.texture_size,
        set=lambda group, size: setattr(group, "texture_size", size),
        options=set(),
    )


def read_settings(context: Any, group: Any, kind: type[S], **changes: Any) -> S:
    values = {name: getattr(group, name) for name in names_of(kind)}
    # Blender keeps single precision, which can land just outside a range.
    values = {name: round(value, 6) if isinstance(value, float) else value for name, value in values.items()}
    return kind(device=preferences(context).device, **values | changes)
