"""What the render's dependency graph holds, copied, since its own data does not outlive it."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from mathutils import Vector

from unbake.formats.bundle import Instance, Lamp, Volume, listing
from unbake.formats.visibility import Visibility

from ..meshes import signature, topology
from ..state import Scratch
from .cameras import flat
from .depsgraph import rendered_items
from .graph.lamps import LampShaders
from .graph.properties import PropertyReader
from .lights import export_lamp, is_portal
from .strands.read import Strands, hair_systems, read_curves, read_particle_hair, read_points
from .view_layer import rendered_world
from .visibility import Links, export_visibility
from .volumes import grid_volume, is_only_volume, mesh_volume, world_volume

MOST_VOLUMES = 8  # that are traced


@dataclass
class Shape:
    name: str
    geometry: Any  # a scratch mesh, or `Strands`
    matrix: Any  # of its first instance
    materials: list[Any]  # for each slot


@dataclass
class Shapes:
    """Of one kind, with their instances."""

    shapes: list[Shape] = field(default_factory=list)
    instances: list[Instance] = field(default_factory=list)
    indices: dict[tuple[Any, ...], int | None] = field(default_factory=dict)  # None: it is empty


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


def _materials(obj: Any) -> list[Any]:
    return [slot.material.original if slot.material else None for slot in obj.material_slots] or [None]


def _origin(item: Any, owner: Any, mesh: Any) -> Literal["own", "modified", "spawned"]:
    if item.is_instance or owner.type != "MESH" or _materials(item.object) != _materials(owner):
        return "spawned"
    return "own" if not owner.modifiers or topology(owner.data) == topology(mesh) else "modified"


class Contents:
    """With `only`, the other objects are marked to keep their materials. The meshes go with `scratch`."""

    def __init__(self, depsgraph: Any, only: set[Any] | None, scratch: Scratch, warnings: list[str]) -> None:
        self.surfaces, self.strands = Shapes(), Shapes()
        self.lamps: list[Lamp] = []
        self.lamp_shaders = LampShaders(warnings)
        self.volumes: list[Volume] = []
        self._scene, self._layer = depsgraph.scene, depsgraph.view_layer
        self._only, self._scratch, self._warnings = only, scratch, warnings
        self._collections = _collections_by_object(self._scene)
        self._local = set(self._scene.objects)
        self._links = Links.of([block for block in depsgraph.ids if block.id_type == "OBJECT"], warnings)
        self._properties = PropertyReader(warnings)
        self._signatures: dict[Any, int] = {}  # by an owner's data
        self._visibilities: dict[tuple[Any, Any], Visibility] = {}
        self._linked: set[str] = set()
        self._of_background: set[str] = set()
        placed = []
        for item, owner in rendered_items(depsgraph):
            if not item.is_instance:
                placed.append(owner.evaluated_get(depsgraph))
            self._add(item, owner)
        if volume := world_volume(rendered_world(self._layer), lambda: bounds(placed), warnings):
            self.volumes.insert(0, volume)
        self._report()
        del self.volumes[MOST_VOLUMES:]

    def _add(self, item: Any, owner: Any) -> None:
        obj, layer = item.object, self._layer
        kind, materials = obj.type, _materials(obj)
        if layer.material_override:
            materials = [layer.material_override] * len(materials)
        if item.show_particles and kind == "MESH" and layer.use_strand and hair_systems(obj):
            self._add_strands(item, owner, materials, read_particle_hair)
        if not item.show_self:
            return
        # Legacy curves, text and metaballs come again, as instances of meshes.
        if kind == "MESH" and layer.use_solid and obj.data.polygons:
            if all(map(is_only_volume, materials)):
                matrix = item.matrix_world.copy()
                self._add_volume(mesh_volume(owner.name, obj.data, matrix, materials[0], self._warnings))
            else:
                self._add_surface(item, owner, materials)
        elif kind == "CURVES" and layer.use_strand:
            self._add_strands(item, owner, materials[:1], read_curves)
        elif kind == "POINTCLOUD":
            self._add_strands(item, owner, materials[:1], read_points)
        elif kind == "VOLUME" and layer.use_volumes:
            matrix = item.matrix_world.copy()
            self._add_volume(grid_volume(owner.name, obj, matrix, materials[0], self._warnings))
        elif kind == "LIGHT" and not is_portal(obj.data):
            matrix, shaders = item.matrix_world.copy(), self.lamp_shaders
            self.lamps.append(export_lamp(obj, matrix, self._warnings, owner, shaders=shaders, item=item))

    def _add_volume(self, volume: Volume | None) -> None:
        self.volumes += [volume] if volume else []

    def _add_surface(self, item: Any, owner: Any, materials: list[Any]) -> None:
        data, found = item.object.data, self.surfaces
        # Objects that an override makes alike keep meshes of their own: recovery writes to their own slots.
        key = (data.as_pointer(), *(_materials(item.object) if self._layer.material_override else materials))
        if (index := found.indices.get(key)) is None:
            index = found.indices[key] = len(found.shapes)
            mesh = self._scratch.own(data.copy())
            found.shapes.append(Shape(data.name, mesh, item.matrix_world.copy(), materials))
        origin = _origin(item, owner, found.shapes[index].geometry)
        recover = self._is_recovered(owner)
        found.instances.append(
            self._instance(item, owner, materials, mesh=index, recover=recover, origin=origin)
        )

    def _add_strands(self, item: Any, owner: Any, materials: list[Any], read: Any) -> None:
        obj, found = item.object, self.strands
        key = (obj.original if read is read_particle_hair else obj.data.as_pointer(), *materials)
        if key not in found.indices:
            strands: Strands = read(obj, self._scene)
            found.indices[key] = len(found.shapes) if len(strands.counts) else None
            if len(strands.counts):
                found.shapes.append(Shape(obj.original.name, strands, item.matrix_world.copy(), materials))
        if (index := found.indices[key]) is not None:
            found.instances.append(
                self._instance(item, owner, materials, mesh=index, recover=False, origin="spawned")
            )

    def _instance(self, item: Any, owner: Any, materials: list[Any], **fields: Any) -> Instance:
        if (data := owner.data) not in self._signatures:
            self._signatures[data] = signature(owner)
        pair = item.object.original, owner
        if pair not in self._visibilities:
            self._visibilities[pair] = export_visibility(*pair, self._layer, self._links)
        return Instance(
            owner.name_full,
            signature=self._signatures[data],
            collections=self._collections.get(owner, ()),
            world_from_object=flat(item.matrix_world),
            visibility=self._visibilities[pair],
            properties=self._properties.read(item, materials),
            **fields,
        )

    def _is_recovered(self, owner: Any) -> bool:
        if self._only is not None and owner not in self._only:
            return False
        if owner.library or owner.override_library:
            self._linked.add(owner.name)
            return False
        if owner not in self._local:
            self._of_background.add(owner.name)
        return owner in self._local

    def _report(self) -> None:
        texts = (
            (
                sorted(self._linked),
                "Linked objects keep their materials: {}. To recover them, use Object > Relations > Make Local.",
            ),
            (
                sorted(self._of_background),
                "Objects of the background scene keep their materials: {}. To recover them, link them to this scene.",
            ),
            (
                [volume.name for volume in self.volumes[MOST_VOLUMES:]],
                f"Only {MOST_VOLUMES} volumes are traced, so {{}} are left out. Join some.",
            ),
        )
        self._warnings += [text.format(listing(names)) for names, text in texts if names]
