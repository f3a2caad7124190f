"""The top of each tab, until there is a backend and something to work on."""

from typing import Any

from ..backend import jobs
from ..backend.preferences import backend_obstacle, draw_installer
from ..capture.startup import is_startup_cube
from ..recover.photos import photos_for_display
from ..ui import START, LightSidebar, Sidebar, main_row, paragraph
from ..writeback import switch

EXAMPLE = "unbake_example"  # a custom property of the scene that Load Example makes


def is_empty(scene: Any) -> bool:
    """Of all but what Blender starts with."""
    shapes = (obj for obj in scene.objects if obj.type not in ("CAMERA", "LIGHT"))
    return all(map(is_startup_cube, shapes)) and not photos_for_display(scene)[0]


def lacks_practice_photos(scene: Any) -> bool:
    return EXAMPLE in scene and not (photos_for_display(scene)[0] or switch.has_recovery(scene))


def draw_render_photos(layout: Any, context: Any) -> None:
    row = layout.row(align=True)
    row.operator("unbake.render_photos", icon="RENDER_STILL")
    row.prop(context.scene.unbake, "photo_samples")


def _draw_start(layout: Any, context: Any) -> None:
    if is_empty(context.scene):
        main_row(layout).operator("unbake.load_example", icon="HOME")
    if backend_obstacle(context):
        box = layout.box()
        draw_installer(box, context)
        jobs.draw_status(box, context, ("install",))


class UNBAKE_PT_practice(Sidebar):
    bl_label, bl_order = "Start", START

    @classmethod
    def poll(cls, context: Any) -> bool:
        scene = context.scene
        return bool(
            backend_obstacle(context)
            or is_empty(scene)
            or lacks_practice_photos(scene)
            or jobs.has_news("photos")
        )

    def draw(self, context: Any) -> None:
        _draw_start(self.layout, context)
        if lacks_practice_photos(context.scene) and not jobs.running("photos"):
            paragraph(self.layout, context, "Photograph the room, then recover it.")
            draw_render_photos(self.layout, context)
        jobs.draw_status(self.layout, context, ("photos",))


class UNBAKE_PT_light_start(LightSidebar):
    bl_label, bl_order = "Start", START

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(backend_obstacle(context) or is_empty(context.scene))

    def draw(self, context: Any) -> None:
        _draw_start(self.layout, context)


CLASSES = (UNBAKE_PT_practice, UNBAKE_PT_light_start)
