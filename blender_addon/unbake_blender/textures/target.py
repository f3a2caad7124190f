"""The mesh that maps are baked to: an object of the scene, or a file as Blender's importers read it."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np

from unbake.formats.asset import MESH_SUFFIXES, Look, Model, Order
from unbake.formats.bundle import listing
from unbake.formats.capture import Z_UP_FROM_Y_UP
from unbake.formats.errors import UnbakeError
from unbake.formats.triangles import triangle_areas

from ..capture.far_mesh import near_zero
from ..meshes import corner_uv, render_uv_map
from ..state import Scratch, in_order
from ..writeback import switch
from .pieces import Piece, plain_names, tile_of_triangles, tiles_of_layout

CAPTURE_KEY = "unbake_world_from_capture"  # the custom property of an imported capture's empty
NAME_KEY = "unbake_name"  # that of an imported block: the name that its file gives it
TURNS = (np.eye(4), Z_UP_FROM_Y_UP.T, Z_UP_FROM_Y_UP)  # none, and those between Y up and Z up
MOST_FRAMES = 4  # of the scan's objects, whose own coordinates a target may be in
UNWRAPPED = 1e-9  # of a tile: a layout with less area is none
IMPORTED = (
    *("objects", "collections", "meshes", "curves", "materials", "images", "node_groups"),
    *("cameras", "lights", "worlds", "armatures", "actions", "cache_files", "libraries"),
)


def _blocks() -> set[Any]:
    return {block for kind in IMPORTED for block in getattr(bpy.data, kind)}


def _append(file: Path, collection: Any) -> None:
    if bpy.data.filepath and Path(bpy.data.filepath).is_file() and file.samefile(bpy.data.filepath):
        raise UnbakeError(f"{file} is the result itself. Name the object to bake to, in place of the file.")
    with bpy.data.libraries.load(str(file)) as (stored, wanted):
        wanted.objects = list(stored.objects)
    for obj in filter(None, wanted.objects):
        collection.objects.link(obj)


def _run_importer(file: Path, collection: Any) -> np.ndarray:
    """With Blender's default axes. Returns what must still be applied to the objects' matrices."""
    suffix, shift = file.suffix.lower(), np.eye(4)
    if suffix in (".obj", ".ply"):
        with near_zero(file) as (copy, shift[:3, 3]):
            importer = bpy.ops.wm.obj_import if suffix == ".obj" else bpy.ops.wm.ply_import
            importer(filepath=str(copy), forward_axis="Y", up_axis="Z")
        return Z_UP_FROM_Y_UP @ shift if suffix == ".obj" else shift
    if suffix == ".blend":
        _append(file, collection)
    elif suffix == ".fbx":
        bpy.ops.import_scene.fbx(filepath=str(file), use_anim=False, use_image_search=False)
    elif suffix.startswith(".usd"):
        bpy.ops.wm.usd_import(filepath=str(file), set_frame_range=False, import_textures_mode="IMPORT_NONE")
    else:
        bpy.ops.import_scene.gltf(filepath=str(file), import_pack_images=False)
    return shift


def _keep_the_scene(context: Any, scratch: Scratch) -> None:
    """Importers change the selection, the frame rate and the world."""
    layer, scene = context.view_layer, context.scene
    for obj in list(layer.objects.selected):
        scratch.callback(obj.select_set, True)
    kept = ((layer.objects, "active"), (scene, "world"), (scene.render, "fps"), (scene.render, "fps_base"))
    for owner, name in kept:
        scratch.callback(setattr, owner, name, getattr(owner, name))


def _import(context: Any, file: Path, scratch: Scratch) -> tuple[list[Any], np.ndarray]:
    """Its objects, which go with `scratch`, and `_run_importer`'s matrix."""
    if file.suffix.lower() not in MESH_SUFFIXES:
        raise UnbakeError(f"Cannot bake onto {file}. Give a glTF, OBJ, PLY, FBX, USD or .blend file.")
    if not file.is_file():
        raise UnbakeError(f"The mesh {file} does not exist. Check its path.")
    _keep_the_scene(context, scratch)
    # The file's materials would otherwise be numbered wherever the scene has their names.
    with Scratch() as names:
        named = [*bpy.data.materials, *(obj for obj in bpy.data.objects if obj.type == "MESH")]
        for number, block in enumerate(block for block in named if not block.library):
            names.set(block, name=f"Unbake aside {number}")
        before = _blocks()
        try:
            matrix = _run_importer(file, context.scene.collection)
        except AttributeError as error:
            raise UnbakeError(
                f"Blender cannot read {file}. Enable its importer in the preferences."
            ) from error
        except (RuntimeError, OSError) as error:
            reason = (str(error).strip().splitlines() or ["no reason given"])[-1].removeprefix("Error: ")
            raise UnbakeError(f"Cannot read the mesh {file} ({reason}). Copy or export it again.") from error
        finally:
            added = _blocks() - before
            scratch.callback(bpy.data.batch_remove, added)
            for block in added:
                if isinstance(block, bpy.types.Object | bpy.types.Material) and not block.library:
                    block[NAME_KEY], block.name = block.name, "Unbake target"
    return in_order(block for block in added if isinstance(block, bpy.types.Object)), matrix


