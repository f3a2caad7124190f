"""The Baked Light panel."""

from typing import Any

from ..backend import jobs
from ..research import ResearchPanel
from ..ui import LightSidebar, paragraph
from .operators import staleness
from .properties import ADVANCED, ENGINE, info_of


class UNBAKE_PT_walk(LightSidebar):
    bl_label, bl_options = "Baked Light", {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        layout, settings, info = self.layout, context.scene.unbake_light, info_of(context.scene)
        column, baked = layout.column(), not isinstance(info, str)
        column.use_property_split, column.enabled = True, not jobs.running("bake")
        column.prop(settings, "minutes")
        column.prop(settings, "path")
        if not jobs.running("bake"):
            row = layout.row(align=True)
            row.scale_y = 1.4
            row.operator("unbake.bake_light", text="Update Light" if baked else "Bake Light", icon="PLAY")
            if baked:
                row.operator("unbake.bake_light", text="", icon="FILE_NEW").anew = True
        jobs.draw_status(layout, context, ("bake",))
        row = layout.row()
        row.scale_y = 1.4
        row.operator("unbake.walk", icon="VIEW_CAMERA", depress=context.scene.render.engine == ENGINE)
        row = layout.row()
        row.prop(settings, "finer")
        row.prop(settings, "samples")
        row = layout.row(align=True)
        row.operator("unbake.render_baked", text="Image", icon="RENDER_STILL")
        row.operator("unbake.render_baked", text="Animation", icon="RENDER_ANIMATION").animation = True
        if not jobs.running("bake") and (
            warning := info if settings.path and isinstance(info, str) else staleness(context)
        ):
            paragraph(layout, context, warning, "ERROR")


class UNBAKE_PT_walk_advanced(ResearchPanel, LightSidebar):
    bl_parent_id, group, switches = "UNBAKE_PT_walk", "unbake_light", ADVANCED


CLASSES = (UNBAKE_PT_walk, UNBAKE_PT_walk_advanced)
