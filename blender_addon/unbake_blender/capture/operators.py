"""Import Capture: the backend reads the capture and corrects its photos, and then Blender builds the scene."""

import contextlib
from pathlib import Path
from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, IntProperty, StringProperty

from unbake.formats.capture import IMPORT_PLAN, ImportJob, remove_copies, unused_folder
from unbake.formats.errors import UnbakeError
from unbake.formats.names import shortened
from unbake.formats.protocol import Job

from ..backend import jobs, paths
from ..backend.operators import JobOperator, worker
from ..backend.preferences import backend_obstacle
from ..ui import redraw
from ..viewport import frame
from .build import build_capture
from .startup import leave_out_startup_cube

FILES = "*.bin;*.txt;*.json;*.xml;*.sfm;*.csv;*.xmp;*.r3d;*.zip;*.mp4;*.mov;*.m4v;*.mkv;*.webm;*.avi;*.mts"
MESH_AXES = (
    ("auto", "Automatic", "Take the axes that fit the cameras best"),
    ("capture", "As the Cameras", "The mesh's file has the camera file's coordinates"),
    ("y-up", "Y Up", "The mesh was exported with Y up from a capture with Z up, as glTF and OBJ often are"),
    ("flipped", "Flipped", "Y and Z are reversed, as in Meshroom's meshes"),
    ("original", "Original", "The coordinates before nerfstudio's or Metashape's own transform"),
    ("exported", "Exported", "The centred and scaled coordinates of nerfstudio's or Polycam's own mesh"),
)


def _absolute(path: str) -> str:
    return str(Path(bpy.path.abspath(path)).absolute()) if path else ""


def copies_folder(kind: str = "photos") -> Path:
    if bpy.data.filepath:
        blend = Path(bpy.data.filepath)
        return unused_folder(blend.with_name(f"{shortened(blend.stem)}-{kind}"))
    folder = paths.new_folder("photos", keep=None)
    folder.rmdir()  # only its name is wanted, until a photo needs a copy
    return folder


def _build(job: ImportJob, scene_uid: int) -> None:
    scene = next((scene for scene in bpy.data.scenes if scene.session_uid == scene_uid), None)
    if scene is None:
        raise UnbakeError("The scene was deleted while the capture was being read. Import it again.")
    # A timer's context has no window, and Blender's importers work in the scene that a window shows.
    windows = list(bpy.context.window_manager.windows)
    window = next((window for window in windows if window.scene == scene), windows[0] if windows else None)
    if window:
        window.scene = scene
    with bpy.context.temp_override(window=window) if window else contextlib.nullcontext():
        home = Path(bpy.data.filepath).parent if bpy.data.filepath else None
        before = set(scene.objects)
        warnings = build_capture(bpy.context, IMPORT_PLAN.load(job.plan), home)
        notes = leave_out_startup_cube(bpy.context, spared=set(scene.objects) - before)
        frame(bpy.context, set(scene.objects) - before)
        if bpy.ops.ed.undo_push.poll():
            bpy.ops.ed.undo_push(message="Import Capture")
    assert jobs.current
    jobs.current.warnings += warnings
    jobs.current.report += notes
    redraw()


class ImportCapture(JobOperator):
    """Import photos, a video, or the export of a photogrammetry, NeRF or LiDAR app, with its cameras and mesh"""

    # No UNDO: nothing changes until the job ends, and the step is made then.
    bl_idname, bl_label, bl_options = "unbake.import_capture", "Import Capture", set[str]()

    filepath: StringProperty(
        name="Capture", description="A camera file, a video, or the capture's folder", subtype="FILE_PATH"
    )
    filter_glob: StringProperty(default=FILES, options={"HIDDEN"})
    # Plain text fields: Blender cannot open a second file browser from the first.
    with_mesh: BoolProperty(
        name="Import Mesh",
        description="Import the scanned mesh too, or fuse one from depth maps",
        default=True,
    )
    mesh: StringProperty(
        name="Mesh",
        description="A PLY, OBJ, glTF, FBX or USD file; if empty, the capture's",
        options={"SKIP_SAVE"},
    )
    mesh_axes: EnumProperty(
        name="Mesh Axes",
        description="The coordinates of the mesh's file",
        items=MESH_AXES,
        options={"SKIP_SAVE"},
    )
    photos: StringProperty(
        name="Photos", description="Their folder; if empty, found near the camera file", options={"SKIP_SAVE"}
    )
    masks: StringProperty(
        name="Masks", description="Their folder; if empty, the capture's masks folder", options={"SKIP_SAVE"}
    )
    frames: IntProperty(
        name="Video Frames", description="The most frames to take from a video", default=80, min=8
    )

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if context.scene.library:
            return "The scene is linked. Make it local"
        return jobs.busy() or backend_obstacle(context)

    def invoke(self, context: Any, event: Any) -> set[str]:
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def run(self, context: Any) -> None:
        if not self.filepath:
            raise UnbakeError("Choose a camera file, a video, or the capture's folder.")
        capture, folder, copies = Path(_absolute(self.filepath)), paths.new_folder("logs"), copies_folder()
        # A bare name is meant as one in the capture's folder, which the file browser is showing.
        near = capture if capture.is_dir() else capture.parent
        mesh, photos, masks = (
            str(near / bpy.path.abspath(path)) if path else ""
            for path in (self.mesh, self.photos, self.masks)
        )
        job = ImportJob(
            str(folder),
            str(capture),
            str(copies),
            mesh,
            photos,
            masks,
            self.mesh_axes,
            self.with_mesh,
            self.frames,
        )
        scene_uid = context.scene.session_uid
        self.start(
            jobs.Job(
                "capture",
                worker(context, Job(capture=job), folder),
                on_done=lambda: _build(job, scene_uid),
                on_failure=lambda: remove_copies(copies),
            )
        )
        if jobs.running("capture"):
            self.report({"INFO"}, "Importing. The sidebar's Unbake tab shows the progress.")


CLASSES = (ImportCapture,)
