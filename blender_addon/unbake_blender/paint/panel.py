"""The Paint with Light panel."""

from typing import Any

from unbake.formats.lights import LOCKS

from ..relight.properties import active_proxy
from ..research import ResearchPanel
from ..ui import LightSidebar, paragraph
from ..writeback import lamps
from . import trial
from .properties import ADVANCED

ICONS = ("EMPTY_ARROWS", "ORIENTATION_GIMBAL", "FULLSCREEN_ENTER", "COLOR", "LIGHT_SUN")  # for LOCKS


class UNBAKE_PT_paint(LightSidebar):
    bl_label = "Paint with Light"

    def draw(self, context: Any) -> None:
        layout, settings, item = self.layout, context.scene.unbake_paint, active_proxy(context.scene)
        column = layout.column()
        column.enabled = not trial.current
        row = column.row(align=True)
        row.operator("unbake.paint_target", icon="BRUSH_DATA")
        row.operator("unbake.load_target", icon="FILE_IMAGE")
        if item and item.target:
            options = column.column()
            options.use_property_split, options.use_property_decorate = True, False
            options.prop(item, "target")
            options.prop(item, "mask")
            options.prop(settings, "keep")
        if trial.current:
            if trial.current.running:
                layout.progress(factor=trial.current.fraction, text="Solving")
            row = layout.row(align=True)
            row.scale_y = 1.4
            row.operator("unbake.accept_lamps", icon="CHECKMARK")
            row.operator("unbake.restore_lamps", icon="X")
            return
        row = layout.row()
        row.scale_y = 1.4
        row.operator("unbake.solve", icon="PLAY")
        row = layout.row(align=True)
        row.operator("unbake.solve", text="Suggest Lights", icon="ADD").suggest = True
        row.prop(settings, "new_lamps")


class UNBAKE_PT_locks(LightSidebar):
    bl_label, bl_parent_id, bl_options = "Locks", "UNBAKE_PT_paint", {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        objects = [obj for obj in context.view_layer.objects if obj.type == "LIGHT"]
        for obj in objects:
            row, held = self.layout.row(align=True), lamps.locks_of(obj)
            row.label(text=obj.name, translate=False)
            for name, icon in zip(LOCKS, ICONS, strict=True):
                cell = row.row(align=True)
                cell.enabled = name not in held or getattr(obj.unbake_locks, name)
                cell.prop(obj.unbake_locks, name, text="", icon="LOCKED" if name in held else icon)
        if not objects:
            paragraph(self.layout, context, "The scene has no lamp.")


class UNBAKE_PT_paint_advanced(ResearchPanel, LightSidebar):
    bl_parent_id, group, switches = "UNBAKE_PT_paint", "unbake_paint", ADVANCED


CLASSES = (UNBAKE_PT_paint, UNBAKE_PT_locks, UNBAKE_PT_paint_advanced)
