"""Handing a scene's result over to the job `textures`. The file is left as it was."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np

from unbake.formats.asset import ASSET, Asset, AssetFolder, Model, Order
from unbake.formats.bundle import listing
from unbake.formats.errors import UnbakeError
from unbake.formats.plain import from_json, parse_json
from unbake.formats.presets import PRESETS

from ..export.view_layer import rendered_objects
from ..state import Scratch, in_order, object_mode
from ..writeback import master, switch
from .fbx import write_fbx
from .looks import LookReader, has_maps, plain_look, uv_of
from .pieces import Piece, plain_names, tile_of_triangles
from .target import placements, read_target

NO_RESULT = "has no recovered textures. Recover or de-light a scan, and apply the result"


def _recovered_materials(owner: Any) -> set[Any]:
    """While the recovered look is shown. A stand-in also holds the materials that were left alone."""
    if stand_in := switch.stand_in_of(owner):
        materials = [slot.material for slot in stand_in.material_slots if slot.material]
        return {one for one in materials if "(Unbake)" in one.name or master.tiles_of(one)}
    slots = [entry["index"] for entry in owner[switch.KEY].get("slots", ())]
    return {owner.material_slots[slot].material for slot in slots if slot < len(owner.material_slots)}


def _read_scan(
    owners: list[Any], pieces: list[Piece], reader: LookReader, warnings: list[str]
) -> Model | None:
    recovered = [m for owner in owners for m in _recovered_materials(owner) if m and has_maps(m)]
    used = [piece.used_materials() for piece in pieces]
    materials = list(dict.fromkeys(material for ones in used for material in ones))
    materials.sort(key=lambda material: material not in recovered)  # these get the names without numbers
    names, looks = plain_names([material.name if material else "" for material in materials]), []
    for name, material in zip(names, materials, strict=True):
        users = [piece for piece, ones in zip(pieces, used, strict=True) if material in ones]
        looks.append(
            reader.read(name, material, users) if material in recovered else plain_look(name, material)
        )
    if not any(look.tiles for look in looks):
        return None
    if plain := [look.name for look in looks if not look.tiles]:
        warnings.append(
            f"{listing(plain)} had no recovered textures, and get a plain colour in place of maps."
        )
    parts = []
    for piece in pieces:
        piece.keep_only(uv_of(piece, recovered))
        look = np.array([materials.index(m) if m in materials else 0 for m in piece.materials])
        look, uv = look[piece.triangle_slots()], piece.triangle_uv()
        tile = np.zeros(len(look), np.int32)
        for index in np.unique(look):
            tile[look == index] = tile_of_triangles(uv[look == index], looks[index].tiles)
        parts.append(piece.part(look, tile))
    name = Path(bpy.data.filepath).stem or owners[0].name
    return Model(plain_names([name])[0], parts, looks)


def _show_recovered(scene: Any, scratch: Scratch) -> None:
    if not switch.shows_recovered(scene):
        switch.show(scene, recovered=True)
        scratch.callback(switch.show, scene, recovered=False)


def _shown(owner: Any) -> Any:
    return switch.stand_in_of(owner) or owner


def _scan_pieces(context: Any, order: Order, scratch: Scratch) -> tuple[list[Any], list[Piece]]:
    rendered = rendered_objects(context.view_layer)
    owners = in_order(obj for obj in context.scene.objects if switch.has_recovery(obj))
    # A light mesh that began as a copy of the scan has its record too.
    others = [obj for obj in owners if order.onto or obj.name != order.onto_object] or owners
    owners = [obj for obj in others if _shown(obj).type == "MESH"]
    owners = [obj for obj in owners if _shown(obj) in rendered] or owners
    pieces = Piece.as_rendered(context, [_shown(obj) for obj in owners], scratch)
    for owner, piece in zip(owners, pieces, strict=True):
        piece.name = owner.name
    return owners, [piece for piece in pieces if piece.mesh.polygons]


def gather(context: Any, order: Order, folder: AssetFolder) -> list[str]:
    """Returns warnings."""
    scene, warnings = context.scene, list[str]()
    no_result = UnbakeError(f"{bpy.data.filepath or 'The scene'} {NO_RESULT}.")
    if not switch.has_recovery(scene):
        raise no_result
    folder.path.mkdir(parents=True, exist_ok=True)
    with object_mode(context), Scratch() as scratch:
        _show_recovered(scene, scratch)
        owners, pieces = _scan_pieces(context, order, scratch)
        target, shipped = (
            read_target(context, order, scratch) if order.onto or order.onto_object else (None, pieces)
        )
        reader = LookReader(folder.images, 0 if target else order.size, warnings)
        if not (scan := _read_scan(owners, pieces, reader, warnings)):
            raise no_result
        asset = Asset(scan, target, placements(owners) if order.onto else [])
        ASSET.save(asset, folder.index)
        if any(look.master_tiles for look in scan.looks):
            master.write_master(scene, folder.master)
        if order.with_mesh and PRESETS[order.preset].mesh_name.endswith(".fbx"):
            write_fbx(asset, shipped, order, folder.fbx)
    context.view_layer.update()
    return list(dict.fromkeys(warnings))


def gather_headless(order: Path, folder: Path) -> list[str]:
    return gather(bpy.context, from_json(Order, parse_json(order.read_bytes())), AssetFolder(folder))
