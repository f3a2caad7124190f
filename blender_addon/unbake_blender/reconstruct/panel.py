"""The Reconstruct panel."""

from typing import Any

from ..backend import jobs
from ..recover.photos import photo_count, photos_for_display
from ..ui import Sidebar, form, main_row, paragraph


class UNBAKE_PT_reconstruct(Sidebar):
    bl_label, bl_parent_id, bl_options = "Reconstruct a Mesh", "UNBAKE_PT_capture", {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.unbake_reconstruct
        problem = photos_for_display(context.scene)[1]
        paragraph(layout, context, problem or photo_count(context.scene), "INFO" if problem else "IMAGE_DATA")
        column = form(layout, not jobs.running("reconstruct"))
        row = column.row(align=True)
        row.prop(settings, "region")
        row.operator("unbake.find_region", text="", icon="VIEWZOOM")
        for name in ("minutes", "faces", "texture_choice"):
            column.prop(settings, name)
        if not jobs.running("reconstruct"):
            row = main_row(layout)
            row.operator("unbake.reconstruct", icon="PLAY")
            row.operator("unbake.resume_reconstruction", icon="FRAME_NEXT")
            layout.operator("unbake.refine_shape", icon="SHAPEKEY_DATA")
        jobs.draw_status(layout, context, ("reconstruct",))
        main_row(layout).operator("unbake.add_reconstruction", icon="MESH_MONKEY")


CLASSES = (UNBAKE_PT_reconstruct,)
