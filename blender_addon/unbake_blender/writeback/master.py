"""The master of the scene's last recovery, which stays in the .blend so that its textures can be made again.

Its bytes are a property of a text block. On the scene itself, Blender would copy them at every update.
"""

import contextlib
import json
import zlib
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from unbake.formats.corrections import Corrections
from unbake.formats.errors import UnbakeError
from unbake.formats.master import MASTER, Detail, Master
from unbake.formats.photos import require_photos
from unbake.formats.plain import from_json, to_json

from ..export.cameras import photo_path, scene_cameras
from ..image_files import stored_tile, tile_numbers
from ..writing import temporary_file
from .textures import texture_of

KEY = "unbake_master"
VERSION = 1  # of that property's layout
NOTE = "This holds what Unbake needs to make the textures again. Delete it to make the file smaller.\n"


def has_master(scene: Any) -> bool:
    return KEY in scene and bool(scene[KEY].get("text")) and KEY in scene[KEY]["text"]


def identity(scene: Any) -> int:
    """It changes whenever the scene gets another master."""
    return int(scene[KEY]["text"].session_uid) if has_master(scene) else 0


def _checksum(material: Any) -> str:
    """Of its base colour as stored. It is text, since a property's integers are signed."""
    value = 0
    if image := texture_of(material, "Base Color"):
        for stored in (stored_tile(image, number) for number in tile_numbers(image)):
            value = zlib.crc32(stored.read_bytes() if isinstance(stored, Path) else stored or b"", value)
    return f"{value:08x}"


def forget_master(scene: Any) -> None:
    text = scene[KEY].get("text") if KEY in scene else None
    scene.pop(KEY, None)
    if text and not text.users:
        bpy.data.texts.remove(text)


def keep_master_file(scene: Any, path: Path) -> None:
    """In place of the one that the scene has."""
    record = scene[KEY]
    old, text = record.get("text"), bpy.data.texts.new("Unbake Master")
    text.use_fake_user = False
    text.write(NOTE)
    text[KEY] = path.read_bytes()
    record["text"] = text
    if old and not old.users:
        bpy.data.texts.remove(old)
        text.name = "Unbake Master"
    for name in ("corrections", "detail"):  # panels ask for these at each redraw
        record[name] = json.dumps(to_json(MASTER.load_part(path, name)))


def store_master(scene: Any, master: Master, materials: dict[int, Any]) -> None:
    """`materials` has the Blender material of each of its tiles that was applied."""
    forget_master(scene)
    tiles: dict[Any, dict[str, int]] = {}
    for index, material in materials.items():
        tiles.setdefault(material, {})[str(master.tiles[index].udim)] = index
    owners = ((scene.objects.get(owner.name), owner.world_from_object) for owner in master.owners)
    scene[KEY] = {
        "version": VERSION,
        "materials": [{"material": m, "tiles": own, "checksum": _checksum(m)} for m, own in tiles.items()],
        "owners": [{"object": obj, "matrix": list(matrix)} for obj, matrix in owners if obj],
        "photos": json.dumps([photo.name for photo in master.photos]),
    }
    with temporary_file("master") as path:
        MASTER.save(master, path)
        keep_master_file(scene, path)


def _entries(scene: Any) -> list[Any]:
    return [entry for entry in scene[KEY]["materials"] if entry.get("material")] if has_master(scene) else []


def _entry(material: Any) -> Any:
    scenes = (bpy.context.scene, *bpy.data.scenes)
    return next((e for scene in scenes for e in _entries(scene) if e["material"] == material), None)


def materials_of(scene: Any) -> list[Any]:
    return [entry["material"] for entry in _entries(scene)]


def tiles_of(material: Any) -> dict[int, int]:
    """The index of each of its tiles in the master, by UDIM number or under 0."""
    entry = _entry(material)
    return {int(number): index for number, index in entry["tiles"].items()} if entry else {}


def is_edited(material: Any) -> bool:
    """Whether its base colour is no longer the one that was delivered."""
    image, entry = texture_of(material, "Base Color"), _entry(material)
    return not (image and entry) or image.is_dirty or entry["checksum"] != _checksum(material)


def mark_delivered(material: Any) -> None:
    _entry(material)["checksum"] = _checksum(material)


def owner_matrices(scene: Any) -> dict[Any, np.ndarray]:
    """Each recovered object's world_from_object at the time of the fit."""
    owners = scene[KEY]["owners"] if has_master(scene) else ()
    return {entry["object"]: np.reshape(entry["matrix"], (4, 4)) for entry in owners if entry.get("object")}


def applied_corrections(scene: Any) -> Corrections:
    return (
        from_json(Corrections, json.loads(scene[KEY]["corrections"])) if has_master(scene) else Corrections()
    )


def applied_detail(scene: Any) -> Detail | None:
    return from_json(Detail | None, json.loads(scene[KEY]["detail"])) if has_master(scene) else None


def photo_names(scene: Any) -> list[str]:
    """Of the cameras whose photos can give detail."""
    return list(json.loads(scene[KEY]["photos"])) if has_master(scene) else []


def _present_photos(scene: Any) -> dict[str, Path]:
    """Where the scene has its photos today."""
    backgrounds = {camera.name: photo_path(camera) for camera in scene_cameras(scene)}
    folder = scene.unbake.photos if hasattr(scene, "unbake") else scene.get("unbake", {}).get("photos")
    found: dict[str, Path] = {}
    for place in (None, *([Path(bpy.path.abspath(folder))] if folder else [])):
        with contextlib.suppress(UnbakeError):
            found |= require_photos(backgrounds, place)[0]
    return {name: file for name, file in found.items() if file.is_file()}


def write_master(scene: Any, path: Path) -> None:
    """As a `MASTER` file. Photos that have moved with the project are found again."""
    if not has_master(scene):
        raise UnbakeError(
            "The scene has no master of a recovery: an earlier Unbake made it, or nothing was applied. Recover again."
        )
    if scene[KEY]["version"] > VERSION:
        raise UnbakeError("This result is from a newer Unbake. Update Unbake.")
    path.write_bytes(scene[KEY]["text"][KEY])
    if lost := [photo.name for photo in MASTER.load_part(path, "photos") if not Path(photo.file).is_file()]:
        present = _present_photos(scene)
        if found := {name: present[name] for name in lost if name in present}:
            MASTER.save(MASTER.load(path).with_files(found), path)
