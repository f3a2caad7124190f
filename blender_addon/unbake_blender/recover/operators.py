"""Recover, Stop, Continue, Apply and the switch."""

import shutil
from typing import Any

import bpy
from bpy.props import EnumProperty
from bpy_extras import view3d_utils

from unbake.formats.bundle import BUNDLE
from unbake.formats.errors import UnbakeError
from unbake.formats.protocol import Job, JobFolder, RecoverJob
from unbake.formats.result import RECOVERY, Pin

from .. import colors, viewport
from ..backend import jobs, paths
from ..backend.operators import JobOperator, worker
from ..backend.preferences import backend_obstacle
from ..correct.update import schedule
from ..export.scene import export_scene
from ..ui import Operator
from ..writeback import switch
from ..writeback.apply import apply_recovery
from ..writeback.light import older_file_warnings
from .photos import photo_files, photo_obstacle
from .properties import recover_settings
from .session import Session, begin, session


def _job(context: Any, run: Session, photos: dict[str, str], warnings: list[str], resume: bool) -> jobs.Job:
    settings = context.scene.unbake
    pin = Pin(tuple(settings.pin_position), colors.rgb(settings.pin_color)) if settings.use_pin else None
    job = Job(recover=RecoverJob(str(run.folder.path), photos, recover_settings(context), resume, pin))
    run.warnings, run.awaits_apply = [], True
    process = worker(context, job, run.folder.path)
    return jobs.Job("recover", process, run.load_preview, run.load_doubts, warnings=warnings, stoppable=True)


def _selected(context: Any) -> set[Any]:
    """An object that hides behind a textured copy is selected through that copy."""
    selected = {obj for obj in context.view_layer.objects if obj.select_get()}
    return selected | {obj for obj in context.scene.objects if switch.stand_in_of(obj) in selected}


def _leave_edit_mode(context: Any) -> None:
    """An undo step made in edit mode would hold only the edited mesh."""
    if context.mode != "OBJECT":
        bpy.ops.object.mode_set(mode="OBJECT")


class Recover(JobOperator):
    """Find the materials, and the light if it is unknown, that explain the photos. Nothing changes until Apply"""

    # Its undo step holds the settings, which undoing Apply would otherwise take back too.
    bl_idname, bl_label, bl_options = "unbake.recover", "Recover", {"UNDO"}

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if context.scene.library:
            return "The scene is linked. Make it local"
        if context.scene.unbake.objects == "SELECTED" and not context.view_layer.objects.selected:
            return "Select the objects to recover, or choose All"
        return jobs.busy() or backend_obstacle(context) or photo_obstacle(context.scene)

    def run(self, context: Any) -> None:
        scene, folder = context.scene, JobFolder(paths.new_folder("jobs"))
        only = _selected(context) if scene.unbake.objects == "SELECTED" else None
        try:
            photos, warnings = photo_files(scene, folder.path)
            with switch.originals_shown(scene, only):
                bundle = export_scene(context, only)
            if not bundle.instances:
                raise UnbakeError(
                    "The scene has no faces to render. Add a mesh, or enable one for rendering."
                )
            BUNDLE.save(bundle, folder.bundle)
        except UnbakeError:
            shutil.rmtree(folder.path, ignore_errors=True)
            raise
        self.start(_job(context, begin(scene, folder), photos, warnings, resume=False))


class Stop(JobOperator):
    """Finish now with the best result so far. Continue takes a recovery up again"""

    bl_idname, bl_label = "unbake.stop", "Stop"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return (
            None
            if jobs.running() and jobs.current and jobs.current.stoppable
            else "No recovery is running, and no training"
        )

    def run(self, context: Any) -> None:
        assert jobs.current
        jobs.current.stopping = True
        jobs.current.process.request_stop()
        self.start(jobs.current)


class Continue(JobOperator):
    """Go on with the last recovery, on the scene as it was then. A finished one gets the chosen time once more"""

    bl_idname, bl_label = "unbake.resume", "Continue"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        run = session(context.scene)
        if not (run and run.folder.checkpoint.exists()):
            return "There is no recovery to continue. Press Recover"
        return jobs.busy() or backend_obstacle(context)

    def run(self, context: Any) -> None:
        run = session(context.scene)
        assert run
        self.start(_job(context, run, {}, [], resume=True))


