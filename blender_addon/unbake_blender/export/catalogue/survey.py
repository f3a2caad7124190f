"""What a scene renders, as far as the catalogue's conditions ask."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...meshes import get_array
from ...state import node_tree
from ..depsgraph import rendered_items
from ..view_layer import rendered_world
from ..volumes import MESH_VOXELS

# A smooth mesh is coarse where its normals lean this far from its faces. Cycles' default Geometry Offset changes
# a ball of 12 segments, which has such faces, at 34 dB, and one of 16 segments at 44 dB.
COARSE_COSINE = np.cos(np.radians(16))
NOTICEABLE_ANGLE = 0.02  # radians, that a face or a voxel spans from the camera
BOX_CORNERS = 8
MOST_COARSE_FACES = 2000  # a mesh with more is not examined


@dataclass
class Thing:
    """An object, with all its instances."""

    kinds: set[str] = field(default_factory=set)  # the types of object that it evaluates to
    materials: set[Any] = field(default_factory=set)
    owners: set[Any] = field(default_factory=set)  # that spawn it
    coarse: bool = False  # it is shaded smooth, with faces that are large in the picture
    blocky: bool = False  # as a volume, its mesh would get voxels that are large in the picture


def _noticeable_length(matrix: Any, camera: Any) -> float:
    """In the space of an object with that matrix."""
    distance = (matrix.translation - camera.matrix_world.translation).length
    return float(NOTICEABLE_ANGLE * distance / max(matrix.median_scale, 1e-20))


def _is_blocky(obj: Any, matrix: Any, camera: Any) -> bool:
    voxel = np.ptp(obj.bound_box, axis=0).max() / MESH_VOXELS
    return len(obj.data.vertices) != BOX_CORNERS and bool(voxel > _noticeable_length(matrix, camera))


def _is_coarse(obj: Any, matrix: Any, camera: Any) -> bool:
    """Whether most of its area is."""
    mesh = obj.data
    if not 0 < len(mesh.polygons) <= MOST_COARSE_FACES or mesh.normals_domain == "FACE":
        return False
    faces = np.repeat(np.arange(len(mesh.polygons)), get_array(mesh.polygons, "loop_total", np.int32))
    flat, smooth = (get_array(x, "vector", width=3) for x in (mesh.polygon_normals, mesh.corner_normals))
    leans = np.bincount(faces, (flat[faces] * smooth).sum(1)) / np.bincount(faces) < COARSE_COSINE
    areas = get_array(mesh.polygons, "area")
    large = np.sqrt(areas) > _noticeable_length(matrix, camera)
    return bool(areas[leans & large].sum() > areas.sum() / 2)


def _upstream(tree: Any, sockets: list[Any]) -> Iterator[Any]:
    feeds = {link.to_socket: link.from_node for link in tree.links if link.is_valid and not link.is_muted}
    seen = set()
    while sockets:
        node = feeds.get(sockets.pop())
        if node is None or node in seen:
            continue
        seen.add(node)
        if node.mute:
            sockets += [link.from_socket for link in node.internal_links]
            continue
        yield node
        sockets += [socket for socket in node.inputs if socket.enabled]
        if group := getattr(node, "node_tree", None):
            outputs = [n for n in group.nodes if n.type == "GROUP_OUTPUT" and n.is_active_output]
            yield from _upstream(group, [socket for output in outputs for socket in output.inputs])


def nodes_behind(tree: Any, outputs: list[Any]) -> list[Any]:
    """The nodes that feed these, also within groups."""
    return list(_upstream(tree, [socket for output in outputs for socket in output.inputs]))


@dataclass
class Survey:
    """All of its data-blocks are the file's own, not evaluated copies."""

    scene: Any
    layer: Any
    camera: Any
    things: dict[Any, Thing]
    _nodes: dict[tuple[Any, str], list[Any]] = field(default_factory=dict)

    @staticmethod
    def of(depsgraph: Any) -> "Survey":
        scene, things = depsgraph.scene.original, dict[Any, Thing]()
        layer = scene.view_layers[depsgraph.view_layer.name]
        camera, seen = depsgraph.scene.camera, set()
        for item, owner in rendered_items(depsgraph):
            obj = item.object
            if (key := (obj.original, owner, obj.data and obj.data.as_pointer())) in seen:
                continue
            seen.add(key)
            thing = things.setdefault(obj.original, Thing())
            if camera and obj.type == "MESH":
                thing.coarse |= _is_coarse(obj, item.matrix_world, camera)
                thing.blocky |= _is_blocky(obj, item.matrix_world, camera)
            thing.kinds.add(obj.type)
            thing.owners.add(owner)
            materials = [slot.material for slot in obj.material_slots]
            if layer.material_override and hasattr(obj.data, "materials"):
                materials = [layer.material_override]
            thing.materials.update(material.original for material in materials if material)
        return Survey(scene, layer, camera and camera.original, things)

    @property
    def render(self) -> Any:
        return self.scene.render

    @property
    def cycles(self) -> Any:
        return self.scene.cycles

    @property
    def world(self) -> Any:
        return rendered_world(self.layer)

    def objects(self, condition: Callable[[Any], Any] = bool, kind: str = "") -> list[Any]:
        found = (obj for obj, thing in self.things.items() if not kind or kind in thing.kinds)
        return [obj for obj in found if condition(obj)]

    def materials(self, condition: Callable[[Any], Any] = bool) -> list[Any]:
        return list(filter(condition, {one for thing in self.things.values() for one in thing.materials}))

    def nodes(self, owner: Any, socket: str = "") -> list[Any]:
        """Those that a material, world or lamp renders with; with `socket`, only for that input of its output."""
        if (owner, socket) not in self._nodes:
            tree = node_tree(owner)
            output = tree.get_output_node("CYCLES") if tree else None
            inputs = [x for x in output.inputs if socket in ("", x.identifier)] if output else []
            self._nodes[owner, socket] = list(_upstream(tree, inputs)) if inputs else []
        return self._nodes[owner, socket]

    def shaded_with(self, condition: Callable[[Any], Any]) -> list[Any]:
        """The materials, world and lamps that render with such a node."""
        owners = [*self.materials(), self.world, *(obj.data for obj in self.objects(kind="LIGHT"))]
        return [owner for owner in owners if any(map(condition, self.nodes(owner)))]

    def volumes(self, condition: Callable[[Any], Any] = bool) -> list[Any]:
        """The objects that hold a volume."""
        return [
            obj
            for obj, thing in self.things.items()
            if "VOLUME" in thing.kinds or any(self.nodes(material, "Volume") for material in thing.materials)
            if condition(obj)
        ]
