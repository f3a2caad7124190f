"""Train, Live, Compare and Save Frame, and keeping the list of proxies."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np
from bpy.props import BoolProperty, StringProperty
from bpy_extras.io_utils import ExportHelper, ImportHelper

from unbake.formats.bundle import BUNDLE
from unbake.formats.errors import UnbakeError
from unbake.formats.protocol import Job, JobFolder, Message, Save, TrainJob
from unbake.formats.proxy import SUFFIX
from unbake.formats.settings import ProxySettings

from ..backend import jobs, paths
from ..backend.operators import JobOperator, worker
from ..backend.preferences import backend_obstacle
from ..backend.process import Process, blender_python
from ..boxes import add_box, corners_of
from ..export.fingerprint import rendered_objects
from ..export.scene import bounds, export_scene
from ..settings import read_settings
from ..stored import new_path
from ..ui import Operator, redraw
from ..writing import save_copy
from . import files, live
from .compare import PICTURE, CompareJob
from .properties import active_proxy

THINNEST_REGION = 0.2  # scene units, so that the box around a flat scene can still be scaled


class Train(JobOperator):
    """Learn how light travels to the scene's camera, so that lamps can then be moved with no waiting"""

    bl_idname, bl_label, bl_options = "unbake.train_proxy", "Train", {"UNDO"}

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        camera = context.scene.camera
        if context.scene.library:
            return "The scene is linked. Make it local"
        if not (camera and camera.type == "CAMERA" and camera.data.type in ("PERSP", "ORTHO")):
            return "The scene has no camera. Add a perspective or orthographic one, and make it active"
        return jobs.busy() or backend_obstacle(context)

    def run(self, context: Any) -> None:
        scene, settings, folder = (
            context.scene,
            context.scene.unbake_relight,
            JobFolder(paths.new_folder("training")),
        )
        size = (
            settings.width,
            max(round(settings.width * scene.render.resolution_y / scene.render.resolution_x), 2),
        )
        layer = settings.collection.name if settings.collection else ""
        path, identity = (
            new_path("proxies", scene.camera.name + f"-{layer}" * bool(layer), SUFFIX),
            scene.session_uid,
        )
        BUNDLE.save(export_scene(context), folder.bundle)
        options = read_settings(context, settings, ProxySettings)
        job = TrainJob(
            str(folder.path), str(path), options, scene.camera.name, size, corners_of(settings.region), layer
        )

        def remember() -> None:
            for scene in (scene for scene in bpy.data.scenes if scene.session_uid == identity):
                files.remember(scene, path)
                if not bpy.app.background:  # or undoing the next move of a lamp would forget the proxy
                    bpy.ops.ed.undo_push(message="Add Proxy")
            redraw()

        live.stop()
        process = worker(context, Job(train=job), folder.path)
        self.start(jobs.Job("train", process, on_done=remember, preview_file=folder.preview, stoppable=True))


class ToggleLive(JobOperator):
    """Show the proxies in the camera view, following every change to the lamps"""

    bl_idname, bl_label = "unbake.live", "Live"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if live.current:
            return None
        return (
            backend_obstacle(context)
            if context.scene.unbake_relight.proxies
            else "There is no proxy yet. Press Train"
        )

    def run(self, context: Any) -> None:
        if live.current:
            return live.stop()
        session = live.start(context)
        if context.area and context.area.type == "VIEW_3D" and context.scene.camera:
            context.space_data.region_3d.view_perspective = "CAMERA"
        if self.waits:
            session.wait(session.shows)


class LiveOperator(JobOperator):
    """Works on the highlighted proxy, while Live is on."""

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if not (live.current and live.current.ready):
            return "Turn Live on first"
        if live.current.index_of(active_proxy(context.scene)) is None:
            return "Live has not loaded the highlighted proxy. Turn it off and on again"
        return None

    @staticmethod
    def target(context: Any) -> tuple[live.Live, int]:
        index = live.current.index_of(active_proxy(context.scene)) if live.current else None
        assert live.current and index is not None
        return live.current, index


