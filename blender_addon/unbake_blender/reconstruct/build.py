"""Putting a reconstruction into the scene: a new object, or shape keys."""

from dataclasses import replace
from typing import Any

import bpy
import numpy as np

from unbake.formats.bundle import Bundle, Instance, Material, listing
from unbake.formats.errors import UnbakeError
from unbake.formats.master import Owner
from unbake.formats.origin import origin_for
from unbake.formats.reconstruction import Offsets, Reconstruction, Solid
from unbake.formats.result import RecoveredMaterial

from ..export.cameras import flat
from ..meshes import get_array, signature
from ..state import object_mode
from ..writeback.apply import Finder, apply_recovery, find_by_name
from ..writeback.copies import update_copies
from ..writeback.materials import new_material

SHAPE_KEY = "Unbake"


def _new_object(scene: Any, solid: Solid) -> Any:
    """Under the capture's empty, if there is one, so that its vertices have the capture's coordinates."""
    mesh, data = solid.mesh, bpy.data.meshes.new(solid.mesh.name)
    assert mesh.uv is not None
    obj = bpy.data.objects.new(mesh.name, data)
    positions, root = mesh.positions.astype(float), scene.camera.parent if scene.camera else None
    if root and "unbake_world_from_capture" in root:
        obj.parent, world_from_root = root, np.array(root.matrix_world, float)
        positions = (positions - world_from_root[:3, 3]) @ np.linalg.pinv(world_from_root[:3, :3]).T
    obj.location = origin_for(positions)  # vertices that lay far out would be rounded
    data.from_pydata((positions - np.array(obj.location)).tolist(), [], mesh.triangles.tolist())
    data.shade_smooth()
    data.uv_layers.new(name="UVMap").uv.foreach_set("vector", mesh.uv.ravel())
    (obj.parent.users_collection[0] if obj.parent else scene.collection).objects.link(obj)
    plain = np.zeros((4, 4), np.uint8)
    material = new_material(
        "", None, RecoveredMaterial(0, True, solid.color, ~plain, plain, normal=solid.normal), ""
    )
    material.name = mesh.name
    data.materials.append(material)
    return obj


def _add_solid(context: Any, result: Reconstruction, solid: Solid) -> list[str]:
    """Its original material has the photos' colours, and its recovered one has their light taken out."""
    obj = _new_object(context.scene, solid)
    context.view_layer.update()
    for other in context.view_layer.objects:
        other.select_set(other == obj)
    context.view_layer.objects.active = obj
    if not result.recovery:
        return update_copies()
    instance = Instance(obj.name_full, 0, flat(obj.matrix_world), signature=signature(obj))
    bundle = Bundle(
        [replace(solid.mesh, name=obj.data.name)], [instance], [Material(obj.data.materials[0].name_full)]
    )
    owner = Owner(instance.owner, instance.world_from_object)
    master = result.recovery.master and replace(result.recovery.master, owners=[owner])
    return apply_recovery(context, bundle, replace(result.recovery, master=master))


def _add_shape_keys(scene: Any, offsets: list[Offsets], find: Finder) -> list[str]:
    found = [(one, find(scene.objects, one.owner)) for one in offsets]
    fitting = [
        (one, obj)
        for one, obj in found
        if obj and signature(obj) == one.topology and len(obj.data.vertices) == len(one.vectors)
    ]
    if not fitting:
        raise UnbakeError("Every refined object has been deleted or edited since. Refine the shape again.")
    for one, obj in fitting:
        if not obj.data.shape_keys:
            obj.shape_key_add(name="Basis")
        key = obj.shape_key_add(name=SHAPE_KEY, from_mix=False)
        key.data.foreach_set("co", (get_array(key.data, "co", width=3) + one.vectors).ravel())
        key.value = 1
        obj.data.update()
    skipped = sorted({one.owner for one in offsets} - {one.owner for one, _ in fitting})
    return (
        [f"Deleted or edited since the refinement began, and skipped: {listing(skipped)}."] if skipped else []
    )


def add_reconstruction(context: Any, result: Reconstruction, find: Finder = find_by_name) -> list[str]:
    """Returns warnings."""
    with object_mode(context):
        return (
            _add_solid(context, result, result.solid)
            if result.solid
            else _add_shape_keys(context.scene, result.offsets, find)
        )
