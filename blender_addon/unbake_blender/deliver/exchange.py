"""Handing the applied result to the job `deliver`, and taking its textures back."""

from pathlib import Path
from typing import Any

import bpy

from unbake.formats.corrections import Corrections
from unbake.formats.delivery import ORDER, DeliveryFolder, Order
from unbake.formats.master import Detail

from ..export.cameras import is_left_out, scene_cameras
from ..writeback import master
from ..writeback.textures import replace_texture, texture_of, write_image_files
from ..writing import temporary_file

INPUTS = {"base_color": "Base Color", "metallic": "Metallic"}


def wanted_detail(scene: Any, texture_size: int) -> Detail:
    unticked = {camera.name for camera in scene_cameras(scene) if is_left_out(camera)}
    return Detail(texture_size, tuple(sorted(unticked.intersection(master.photo_names(scene)))))


def painted(scene: Any) -> list[str]:
    materials = (material for material in master.materials_of(scene) if texture_of(material, "Base Color"))
    return [material.name for material in materials if master.is_edited(material)]


def write_order(scene: Any, folder: Path, detail: Detail | None, corrections: Corrections) -> None:
    place = DeliveryFolder(folder)
    folder.mkdir(exist_ok=True)
    master.write_master(scene, place.master)
    base_colors: dict[str, str] = {}
    for material in master.materials_of(scene):
        if image := texture_of(material, "Base Color"):
            files = write_image_files(image, folder / "present")
            tiles = master.tiles_of(material)
            base_colors |= {
                str(tiles[number]): str(file) for number, file in files.items() if number in tiles
            }
    ORDER.save(Order(detail, corrections, base_colors, tuple(painted(scene))), place.order)


def write_stored_order(folder: Path) -> list[str]:
    """For the command line, which changes only what it is told to."""
    scene = bpy.context.scene
    detail = wanted_detail(scene, (master.applied_detail(scene) or Detail()).texture_size)
    write_order(scene, folder, detail, master.applied_corrections(scene))
    return []


def _take(material: Any, name: str, place: DeliveryFolder) -> bool:
    files = {number: place.texture(index, name) for number, index in master.tiles_of(material).items()}
    files = {number: file for number, file in files.items() if file.exists()}
    if not (files and (image := texture_of(material, INPUTS[name]))):
        return False
    with temporary_file("tiles") as folder:
        unchanged = write_image_files(image, folder) if image.source == "TILED" else {}
        replace_texture(material, INPUTS[name], {**unchanged, **files})
    return True


def take_delivery(folder: Path, scene: Any = None) -> list[str]:
    scene, place = scene or bpy.context.scene, DeliveryFolder(folder)
    before = master.applied_detail(scene)
    master.keep_master_file(scene, place.master)
    anew = master.applied_detail(scene) != before
    for material in master.materials_of(scene):
        keeps_painting = not anew and master.is_edited(material)
        if _take(material, "base_color", place) and not keeps_painting:
            master.mark_delivered(material)
        _take(material, "metallic", place)
    return []
