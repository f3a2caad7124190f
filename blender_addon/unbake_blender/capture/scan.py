"""The scanned mesh, through Blender's own importers."""

import math
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from unbake.formats.capture import Z_UP_FROM_Y_UP
from unbake.formats.errors import UnbakeError

from ..state import enable_nodes
from .far_mesh import near_zero

CREASE = math.radians(60)  # between two faces; an edge beyond this is shaded as sharp
IMPORTED = (
    "objects",
    "collections",
    "meshes",
    "materials",
    "images",
    "cameras",
    "lights",
    "armatures",
    "actions",
)


def data_blocks() -> set[Any]:
    """Of the kinds that an import adds."""
    return {block for kind in IMPORTED for block in getattr(bpy.data, kind)}


def _run_importer(file: Path, copy: Path) -> np.ndarray:
    """Read `copy` in place of `file`. Returns mesh_from_world: only glTF's importer insists on turning the axes."""
    try:
        if file.suffix.lower() == ".ply":
            bpy.ops.wm.ply_import(filepath=str(copy), forward_axis="Y", up_axis="Z")
        elif file.suffix.lower() == ".obj":
            bpy.ops.wm.obj_import(filepath=str(copy), forward_axis="Y", up_axis="Z")
        else:
            bpy.ops.import_scene.gltf(filepath=str(copy), merge_vertices=True, import_pack_images=False)
            return Z_UP_FROM_Y_UP.T
    except AttributeError as error:
        raise UnbakeError(
            f"Blender cannot read {file}. Enable its glTF add-on in the preferences."
        ) from error
    except RuntimeError as error:
        reason = (str(error).strip().splitlines() or ["no reason given"])[-1].removeprefix("Error: ")
        raise UnbakeError(f"Cannot read the mesh {file} ({reason}). Copy or export it again.") from error
    return np.eye(4)


def _make_plain(mesh: Any, material: Any) -> None:
    """A scan's own texture has the light baked in."""
    mesh.materials.clear()
    mesh.materials.append(material)
    mesh.polygons.foreach_set("material_index", np.zeros(len(mesh.polygons), np.int32))
    if not mesh.has_custom_normals:  # the facets of a scan are not those of its subject
        mesh.shade_smooth()
        mesh.set_sharp_from_angle(angle=CREASE)


def import_scan(context: Any, file: Path, collection: Any) -> tuple[dict[Any, np.ndarray], np.ndarray]:
    """Its objects, each with its mesh_from_object, and the point of the file that Blender took for zero.

    All else that the file holds is dropped.
    """
    before = data_blocks()
    with near_zero(file) as (copy, origin):
        mesh_from_world = _run_importer(file, copy).copy()
    mesh_from_world[:3, 3] += origin
    context.view_layer.update()
    added = data_blocks() - before
    objects = [block for block in added if isinstance(block, bpy.types.Object)]
    parts = {
        obj: mesh_from_world @ np.array(obj.matrix_world)
        for obj in sorted(objects, key=lambda obj: obj.name)
        if obj.type == "MESH" and obj.data.polygons
    }
    if not parts:
        raise UnbakeError(f"The mesh {file} has no faces, or is damaged. Copy or export it again.")
    meshes = {obj.data for obj in parts}
    for obj in parts:
        obj.parent, obj.matrix_parent_inverse = None, Matrix.Identity(4)
        for other in obj.users_collection:
            other.objects.unlink(obj)
        collection.objects.link(obj)
    bpy.data.batch_remove(added - set(parts) - meshes)
    material = bpy.data.materials.new(file.stem)
    enable_nodes(material)
    for mesh in meshes:
        _make_plain(mesh, material)
    return parts, origin


def _triangles(obj: Any, mesh_from_object: np.ndarray) -> np.ndarray:
    mesh = obj.data
    positions = np.empty((len(mesh.vertices), 3), np.float32)
    corners = np.empty((len(mesh.loop_triangles), 3), np.int32)
    mesh.vertices.foreach_get("co", positions.ravel())
    mesh.loop_triangles.foreach_get("vertices", corners.ravel())
    return (positions @ mesh_from_object[:3, :3].T + mesh_from_object[:3, 3])[corners]


def surface_points(file: Path, parts: dict[Any, np.ndarray], count: int) -> np.ndarray:
    """Evenly spread, in the file's coordinates. Vertices would not do: a room may have only eight."""
    triangles = np.concatenate([_triangles(obj, matrix) for obj, matrix in parts.items()])
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    areas = np.nan_to_num(np.linalg.norm(normals, axis=1), posinf=0)
    if not areas.any():
        raise UnbakeError(f"The faces of the mesh {file} have no area. Export it again.")
    random = np.random.default_rng(0)
    chosen = triangles[random.choice(len(areas), count, p=areas / areas.sum())]
    return np.einsum("nc,ncx->nx", random.dirichlet((1, 1, 1), count), chosen)
