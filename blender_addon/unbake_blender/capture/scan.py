"""The scanned mesh, through Blender's own importers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from unbake.formats.bundle import listing
from unbake.formats.capture import USD_SUFFIXES, Z_UP_FROM_Y_UP
from unbake.formats.errors import UnbakeError

from ..state import in_order
from .baked import attribute_of, color_node, image_of, is_missing, show_as_base_color
from .far_mesh import near_zero
from .ply_texture import add_ply_textures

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
    "node_groups",
)
USD_OPTIONS = {
    "import_cameras": False,
    "import_lights": False,
    "create_world_material": False,
    "set_frame_range": False,
    "support_scene_instancing": False,
    "import_textures_mode": "IMPORT_PACK",  # of a USDZ file
}


def data_blocks() -> set[Any]:
    """Of the kinds that an import adds."""
    return {block for kind in IMPORTED for block in getattr(bpy.data, kind)}


def _run_importer(file: Path, copy: Path) -> np.ndarray:
    """Read `copy` in place of `file`. Returns mesh_from_world, for the importers that insist on turning the axes.

    FBX and USD say which axis is up, and are taken as if that were Y. The cameras decide whether it is true.
    """
    suffix, path = file.suffix.lower(), str(copy)
    try:
        if suffix in (".ply", ".obj"):
            getattr(bpy.ops.wm, f"{suffix[1:]}_import")(filepath=path, forward_axis="Y", up_axis="Z")
            return np.eye(4)
        if suffix in USD_SUFFIXES:
            bpy.ops.wm.usd_import(filepath=path, **USD_OPTIONS)
        elif suffix == ".fbx" and "fbx" in dir(bpy.ops.import_scene):
            bpy.ops.import_scene.fbx(filepath=path, use_anim=False)
        elif suffix == ".fbx":
            bpy.ops.wm.fbx_import(filepath=path, use_anim=False)
        else:
            bpy.ops.import_scene.gltf(filepath=path, merge_vertices=True, import_pack_images=False)
    except AttributeError as error:
        raise UnbakeError(
            f"Blender cannot read {file}. Enable its add-on for that format in the preferences."
        ) from error
    except RuntimeError as error:
        reason = (str(error).strip().splitlines() or ["no reason given"])[-1].removeprefix("Error: ")
        raise UnbakeError(f"Cannot read the mesh {file} ({reason}). Copy or export it again.") from error
    return Z_UP_FROM_Y_UP.T


@dataclass(frozen=True)
class Scan:
    parts: dict[Any, np.ndarray]  # its objects, each with its mesh_from_object
    origin: np.ndarray  # the point of the file that Blender took for zero
    warnings: list[str]

    @property
    def meshes(self) -> list[Any]:
        return in_order({obj.data for obj in self.parts})


def _drop_unused(added: set[Any]) -> None:
    """In turns, since a material is the user of its images."""
    while unused := {block for block in added & data_blocks() if not block.users}:
        bpy.data.batch_remove(unused)


def read_scan(context: Any, file: Path, collection: Any) -> Scan:
    """Its meshes with their materials. All else that the file holds is dropped."""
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
    for obj in parts:
        obj.parent, obj.matrix_parent_inverse = None, Matrix.Identity(4)
        for other in obj.users_collection:
            other.objects.unlink(obj)
        collection.objects.link(obj)
    holders = {block for block in added if isinstance(block, bpy.types.Object | bpy.types.Collection)}
    bpy.data.batch_remove(holders - set(parts))
    _drop_unused(data_blocks() - before)
    scan = Scan(parts, origin, [])
    for mesh in scan.meshes:
        if file.suffix.lower() == ".ply":
            scan.warnings.extend(add_ply_textures(file, mesh))
        if not mesh.has_custom_normals:  # the facets of a scan are not those of its subject
            mesh.shade_smooth()
            mesh.set_sharp_from_angle(angle=CREASE)
    return scan


def _plain_material(name: str, attribute: str | None, made: dict[str | None, Any]) -> Any:
    if attribute not in made:
        made[attribute] = bpy.data.materials.new(name)
        show_as_base_color(made[attribute], attribute=attribute)
    return made[attribute]


def color_untextured(scan: Scan, name: str, keep: Callable[[Any], bool]) -> None:
    """Each slot whose material is not to be kept gets one that shows the mesh's vertex colours, or a plain one."""
    made: dict[str | None, Any] = {}
    for mesh in scan.meshes:
        slots = list(mesh.materials) or [None]
        kept = [material if material and keep(material) else None for material in slots]
        if not any(kept):
            mesh.materials.clear()
            mesh.polygons.foreach_set("material_index", np.zeros(len(mesh.polygons), np.int32))
            mesh.materials.append(_plain_material(name, attribute_of(mesh, color_node(slots[0])), made))
        for slot, material in enumerate(kept if any(kept) else ()):
            mesh.materials[slot] = material or _plain_material(name, attribute_of(mesh), made)


def import_scan(context: Any, file: Path, collection: Any) -> Scan:
    """For a capture. The scan's baked colour is its original look, and is no more than a base colour."""
    before = data_blocks()
    scan = read_scan(context, file, collection)
    images = {material: image_of(material) for mesh in scan.meshes for material in mesh.materials if material}
    missing = {image for image in images.values() if image and is_missing(image)}
    if missing:
        names = listing(sorted(bpy.path.basename(image.filepath) for image in missing))
        scan.warnings.append(f"The scan's textures {names} are missing. Recover does not need them.")
    color_untextured(scan, file.stem, lambda material: images[material] not in (None, *missing))
    for material, image in images.items():
        if image and material.users:
            show_as_base_color(material, color_node(material))
    _drop_unused(data_blocks() - before)
    return scan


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
