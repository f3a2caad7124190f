"""De-light's row in the Recover panel, and its import in the File menu."""

from typing import Any

import bpy

from ..ui import main_row
from .export import has_baked_color


def can_delight(context: Any) -> bool:
    """Whether any mesh has a texture or vertex colours."""
    return any(map(has_baked_color, context.scene.objects))


def draw_delight(layout: Any, context: Any) -> None:
    main_row(layout).operator("unbake.delight", icon="LIGHT_SUN")


def _menu_entry(menu: Any, _: Any) -> None:
    menu.layout.operator("unbake.import_scan", text="Textured Scan (Unbake)")


def register() -> None:
    bpy.types.TOPBAR_MT_file_import.append(_menu_entry)


def unregister() -> None:
    bpy.types.TOPBAR_MT_file_import.remove(_menu_entry)
