"""Load Example and Render Photos."""

import importlib
from typing import Any

import bpy

from ..backend import jobs, paths
from ..backend.operators import JobOperator
from ..backend.process import Process, blender_python
from ..export.cameras import scene_cameras
from ..ui import Operator
from ..writing import save_copy
from .panel import EXAMPLE
from .photograph import PhotoJob


class LoadExample(Operator):
    """Add a furnished room with cameras, as a new scene. Your own scenes stay as they are"""

    bl_idname, bl_label, bl_options = "unbake.load_example", "Load Example", {"REGISTER", "UNDO"}

    def run(self, context: Any) -> None:
        if context.mode != "OBJECT":
            bpy.ops.object.mode_set(mode="OBJECT")
        scene = bpy.data.scenes.new("Unbake Example")
        # The zip carries examples/room.py under this name.
        importlib.import_module(f"{paths.ADDON}.example_room").build_room(scene)
        scene.unbake.preset, scene[EXAMPLE] = "DRAFT", True
        (context.window or context.window_manager.windows[0]).scene = scene
        if context.area and context.area.type == "VIEW_3D":
            context.space_data.region_3d.view_perspective = "CAMERA"
            context.space_data.shading.color_type = "TEXTURE"


class RenderPhotos(JobOperator):
    """Render a practice photo from each camera with Cycles, into a new folder, and use those photos"""

    bl_idname, bl_label = "unbake.render_photos", "Render Photos"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return jobs.busy() or (
            None if scene_cameras(context.scene) else "The scene has no camera. Add one for each photo"
        )

    def run(self, context: Any) -> None:
        scene, folder = context.scene, paths.new_folder("photos", keep=None)
        save_copy(context, folder / "scene.blend")
        cameras, identity = [camera.name for camera in scene_cameras(scene)], scene.session_uid
        job = PhotoJob(
            str(folder / "scene.blend"), scene.name, cameras, str(folder), scene.unbake.photo_samples
        )

        def use_photos() -> None:
            for scene in (scene for scene in bpy.data.scenes if scene.session_uid == identity):
                scene.unbake.source, scene.unbake.photos = "FOLDER", str(folder)

        process = Process(blender_python("unbake_blender.practice.photograph", True), job, folder)
        self.start(jobs.Job("photos", process, on_done=use_photos))


CLASSES = (LoadExample, RenderPhotos)
