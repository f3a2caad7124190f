"""The scene's own lamps, which are off in the recovered look: the light that was found already holds theirs.

Each gets an entry that says how it is switched, since hiding does not always work:

| `how` | For | In the recovered look |
| --- | --- | --- |
| hide | A plain lamp | It is hidden. |
| data | One whose visibility is animated, or that is instanced | It has a light of no power. |
| instance_collection | An instance of a collection with linked lamps | It shows a copy without them. |
| unlink | A linked lamp in a local collection | It is out of that collection. |
| exclude | A linked collection that holds only lamps | The view layers exclude it. |
"""

from collections.abc import Iterator
from typing import Any

import bpy

from ..export.fingerprint import rendered_collections
from ..export.lights import is_portal
from ..state import in_order

Entry = dict[str, Any]


def _editable(block: Any) -> bool:
    """Whether a change to it is saved with this file."""
    return not (block.library or (block.override_library and block.override_library.is_system_override))


def _blinks(obj: Any) -> bool:
    """Whether keys or drivers set its visibility, which would undo hiding it."""
    if not (animation := obj.animation_data):
        return False
    strips = [strip for track in animation.nla_tracks for strip in track.strips]
    curves = list(animation.drivers)
    for action in filter(None, [animation.action, *(strip.action for strip in strips)]):
        bags = [
            bag
            for layer in getattr(action, "layers", ())
            for strip in layer.strips
            for bag in strip.channelbags
        ]
        curves += [curve for holder in bags or [action] for curve in getattr(holder, "fcurves", ())]
    return any(curve.data_path in ("hide_render", "hide_viewport") for curve in curves)


def _may_render(obj: Any) -> bool:
    return not obj.hide_render or _blinks(obj)


def _members(collection: Any) -> Iterator[Any]:
    yield from collection.objects
    for child in collection.children:
        if not child.hide_render:
            yield from _members(child)


def _lamps_of(obj: Any) -> set[Any]:
    """Itself if it is a lamp, and those of the collection that it instances."""
    if not _may_render(obj):
        return set()
    members = _members(obj.instance_collection) if obj.instance_collection else ()
    return {obj} if obj.type == "LIGHT" else {lamp for inner in members for lamp in _lamps_of(inner)}


def _layers(layer: Any) -> Iterator[Any]:
    yield layer
    for child in layer.children:
        yield from _layers(child)


def _rendered_collections(scene: Any) -> set[Any]:
    return {
        layer.collection
        for view in scene.view_layers
        for layer in rendered_collections(view.layer_collection)
    }


def _instanced(context: Any) -> set[Any]:
    """Also by particles, parents and geometry nodes, which pay no heed to the lamp's own visibility."""
    items = context.evaluated_depsgraph_get().object_instances
    found = {item.object.original for item in items if item.is_instance and item.object.type == "LIGHT"}
    return {obj for obj in found if obj.type == "LIGHT"}


def shining(context: Any) -> set[Any]:
    """The lamps that a render may show, at any frame."""
    objects = {obj for collection in _rendered_collections(context.scene) for obj in collection.objects}
    lamps = _instanced(context).union(*map(_lamps_of, objects))
    return {
        lamp for lamp in lamps if (lamp.data.energy or lamp.data.animation_data) and not is_portal(lamp.data)
    }


def _without(collection: Any, lamps: set[Any]) -> Any:
    copy = bpy.data.collections.new(f"{collection.name} (Unbake)")
    copy.instance_offset = collection.instance_offset
    for obj in dict.fromkeys(_members(collection)):
        if obj in lamps:
            continue
        member = obj
        if _lamps_of(obj) & lamps:
            member = obj.copy()
            member.instance_collection = _without(obj.instance_collection, lamps)
        copy.objects.link(member)
    return copy


def _for_editable(lamp: Any, instanced: bool) -> Entry:
    if not (instanced or _blinks(lamp)):
        return {"how": "hide", "block": lamp}
    dark = bpy.data.lights.new(f"{lamp.data.name} (off)", lamp.data.type)
    dark.energy = 0
    return {"how": "data", "block": lamp, "other": dark}


def plan(context: Any, lamps: set[Any]) -> list[Entry]:
    """Entries that switch off as many of `lamps` as this file can. Call it while they shine."""
    scene, instanced = context.scene, _instanced(context)
    collections = _rendered_collections(scene)
    objects = {obj for collection in collections for obj in collection.objects}
    instanced |= lamps - objects
    entries = [_for_editable(lamp, lamp in instanced) for lamp in in_order(lamps) if _editable(lamp)]
    linked = {lamp for lamp in lamps if not _editable(lamp)}
    for obj in in_order(objects):
        if _editable(obj) and _lamps_of(obj) & linked:
            dark = _without(obj.instance_collection, linked)
            entries.append({"how": "instance_collection", "block": obj, "other": dark})
    for collection in in_order(collections):
        # The scene's own collection cannot be pointed to.
        holder = {} if collection == scene.collection else {"holder": collection}
        if not (collection.library or collection.override_library):
            entries += [
                {"how": "unlink", "block": obj, **holder} for obj in collection.objects if obj in linked
            ]
        elif linked & set(collection.objects) and all(
            obj in lamps or (obj.type == "EMPTY" and not obj.instance_collection)
            for obj in collection.all_objects
        ):
            entries.append({"how": "exclude", "block": collection})
    return entries


def _hide(_: Any, entry: Any, off: bool) -> None:
    lamp = entry["block"]
    if off:
        entry["hidden"] = [int(lamp.hide_render), int(lamp.hide_viewport)]
        lamp.hide_render = lamp.hide_viewport = True
        return
    entry["released"] = int(not lamp.hide_render)  # the artist has turned it on, and it stays so
    lamp.hide_render, lamp.hide_viewport = map(bool, entry.pop("hidden"))


def _swap(_: Any, entry: Any, off: bool) -> None:
    obj, name = entry["block"], entry["how"]
    if (present := getattr(obj, name)) and entry.get("other"):
        setattr(obj, name, entry["other"])
        entry["other"] = present


def _unlink(scene: Any, entry: Any, off: bool) -> None:
    lamp, objects = entry["block"], (entry.get("holder") or scene.collection).objects
    there = lamp in objects.values()
    if off and there:
        entry["unseen"] = {
            view.name: 1
            for view in scene.view_layers
            if lamp in view.objects.values() and lamp.hide_get(view_layer=view)
        }
        objects.unlink(lamp)
    elif not off and (unseen := entry.pop("unseen", None)) is not None and not there:
        objects.link(lamp)
        for view in (view for view in scene.view_layers if view.name in unseen):
            view.update()
            if lamp in view.objects.values():
                lamp.hide_set(True, view_layer=view)


def _exclude(scene: Any, entry: Any, off: bool) -> None:
    changed = {} if off else entry.pop("layers", {})
    for view in scene.view_layers:
        for layer in _layers(view.layer_collection):
            if layer.collection == entry["block"] and (not layer.exclude if off else view.name in changed):
                layer.exclude, changed[view.name] = off, 1
    if off:
        entry["layers"] = changed


_SWITCHES = {
    "hide": _hide,
    "data": _swap,
    "instance_collection": _swap,
    "unlink": _unlink,
    "exclude": _exclude,
}


def show(scene: Any, entries: Any, off: bool) -> None:
    """`entries` are stored ones, which remember their state."""
    for entry in list(entries)[:: 1 if off else -1]:
        if entry.get("block") and not entry.get("released") and bool(entry.get("off")) != off:
            _SWITCHES[entry["how"]](scene, entry, off)
            entry["off"] = int(off)
