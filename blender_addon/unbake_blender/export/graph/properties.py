"""What graphs read of an instance: Object Info, Particle Info, and the attributes of objects and instancers."""

import contextlib
from typing import Any

import bpy
import numpy as np

from ... import colors
from ...state import node_tree
from ..nodes import all_nodes
from ..view_layer import rendering_layer
from .hashes import as_share, lookup3, name_word

# How the names of `Instance.properties` begin. An attribute's begins with its type.
OBJECT_INFO = "Object Info: "
PARTICLE_INFO = "Particle Info: "
FROM_INSTANCER = "From Instancer: "
NOT_FOUND = (0.0, 0.0, 0.0, 0.0)
INSTANCE_FIELDS = {
    "FLOAT_VECTOR": "vector",
    "FLOAT2": "vector",
    "FLOAT_COLOR": "color",
    "BYTE_COLOR": "color",
}
NO_INDEX = 0x7FFFFFFF  # ends an instance's `persistent_id`


def attribute_key(node: Any) -> str:
    return f"{node.attribute_type}: {node.attribute_name}"


def _wanted_by(node: Any) -> set[str]:
    linked = [output.identifier for output in node.outputs if output.is_linked]
    if node.type == "OBJECT_INFO":
        return {OBJECT_INFO + name for name in linked if name not in ("Location", "Material Index")}
    if node.type == "PARTICLE_INFO":
        return {PARTICLE_INFO + name for name in linked}
    if getattr(node, "from_instancer", False):
        return {FROM_INSTANCER + name for name in linked if name in ("Generated", "UV")}
    return {attribute_key(node)} if node.type == "ATTRIBUTE" and node.attribute_type != "GEOMETRY" else set()


def _object_info(item: Any, name: str) -> Any:
    obj = item.object
    if name == "Random":
        return as_share(item.random_id if item.is_instance else lookup3(name_word(obj.name), 0))
    return {"Color": colors.rgb(obj.color), "Alpha": obj.color[3], "Object Index": obj.pass_index}[name]


def _particle_info(item: Any, name: str) -> Any:
    """Cycles knows only the particles that are simulated, and none of their children."""
    system, index = item.particle_system if item.is_instance else None, item.persistent_id[0]
    if not system or index >= len(system.particles):
        return as_share(lookup3(0, 0)) if name == "Random" else 0
    particle = system.particles[index]
    if name == "Age":
        return bpy.context.scene.frame_current_final - particle.birth_time
    if name in ("Index", "Random"):
        return index if name == "Index" else as_share(lookup3(index, 0))
    return getattr(particle, name.lower().replace(" ", "_"))


def _from_instancer(item: Any, name: str) -> Any:
    if not item.is_instance:
        return 0
    return (*item.uv, 0) if name == "UV" else np.array(item.orco) / 2 - 0.5


def _looked_up(owners: list[Any], name: str) -> Any:
    """The first custom property, or else setting, of that name that holds up to four numbers."""
    for owner in filter(None, owners):
        for path in (f'["{bpy.utils.escape_identifier(name)}"]', name):
            with contextlib.suppress(ValueError, TypeError):
                value = owner.path_resolve(path)
                if not isinstance(value, str | None) and (numbers := np.array(value, float)).size in (
                    1,
                    2,
                    3,
                    4,
                ):
                    return numbers
    return NOT_FOUND


class PropertyReader:
    """It changes nothing in the file, so it may run while a dependency graph is walked."""

    def __init__(self, warnings: list[str]) -> None:
        self._warnings = warnings
        self._wanted: dict[Any, set[str]] = {}
        self._spawned: dict[tuple[Any, str], np.ndarray | None] = {}

    def read(self, item: Any, materials: list[Any]) -> dict[str, tuple[float, ...]]:
        """For one of a dependency graph's `object_instances`, which wears those materials."""
        for material in materials:
            if material not in self._wanted:
                self._wanted[material] = set[str]().union(*map(_wanted_by, all_nodes(node_tree(material))))
        keys = sorted(set[str]().union(*(self._wanted[material] for material in materials)))
        return {
            key: tuple(np.nan_to_num(np.array(self._value(item, key), float)).ravel().tolist())
            for key in keys
        }

    def _value(self, item: Any, key: str) -> Any:
        for start, read in (
            (OBJECT_INFO, _object_info),
            (PARTICLE_INFO, _particle_info),
            (FROM_INSTANCER, _from_instancer),
        ):
            if key.startswith(start):
                return read(item, key.removeprefix(start))
        kind, name = key.split(": ", 1)
        if kind == "VIEW_LAYER":
            scene = bpy.context.scene
            return _looked_up([rendering_layer(bpy.context.view_layer), scene, scene.world], name)
        owners = [item.object, item.object.data]
        if kind == "INSTANCER" and item.is_instance:
            if (value := self._of_geometry_nodes(item, name)) is not None:
                return value
            owners = [item.particle_system and item.particle_system.settings, item.parent, *owners]
        return _looked_up(owners, name)

    def _of_geometry_nodes(self, item: Any, name: str) -> Any:
        """Python is told only of the outermost instances, and only from Blender 4.5 on."""
        parent = item.parent
        if item.particle_system or not any(modifier.type == "NODES" for modifier in parent.modifiers):
            return None
        if (parent.original, name) not in self._spawned:
            self._spawned[parent.original, name] = values = _instance_attribute(parent, name)
            if values is None and _looked_up([parent, item.object, item.object.data], name) is NOT_FOUND:
                self._warnings.append(
                    f"The instances of {parent.name!r} read their attribute {name!r} as zero: it is missing, or on "
                    "nested instances, or Blender is older than 4.5. A Realize Instances node makes it readable."
                )
        values = self._spawned[parent.original, name]
        outermost = [index for index in item.persistent_id if index != NO_INDEX][-1]
        return values[outermost] if values is not None and outermost < len(values) else None


def _instance_attribute(instancer: Any, name: str) -> np.ndarray | None:
    geometry = instancer.evaluated_geometry() if hasattr(instancer, "evaluated_geometry") else None
    points = geometry and geometry.instances_pointcloud()
    attribute = points.attributes.get(name) if points else None
    if attribute is None or attribute.data_type in ("STRING", "FLOAT4X4"):
        return None
    return np.array(
        [getattr(one, INSTANCE_FIELDS.get(attribute.data_type, "value")) for one in attribute.data], float
    )
