"""What a scene renders, as far as the catalogue's conditions ask."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ...state import node_tree


@dataclass
class Thing:
    """An object, with all its instances."""

    kinds: set[str] = field(default_factory=set)  # the types of object that it evaluates to
    materials: set[Any] = field(default_factory=set)
    owners: set[Any] = field(default_factory=set)  # that spawn it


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
    things: dict[Any, Thing]
    _nodes: dict[tuple[Any, str], list[Any]] = field(default_factory=dict)

    @staticmethod
    def of(depsgraph: Any) -> "Survey":
        scene, things = depsgraph.scene.original, dict[Any, Thing]()
        layer = scene.view_layers[depsgraph.view_layer.name]
        seen = set()
        for item in depsgraph.object_instances:
            obj = item.object
            original, owner = obj.original, (item.parent or obj).original
            key = original, owner, obj.data and obj.data.as_pointer()
            if key in seen or (original.hide_render and not item.is_instance) or owner.hide_render:
                continue
            seen.add(key)
            thing = things.setdefault(original, Thing())
            thing.kinds.add(obj.type)
            thing.owners.add(owner)
            materials = [slot.material for slot in obj.material_slots]
            if layer.material_override and hasattr(obj.data, "materials"):
                materials = [layer.material_override]
            thing.materials.update(material.original for material in materials if material)
        return Survey(scene, layer, things)

    @property
    def render(self) -> Any:
        return self.scene.render

    @property
    def cycles(self) -> Any:
        return self.scene.cycles

    @property
    def world(self) -> Any:
        return getattr(self.layer, "world_override", None) or self.scene.world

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
