"""The corrections in the .blend. A stroke's points belong to objects, so they outlast a move or a new fit."""

from dataclasses import replace
from typing import Any

import bpy
import numpy as np
from bpy.props import (
    BoolProperty,
    CollectionProperty,
    EnumProperty,
    FloatProperty,
    FloatVectorProperty,
    IntProperty,
    PointerProperty,
)

from unbake.formats.corrections import MOST_STOPS, TINT_RANGE, Corrections, Stroke

from ..colors import rec709, scene_linear
from ..writeback.master import applied_corrections, has_master, owner_matrices
from .surface import placement, scale_of
from .update import schedule

DECIMALS = 4  # so that a value from the command line is the same after Blender's single precision
KINDS = (
    (
        "ONE_MATERIAL",
        "One Material",
        "Start on the part that looks right, and drag into the leftover shadow or glare",
    ),
    ("NOT_METAL", "Not Metal", "Drag over a part that has wrongly come out as metal"),
    (
        "PROTECT",
        "Protect",
        "Drag over a part that another stroke has spread to, and that should stay as it was",
    ),
)


def _changed(self: Any, context: Any) -> None:
    schedule(self.id_data)


def _not_metal_changed(self: Any, context: Any) -> None:
    self.id_data.unbake.metal = not self.not_metal
    _changed(self, context)


class UnbakePoint(bpy.types.PropertyGroup):
    location: FloatVectorProperty(name="Location", description="On the surface", subtype="XYZ", options=set())


class UnbakeStrokePoint(bpy.types.PropertyGroup):
    owner: PointerProperty(name="Object", description="That the point lies on", type=bpy.types.Object)
    location: FloatVectorProperty(name="Location", description="In the object's space", options=set())


class UnbakeStroke(bpy.types.PropertyGroup):
    kind: EnumProperty(name="Kind", description="What the stroke says", items=KINDS, options=set())
    points: CollectionProperty(name="Points", description="From its start", type=UnbakeStrokePoint)
    radius: FloatProperty(
        name="Radius", description="In the space of the first point's object", options=set()
    )


class UnbakeCorrect(bpy.types.PropertyGroup):
    strokes: CollectionProperty(name="Strokes", description="In the order of drawing", type=UnbakeStroke)
    radius: IntProperty(
        name="Radius",
        description="Of the brush. Keep it narrower than the shadow: what is smaller counts as detail, and stays",
        subtype="PIXEL",
        default=10,
        min=2,
        max=200,
        options=set(),
    )
    show_strokes: BoolProperty(
        name="Show Strokes",
        description="Draw the strokes in the viewport while this panel is open",
        default=True,
        options=set(),
    )
    brightness: FloatProperty(
        name="Brightness",
        description="Of all base colours, in stops",
        min=-MOST_STOPS,
        max=MOST_STOPS,
        step=5,
        options=set(),
        update=_changed,
    )
    tint: FloatVectorProperty(
        name="Tint",
        description="Multiplies all base colours",
        subtype="COLOR",
        default=(1, 1, 1),
        min=TINT_RANGE[0],
        max=TINT_RANGE[1],
        soft_max=1,
        options=set(),
        update=_changed,
    )
    not_metal: BoolProperty(
        name="Nothing Is Metal",
        description="Set metallic to zero everywhere, and let the next Recover find no metal",
        options=set(),
        update=_not_metal_changed,
    )

    def wanted(self) -> Corrections:
        return corrections_of(self.id_data)

    def is_pending(self) -> bool:
        """Whether the textures lack some of these corrections, or have ones that are gone."""
        return has_master(self.id_data) and self.wanted() != applied_corrections(self.id_data)


def placed(stroke: Any, matrices: dict[Any, Any]) -> tuple[np.ndarray, float]:
    """Its (n, 3) points and its radius in the world. Points on objects that have no matrix there are left out."""
    kept = [(np.array(matrices[p.owner], float), p.location) for p in stroke.points if p.owner in matrices]
    if not kept:
        return np.zeros((0, 3)), 0.0
    points = np.array([matrix[:3, :3] @ location + matrix[:3, 3] for matrix, location in kept])
    return points, stroke.radius * scale_of(kept[0][0])


def current_matrices(scene: Any) -> dict[Any, np.ndarray]:
    """Where the objects that have strokes stand now."""
    owners = {point.owner for stroke in scene.unbake_correct.strokes for point in stroke.points}
    return {owner: placement(owner) for owner in owners if owner and scene in owner.users_scene}


def corrections_of(scene: Any) -> Corrections:
    """With the strokes where their objects stood at the fit."""
    settings, strokes = scene.unbake_correct, []
    matrices = current_matrices(scene) | owner_matrices(scene) if settings.strokes else {}
    for stroke in settings.strokes:
        points, radius = placed(stroke, matrices)
        kind = stroke.kind.lower().replace("_", "-")
        strokes.append(Stroke(kind, tuple(points.ravel().tolist()), radius))
    tint = np.clip(rec709(settings.tint).astype(float).round(DECIMALS), *TINT_RANGE)
    return Corrections(
        strokes, round(settings.brightness, DECIMALS), tuple(tint.tolist()), settings.not_metal
    )


@bpy.app.handlers.persistent
def _adopt(*_: Any) -> None:
    """What `unbake deliver` has set. It runs without these properties, which would otherwise take that back."""
    for scene in bpy.data.scenes:
        applied, settings = replace(applied_corrections(scene), strokes=[]), scene.unbake_correct
        if not scene.library and applied not in (Corrections(), replace(settings.wanted(), strokes=[])):
            settings.brightness, settings.tint = applied.brightness, scene_linear(applied.tint)
            if settings.not_metal != applied.not_metal:
                settings.not_metal = applied.not_metal


def register() -> None:
    bpy.app.handlers.load_post.append(_adopt)


def unregister() -> None:
    bpy.app.handlers.load_post.remove(_adopt)


CLASSES = (UnbakePoint, UnbakeStrokePoint, UnbakeStroke, UnbakeCorrect)
POINTERS = ((bpy.types.Scene, "unbake_correct", UnbakeCorrect),)
