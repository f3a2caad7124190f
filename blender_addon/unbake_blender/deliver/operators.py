"""Update Textures."""

import shutil
from pathlib import Path
from typing import Any

import bpy
from bpy.props import BoolProperty

from unbake.formats.bundle import listing
from unbake.formats.errors import UnbakeError
from unbake.formats.master import Detail
from unbake.formats.protocol import CommandJob, Job

from ..backend import jobs, paths
from ..backend.operators import JobOperator, worker
from ..backend.preferences import backend_obstacle, preferences
from ..correct.properties import corrections_of
from ..recover.photos import left_out, photos_for_display
from ..writeback import master
from .exchange import painted, take_delivery, wanted_detail, write_order


def _unfitted(scene: Any) -> list[str]:
    """A warning, if photos are ticked that the fit did not have."""
    known = master.photo_names(scene)
    unticked = left_out(scene)
    if known and (new := [name for name in photos_for_display(scene)[0] if name not in (*known, *unticked)]):
        return [f"The photos of {listing(new)} were not in the fit, so they give no detail. Recover again."]
    return []


def _finish(scene: Any, folder: Path, identity: int) -> None:
    """`identity` is that of the master that was ordered from, which an undo or Apply may have replaced."""
    try:
        if not scene or master.identity(scene) != identity:
            raise UnbakeError("The result changed while its textures were made. Press Update Textures again.")
        take_delivery(folder / "made", scene)
    finally:
        _tidy(folder)
    if not bpy.app.background:
        bpy.ops.ed.undo_push(message="Update Textures")


def _tidy(folder: Path) -> None:
    for name in ("order", "made"):  # the log stays
        shutil.rmtree(folder / name, ignore_errors=True)


class Deliver(JobOperator):
    """Make the applied textures again with this size, the ticked photos and the corrections, without a new fit"""

    bl_idname, bl_label = "unbake.deliver", "Update Textures"
    corrections_only: BoolProperty(
        name="Corrections Only",
        description="Leave the size and the photos as they are",
        options={"SKIP_SAVE"},
    )
    discard_painting: BoolProperty(
        name="Discard Painting", description="Replace base colours that were edited", options={"SKIP_SAVE"}
    )

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if not master.has_master(context.scene):
            return "Nothing has been applied that can be made again. Press Recover, then Apply"
        return jobs.busy() or backend_obstacle(context)

    def _detail(self, scene: Any) -> Detail | None:
        return None if self.corrections_only else wanted_detail(scene, scene.unbake.texture_size)

    def invoke(self, context: Any, event: Any) -> set[str]:
        scene = context.scene
        applied = master.applied_detail(scene)
        anew = self._detail(scene) not in (None, applied) and (applied or master.photo_names(scene))
        if not (anew and (names := painted(scene))):
            return self.execute(context)
        self.discard_painting = True
        message = f"This replaces your painting on {listing(names)}."
        return context.window_manager.invoke_confirm(self, event, message=message, confirm_text="Replace")

    def run(self, context: Any) -> None:
        scene, folder = context.scene, paths.new_folder("logs")
        write_order(scene, folder / "order", self._detail(scene), corrections_of(scene))
        arguments = ["deliver", str(folder / "order"), "--out", str(folder / "made")]
        arguments += [
            "--device",
            preferences(context).device,
            *["--discard-painting"] * self.discard_painting,
        ]
        process = worker(context, Job(command=CommandJob(str(folder), arguments)), folder)
        uid, identity = scene.session_uid, master.identity(scene)

        def finish() -> None:
            _finish(next((one for one in bpy.data.scenes if one.session_uid == uid), None), folder, identity)

        warnings = [] if self.corrections_only else _unfitted(scene)
        self.start(
            jobs.Job("deliver", process, on_done=finish, on_failure=lambda: _tidy(folder), warnings=warnings)
        )


CLASSES = (Deliver,)
