"""The strokes and the brush in the 3D viewport, while the Correct panel is open. It adds nothing to the file."""

from dataclasses import dataclass, field
from typing import Any

import bpy
import numpy as np
from bpy_extras import view3d_utils

from ..ui import Sidebar, draw_caption, redraw
from ..writeback import switch
from .properties import current_matrices, placed

COLORS = {
    "ONE_MATERIAL": (1.0, 0.75, 0.1, 1.0),
    "NOT_METAL": (0.1, 0.75, 1.0, 1.0),
    "PROTECT": (1.0, 0.2, 0.3, 1.0),
}
OUTLINE = (0.0, 0.0, 0.0, 0.7)  # so that a stroke shows on a surface of its own colour
LINE_WIDTH = 2.0  # pixels
_ANGLES = np.linspace(0, 2 * np.pi, 33)
_CIRCLE = np.c_[np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES]


@dataclass
class Pen:
    """The stroke that is being drawn."""

    kind: str
    region: Any = None
    pixel: np.ndarray | None = None  # of the mouse, in the window
    points: list[np.ndarray] = field(default_factory=list)
    radius: float = 0.0  # scene units


pen: Pen | None = None
_handlers: list[Any] = []
_open: dict[int, bool] = {}  # by the address of an area: whether its Correct panel is
_shown: dict[int, bool] = {}  # the same, when the 3D view was last drawn


def note_panel(context: Any, is_open: bool) -> None:
    """Blender does not tell whether a panel is open, but draws its header, and then its body only if it is."""
    _open[context.area.as_pointer()] = is_open
    if not bpy.app.timers.is_registered(_follow_panel):
        bpy.app.timers.register(_follow_panel)


def _follow_panel() -> None:
    if any(_shown.get(area, False) != is_open for area, is_open in _open.items()):
        _shown.update(_open)
        redraw()


def _strokes(context: Any) -> list[tuple[int, str, np.ndarray, float]]:
    """The number, kind, points and radius of those to draw."""
    space, settings = context.space_data, context.scene.unbake_correct
    sidebar = next(region for region in context.area.regions if region.type == "UI")
    in_use = space.show_region_ui and sidebar.active_panel_category == Sidebar.bl_category
    wanted = settings.show_strokes and space.overlay.show_overlays and switch.shows_recovered(context.scene)
    if not (in_use and wanted and _open.get(context.area.as_pointer())):
        return []
    matrices = current_matrices(context.scene)
    strokes = [(i, stroke.kind, *placed(stroke, matrices)) for i, stroke in enumerate(settings.strokes, 1)]
    return [stroke for stroke in strokes if len(stroke[2])]


def _line(context: Any, points: np.ndarray, color: tuple[float, ...]) -> None:
    import gpu  # a Blender without a window has no use for it
    from gpu_extras.batch import batch_for_shader

    shader = gpu.shader.from_builtin("POLYLINE_UNIFORM_COLOR")
    batch = batch_for_shader(shader, "LINE_STRIP", {"pos": points.tolist()})
    shader.bind()
    shader.uniform_float("viewportSize", gpu.state.viewport_get()[2:])
    gpu.state.blend_set("ALPHA")
    for width, shade in ((2 * LINE_WIDTH, OUTLINE), (LINE_WIDTH, color)):
        shader.uniform_float("lineWidth", width * context.preferences.system.ui_scale)
        shader.uniform_float("color", shade)
        batch.draw(shader)
    gpu.state.blend_set("NONE")


def _draw_strokes() -> None:
    """Each is a line, with a ring of the brush's size where it starts."""
    import gpu

    context = bpy.context
    strokes = _strokes(context)
    if pen and pen.points:
        strokes.append((0, pen.kind, np.array(pen.points), pen.radius))
    if not strokes:
        return
    world_from_view = np.array(context.region_data.view_matrix.inverted())
    gpu.state.depth_test_set("LESS_EQUAL")
    gpu.state.depth_mask_set(False)  # or a line and its outline would fight
    for _, kind, points, radius in strokes:
        for line in (points, points[0] + radius * _CIRCLE @ world_from_view[:3, :3].T):
            towards = (
                world_from_view[:3, 3] - line
                if context.region_data.is_perspective
                else world_from_view[:3, 2]
            )
            if len(line) > 1:  # lifted towards the eye, or the surface would hide half of it
                _line(
                    context,
                    line + 2 * radius * towards / np.linalg.norm(towards, axis=-1, keepdims=True),
                    COLORS[kind],
                )
    gpu.state.depth_test_set("NONE")


def _draw_numbers_and_brush() -> None:
    context = bpy.context
    region = context.region
    for number, _, points, radius in _strokes(context):
        beside = points[0] + np.array(context.region_data.view_matrix)[:2, :3].sum(0) * radius
        if pixel := view3d_utils.location_3d_to_region_2d(region, context.region_data, beside):
            draw_caption(context, str(number), *pixel)
    if pen and pen.pixel is not None and pen.region == region:
        centre = np.r_[pen.pixel - (region.x, region.y), 0]
        _line(context, centre + context.scene.unbake_correct.radius * _CIRCLE, COLORS[pen.kind])


def register() -> None:
    for draw, stage in ((_draw_strokes, "POST_VIEW"), (_draw_numbers_and_brush, "POST_PIXEL")):
        _handlers.append(bpy.types.SpaceView3D.draw_handler_add(draw, (), "WINDOW", stage))


def unregister() -> None:
    while _handlers:
        bpy.types.SpaceView3D.draw_handler_remove(_handlers.pop(), "WINDOW")
    if bpy.app.timers.is_registered(_follow_panel):
        bpy.app.timers.unregister(_follow_panel)
