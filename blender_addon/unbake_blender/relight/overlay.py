"""The proxies in the 3D viewport: over the camera's frame, or else as small pictures along the bottom."""

import math
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix, Vector

from unbake.formats.bundle import Lamp

from ..ui import draw_caption, free_width
from . import live

AIM_LENGTH = 0.6  # of the line that shows where a lamp aims, in the lamp's own units

_handlers: list[Any] = []
_RING = np.array([(math.cos(a), math.sin(a), 0) for a in np.linspace(0, 2 * math.pi, 33).repeat(2)[1:-1]])
_SQUARE = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)])[[0, 1, 1, 2, 2, 3, 3, 0]]


def _viewing_camera(context: Any) -> Any:
    space = context.space_data
    if context.region_data.view_perspective != "CAMERA":
        return None
    return space.camera if space.use_local_camera else context.scene.camera


def _to_region(context: Any, points: np.ndarray) -> np.ndarray:
    """Pixels, with the depth's sign as a third number."""
    clip = np.c_[points, np.ones(len(points))] @ np.array(context.region_data.perspective_matrix).T
    flat = (
        (clip[:, :2] / np.maximum(np.abs(clip[:, 3:]), 1e-9) + 1)
        / 2
        * (context.region.width, context.region.height)
    )
    return np.c_[flat, clip[:, 3]]


def _frame_box(context: Any, camera: Any) -> tuple[float, ...]:
    matrix = camera.matrix_world.normalized()
    corners = _to_region(
        context, np.array([matrix @ v for v in camera.data.view_frame(scene=context.scene)])
    )[:, :2]
    return (*corners.min(0), *np.ptp(corners, axis=0))


def _outline(lamp: Lamp) -> np.ndarray:
    """Pairs of points in the world: the lamp's shape, and where it aims."""
    parts = [np.array([(0, 0, 0), (0, 0, -AIM_LENGTH * (lamp.kind != "POINT"))])]
    if lamp.kind == "AREA":
        parts.append((_RING if lamp.ellipse else _SQUARE) * (lamp.size[0] / 2, lamp.size[1] / 2, 0))
    elif lamp.kind == "SPOT":
        rim = _RING * (AIM_LENGTH * math.sin(lamp.angle / 2)) - (0, 0, AIM_LENGTH * math.cos(lamp.angle / 2))
        parts += [rim, np.stack([0 * rim[::16], rim[::16]], 1).reshape(-1, 3)]
    matrix = np.reshape(lamp.world_from_lamp, (4, 4))
    return np.concatenate(parts) @ matrix[:3, :3].T + matrix[:3, 3]


def _draw_lamps(context: Any, lamps: list[Lamp]) -> None:
    """Blender's own lamp outlines lie under the picture. Its move and turn handles come on top."""
    import gpu
    from gpu_extras.batch import batch_for_shader

    shader, theme = gpu.shader.from_builtin("POLYLINE_UNIFORM_COLOR"), context.preferences.themes[0].view_3d
    scale, sideways = (
        context.preferences.system.ui_scale,
        np.array(context.region_data.view_rotation @ Vector((1, 0, 0))),
    )
    for lamp in lamps:
        obj, centre = (
            context.view_layer.objects.get(lamp.name),
            np.reshape(lamp.world_from_lamp, (4, 4))[:3, 3],
        )
        middle, edge = _to_region(context, np.array([centre, centre + sideways * lamp.radius]))
        if middle[2] <= 0 or (obj and not obj.visible_get()):
            continue
        pairs = _to_region(context, _outline(lamp)).reshape(-1, 2, 3)
        rings = [middle + _RING * radius for radius in (2 * scale, 9 * scale, abs(edge[0] - middle[0]))]
        points = np.concatenate([pairs[(pairs[..., 2] > 0).all(1)].reshape(-1, 3), *rings]) * (1, 1, 0)
        batch = batch_for_shader(shader, "LINES", {"pos": points.astype(np.float32)})
        tint = theme.object_active if obj and obj.select_get() else (1, 1, 1)
        for width, color in ((3.2, (0, 0, 0, 0.55)), (1.4, (*tint, 1))):
            shader.uniform_float("viewportSize", gpu.state.viewport_get()[2:])
            shader.uniform_float("lineWidth", width * scale)
            shader.uniform_float("color", color)
            batch.draw(shader)


def _shown(context: Any) -> list[tuple[Any, live.View]]:
    session = live.current
    if not (session and session.ready and session.scene_id == context.scene.session_uid):
        return []
    pairs = [(item, session.index_of(item)) for item in context.scene.unbake_relight.proxies if item.show]
    return [(item, session.views[index]) for item, index in pairs if index is not None]


def _draw_view(view: live.View, box: tuple[float, ...], split: float) -> None:
    from .shader import draw_frame  # a Blender without a window has no use for it

    assert live.current and view.frames
    index = live.current.views.index(view)
    draw_frame(index, (live.current.folder, view.frames.count), view.frames.latest, live.current.display, box)
    if view.cycles is not None:
        draw_frame(
            ("cycles", index),
            float(view.cycles[:, ::7, ::7].sum()),
            view.cycles,
            live.current.display,
            box,
            split,
        )


def _draw_in_view() -> None:
    context = bpy.context
    camera = _viewing_camera(context)
    views = [view for item, view in _shown(context) if camera and item.camera == camera]
    if not (views and live.current):
        return
    import gpu

    width, height = context.region.width, context.region.height
    with gpu.matrix.push_pop(), gpu.matrix.push_pop_projection():
        gpu.matrix.load_identity()
        gpu.matrix.load_projection_matrix(
            Matrix.Translation((-1, -1, 0)) @ Matrix.Diagonal((2 / width, 2 / height, 1, 1))
        )
        gpu.state.depth_test_set("NONE")
        gpu.state.blend_set("ALPHA")
        for view in sorted(
            views, key=lambda view: bool(view.info.collection)
        ):  # layers go over the whole view
            _draw_view(view, _frame_box(context, camera), context.scene.unbake_relight.split)
        if context.space_data.overlay.show_overlays and context.space_data.overlay.show_extras:
            _draw_lamps(context, live.current.request.lighting.lamps)
        gpu.state.blend_set("NONE")


def _draw_on_top() -> None:
    context = bpy.context
    camera, shown, split = _viewing_camera(context), _shown(context), context.scene.unbake_relight.split
    others = [(item, view) for item, view in shown if not camera or item.camera != camera]
    gap = 6 * context.preferences.system.ui_scale
    if any(camera and item.camera == camera and view.cycles is not None for item, view in shown):
        left, bottom, width, height = _frame_box(context, camera)
        draw_caption(context, "|  Cycles", left + split * width, bottom + height + gap)
    for column, (item, view) in enumerate(others):
        import gpu

        aspect = view.info.size[0] / view.info.size[1]
        width = max(
            min((free_width(context) - gap) / len(others) - gap, context.region.height * 0.28 * aspect), 16
        )
        gpu.state.blend_set("ALPHA")
        _draw_view(view, (gap + column * (width + gap), gap, width, width / aspect), split)
        draw_caption(context, item.name, gap + column * (width + gap), 2 * gap + width / aspect)
        gpu.state.blend_set("NONE")


def register() -> None:
    for draw, stage in ((_draw_in_view, "POST_VIEW"), (_draw_on_top, "POST_PIXEL")):
        _handlers.append(bpy.types.SpaceView3D.draw_handler_add(draw, (), "WINDOW", stage))


def unregister() -> None:
    while _handlers:
        bpy.types.SpaceView3D.draw_handler_remove(_handlers.pop(), "WINDOW")
