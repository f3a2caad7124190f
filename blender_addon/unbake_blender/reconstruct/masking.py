"""Mask Object: one click on the object in a camera's photo, and all cameras get photos with its mask."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
from bpy.props import FloatVectorProperty
from bpy_extras.view3d_utils import location_3d_to_region_2d

from unbake.formats.bundle import BUNDLE
from unbake.formats.errors import UnbakeError
from unbake.formats.names import file_name
from unbake.formats.protocol import CommandJob, Job, JobFolder

from ..backend import jobs, paths
from ..backend.operators import JobOperator, worker
from ..backend.preferences import backend_obstacle, preferences
from ..capture.build import load_photo
from ..capture.operators import copies_folder
from ..recover.photos import photo_files, photo_obstacle
from .operators import cameras_and_points


def _use_masked(scene_uid: int, cameras: list[str], folder: Path) -> None:
    """They become the cameras' background images. A camera whose photo got no mask is unticked."""
    scene = next((scene for scene in bpy.data.scenes if scene.session_uid == scene_uid), None)
    if scene is None:
        raise UnbakeError(f"The scene was deleted meanwhile. The masked photos are in {folder}.")
    files = {file.stem: file for file in folder.rglob("[!.]*") if file.is_file()}
    home = Path(bpy.data.filepath).parent if bpy.data.filepath else None
    for camera in (obj for obj in scene.objects if obj.name_full in cameras and not obj.data.library):
        if file := files.get(file_name(camera.name_full)):
            shown = camera.data.background_images
            (shown[0] if shown else shown.new()).image = load_photo(file, home)
            camera.data.show_background_images = True
        else:
            camera.unbake_use_photo = False
    scene.unbake.source = "BACKGROUND"
    if bpy.ops.ed.undo_push.poll():
        bpy.ops.ed.undo_push(message="Mask Object")


def _in_frame(context: Any, area: Any, event: Any) -> tuple[float, float] | None:
    """The mouse, in shares of the camera's frame from its top left corner."""
    region = next(region for region in area.regions if region.type == "WINDOW")
    view, camera = area.spaces.active.region_3d, context.scene.camera
    if view.view_perspective != "CAMERA":
        return None
    corners = camera.data.view_frame(scene=context.scene)
    xs, ys = zip(
        *(location_3d_to_region_2d(region, view, camera.matrix_world @ x) for x in corners), strict=True
    )
    x = (event.mouse_x - region.x - min(xs)) / (max(xs) - min(xs))
    y = (max(ys) - event.mouse_y + region.y) / (max(ys) - min(ys))
    return (x, y) if 0 <= x <= 1 and 0 <= y <= 1 else None


class MaskObject(JobOperator):
    """Click the object in the active camera's photo, to mask it in all photos. Your files are not changed"""

    bl_idname, bl_label, bl_options = "unbake.mask_object", "Mask Object", set[str]()

    click: FloatVectorProperty(
        name="Click",
        description="In shares of the photo, from its top left corner",
        size=2,
        default=(0.5, 0.5),
        min=0,
        max=1,
    )

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if context.scene.library:
            return "The scene is linked. Make it local"
        if not context.scene.camera:
            return "Make a camera with a photo the active one"
        return jobs.busy() or backend_obstacle(context) or photo_obstacle(context.scene)

    def invoke(self, context: Any, event: Any) -> set[str]:
        if not context.area or context.area.type != "VIEW_3D":
            return self.execute(context)
        context.area.spaces.active.region_3d.view_perspective = "CAMERA"
        context.area.header_text_set("Click the object. Esc cancels")
        context.window.cursor_modal_set("EYEDROPPER")
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: Any) -> set[str]:
        pressed = event.type if event.value == "PRESS" else ""
        click = _in_frame(context, context.area, event) if pressed == "LEFTMOUSE" else None
        if not click and pressed not in ("ESC", "RIGHTMOUSE"):
            return {"RUNNING_MODAL"} if pressed == "LEFTMOUSE" else {"PASS_THROUGH"}
        context.area.header_text_set(None)
        context.window.cursor_modal_restore()
        if not click:
            return {"CANCELLED"}
        self.click = click
        return self.execute(context)

    def run(self, context: Any) -> None:
        scene, folder, out = context.scene, JobFolder(paths.new_folder("jobs")), copies_folder("masked")
        download = context.window_manager.unbake_download_model
        try:
            if download and not bpy.app.online_access:
                raise UnbakeError("Blender is offline. Allow Online Access in the preferences, under System.")
            photos, warnings = photo_files(scene, folder.path)
            bundle = cameras_and_points(context)
            cameras = [replace(camera, photo=photos.get(camera.name, "")) for camera in bundle.cameras]
            BUNDLE.save(replace(bundle, cameras=cameras), folder.bundle)
        except UnbakeError:
            shutil.rmtree(folder.path, ignore_errors=True)
            raise
        words = ["mask", str(folder.bundle), f"--out={out}", f"--camera={scene.camera.name_full}"]
        words += [f"--device={preferences(context).device}", "--click", *(f"{x:.6f}" for x in self.click)]
        command = CommandJob(str(folder.path), words + ["--download"] * download)
        process, scene_uid = worker(context, Job(command=command), folder.path), scene.session_uid
        self.start(
            jobs.Job(
                "reconstruct",
                process,
                on_done=lambda: _use_masked(scene_uid, list(photos), out),
                warnings=warnings,
            )
        )


def register() -> None:
    bpy.types.WindowManager.unbake_download_model = bpy.props.BoolProperty(
        name="Download Model",
        description="Allow Mask Object to download Meta's SAM 2.1 (150 MB, Apache-2.0) from Hugging Face, once",
    )


def unregister() -> None:
    del bpy.types.WindowManager.unbake_download_model


CLASSES = (MaskObject,)
