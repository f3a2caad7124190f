"""The whole scene, as Cycles would render it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from mathutils import Vector

from unbake.formats.bundle import Bundle, Instance, Lamp, Volume, listing
from unbake.formats.errors import UnbakeError

from ..meshes import signature, topology
from ..state import Scratch, in_order, object_mode
from . import catalogue
from .cameras import export_cameras, export_film, flat
from .fingerprint import export_fingerprint, rendered_collections, rendered_objects
from .geometry import MeshExporter
from .graph.properties import PropertyReader
from .lights import export_lamp
from .nodes import TextureStore
from .precision import recentred
from .visibility import Links, export_visibility
from .volumes import grid_volume, is_only_volume, mesh_volume, world_volume
from .world import export_world

NOT_MESHES = {"CURVES": "hair", "POINTCLOUD": "a point cloud"}
MOST_VOLUMES = 8  # that are traced


@dataclass
class _Shape:
    """An evaluated mesh, copied, since the dependency graph's own do not outlive its iterator."""

    name: str
    mesh: Any
    matrix: Any
    materials: list[Any]


def export_scene(
    context: Any, only: set[Any] | None = None, full_size: bool = False, flat: bool = False
) -> Bundle:
    """With `only`, the other objects are marked to keep their materials. The file is left as it was.

    Very large images are reduced, unless `full_size` is set. With `flat`, materials are baked in place of graphs.
    """
    if not hasattr(context.scene, "cycles"):
        raise UnbakeError("Cycles is turned off. Enable it in Preferences > Add-ons.")
    warnings: list[str] = []
    store, scene = TextureStore(warnings, full_size, flat), context.scene
    with object_mode(context), Scratch() as scratch:
        context.view_layer.update()
        rendered = show_what_renders(context, scratch)
        depsgraph = context.evaluated_depsgraph_get()
        cameras = export_cameras(scene, depsgraph, warnings)
        shapes, instances, lamps = _collect(depsgraph, rendered, only, scratch, warnings)
        volumes = _volumes(depsgraph, rendered, warnings)
        warnings += catalogue.approximations(depsgraph)
        exporter = MeshExporter(store)
        meshes = [exporter.export(s.name, s.mesh, s.matrix, s.materials) for s in shapes]
        world = export_world(scene.world, store)
        scratch.close()
        context.view_layer.update()
        # Last, since exporting refreshes matrices that were stale.
        fingerprint = export_fingerprint(scene, context.view_layer)
    bundle = Bundle(
        meshes=meshes,
        instances=instances,
        materials=exporter.materials,
        textures=store.textures,
        cameras=cameras,
        active_camera=scene.camera.name if scene.camera else "",
        lamps=lamps,
        world=world,
        film=export_film(scene),
        warnings=list(dict.fromkeys(warnings)),
        volumes=volumes,
        marks=fingerprint,
    )
    return recentred(bundle)


def bounds(objects: Any) -> np.ndarray:
    """The lowest and the highest corner of the box around them."""
    points = [obj.matrix_world @ Vector(corner) for obj in objects for corner in obj.bound_box] or [(0, 0, 0)]
    return np.array([np.min(points, 0), np.max(points, 0)])


def _collections_by_object(scene: Any) -> dict[Any, tuple[str, ...]]:
    found: dict[Any, tuple[str, ...]] = {}
    for collection in scene.collection.children_recursive:
        for obj in collection.all_objects:
            found[obj] = (*found.get(obj, ()), collection.name)
    return found


def show_what_renders(context: Any, scratch: Scratch) -> set[Any]:
    """Give the viewport the render's visibility and detail: Python only gets the viewport's evaluation."""
    objects = rendered_objects(context.view_layer)
    for layer in rendered_collections(context.view_layer.layer_collection)[1:]:
        scratch.set(layer.collection, hide_viewport=False)
        scratch.set(layer, hide_viewport=False)
    render = context.scene.render
    scratch.set(render, simplify_subdivision=render.simplify_subdivision_render)
    for obj in in_order(objects):
        scratch.set(obj, hide_viewport=False, show_instancer_for_viewport=obj.show_instancer_for_render)
    context.view_layer.update()
    for obj in in_order(objects):
        if obj.hide_get():
            obj.hide_set(False)
            scratch.callback(obj.hide_set, True)
    instanced = {o for obj in objects if obj.instance_collection for o in obj.instance_collection.all_objects}
    for modifier in (modifier for obj in in_order(objects | instanced) for modifier in obj.modifiers):
        scratch.set(modifier, show_viewport=modifier.show_render)
        if modifier.type in ("SUBSURF", "MULTIRES"):
            scratch.set(modifier, levels=modifier.render_levels)
    return objects


