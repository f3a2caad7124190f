"""Import Capture's place in the File menu and in the sidebar."""

from typing import Any

import bpy

from ..backend import jobs
from ..ui import IMPORT, Sidebar, step_row


class UNBAKE_PT_capture(Sidebar):
    bl_label, bl_order = "Import", IMPORT

    def draw(self, context: Any) -> None:
        if not jobs.running("capture"):
            row = step_row(self.layout, context)
            row.operator("unbake.import_capture", text="Capture", icon="CAMERA_DATA")
            row.operator("unbake.import_scan", text="Textured Scan", icon="TEXTURE")
        jobs.draw_status(self.layout, context, ("capture",))


def _menu_entry(menu: Any, _: Any) -> None:
    menu.layout.operator("unbake.import_capture", text="Capture (Unbake)")


def register() -> None:
    bpy.types.TOPBAR_MT_file_import.append(_menu_entry)


def unregister() -> None:
    bpy.types.TOPBAR_MT_file_import.remove(_menu_entry)


CLASSES = (UNBAKE_PT_capture,)
