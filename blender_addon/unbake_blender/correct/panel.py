"""The Correct panel."""

from typing import Any

import bpy

from .. import ui
from ..backend import jobs
from ..writeback.master import has_master
from . import overlay, update
from .properties import KINDS

ICONS = {"ONE_MATERIAL": "BRUSH_DATA", "NOT_METAL": "SHADING_SOLID", "PROTECT": "LOCKED"}


class UNBAKE_MT_strokes(bpy.types.Menu):
    """Remove any one stroke"""

    bl_label = "Remove Stroke"

    def draw(self, context: Any) -> None:
        for number, stroke in enumerate(context.scene.unbake_correct.strokes, 1):
            name = next(name for kind, name, _ in KINDS if kind == stroke.kind)
            self.layout.operator(
                "unbake.remove_stroke", text=f"Remove {number}: {name}", icon="X"
            ).number = number


class UNBAKE_PT_correct(ui.Sidebar):
    bl_label, bl_order, bl_options = "Correct", ui.CORRECT, {"DEFAULT_CLOSED"}

    def draw_header(self, context: Any) -> None:
        overlay.note_panel(context, is_open=False)
        if _is_behind(context.scene):
            self.layout.label(icon="ERROR")

    def draw(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.unbake_correct
        if not has_master(context.scene):
            ui.paragraph(layout, context, "Apply a result to correct it.", "INFO")
            return
        overlay.note_panel(context, is_open=True)
        column = layout.column(align=True)
        for kinds in (KINDS[:1], KINDS[1:]):
            row = column.row(align=True)
            for kind, name, _ in kinds:
                row.operator("unbake.draw_stroke", text=name, icon=ICONS[kind]).kind = kind
        row = column.row(align=True)
        row.prop(settings, "radius")
        row.prop(settings, "show_strokes", text="", icon="HIDE_OFF" if settings.show_strokes else "HIDE_ON")
        row = column.row(align=True)
        row.enabled = bool(settings.strokes)
        row.operator("unbake.remove_stroke", text="Remove Last")
        row.operator("unbake.clear_strokes", text="Clear")
        row.menu("UNBAKE_MT_strokes", text="", icon="DOWNARROW_HLT")
        form = ui.form(layout)
        for name in ("brightness", "tint", "not_metal"):
            form.prop(settings, name)
        if _is_behind(context.scene):
            ui.paragraph(layout, context, update.request.failure or "Not in the textures yet.", "ERROR")
            layout.operator("unbake.deliver", icon="FILE_REFRESH").corrections_only = True
        _draw_job(layout, context)


def _draw_job(layout: Any, context: Any) -> None:
    """Success shows in the viewport."""
    if not (job := jobs.current) or job.kind != "deliver":
        return
    if job.running:
        layout.progress(factor=job.progress.fraction, text=job.progress.text)
    elif jobs.failed("deliver"):
        jobs.draw_progress(layout, context, ("deliver",))
    else:
        ui.warning_list(layout, context, job.warnings)


def _is_behind(scene: Any) -> bool:
    """Whether it takes the artist to bring the textures up to date."""
    return not (update.is_scheduled() or jobs.running("deliver")) and scene.unbake_correct.is_pending()


CLASSES = (UNBAKE_MT_strokes, UNBAKE_PT_correct)
