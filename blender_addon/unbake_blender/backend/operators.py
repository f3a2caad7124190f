"""Installing and checking the backend, and steering whichever job is running."""

import math
import textwrap
from pathlib import Path
from typing import Any

import bpy
from bpy.props import BoolProperty, FloatProperty, StringProperty

from unbake.formats.devices import REPORT_NAME
from unbake.formats.errors import UnbakeError
from unbake.formats.protocol import Job
from unbake.install import places
from unbake.install.environment import InstallJob, check
from unbake.install.removal import RemovalJob
from unbake.install.torch_build import download_size, wants_cuda

from ..ui import LETTER_WIDTH, Operator, draw_lines
from . import jobs, paths
from .preferences import backend_obstacle, backend_python
from .process import Process, blender_python

POPUP_LETTERS = 90  # in a line of the warnings' pop-up
POPUP_MARGINS = 60  # pixels, for its borders and an icon


class JobOperator(Operator):
    """Starts a job. In the background no timer runs, so there it waits unless told otherwise."""

    wait: BoolProperty(
        name="Wait", description="Return only when the job has ended", options={"HIDDEN", "SKIP_SAVE"}
    )

    @property
    def waits(self) -> bool:
        return bool(self.wait if self.properties.is_property_set("wait") else bpy.app.background)

    def start(self, job: jobs.Job) -> None:
        jobs.start(job, self.waits)


def worker(context: Any, job: Job, folder: Path) -> Process:
    return Process([str(backend_python(context)), "-m", "unbake.worker"], job, folder)


class InstallBackend(JobOperator):
    """Download Unbake's compute backend into a private environment. Blender's own Python is not changed"""

    bl_idname, bl_label = "unbake.install_backend", "Install Backend"
    fresh: BoolProperty(
        name="Fresh", description="Replace even what seems intact", options={"HIDDEN", "SKIP_SAVE"}
    )

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if not bpy.app.online_access:
            return "Blender is offline. Turn on Preferences > System > Network > Allow Online Access"
        return jobs.busy()

    def checked_job(self) -> InstallJob:
        """Checked here too, since without the Visual C++ runtime the child's Python may not even start."""
        cuda = wants_cuda()
        folder = places.target(paths.user_folder(), cuda, self.fresh)
        former = [str(one) for one in places.superseded(paths.user_folder(), folder)]
        job = InstallJob(str(folder), str(paths.wheel()), cuda, self.fresh, former)
        check(job)
        return job

    def invoke(self, context: Any, event: Any) -> set[str]:
        try:
            update = self.checked_job().is_update
        except (UnbakeError, OSError) as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        message = "This downloads what has changed." if update else f"This downloads {download_size()}."
        return context.window_manager.invoke_confirm(self, event, message=message, confirm_text="Download")

    def run(self, context: Any) -> None:
        job, folder = self.checked_job(), paths.new_folder("logs")
        self.start(
            jobs.Job("install", Process(blender_python("unbake.install.environment", False), job, folder))
        )


class RemoveBackend(JobOperator):
    """Delete the private environment that Install Backend made. Your photos and results stay"""

    bl_idname, bl_label = "unbake.remove_backend", "Remove Backend"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return jobs.busy() or (None if places.removable(paths.user_folder()) else "No backend is installed")

    def invoke(self, context: Any, event: Any) -> set[str]:
        message = f"This deletes {' and '.join(map(str, places.removable(paths.user_folder())))}"
        return context.window_manager.invoke_confirm(self, event, message=message, confirm_text="Remove")

    def run(self, context: Any) -> None:
        job = RemovalJob([str(folder) for folder in places.removable(paths.user_folder())])
        command = blender_python("unbake.install.removal", False)
        self.start(jobs.Job("install", Process(command, job, paths.new_folder("logs"))))


class CheckBackend(JobOperator):
    """Test the backend, and report its device, versions and remedies"""

    bl_idname, bl_label = "unbake.check_backend", "Check Backend"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return jobs.busy() or backend_obstacle(context)

    def run(self, context: Any) -> None:
        self.start(jobs.Job("doctor", worker(context, Job(doctor=True), paths.new_folder("logs"))))


class WriteReport(JobOperator):
    """Test and time each device, and write a file to attach to a bug report. It holds no personal paths"""

    bl_idname, bl_label = "unbake.write_report", "Write Bug Report"
    filepath: StringProperty(name="File", description="Where the report goes", subtype="FILE_PATH")
    filter_glob: StringProperty(default="*.txt", options={"HIDDEN"})

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return jobs.busy() or backend_obstacle(context)

    def invoke(self, context: Any, event: Any) -> set[str]:
        self.filepath = self.filepath or REPORT_NAME
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def run(self, context: Any) -> None:
        path = Path(bpy.path.abspath(self.filepath or REPORT_NAME)).absolute()
        job = Job(doctor=True, report=str(path / REPORT_NAME if path.is_dir() else path))
        self.start(jobs.Job("doctor", worker(context, job, paths.new_folder("logs"))))


class Cancel(Operator):
    """End the job at once. A recovery can continue from its last checkpoint"""

    bl_idname, bl_label = "unbake.cancel", "Cancel"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return None if jobs.running() else "No job is running"

    def run(self, context: Any) -> None:
        jobs.cancel()


class Wait(Operator):
    """Block until the job ends, and raise its error if it fails. For scripts"""

    bl_idname, bl_label, bl_options = "unbake.wait", "Wait for Job", {"INTERNAL"}
    seconds: FloatProperty(
        name="Seconds", description="The longest to wait; 0 is no limit", min=0, options={"SKIP_SAVE"}
    )

    def run(self, context: Any) -> None:
        jobs.finish(self.seconds or math.inf)


class OpenLog(Operator):
    """Show the last job's log"""

    bl_idname, bl_label = "unbake.open_log", "Open Log"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return None if jobs.current else "No job has run yet"

    def run(self, context: Any) -> None:
        assert jobs.current
        self.report({"INFO"}, f"The log is {jobs.current.process.log}")
        if not bpy.app.background:
            bpy.ops.wm.path_open(filepath=str(jobs.current.process.log))


class ShowWarnings(Operator):
    """Show every warning in full"""

    bl_idname, bl_label, bl_options = "unbake.show_warnings", "Warnings", {"INTERNAL"}
    text: StringProperty(name="Text", description="The warnings, one a line", options={"HIDDEN", "SKIP_SAVE"})

    def invoke(self, context: Any, event: Any) -> set[str]:
        width = round(POPUP_LETTERS * LETTER_WIDTH + POPUP_MARGINS)
        return context.window_manager.invoke_popup(self, width=width)

    def draw(self, context: Any) -> None:
        for warning in self.text.splitlines():
            draw_lines(self.layout, textwrap.wrap(warning, POPUP_LETTERS), "ERROR")

    def run(self, context: Any) -> None:
        for warning in self.text.splitlines():
            self.report({"WARNING"}, warning)


class ResetSettings(Operator):
    """Put these switches back to their defaults"""

    bl_idname, bl_label, bl_options = "unbake.reset_settings", "Reset", {"INTERNAL", "UNDO"}
    group: StringProperty(name="Group", description="The scene's property that holds them", default="unbake")
    names: StringProperty(name="Names", description="Theirs, with spaces between")

    def run(self, context: Any) -> None:
        for name in self.names.split():
            getattr(context.scene, self.group).property_unset(name)


CLASSES = (
    InstallBackend,
    RemoveBackend,
    CheckBackend,
    WriteReport,
    Cancel,
    Wait,
    OpenLog,
    ShowWarnings,
    ResetSettings,
)
