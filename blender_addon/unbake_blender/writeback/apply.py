"""Putting a recovery on the scene's objects."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import bpy
import numpy as np

from unbake.formats.bundle import Bundle, Instance, Mesh, listing
from unbake.formats.errors import UnbakeError
from unbake.formats.result import RecoveredMesh, Recovery

from ..meshes import MAX_UV_MAPS, UV_MAP, signature
from ..state import object_mode
from . import light, switch
from .copies import update_copies
from .master import forget_master, store_master
from .materials import new_material
from .stand_in import new_stand_in

Finder = Callable[[Any, str], Any]


def find_by_name(blocks: Any, name: str) -> Any:
    return next((block for block in blocks if block.name_full == name), None)


class _Writer:
    def __init__(self, bundle: Bundle, recovery: Recovery, find: Finder, uv_map: str) -> None:
        self.bundle, self.recovery, self.find = bundle, recovery, find
        self.meshes = {mesh.mesh: mesh for mesh in recovery.meshes}
        self.uv_map = uv_map
        self.materials: dict[int, Any] = {}  # those made so far, by their index in the recovery
        self._unwrapped: dict[Any, int] = {}  # Blender's meshes, and whose new UVs each has been given

    def original(self, index: int) -> Any:
        return self.find(bpy.data.materials, self.bundle.materials[index].name)

    def material(self, index: int) -> Any:
        """Blender's, for any of its UDIM tiles."""
        tiles = self.recovery.materials
        index = index if tiles[index].udim_of < 0 else tiles[index].udim_of
        if index not in self.materials:
            recovered = tiles[index]
            original = self.original(recovered.source)
            name = original.name if original else self.bundle.materials[recovered.source].name.strip()
            name, uv_map = name or "Material", "" if recovered.own_uv else self.uv_map
            further = {i: tile for i, tile in enumerate(tiles) if tile.udim_of == index}
            material = new_material(name, original, recovered, uv_map, list(further.values()))
            self.materials |= dict.fromkeys([index, *further], material)
        return self.materials[index]

    def fits_in_place(self, obj: Any, instances: list[Instance]) -> bool:
        if (
            sum(self.bundle.meshes[one.mesh].stands_for == "mesh" for one in instances) > 1
            or instances[0].origin == "spawned"
            or (obj.data.library and not obj.material_slots)
        ):
            return False
        if self.meshes[instances[0].mesh].uv is None:
            return True
        room = len(obj.data.uv_layers) < MAX_UV_MAPS or self.uv_map in obj.data.uv_layers
        return instances[0].origin == "own" and room and not obj.data.library

    def in_place(self, obj: Any, recovered: RecoveredMesh) -> None:
        if recovered.uv is not None and self._unwrapped.get(obj.data) != recovered.mesh:
            if (
                obj.data in self._unwrapped
            ):  # shared, but unwrapped apart: the objects' materials or modifiers differ
                obj.data = obj.data.copy()
            _write_uv(obj.data, self.uv_map, self.bundle.meshes[recovered.mesh], recovered.uv)
            self._unwrapped[obj.data] = recovered.mesh
        if recovered.uv is not None:
            switch.record_uv_map(obj, self.uv_map)
        if not obj.material_slots:
            obj.data.materials.append(None)
        switch.record_slots(
            obj, {slot: self.material(i) for slot, i in enumerate(recovered.materials) if i >= 0}
        )

    def as_stand_in(self, obj: Any, instances: list[Instance]) -> None:
        pieces = []
        for instance in instances:
            mesh, recovered = self.bundle.meshes[instance.mesh], self.meshes.get(instance.mesh)
            new = recovered.materials if recovered else [-1] * len(mesh.materials)
            slots = [
                self.material(i) if i >= 0 else self.original(old)
                for i, old in zip(new, mesh.materials, strict=True)
            ]
            world_from_object = np.reshape(self.bundle.to_world(instance).world_from_object, (4, 4))
            pieces.append((mesh, world_from_object, recovered.uv if recovered else None, slots))
        switch.record_stand_in(obj, new_stand_in(obj, pieces, self.uv_map))


