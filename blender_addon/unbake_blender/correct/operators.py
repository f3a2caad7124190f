"""Drawing strokes, and removing them."""

from typing import Any

import numpy as np
from bpy.props import CollectionProperty, EnumProperty, FloatProperty, IntProperty
from bpy_extras import view3d_utils

from unbake.formats.errors import UnbakeError

from ..ui import Operator, redraw
from ..writeback import switch
from ..writeback.master import has_master
from . import overlay
from .properties import KINDS, UnbakePoint
from .surface import Spot, Surface, placement, scale_of, shown
from .update import schedule

DEFAULT_RADIUS = 0.01  # of the object's diagonal, for a script that gives none
RESIZE = {"LEFT_BRACKET": 1 / 1.25, "RIGHT_BRACKET": 1.25}  # the keys of Blender's own brushes
NAVIGATION = (
    "MIDDLEMOUSE",
    "WHEEL",
    "TRACKPAD",
    "NDOF",
    "NUMPAD",
    "MOUSEROTATE",
    "MOUSESMARTZOOM",
)  # events' prefixes
TOO_SHORT = "The stroke is too short. Drag from the part that looks right into the shadow."


def _add_stroke(scene: Any, kind: str, spots: list[Spot], radius: float) -> None:
    """`radius` is in the world."""
    if (
        kind == "ONE_MATERIAL"
        and max(np.linalg.norm(spot.position - spots[0].position) for spot in spots) < radius
    ):
        raise UnbakeError(TOO_SHORT)
    stroke = scene.unbake_correct.strokes.add()
    stroke.kind, stroke.radius = kind, radius / scale_of(placement(spots[0].owner))
    for spot in spots:
        point = stroke.points.add()
        point.owner, point.location = spot.owner, spot.location
    schedule(scene)


