"""The Unbake tab of the 3D viewport's sidebar."""

from typing import Any

import bpy

from ..backend import jobs
from ..backend.preferences import backend_obstacle, draw_installer
from ..practice.panel import UNBAKE_PT_practice as UNBAKE_PT_practice  # scripts import it from here
from ..ui import Sidebar, paragraph
from ..writeback import switch
from .photos import photos_for_display
from .properties import ADVANCED
from .session import session


class UNBAKE_UL_cameras(bpy.types.UIList):
    def draw_item(
        self, context: Any, layout: Any, data: Any, item: Any, icon: int, active: Any, key: str
    ) -> None:
        photo = photos_for_display(context.scene)[0].get(item.name)
        layout.active = photo is not None
        layout.label(text=item.name, icon="CAMERA_DATA", translate=False)
        layout.label(text=photo.name if photo else "No photo", translate=photo is None)

    def filter_items(self, context: Any, data: Any, name: str) -> tuple[list[int], list[int]]:
        objects, wanted = getattr(data, name), self.filter_name.casefold()
        flags = [
            self.bitflag_filter_item * (o.type == "CAMERA" and wanted in o.name.casefold()) for o in objects
        ]
        return flags, bpy.types.UI_UL_list.sort_items_by_name(objects, "name")


class UNBAKE_PT_recover(Sidebar):
    bl_label = "Recover"

    def draw(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.unbake
        if backend_obstacle(context):
            box = layout.box()
            draw_installer(box, context)
            jobs.draw_status(box, context, ("install",))
        column = layout.column()
        column.enabled = not jobs.running("recover")
        self._draw_photos(column, context)
        options = column.column()
        options.use_property_split = True
        options.row().prop(settings, "objects", expand=True)
        options.row().prop(settings, "lighting", expand=True)
        options.prop(settings, "preset")
        if settings.preset == "CUSTOM":
            options.prop(settings, "minutes")
        row = options.row(align=True, heading="Known Color")
        row.prop(settings, "use_pin", text="")
        if settings.use_pin:
            row.prop(settings, "pin_color", text="")
        row.operator("unbake.pick_pin", text="", icon="EYEDROPPER")
        if not jobs.running("recover"):
            row = layout.row(align=True)
            row.scale_y = 1.4
            row.operator("unbake.recover", icon="PLAY")
            row.operator("unbake.resume", icon="FRAME_NEXT")
        run = session(context.scene)
        jobs.draw_status(layout, context, ("recover",), run.warnings if run else ())
        self._draw_result(layout, context)

    @staticmethod
    def _draw_photos(layout: Any, context: Any) -> None:
        settings, (photos, problem) = context.scene.unbake, photos_for_display(context.scene)
        layout.row().prop(settings, "source", expand=True)
        if settings.source == "FOLDER":
            layout.prop(settings, "photos", text="")
        layout.template_list(
            "UNBAKE_UL_cameras", "", context.scene, "objects", settings, "camera_index", rows=3, maxrows=3
        )
        paragraph(
            layout,
            context,
            problem or f"{len(photos)} cameras have a photo.",
            "INFO" if problem else "IMAGE_DATA",
        )

    @staticmethod
    def _draw_result(layout: Any, context: Any) -> None:
        settings, run = context.scene.unbake, session(context.scene)
        if run and run.preview is not None:
            layout.prop(settings, "preview")
        row = layout.row()
        row.scale_y = 1.4
        row.operator("unbake.apply", icon="MATERIAL")
        row.operator("unbake.open_report", icon="URL")
        row, recovered = layout.row(align=True), switch.shows_recovered(context.scene)
        row.operator(
            "unbake.show", text="Original", depress=switch.has_recovery(context.scene) and not recovered
        ).look = "ORIGINAL"
        row.operator("unbake.show", text="Recovered", depress=recovered).look = "RECOVERED"
        for warning in run.warnings if run else ():
            paragraph(layout, context, warning, "ERROR")


class UNBAKE_PT_advanced(Sidebar):
    bl_label, bl_parent_id, bl_options = "Advanced", "UNBAKE_PT_recover", {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        column, settings = self.layout.column(), context.scene.unbake
        column.use_property_split = True
        for name in (*ADVANCED, "use_world"):
            if name != "fixed_alpha" or settings.method == "fixed-alpha":
                column.prop(settings, name)


CLASSES = (UNBAKE_UL_cameras, UNBAKE_PT_recover, UNBAKE_PT_advanced)