def _free_uv_name(objects: set[Any]) -> str:
    """An earlier recovery's UV map is written over only if every object that reads it gets new textures."""
    meshes = {obj.data for obj in objects if obj.type == "MESH"}
    users = [obj for obj in bpy.data.objects if obj.data in meshes]
    ours = {obj.data for obj in users if switch.has_recovery(obj)}
    ours -= {obj.data for obj in users if switch.has_recovery(obj) and obj not in objects}
    taken = {layer.name for mesh in meshes - ours for layer in mesh.uv_layers}
    names = itertools.chain([UV_MAP], (f"{UV_MAP}.{i:03}" for i in itertools.count(1)))
    return next(name for name in names if name not in taken)


def _write_uv(data: Any, name: str, mesh: Mesh, uv: np.ndarray) -> None:
    values, known = np.zeros((len(data.loops), 2), np.float32), np.isfinite(uv).all(2)
    values[mesh.corners[known]] = uv[known]
    if not data.uv_layers:
        data.uv_layers.active = layer = data.uv_layers.new(name=name)
        layer.active_render = True
    (data.uv_layers.get(name) or data.uv_layers.new(name=name)).uv.foreach_set("vector", values.ravel())
    data.update()


def _targets(
    scene: Any, bundle: Bundle, recovery: Recovery, find: Finder
) -> tuple[dict[Any, list[Instance]], list[str]]:
    """The objects that can still take their textures, and warnings about the others."""
    recovered, owned = {mesh.mesh for mesh in recovery.meshes}, defaultdict(list)
    for instance in bundle.instances:
        owned[instance.owner].append(instance)
    targets, gone, edited = {}, [], []
    for name, instances in owned.items():
        if instances[0].recover and any(instance.mesh in recovered for instance in instances):
            obj = find(scene.objects, name)
            if obj is None:
                gone.append(name)
            elif signature(obj) != instances[0].signature:
                edited.append(obj.name)
            else:
                targets[obj] = instances
    if not targets:
        raise UnbakeError("Every recovered object has been deleted or edited since. Run the recovery again.")
    texts = (
        (gone, "Deleted since the recovery began, and skipped: {}."),
        (
            edited,
            "Faces or UVs changed since the recovery began, so these keep their materials: {}. Recover again.",
        ),
    )
    return targets, [text.format(listing(names)) for names, text in texts if names]


def apply_recovery(
    context: Any, bundle: Bundle, recovery: Recovery, find: Finder = find_by_name, with_world: bool = True
) -> list[str]:
    """Show the recovered look. `find` looks a bundle's name up among Blender's blocks.

    Returns warnings, the recovery's own doubts first.
    """
    scene, replaced = context.scene, []
    with object_mode(context):
        targets, warnings = _targets(scene, bundle, recovery, find)
        writer = _Writer(bundle, recovery, find, _free_uv_name(set(targets)))
        switch.show(scene, recovered=False)
        for obj, instances in targets.items():
            if earlier := switch.forget(obj):
                bpy.data.objects.remove(earlier)
            if writer.fits_in_place(obj, instances):
                writer.in_place(obj, writer.meshes[instances[0].mesh])
            else:
                writer.as_stand_in(obj, instances)
                replaced.append(obj.name)
        own = light.record_light(context, bundle, recovery, with_world)
        switch.show(scene, recovered=True)
        warnings += light.lamp_warnings(context, own)
    if recovery.master:
        store_master(scene, recovery.master, writer.materials)
    else:
        forget_master(scene)
    written = {instances[0].owner for instances in targets.values()}
    warnings += light.emission_warnings(bundle, recovery, written, with_world)
    if replaced:
        warnings.append(
            f"No new UV map fits on {listing(replaced)} (modifiers, instances, a linked mesh or eight UV maps). "
            "Each is hidden behind a textured copy."
        )
    return [*recovery.doubts, *warnings, *update_copies()]