class Compare(LiveOperator):
    """Render the same view and lamps with Cycles, and show that beside the proxy"""

    bl_idname, bl_label = "unbake.compare", "Compare"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        item = active_proxy(context.scene)
        gone = item and not (item.camera and item.camera.name in context.scene.objects)
        return (
            super().obstacle(context)
            or jobs.busy()
            or ("The proxy's camera has been deleted" if gone else None)
        )

    def run(self, context: Any) -> None:
        (session, index), scene, folder = self.target(context), context.scene, paths.new_folder("compare")
        view, blend = session.views[index], str(folder / "scene.blend")
        save_copy(context, Path(blend))
        session.send()
        lamps = session.request.lighting.lamps
        hidden = [
            o.name for o in rendered_objects(context.view_layer) if o.type == "LIGHT" and not o.visible_get()
        ]
        samples, camera = scene.unbake_relight.compare_samples, active_proxy(scene).camera.name
        job = CompareJob(blend, scene.name, camera, view.info.size, samples, hidden, view.info.collection)

        def show() -> None:
            if session.request.lighting.lamps != lamps:
                raise UnbakeError("A lamp changed while Cycles was rendering. Press Compare again.")
            view.cycles = np.load(folder / PICTURE)
            redraw()

        self.start(
            jobs.Job(
                "compare",
                Process(blender_python("unbake_blender.relight.compare", True), job, folder),
                on_done=show,
            )
        )


class SaveFrame(LiveOperator, ExportHelper):
    """Save the finished frame as a linear EXR"""

    bl_idname, bl_label, filename_ext = "unbake.save_frame", "Save Frame", ".exr"
    filter_glob: StringProperty(default="*.exr", options={"HIDDEN"})
    shares: BoolProperty(
        name="Each Light's Share",
        description="Also save an EXR for each lamp and layer; they add up to the frame",
    )

    def run(self, context: Any) -> None:
        session, index = self.target(context)
        session.note = Message("report")
        session.send(save=Save(index, bpy.path.abspath(self.filepath), self.shares))
        if self.waits:
            session.wait(lambda: bool(session.note.text))
            if session.note.kind == "refusal":
                raise UnbakeError(session.note.text)


class AddRegion(Operator):
    """Add a box for where lamps may go. Move and scale it, then train"""

    bl_idname, bl_label, bl_options = "unbake.add_region", "Add Region", {"REGISTER", "UNDO"}

    def run(self, context: Any) -> None:
        item = active_proxy(context.scene)
        info = files.info_of(item) if item else ""
        corners = (
            bounds(rendered_objects(context.view_layer))
            if isinstance(info, str)
            else np.reshape(info.region, (2, 3))
        )
        context.scene.unbake_relight.region = add_box(
            context.scene, "Lamp Region", corners, THINNEST_REGION / 2
        )


class OpenProxy(Operator, ImportHelper):
    """Use a proxy that was trained elsewhere"""

    bl_idname, bl_label, bl_options = "unbake.open_proxy", "Open Proxy", {"UNDO"}
    filter_glob: StringProperty(default=f"*{SUFFIX}", options={"HIDDEN"})

    def run(self, context: Any) -> None:
        files.remember(context.scene, Path(bpy.path.abspath(self.filepath)).absolute())
        if live.current:
            live.start(context)


class RemoveProxy(Operator):
    """Take the highlighted proxy off the list. Its file is kept"""

    bl_idname, bl_label, bl_options = "unbake.remove_proxy", "Remove Proxy", {"UNDO"}

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return None if active_proxy(context.scene) else "There is no proxy"

    def run(self, context: Any) -> None:
        settings = context.scene.unbake_relight
        settings.proxies.remove(settings.index)
        settings.index = max(settings.index - 1, 0)
        if live.current:
            live.start(context) if settings.proxies else live.stop()


CLASSES = (Train, ToggleLive, Compare, SaveFrame, AddRegion, OpenProxy, RemoveProxy)