def _rendered_items(depsgraph: Any, rendered: set[Any]) -> Iterator[tuple[Any, Any, list[Any]]]:
    """Each instance, with its owner and its materials."""
    for item in depsgraph.object_instances:
        owner = (item.parent if item.is_instance else item.object).original
        if (
            owner in rendered
            and item.show_self
            and not (owner.instance_collection and item.object.original.hide_render)
        ):
            materials = [
                slot.material.original if slot.material else None for slot in item.object.material_slots
            ]
            yield item, owner, materials or [None]


def _volumes(depsgraph: Any, rendered: set[Any], warnings: list[str]) -> list[Volume]:
    found = [world_volume(depsgraph.scene.world, bounds(rendered), warnings)]
    for item, owner, materials in _rendered_items(depsgraph, rendered):
        obj, matrix = item.object, item.matrix_world.copy()
        if obj.type == "VOLUME":
            found.append(grid_volume(owner.name, obj, matrix, warnings))
        elif obj.type == "MESH" and obj.data.polygons and all(map(is_only_volume, materials)):
            found.append(mesh_volume(owner.name, obj.data, matrix, materials[0], warnings))
    volumes = [volume for volume in found if volume]
    if rest := [volume.name for volume in volumes[MOST_VOLUMES:]]:
        warnings.append(
            f"Only {MOST_VOLUMES} volumes are traced, so {listing(rest)} are left out. Join some."
        )
    return volumes[:MOST_VOLUMES]


def _collect(
    depsgraph: Any, rendered: set[Any], only: set[Any] | None, scratch: Scratch, warnings: list[str]
) -> tuple[list[_Shape], list[Instance], list[Lamp]]:
    shapes: list[_Shape] = []
    instances, lamps, linked = [], [], set()
    indices: dict[tuple[Any, ...], int] = {}
    signatures: dict[Any, int] = {}
    collections = _collections_by_object(depsgraph.scene)
    links = Links.of(depsgraph.objects, warnings)
    properties = PropertyReader(warnings)
    for item, owner, materials in _rendered_items(depsgraph, rendered):
        obj, matrix = item.object, item.matrix_world.copy()
        if obj.type == "LIGHT":
            if not (obj.data.type == "AREA" and obj.data.cycles.is_portal):
                lamps.append(export_lamp(obj, matrix, warnings, owner))
        elif obj.type in NOT_MESHES:
            warnings.append(
                f"{owner.name!r} is {NOT_MESHES[obj.type]} and is left out. Convert it to a mesh."
            )
        # Curves and text come again, as mesh instances.
        if obj.type != "MESH" or not obj.data.polygons or all(map(is_only_volume, materials)):
            continue
        key = (obj.data.as_pointer(), *materials)
        if key not in indices:
            indices[key] = len(shapes)
            shapes.append(_Shape(obj.data.name, scratch.own(obj.data.copy()), matrix, materials))
        if owner not in signatures:
            signatures[owner] = signature(owner)
        wanted = only is None or owner in only
        if wanted and (owner.library or owner.override_library):
            linked.add(owner.name)
        origin = _origin(owner, shapes[indices[key]], item.is_instance)
        recover = wanted and owner.name not in linked
        instances.append(
            Instance(
                owner.name_full,
                indices[key],
                flat(matrix),
                recover,
                origin,
                signatures[owner],
                collections.get(owner, ()),
                export_visibility(obj, owner, depsgraph.view_layer, links),
                properties.read(item, materials),
            )
        )
    if linked:
        warnings.append(
            f"Linked objects keep their materials: {listing(sorted(linked))}. "
            "To recover them, use Object > Relations > Make Local."
        )
    return shapes, instances, lamps


def _origin(owner: Any, shape: _Shape, instanced: bool) -> Literal["own", "modified", "spawned"]:
    if (
        instanced
        or owner.type != "MESH"
        or shape.materials != ([slot.material for slot in owner.material_slots] or [None])
    ):
        return "spawned"
    return "own" if not owner.modifiers or topology(owner.data) == topology(shape.mesh) else "modified"