class Apply(Operator):
    """Give the objects the recovered materials. The original ones are kept"""

    bl_idname, bl_label, bl_options = "unbake.apply", "Apply", {"REGISTER", "UNDO"}

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if jobs.running("recover"):
            return "The recovery is still running. Wait for it, or press Stop"
        run = session(context.scene)
        return None if run and run.folder.recovery.exists() else "There is no result yet. Press Recover"

    def run(self, context: Any) -> None:
        run = session(context.scene)
        assert run
        bundle, recovery = BUNDLE.load(run.folder.bundle), RECOVERY.load(run.folder.recovery)
        _leave_edit_mode(context)
        run.warnings = apply_recovery(context, bundle, recovery, run.find, context.scene.unbake.use_world)
        run.preview, run.awaits_apply = None, False
        viewport.show_textures(context)
        schedule(context.scene)  # the new textures get the scene's corrections
        for warning in run.warnings:
            self.report({"WARNING"}, warning)


class _OfApplied(Operator):
    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return None if switch.has_recovery(context.scene) else "Nothing has been applied yet. Press Apply"


class Show(_OfApplied):
    """Switch between the original and the recovered materials"""

    bl_idname, bl_label, bl_options = "unbake.show", "Show Materials", {"UNDO"}
    look: EnumProperty(
        name="Look",
        description="Which materials to show",
        items=(
            ("ORIGINAL", "Original", "The materials, world and lamps from before the recovery"),
            ("RECOVERED", "Recovered", "The materials, world and lamps that were recovered"),
        ),
    )

    def run(self, context: Any) -> None:
        _leave_edit_mode(context)
        switch.show(context.scene, self.look == "RECOVERED")
        viewport.keep_base_color(context)
        for warning in older_file_warnings(context):
            self.report({"WARNING"}, warning)


class ShowBaseColor(_OfApplied):
    """Show the colours with no light on them, in Solid shading. Any shadow that you see is in the texture"""

    bl_idname, bl_label = "unbake.show_base_color", "Unlit"

    def run(self, context: Any) -> None:
        viewport.show_base_color(context)


class NewLight(_OfApplied):
    """Show the materials under one of Blender's panoramas, and under another at each press. Renders do not change"""

    bl_idname, bl_label = "unbake.new_light", "New Light"

    def run(self, context: Any) -> None:
        viewport.show_new_light(context)


class PickPin(Operator):
    """Click a surface whose colour you know. From a script, this takes the 3D cursor"""

    bl_idname, bl_label, bl_options = "unbake.pick_pin", "Pick Surface", {"UNDO"}

    def run(self, context: Any) -> None:
        context.scene.unbake.use_pin, context.scene.unbake.pin_position = True, context.scene.cursor.location

    def invoke(self, context: Any, event: Any) -> set[str]:
        context.window.cursor_modal_set("EYEDROPPER")
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: Any) -> set[str]:
        if event.value != "PRESS" or event.type not in ("LEFTMOUSE", "RIGHTMOUSE", "ESC"):
            return {"RUNNING_MODAL"}
        context.window.cursor_modal_restore()
        region = next(region for region in context.area.regions if region.type == "WINDOW")
        at = region, context.space_data.region_3d, (event.mouse_x - region.x, event.mouse_y - region.y)
        ray = view3d_utils.region_2d_to_origin_3d(*at), view3d_utils.region_2d_to_vector_3d(*at)
        hit, position, *_ = context.scene.ray_cast(context.evaluated_depsgraph_get(), *ray)
        if event.type != "LEFTMOUSE" or not hit:
            return {"CANCELLED"}
        context.scene.unbake.use_pin, context.scene.unbake.pin_position = True, position
        context.area.tag_redraw()
        return {"FINISHED"}


class OpenReport(Operator):
    """Show the photos beside the fit, the textures, their coverage and the loss curve, in a browser"""

    bl_idname, bl_label = "unbake.open_report", "Report"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        run = session(context.scene)
        return None if run and run.folder.report.exists() else "There is no report yet. Press Recover"

    def run(self, context: Any) -> None:
        run = session(context.scene)
        assert run
        self.report({"INFO"}, f"The report is {run.folder.report}")
        if not bpy.app.background:
            bpy.ops.wm.url_open(url=run.folder.report.as_uri())


CLASSES = (Recover, Stop, Continue, Apply, Show, ShowBaseColor, NewLight, PickPin, OpenReport)
