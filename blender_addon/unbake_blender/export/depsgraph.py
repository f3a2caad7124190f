"""The scene as a render evaluates it.

Python gets that dependency graph only inside a render engine, so a temporary engine is asked to bake a triangle.
Unlike a render, a bake needs no camera, and leaves alone the Render Result, the compositor, the sequencer, the
output files and values that were changed without a key.
"""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

import bpy

from unbake.formats.errors import UnbakeError

from ..state import Scratch, mute_handlers
from .view_layer import layer_nodes, rendering_layer

T = TypeVar("T")
PROBE = "unbake_probe"  # the custom property that marks the triangle's object


class _Engine(bpy.types.RenderEngine):
    bl_idname, bl_label = "UNBAKE_EXPORT", "Unbake Export"
    bl_use_shading_nodes_custom = False
    visit: ClassVar[Callable[[Any], None] | None] = None

    def bake(self, depsgraph: Any, obj: Any, kind: str, passes: int, width: int, height: int) -> None:
        scene = depsgraph.scene
        # As a render does: it evaluates the animation, and takes the camera that a marker is bound to.
        self.frame_set(scene.frame_current, scene.frame_subframe)
        if _Engine.visit:
            _Engine.visit(depsgraph)


def _add_probe(scene: Any, scratch: Scratch) -> Any:
    mesh = scratch.own(bpy.data.meshes.new("Unbake scratch"))
    mesh.from_pydata([(0, 0, 0), (1, 0, 0), (0, 1, 0)], [], [(0, 1, 2)])
    mesh.color_attributes.active_color = mesh.color_attributes.new("Target", "FLOAT_COLOR", "POINT")
    probe = scratch.own(bpy.data.objects.new("Unbake scratch", mesh))
    probe[PROBE] = True
    scene.collection.objects.link(probe)
    return probe


def _keep_pass_links(scene: Any, scratch: Scratch) -> None:
    """A Render Layers node has the passes of the scene's engine, and ours has none."""

    def relink(node: Any, name: str, target: Any) -> None:
        if not target.is_linked and name in node.outputs:
            node.id_data.links.new(node.outputs[name], target)

    for node in layer_nodes(scene):
        for link in (link for socket in node.outputs for link in socket.links):
            scratch.callback(relink, node, link.from_socket.name, link.to_socket)


def _bake_probe(context: Any, scratch: Scratch) -> None:
    scene, layer = context.scene, rendering_layer(context.view_layer)
    if scene.library or scene.override_library:  # nothing can be added to it
        scene = scratch.own(scene.copy())
        layer = scene.view_layers[layer.name]
    probe = _add_probe(scene, scratch)
    bpy.utils.register_class(_Engine)
    scratch.callback(bpy.utils.unregister_class, _Engine)
    _keep_pass_links(scene, scratch)
    scratch.set(scene.render, engine=_Engine.bl_idname)
    scratch.keep(scene, "camera")
    with context.temp_override(
        scene=scene, view_layer=layer, object=probe, active_object=probe, selected_objects=[probe]
    ):
        bpy.ops.object.bake(type="EMIT", target="VERTEX_COLORS", use_selected_to_active=False)


def read_rendered(context: Any, read: Callable[[Any], T]) -> T:
    """What `read` makes of the render's dependency graph. It must copy what it keeps, and run no operator."""
    if any(map(bpy.app.is_job_running, ("RENDER", "OBJECT_BAKE"))):
        raise UnbakeError("Blender is rendering or baking. Wait for it to finish, or cancel it.")
    results: list[T] = []
    errors: list[BaseException] = []

    def visit(depsgraph: Any) -> None:
        try:
            results.append(read(depsgraph))
        except BaseException as error:  # Blender would only print it
            errors.append(error)

    context.view_layer.update()
    with Scratch() as scratch:
        mute_handlers(scratch)
        scratch.set(_Engine, visit=visit)
        _bake_probe(context, scratch)
    context.view_layer.update()
    if errors:
        raise errors[0]
    return results[0]


def rendered_items(depsgraph: Any) -> Iterator[tuple[Any, Any]]:
    """Each instance, with the scene's object that is it or spawns it. An item lasts until the next one."""
    for item in depsgraph.object_instances:
        owner = (item.parent if item.is_instance else item.object).original
        if item.is_instance or PROBE not in owner:
            yield item, owner