class DrawStroke(Operator):
    """Draw a correction on the recovered surface"""

    bl_idname, bl_label, bl_options = "unbake.draw_stroke", "Draw Stroke", {"UNDO"}
    kind: EnumProperty(name="Kind", description="What the stroke says", items=KINDS)
    points: CollectionProperty(
        name="Points",
        description="From a script: positions in the world, which are moved onto the nearest recovered surface",
        type=UnbakePoint,
        options={"HIDDEN", "SKIP_SAVE"},
    )
    radius: FloatProperty(
        name="Radius",
        description="From a script: in scene units; 0 is a hundredth of the object's size",
        min=0,
        options={"HIDDEN", "SKIP_SAVE"},
    )

    @classmethod
    def description(cls, context: Any, properties: Any) -> str:
        return next(text for kind, _, text in KINDS if kind == properties.kind)

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if not has_master(context.scene):
            return "There is no result to correct. Press Recover, then Apply"
        if not switch.shows_recovered(context.scene):
            return "The original materials are shown. Switch to Recovered"
        return None if context.mode == "OBJECT" else "Switch to Object Mode"

    def run(self, context: Any) -> None:
        positions = np.array([point.location for point in self.points])
        if not len(positions) or not np.isfinite(positions).all():
            raise UnbakeError(
                'The stroke has no usable points. Give points=[{"name": "", "location": (x, y, z)}, ...].'
            )
        surface = Surface(context)
        if not (spots := [spot for position in positions if (spot := surface.nearest(position))]):
            raise UnbakeError("No recovered object is visible. Unhide one.")
        radius = self.radius or DEFAULT_RADIUS * shown(spots[0].owner).dimensions.length
        _add_stroke(context.scene, self.kind, spots, radius)

    def invoke(self, context: Any, event: Any) -> set[str]:
        if self.points or getattr(context.area, "type", "") != "VIEW_3D":
            return self.execute(context)
        self._surface, self._spots = Surface(context), list[Spot]()
        self._last: np.ndarray | None = None  # the pixel of the last point, while the button is down
        self._pen = overlay.pen = overlay.Pen(self.kind)
        hint = self.description(context, self)
        context.area.header_text_set(f"{hint}.   [ and ]: radius.   Esc: cancel")
        context.window.cursor_modal_set("CROSSHAIR")
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: Any) -> set[str]:
        if event.type in ("ESC", "RIGHTMOUSE") or context.area is None:
            self.cancel(context)
            return {"CANCELLED"}
        context.area.tag_redraw()
        settings, pixel = context.scene.unbake_correct, np.array([event.mouse_x, event.mouse_y], float)
        if self._last is None:
            if event.type.startswith(NAVIGATION) or (event.type == "LEFTMOUSE" and event.alt):
                return {"PASS_THROUGH"}
            self._pen.region = _region_at(context.area, pixel) or self._pen.region
        self._pen.pixel = pixel
        if event.type in RESIZE and event.value == "PRESS" and self._last is None:
            factor = RESIZE[event.type]
            settings.radius = int((np.ceil if factor > 1 else np.floor)(settings.radius * factor))
        elif event.type == "LEFTMOUSE" and event.value == "PRESS":
            if not _region_at(context.area, pixel):
                self.cancel(context)
                return {"CANCELLED"}
            self._last = pixel
            self._dab(pixel, settings.radius)
        elif event.type in ("MOUSEMOVE", "LEFTMOUSE") and self._last is not None:
            self._drag(self._last, pixel, settings.radius)
            if event.type == "LEFTMOUSE":
                return self._finish(context)
        return {"RUNNING_MODAL"}

    def cancel(self, context: Any) -> None:
        overlay.pen = None
        if context.area:
            context.area.header_text_set(None)
        context.window.cursor_modal_restore()
        redraw()

    def _drag(self, start: np.ndarray, end: np.ndarray, radius: int) -> None:
        """At even steps, so that a quick stroke also follows the surface."""
        steps = float(np.linalg.norm(end - start)) / (radius / 2)
        for step in range(1, int(steps) + 1):
            self._last = start + (end - start) * step / steps
            self._dab(self._last, radius)

    def _dab(self, pixel: np.ndarray, radius: int) -> None:
        region = self._pen.region
        view, at = (region, region.data), pixel - (region.x, region.y)
        origin = view3d_utils.region_2d_to_origin_3d(*view, at)
        if spot := self._surface.along(origin, view3d_utils.region_2d_to_vector_3d(*view, at)):
            if not self._spots:
                a, b = (
                    view3d_utils.region_2d_to_location_3d(*view, p, spot.position) for p in (at, at + radius)
                )
                self._pen.radius = (a - b).length / 2**0.5
            self._spots.append(spot)
            self._pen.points.append(spot.position)

    def _finish(self, context: Any) -> set[str]:
        self.cancel(context)
        try:
            if not self._spots:
                raise UnbakeError("The stroke touched no recovered object. Draw it on one.")
            _add_stroke(context.scene, self.kind, self._spots, self._pen.radius)
        except UnbakeError as error:
            self.report({"WARNING"}, str(error))
            return {"CANCELLED"}
        return {"FINISHED"}


def _region_at(area: Any, pixel: np.ndarray) -> Any:
    """The 3D view under a pixel of the window, unless the sidebar covers it. A quad view has four."""
    under = [r for r in area.regions if 0 <= pixel[0] - r.x < r.width and 0 <= pixel[1] - r.y < r.height]
    if any(region.type == "UI" for region in under):
        return None
    return next((region for region in under if region.type == "WINDOW"), None)


class _Removal(Operator):
    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return None if context.scene.unbake_correct.strokes else "There are no strokes"


class RemoveStroke(_Removal):
    """Remove the stroke, and give back the texture as it was without it"""

    bl_idname, bl_label, bl_options = "unbake.remove_stroke", "Remove Stroke", {"UNDO"}
    number: IntProperty(name="Number", description="From 1; 0 is the last", min=0, options={"SKIP_SAVE"})

    def run(self, context: Any) -> None:
        strokes = context.scene.unbake_correct.strokes
        if self.number > len(strokes):
            raise UnbakeError(f"There is no stroke {self.number}. Give a number up to {len(strokes)}.")
        strokes.remove((self.number or len(strokes)) - 1)
        schedule(context.scene)


class ClearStrokes(_Removal):
    """Remove all strokes"""

    bl_idname, bl_label, bl_options = "unbake.clear_strokes", "Clear Strokes", {"UNDO"}

    def run(self, context: Any) -> None:
        context.scene.unbake_correct.strokes.clear()
        schedule(context.scene)


CLASSES = (DrawStroke, RemoveStroke, ClearStrokes)
