"""Pictures of a world, which Cycles renders from a scratch copy of its nodes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix, Vector

from unbake.formats.bundle import Camera

from .. import colors
from ..state import Scratch, mute_handlers
from ..writing import temporary_file, written_image
from .bake import cycles_scene
from .nodes import output_node

BRIGHTEST = 1e20  # radiance; sums of it stay finite in single precision
OF_THE_VIEW = ("Camera", "Window")  # the Texture Coordinate's outputs that depend on the scene's camera


def sun_key(node: Any) -> tuple[Any, ...]:
    """The same for a Sky Texture and its copy."""
    return node.name, node.sun_elevation, node.sun_rotation, node.sun_size, node.sun_intensity


@dataclass(frozen=True)
class View:
    camera: Camera
    aspect: float  # of its frame


@dataclass(frozen=True)
class Variant:
    """A world as one kind of ray sees it."""

    world: Any
    light_path: dict[str, float] = field(default_factory=dict)  # the outputs of that node, by their names
    dark_suns: frozenset[tuple[Any, ...]] = frozenset()  # by their `sun_key`
    view: View | None = None


def _copied_trees(tree: Any, scratch: Scratch, copies: dict[Any, Any]) -> Iterator[Any]:
    """A copied tree, and copies of the groups within it, which take their place."""
    yield tree
    for node in tree.nodes:
        if node.type == "GROUP" and (group := node.node_tree):
            if group not in copies:
                copies[group] = scratch.own(group.copy())
                yield from _copied_trees(copies[group], scratch, copies)
            node.node_tree = copies[group]


def _replace(old: Any, new: Any) -> None:
    for target in [link.to_socket for link in old.links if not link.is_muted]:
        old.id_data.links.new(new, target)


def _vector_math(tree: Any, operation: str, *values: Any) -> Any:
    node = tree.nodes.new("ShaderNodeVectorMath")
    node.operation = operation
    for socket, value in zip(node.inputs, values, strict=False):
        if isinstance(value, bpy.types.NodeSocket):
            tree.links.new(value, socket)
        else:
            socket.default_value = value
    return node.outputs[operation == "DOT_PRODUCT"]


def _fix_to_view(node: Any, view: View) -> None:
    """A Texture Coordinate node then gives what it would under that camera, and not under the panorama's."""
    tree = node.id_data
    axes = np.reshape(view.camera.world_from_camera, (4, 4))[:3, :3].T * [[1], [1], [-1]]
    local = tree.nodes.new("ShaderNodeCombineXYZ")
    for axis, socket in zip(axes, local.inputs, strict=True):
        depth = _vector_math(tree, "DOT_PRODUCT", node.outputs["Generated"], axis)
        tree.links.new(depth, socket)
    left, bottom, width, height = view.camera.window(view.aspect)
    scale, offset = (1 / width, 1 / height, 0), (-left / width, -bottom / height, 0)
    on_plane = _vector_math(tree, "DIVIDE", local.outputs[0], depth)
    _replace(node.outputs["Camera"], local.outputs[0])
    _replace(node.outputs["Window"], _vector_math(tree, "MULTIPLY_ADD", on_plane, scale, offset))


def _edit(node: Any, variant: Variant) -> None:
    tree = node.id_data
    if node.type == "LIGHT_PATH":
        for name, value in variant.light_path.items():
            constant = tree.nodes.new("ShaderNodeValue").outputs[0]
            constant.default_value = value
            _replace(node.outputs[name], constant)
    elif node.type == "TEX_SKY" and sun_key(node) in variant.dark_suns:
        tree.animation_data_clear()  # a key or a driver would light it again
        node.sun_intensity = 0
    elif node.type == "TEX_COORD" and variant.view:
        _fix_to_view(node, variant.view)


def _scratch_world(variant: Variant, scratch: Scratch) -> Any:
    world = scratch.own(variant.world.copy())
    world.cycles.sampling_method = "NONE"  # nothing is lit, and an importance map takes seconds
    world.cycles_visibility.camera = True
    for link in output_node(world).inputs["Volume"].links:
        world.node_tree.links.remove(link)
    for tree in list(_copied_trees(world.node_tree, scratch, {})):
        for node in [node for node in tree.nodes if not node.mute]:
            _edit(node, variant)
    return world


def _render(variant: Variant, size: tuple[int, int], samples: int, turn: Any, **lens: Any) -> np.ndarray:
    with Scratch() as scratch:
        mute_handlers(scratch)
        scene = cycles_scene(scratch, samples)
        data = scratch.own(bpy.data.cameras.new("Unbake scratch"))
        for name, value in lens.items():
            setattr(data, name, value)
        scene.world = _scratch_world(variant, scratch)
        scene.camera = scratch.own(bpy.data.objects.new("Unbake scratch", data))
        scene.camera.rotation_euler = turn.to_euler()
        scene.collection.objects.link(scene.camera)
        scene.cycles.pixel_filter_type, scene.cycles.use_adaptive_sampling = "BOX", False
        render = scene.render
        (render.resolution_x, render.resolution_y), render.resolution_percentage = size, 100
        render.image_settings.file_format, render.image_settings.color_depth = "OPEN_EXR", "32"
        render.image_settings.exr_codec = "NONE"
        # In the user's context, a render would take a viewport's own camera and undo changes that have no key.
        context = bpy.context.temp_override(
            scene=scene, view_layer=scene.view_layers[0], area=None, region=None
        )
        with temporary_file("world.exr") as path, context:
            render.filepath = str(path)
            image = written_image(path, lambda: bpy.ops.render.render(write_still=True, scene=scene.name))
            return np.nan_to_num(colors.read_pixels(scratch.own(image))[..., :3]).clip(0, BRIGHTEST)


def panorama(variant: Variant, size: tuple[int, int], samples: int) -> np.ndarray:
    """Equirectangular, bottom row first."""
    turn = Matrix.Rotation(-math.pi / 2, 3, "Z") @ Matrix.Rotation(math.pi / 2, 3, "X")
    return _render(variant, size, samples, turn, type="PANO", panorama_type="EQUIRECTANGULAR")


def close_up(
    variant: Variant, towards: Any, span: float, side: int, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """A square that is `span` wide at a distance of one: the radiance of its pixels, and where they lie."""
    turn = Vector(towards).to_track_quat("-Z", "Y").to_matrix()
    pixels = _render(variant, (side, side), samples, turn, sensor_width=1, lens=1 / span)
    x, y = np.meshgrid(*[((np.arange(side) + 0.5) / side - 0.5) * span] * 2)
    return pixels, np.dstack([x, y, -np.ones_like(x)]) @ np.array(turn).T
