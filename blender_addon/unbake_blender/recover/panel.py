"""The Recover panel."""

from typing import Any

import bpy

from ..backend import jobs
from ..delight.panel import can_delight, draw_delight
from ..export.cameras import is_left_out
from ..practice.panel import UNBAKE_PT_practice as UNBAKE_PT_practice  # scripts import it from here
from ..practice.panel import draw_render_photos, lacks_practice_photos
from ..research import ResearchPanel
from ..ui import RECOVER, Sidebar, form, paragraph, step_row
from ..viewport import is_newly_lit
from ..writeback import switch
from ..writeback.master import has_master
from .photos import photo_count, photos_for_display
from .properties import ARTISTS, RESEARCH, preview_property
from .session import session


class UNBAKE_UL_cameras(bpy.types.UIList):
    def draw_item(
        self, context: Any, layout: Any, data: Any, item: Any, icon: int, active: Any, key: str
    ) -> None:
        photo = photos_for_display(context.scene)[0].get(item.name)
        row = layout.row(align=True)
        if photo:
            row.prop(item, "unbake_use_photo", text="")
        else:
            row.label(icon="BLANK1")
        names = row.row()
        names.active = photo is not None and not is_left_out(item)
        names.label(text=item.name, translate=False)
        names.label(text=photo.name if photo else "No photo", translate=photo is None)

    def filter_items(self, context: Any, data: Any, name: str) -> tuple[list[int], list[int]]:
        """The cameras that have a photo come first."""
        objects, wanted = getattr(data, name), self.filter_name.casefold()
        photos = photos_for_display(context.scene)[0]
        flags = [
            self.bitflag_filter_item * (o.type == "CAMERA" and wanted in o.name.casefold()) for o in objects
        ]
        keys = [(index, (o.name not in photos, o.name.casefold())) for index, o in enumerate(objects)]
        return flags, bpy.types.UI_UL_list.sort_items_helper(keys, lambda entry: entry[1])


def _only_delights(context: Any) -> bool:
    """Whether a scan's own colours are all there is to work from."""
    scene = context.scene
    return not (photos_for_display(scene)[0] or lacks_practice_photos(scene)) and can_delight(context)


def _is_applied(scene: Any) -> bool:
    """Then the work goes on in the panels below, which need the room."""
    run = session(scene)
    return switch.has_recovery(scene) and not (run and run.awaits_apply)


def _draw_photos(layout: Any, context: Any, delights: bool) -> None:
    scene, settings = context.scene, context.scene.unbake
    photos, problem = photos_for_display(scene)
    if settings.source == "FOLDER" and photos:
        row = layout.split(factor=0.33, align=True)
        row.prop(settings, "source", text="")
        row.prop(settings, "photos", text="")
    else:
        layout.row().prop(settings, "source", expand=True)
        if settings.source == "FOLDER":
            layout.prop(settings, "photos", text="")
    if photos:
        layout.template_list(
            "UNBAKE_UL_cameras", "", scene, "objects", settings, "camera_index", rows=3, maxrows=3
        )
    elif delights and not (settings.source == "FOLDER" and settings.photos):
        paragraph(layout, context, "Without photos, De-light works from the scan's own colours.", "INFO")
    else:
        paragraph(layout, context, problem, "INFO")


def _draw_choices(layout: Any, settings: Any, delights: bool) -> None:
    custom, row = settings.preset == "CUSTOM", layout.row(align=True)
    row.prop(settings, "preset", text="Minutes" if custom else "Quality")
    if custom:
        row.prop(settings, "minutes", text="")
    if not delights:  # that keeps the scan's own size
        layout.prop(settings, "texture_choice")


def _draw_update(layout: Any, context: Any) -> None:
    """One row, running or not: corrections start it by themselves, and their sliders must not move away."""
    if jobs.current and jobs.running("deliver"):
        row = layout.row(align=True)
        row.progress(factor=jobs.current.progress.fraction, text=jobs.current.progress.text)
        row.operator("unbake.cancel", text="", icon="X")
        return
    layout.operator("unbake.deliver", icon="FILE_REFRESH")
    if jobs.failed("deliver"):
        jobs.draw_progress(layout, context, ("deliver",))


