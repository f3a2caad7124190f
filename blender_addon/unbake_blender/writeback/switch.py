"""Switching between the original and the recovered look.

Both are kept in a custom property of each object and of the scene, which holds them in the file whether or not
the add-on is installed. Recovered materials sit in object-linked slots, so meshes keep their own.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from ..state import in_order
from . import own_lamps

KEY = "unbake_looks"
VERSION = 1  # of that property's layout


def _record(owner: Any) -> Any:
    if KEY not in owner:
        owner[KEY] = {"version": VERSION}
    return owner[KEY]


def has_recovery(owner: Any) -> bool:
    """Of a scene or an object."""
    return KEY in owner


def shows_recovered(scene: Any) -> bool:
    return has_recovery(scene) and bool(scene[KEY].get("recovered"))


def _pointers(**blocks: Any) -> dict[str, Any]:
    return {name: block for name, block in blocks.items() if block is not None}


def record_slots(obj: Any, materials: dict[int, Any]) -> None:
    """Call this, like the other `record_` functions, while the original look is shown."""
    _record(obj)["slots"] = [{"index": index, "recovered": material} for index, material in materials.items()]


def record_uv_map(obj: Any, name: str) -> None:
    """Solid shading ignores a material's UV Map node and draws with the active map, so that is switched too."""
    _record(obj)["uv_map"] = {"original": getattr(obj.data.uv_layers.active, "name", name), "recovered": name}


def record_stand_in(obj: Any, stand_in: Any) -> None:
    _record(obj)["stand_in"] = stand_in


def record_world(scene: Any, world: Any) -> None:
    _record(scene)["world"] = _pointers(recovered=world)


def has_found_world(scene: Any) -> bool:
    return has_recovery(scene) and "world" in scene[KEY]


def record_lamps(scene: Any, lamps: list[Any]) -> None:
    """They shine only in the recovered look."""
    _record(scene)["lamps"] = [{"lamp": lamp} for lamp in lamps]


def record_own_lamps(scene: Any, lamps: set[Any], switches: list[own_lamps.Entry]) -> None:
    """They shine only in the original look."""
    _record(scene)["own_lamps"] = {
        "lamps": [{"lamp": lamp} for lamp in in_order(lamps)],
        "switches": switches,
    }


def replaced_lamps(scene: Any) -> set[Any] | None:
    """The scene's own lamps that a found light stands for. None if there is no record of that."""
    own = _record(scene).get("own_lamps")
    return None if own is None else {entry["lamp"] for entry in own["lamps"] if entry.get("lamp")}


def forget_light(scene: Any) -> list[Any]:
    """Drop the light of an earlier recovery. Returns the lamps that it had found."""
    found = found_lamps(scene)
    for key in ("world", "lamps", "own_lamps"):
        _record(scene).pop(key, None)
    return found


def found_lamps(scene: Any) -> list[Any]:
    return [entry["lamp"] for entry in _record(scene).get("lamps", ()) if entry.get("lamp")]


def stand_in_of(obj: Any) -> Any:
    return obj[KEY].get("stand_in") if KEY in obj else None


def forget(obj: Any) -> Any:
    """Drop what an earlier recovery recorded. Returns its stand-in, if it had one."""
    stand_in = stand_in_of(obj)
    obj.pop(KEY, None)
    return stand_in


def _remember(entry: Any, original: Any) -> None:
    entry.pop("original", None)
    entry.update(_pointers(original=original))


def _show_slot(slot: Any, entry: Any, recovered: bool) -> None:
    if recovered and "link" not in entry:
        entry["link"], slot.link = slot.link, "OBJECT"
        _remember(entry, slot.material)
        slot.material = entry.get("recovered")
    elif not recovered and "link" in entry:
        slot.link = "OBJECT"
        entry.update(_pointers(recovered=slot.material))  # the artist may have swapped it since
        slot.material = entry.get("original")
        slot.link = entry.pop("link")


def _show_stand_in(obj: Any, record: Any, recovered: bool) -> None:
    stand_in = record["stand_in"]
    stand_in.hide_render = stand_in.hide_viewport = not recovered
    if recovered and "hidden" not in record:
        record["hidden"] = [int(obj.hide_render), int(obj.hide_viewport)]
        obj.hide_render = obj.hide_viewport = True
    elif not recovered and "hidden" in record:
        obj.hide_render, obj.hide_viewport = map(bool, record.pop("hidden"))


def _show_objects(objects: Any, recovered: bool) -> None:
    for obj in [obj for obj in objects if KEY in obj and not obj.library]:
        record = obj[KEY]
        for entry in record.get("slots", ()):
            if entry["index"] < len(obj.material_slots):
                _show_slot(obj.material_slots[entry["index"]], entry, recovered)
        if "uv_map" in record:
            layers = obj.data.uv_layers
            if layer := layers.get(record["uv_map"]["recovered" if recovered else "original"]):
                layers.active = layer
        if record.get("stand_in"):
            _show_stand_in(obj, record, recovered)


@contextlib.contextmanager
def originals_shown(scene: Any, only: set[Any] | None = None) -> Iterator[None]:
    """For recovering again: it starts from the originals, while objects outside `only` stay as they look now."""
    flip = shows_recovered(scene)
    if flip:
        show(scene, recovered=False)
        _show_objects(set(scene.objects) - only if only else (), recovered=True)
    try:
        yield
    finally:
        if flip:
            show(scene, recovered=True)


def show(scene: Any, recovered: bool) -> None:
    _show_objects(scene.objects, recovered)
    record = _record(scene)
    world = record.get("world")
    if world is not None and world.get("recovered") and recovered != bool(record.get("recovered")):
        if recovered:
            _remember(world, scene.world)
        scene.world = world.get("recovered" if recovered else "original")
    for lamp in found_lamps(scene):
        lamp.hide_render = lamp.hide_viewport = not recovered
    if "own_lamps" in record:
        own_lamps.show(scene, record["own_lamps"]["switches"], off=recovered)
    record["recovered"] = int(recovered)
