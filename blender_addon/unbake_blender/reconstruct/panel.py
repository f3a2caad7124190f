"""The Reconstruct panel."""

from typing import Any

from ..backend import jobs
from ..recover.photos import photos_for_display
from ..ui import Sidebar, form, main_row, paragraph


class UNBAKE_PT_reconstruct(Sidebar):
    bl_label, bl_parent_id, bl_options = "Reconstruct a Mesh", "UNBAKE_PT_capture", {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.unbake_reconstruct
        if problem := photos_for_display(context.scene)[1]:
            paragraph(layout, context, problem, "INFO")
        column = form(layout, not jobs.running("reconstruct"))
        row = column.row()
        row.use_property_split = False
        row.operator("unbake.mask_object", icon="MOD_MASK")
        row.prop(context.window_manager, "unbake_download_model")
        row = column.row(align=True)
        row.prop(settings, "region")
        row.operator("unbake.find_region", text="", icon="VIEWZOOM")
        for name in ("lighting", "minutes", "faces", "texture_choice"):
            column.prop(settings, name)
        if not jobs.running("reconstruct"):
            row = main_row(layout)
            row.operator("unbake.reconstruct", icon="PLAY")
            row.operator("unbake.resume_reconstruction", icon="FRAME_NEXT")
            layout.operator("unbake.refine_shape", icon="SHAPEKEY_DATA")
        jobs.draw_status(layout, context, ("reconstruct",))
        main_row(layout).operator("unbake.add_reconstruction", icon="MESH_MONKEY")


CLASSES = (UNBAKE_PT_reconstruct,)
