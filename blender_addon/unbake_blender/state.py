"""Temporary changes to the open file, each undone whatever happens."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import bpy

# The lists of handlers that evaluating or rendering a scene calls.
HANDLERS = ("frame_change_", "depsgraph_update_", "render_", "composite_", "object_bake_")


class Scratch(contextlib.ExitStack):
    def set(self, owner: Any, **values: Any) -> None:
        for name, value in values.items():
            if getattr(owner, name) != value:
                self.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)

    def keep(self, owner: Any, name: str) -> None:
        """Put this value back at the end, if something has changed it."""
        value = getattr(owner, name)

        def restore() -> None:
            if getattr(owner, name) != value:
                setattr(owner, name, value)

        self.callback(restore)

    def own(self, block: Any) -> Any:
        """Delete this data-block at the end."""
        self.callback(bpy.data.batch_remove, [block])
        return block


def mute_handlers(scratch: Scratch) -> None:
    """Other add-ons must not take the export's own evaluations and renders for the user's."""
    for name in dir(bpy.app.handlers):
        if name.startswith(HANDLERS) and (handlers := getattr(bpy.app.handlers, name)):
            scratch.callback(handlers.extend, list(handlers))
            handlers.clear()


@contextlib.contextmanager
def object_mode(context: Any) -> Iterator[None]:
    """A mesh's arrays are out of date and cannot be written while it is being edited."""
    active = context.view_layer.objects.active
    mode = active.mode if active else "OBJECT"
    if mode != "OBJECT":
        bpy.ops.object.mode_set(mode="OBJECT")
    try:
        yield
    finally:
        if mode != "OBJECT" and active.visible_get():
            bpy.ops.object.mode_set(mode=mode)


def in_order(blocks: Iterable[Any]) -> list[Any]:
    """By name. A set of data-blocks is ordered by their addresses, which differ from run to run."""
    return sorted(blocks, key=lambda block: block.name_full)


def node_tree(owner: Any) -> Any:
    """The nodes that a material, world or lamp renders with, if any. From 5.0 on they are always in use."""
    return owner.node_tree if owner and (bpy.app.version >= (5, 0, 0) or owner.use_nodes) else None


def enable_nodes(owner: Any) -> Any:
    if bpy.app.version < (5, 0, 0):
        owner.use_nodes = True
    return owner.node_tree
