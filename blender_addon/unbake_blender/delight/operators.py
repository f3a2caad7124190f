"""De-light, and importing a scan for it."""

import shutil
from pathlib import Path
from typing import Any

import bpy
from bpy.props import StringProperty

from unbake.formats.bundle import BUNDLE
from unbake.formats.capture import MESH_SUFFIXES
from unbake.formats.errors import UnbakeError
from unbake.formats.protocol import CommandJob, Job, JobFolder

from .. import colors, viewport
from ..backend import jobs, paths
from ..backend.operators import JobOperator, worker
from ..backend.preferences import backend_obstacle
from ..capture.startup import leave_out_startup_cube
from ..recover.properties import recover_settings
from ..recover.session import begin
from ..ui import Operator
from ..writeback import switch
from .export import export_scans, has_baked_color
from .scan_file import import_textured_scan

SETTINGS = ("minutes", "steps", "seed", "device", "even_shading")  # of Recover's, those that apply


def chosen_objects(context: Any) -> set[Any] | None:
    """None is all. An object that hides behind a textured copy is selected through that copy."""
    if context.scene.unbake.objects != "SELECTED":
        return None
    selected = set(context.view_layer.objects.selected)
    return selected | {obj for obj in context.scene.objects if switch.stand_in_of(obj) in selected}


def _arguments(context: Any, folder: JobFolder) -> list[str]:
    chosen, settings = context.scene.unbake, recover_settings(context)
    words = ["delight", str(folder.bundle), f"--out={folder.recovery}", f"--report={folder.report}"]
    words += [f"--{name.replace('_', '-')}={getattr(settings, name)}" for name in SETTINGS]
    if chosen.use_pin:
        # Without exponents, with which a negative number would be taken for an option.
        words += ["--pin", *(f"{x:.9f}" for x in (*chosen.pin_position, *colors.rgb(chosen.pin_color)))]
    return words


class Delight(JobOperator):
    """Take the light out of a scan's own texture or vertex colours. It needs no photos. Nothing changes until Apply"""

    # Its undo step holds the settings, which undoing Apply would otherwise take back too.
    bl_idname, bl_label, bl_options = "unbake.delight", "De-light", {"UNDO"}

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if context.scene.library:
            return "The scene is linked. Make it local"
        chosen = chosen_objects(context)
        if not any(map(has_baked_color, context.scene.objects if chosen is None else chosen)):
            if chosen is None:
                return "No mesh has a texture or vertex colours. Import a textured scan"
            return "Select a mesh with a texture or vertex colours, or choose All"
        return jobs.busy() or backend_obstacle(context)

    def run(self, context: Any) -> None:
        folder = JobFolder(paths.new_folder("jobs"))
        try:
            BUNDLE.save(export_scans(context, chosen_objects(context)), folder.bundle)
        except UnbakeError:
            shutil.rmtree(folder.path, ignore_errors=True)
            raise
        run = begin(context.scene, folder)
        process = worker(
            context, Job(command=CommandJob(str(folder.path), _arguments(context, folder))), folder.path
        )
        self.start(jobs.Job("recover", process, run.load_preview, run.load_doubts, stoppable=True))


class ImportScan(Operator):
    """Import a scan with its texture or vertex colours and no photos, as phone apps export it, for De-light"""

    bl_idname, bl_label, bl_options = "unbake.import_scan", "Import Textured Scan", {"REGISTER", "UNDO"}

    filepath: StringProperty(
        name="Scan", description="A glTF, OBJ, PLY, FBX or USD file", subtype="FILE_PATH"
    )
    filter_glob: StringProperty(
        default=";".join(f"*{suffix}" for suffix in MESH_SUFFIXES), options={"HIDDEN"}
    )

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return "The scene is linked. Make it local" if context.scene.library else None

    def invoke(self, context: Any, event: Any) -> set[str]:
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def run(self, context: Any) -> None:
        if context.mode != "OBJECT":
            bpy.ops.object.mode_set(mode="OBJECT")
        file = Path(bpy.path.abspath(self.filepath)).absolute()
        scan = import_textured_scan(context, file)
        for obj in context.view_layer.objects:
            obj.select_set(obj in scan.parts)
        context.view_layer.objects.active = next(iter(scan.parts))
        for note in leave_out_startup_cube(context, scan.parts):
            self.report({"INFO"}, note)
        viewport.frame(context, set(scan.parts))
        viewport.show_base_color(context)
        if not any(map(has_baked_color, scan.parts)):
            scan.warnings.append(
                f"{file.name} has no texture and no vertex colours, so De-light cannot use it."
            )
        for warning in scan.warnings:
            self.report({"WARNING"}, warning)


CLASSES = (Delight, ImportScan)
