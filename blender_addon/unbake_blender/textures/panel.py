"""The Export panel."""

from typing import Any

from ..backend import jobs
from ..ui import EXPORT, Sidebar, form, main_row
from ..writeback import switch
from .operators import KIND, chosen_format


def _draw_settings(layout: Any, settings: Any) -> None:
    for name in ("folder", "preset", "size"):
        layout.prop(settings, name)
    row = layout.row(align=True)
    if settings.preset == "GLTF":
        row.prop(settings, "bits")
    else:
        row.prop(settings, "format")
        if chosen_format(settings) != "EXR":
            row.prop(settings, "bits", text="")
    row = layout.row(align=True)
    row.prop(settings, "onto_file" if settings.use_file else "onto")
    row.prop(settings, "use_file", text="", icon="FILE_3D")
    row = layout.row()
    row.use_property_split = False
    row.prop(settings, "with_mesh")
    row.prop(settings, "overwrite")


class UNBAKE_PT_export(Sidebar):
    bl_label, bl_order = "Export", EXPORT

    def draw(self, context: Any) -> None:
        layout = self.layout
        if not switch.has_recovery(context.scene):
            layout.label(text="Apply a result first.", icon="INFO")
            return
        if not jobs.running(KIND):
            _draw_settings(form(layout), context.scene.unbake_textures)
            main_row(layout).operator("unbake.export_textures", icon="EXPORT")
        jobs.draw_status(layout, context, (KIND,))


CLASSES = (UNBAKE_PT_export,)