def _draw_start(layout: Any, context: Any, delights: bool) -> None:
    if delights:
        draw_delight(layout, context)
    elif _is_applied(context.scene):
        row = layout.row(align=True)
        for name in ("recover", "resume", "apply"):
            row.operator(f"unbake.{name}")
        row.operator("unbake.open_report", text="", icon="URL")
    else:
        row = step_row(layout, context)
        row.operator("unbake.recover", icon="PLAY")
        row.operator("unbake.resume", icon="FRAME_NEXT")


def _draw_result(layout: Any, context: Any, delights: bool) -> None:
    scene, run = context.scene, session(context.scene)
    if run and run.preview is not None:
        form(layout).prop(scene.unbake, preview_property(context))
    if jobs.running("recover"):
        return
    if run and run.folder.recovery.exists() and (delights or not _is_applied(scene)):
        row = step_row(layout, context)
        anew = switch.has_recovery(scene) and not _is_applied(scene)
        row.operator("unbake.apply", text="Apply New" if anew else "Apply", icon="MATERIAL")
        row.operator("unbake.open_report", icon="URL")
    if switch.has_recovery(scene):
        _draw_looks(layout, context)


def _draw_looks(layout: Any, context: Any) -> None:
    column, recovered = layout.column(align=True), switch.shows_recovered(context.scene)
    row = column.row(align=True)
    row.operator("unbake.show", text="Original", depress=not recovered).look = "ORIGINAL"
    row.operator("unbake.show", text="Recovered", depress=recovered).look = "RECOVERED"
    row, shading = column.row(align=True), context.space_data.shading
    unlit = shading.type == "SOLID" and shading.light == "FLAT"
    row.operator("unbake.show_base_color", icon="TEXTURE", depress=unlit)
    row.operator("unbake.new_light", icon="LIGHT_SUN", depress=is_newly_lit(shading))


class UNBAKE_PT_recover(Sidebar):
    bl_label, bl_order = "Recover", RECOVER

    def draw_header_preset(self, context: Any) -> None:
        self.layout.label(text=photo_count(context.scene), translate=False)

    def draw(self, context: Any) -> None:
        layout, scene, running = self.layout, context.scene, jobs.running("recover")
        delights, run = _only_delights(context), session(scene)
        column = layout.column()
        column.enabled = not running
        _draw_photos(column, context, delights)
        _draw_choices(form(column), scene.unbake, delights)
        if not running:
            buttons = layout.column(align=True)
            if has_master(scene) and not delights:
                _draw_update(buttons, context)
            _draw_start(buttons, context, delights)
        if running or jobs.failed("recover") or not switch.has_recovery(scene):
            jobs.draw_progress(layout, context, ("recover",))
        _draw_result(layout, context, delights)
        jobs.draw_warnings(layout, context, ("recover", "deliver"), run.warnings if run else ())


class UNBAKE_PT_advanced(Sidebar):
    bl_label, bl_parent_id, bl_options = "Settings", "UNBAKE_PT_recover", {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        column, settings = form(self.layout, not jobs.running("recover")), context.scene.unbake
        column.row().prop(settings, "objects", expand=True)
        column.prop(settings, "lighting")
        row = column.row(align=True, heading="Known Color")
        row.prop(settings, "use_pin", text="")
        if settings.use_pin:
            row.prop(settings, "pin_color", text="")
        row.operator("unbake.pick_pin", text="", icon="EYEDROPPER")
        for name in (*ARTISTS, "use_world"):
            column.prop(settings, name)
        draw_render_photos(self.layout, context)


class UNBAKE_PT_research(ResearchPanel):
    bl_parent_id, group, switches = "UNBAKE_PT_recover", "unbake", RESEARCH

    def applies(self, settings: Any, name: str) -> bool:
        return name != "fixed_alpha" or settings.method == "fixed-alpha"


CLASSES = (UNBAKE_UL_cameras, UNBAKE_PT_recover, UNBAKE_PT_advanced, UNBAKE_PT_research)