def _name(block: Any) -> str:
    return block.get(NAME_KEY, block.name)


def _chosen(objects: list[Any], order: Order, place: str) -> list[Any]:
    meshes = sorted((obj for obj in objects if obj.type == "MESH" and obj.data.polygons), key=_name)
    if order.onto_object:
        if named := [obj for obj in meshes if _name(obj) == order.onto_object]:
            return named
        names = listing([_name(obj) for obj in meshes]) or "none"
        raise UnbakeError(f"{place} has no mesh named {order.onto_object!r}. It has {names}.")
    # A .blend may hold the scan beside the light mesh.
    scans = {one for obj in meshes if switch.has_recovery(obj) for one in (obj, switch.stand_in_of(obj))}
    shown = [obj for obj in meshes if not obj.hide_render and obj.users_scene]
    if not (chosen := [obj for obj in shown if obj not in scans] or shown):
        raise UnbakeError(f"{place} has no faces, or is damaged. Copy or export it again.")
    return chosen


def read_target(context: Any, order: Order, scratch: Scratch) -> tuple[Model, list[Piece]]:
    objects, matrix = list(context.scene.objects), np.eye(4)
    if order.onto:
        objects, matrix = _import(context, Path(order.onto), scratch)
    objects = _chosen(objects, order, f"The file {order.onto}" if order.onto else "The scene")
    pieces = Piece.as_rendered(context, objects, scratch)
    for obj, piece in zip(objects, pieces, strict=True):
        piece.name, piece.world_from_object = _name(obj), matrix @ piece.world_from_object
        if (layer := render_uv_map(piece.mesh)) and piece.mesh.polygons:
            piece.keep_only(corner_uv(layer))
    if bare := [
        x.name for x in pieces if not x.mesh.uv_layers or triangle_areas(x.triangle_uv()).sum() < UNWRAPPED
    ]:
        raise UnbakeError(
            f"{listing(bare)}{f' in {order.onto}' if order.onto else ''} has no UVs to bake to. Unwrap it, as with "
            f"UV > Smart UV Project{', and export it with its UVs' if order.onto else ''}."
        )
    return _model(order.onto_object or Path(order.onto).stem, pieces), pieces


def _model(name: str, pieces: list[Piece]) -> Model:
    materials = list(dict.fromkeys(material for piece in pieces for material in piece.used_materials()))
    names = plain_names([_name(material) if material else name for material in materials])
    uv = np.concatenate([piece.triangle_uv() for piece in pieces])
    slots = [[materials.index(m) if m in materials else 0 for m in piece.materials] for piece in pieces]
    each = [np.array(one)[piece.triangle_slots()] for one, piece in zip(slots, pieces, strict=True)]
    look, tile, looks = np.concatenate(each), np.zeros(len(uv), np.int32), []
    for index, look_name in enumerate(names):
        looks.append(Look(look_name, tiles_of_layout(uv[look == index])))
        tile[look == index] = tile_of_triangles(uv[look == index], looks[-1].tiles)
    tiles = np.split(tile, np.cumsum([len(one) for one in each])[:-1])
    parts = [piece.part(*arrays) for piece, *arrays in zip(pieces, each, tiles, strict=True)]
    return Model(f"{plain_names([name])[0]}_textured", parts, looks)


def placements(objects: list[Any]) -> list[tuple[float, ...]]:
    """Where a target's file may have its axes: in the world, or in the capture or the file of these scans."""
    frames = [np.eye(4)]
    for obj in objects[:MOST_FRAMES]:
        if obj.parent:
            frames.append(np.array(obj.parent.matrix_world, float) @ _from_capture(obj.parent))
        frames.append(np.array(obj.matrix_world, float))
    matrices = [frame @ turn for frame in frames for turn in TURNS]
    return list(
        {tuple(matrix.round(6).ravel()): tuple(matrix.ravel().tolist()) for matrix in matrices}.values()
    )


def _from_capture(root: Any) -> np.ndarray:
    """The children of a capture's empty have the capture's coordinates, less an origin."""
    world_from_capture, shift = np.reshape(list(root.get(CAPTURE_KEY, np.eye(4).ravel())), (4, 4)), np.eye(4)
    shift[:3, 3] = world_from_capture[:3, :3].T @ world_from_capture[:3, 3]
    return shift
