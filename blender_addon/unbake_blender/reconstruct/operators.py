"""Reconstruct, Refine Shape, Find Region, and going on with the first two."""

import shutil
from typing import Any

import bpy
import numpy as np

from unbake.formats.bundle import BUNDLE, Bundle
from unbake.formats.errors import UnbakeError
from unbake.formats.protocol import Job, JobFolder
from unbake.formats.reconstruction import RECONSTRUCTION, ReconstructJob
from unbake.formats.settings import ReconstructSettings

from ..backend import jobs, paths
from ..backend.operators import JobOperator, worker
from ..backend.preferences import backend_obstacle
from ..boxes import add_box, corners_of
from ..export.cameras import export_cameras, export_film
from ..export.precision import recentred
from ..export.scene import export_scene
from ..meshes import get_array
from ..recover.photos import photo_files, photo_obstacle
from ..settings import read_settings
from ..ui import Operator
from ..viewport import show_textures
from ..writeback import switch
from .build import add_reconstruction


def last_folder(scene: Any) -> JobFolder | None:
    name = scene.unbake_reconstruct.job
    return JobFolder(paths.job_folder(name)) if name else None


def _job(
    context: Any, folder: JobFolder, goal: Any, photos: dict[str, str], resume: bool = False
) -> ReconstructJob:
    settings = context.scene.unbake_reconstruct
    options = read_settings(context, settings, ReconstructSettings)
    return ReconstructJob(str(folder.path), photos, options, goal, corners_of(settings.region), resume)


def _vertices_in_world(obj: Any) -> np.ndarray:
    matrix = np.array(obj.matrix_world, float)
    return get_array(obj.data.vertices, "co", width=3) @ matrix[:3, :3].T + matrix[:3, 3]


def cameras_and_points(context: Any) -> Bundle:
    """Sparse points are the meshes without edges, as Import Capture makes them."""
    scene, warnings = context.scene, list[str]()
    clouds = [obj for obj in scene.objects if obj.type == "MESH" and not obj.data.edges]
    points = [_vertices_in_world(obj) for obj in clouds]
    cameras = export_cameras(scene, context.evaluated_depsgraph_get(), warnings)
    bundle = Bundle(
        cameras=cameras,
        film=export_film(scene),
        warnings=warnings,
        points=np.concatenate(points) if points else None,
    )
    return recentred(bundle)


class _Start(JobOperator):
    bl_options, goal = {"UNDO"}, "mesh"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if context.scene.library:
            return "The scene is linked. Make it local"
        return jobs.busy() or backend_obstacle(context) or photo_obstacle(context.scene)

    def export(self, context: Any) -> Bundle:
        return cameras_and_points(context)

    def prepare(self, context: Any) -> tuple[JobFolder, jobs.Job]:
        folder = JobFolder(paths.new_folder("jobs"))
        try:
            photos, warnings = photo_files(context.scene, folder.path)
            BUNDLE.save(self.export(context), folder.bundle)
        except UnbakeError:
            shutil.rmtree(folder.path, ignore_errors=True)
            raise
        job = _job(context, folder, self.goal, photos)
        process = worker(context, Job(reconstruct=job), folder.path)
        return folder, jobs.Job(
            "reconstruct", process, warnings=warnings, preview_file=folder.preview, stoppable=True
        )

    def run(self, context: Any) -> None:
        (folder, running), settings = self.prepare(context), context.scene.unbake_reconstruct
        settings.job, settings.goal = folder.path.name, self.goal
        self.start(running)


class Reconstruct(_Start):
    """Find the mesh, its materials and the light from the cameras' photos. Nothing changes until Add Result"""

    bl_idname, bl_label = "unbake.reconstruct", "Reconstruct"


class RefineShape(_Start):
    """Move the selected meshes' vertices to fit the photos. Add Result gives each a shape key"""

    bl_idname, bl_label, goal = "unbake.refine_shape", "Refine Shape", "offsets"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if not any(obj.type == "MESH" for obj in context.view_layer.objects.selected):
            return "Select the meshes to refine"
        return super().obstacle(context)

    def export(self, context: Any) -> Bundle:
        selected = set(context.view_layer.objects.selected)
        with switch.originals_shown(context.scene, selected):
            return export_scene(context, selected)


class FindRegion(_Start):
    """Add a box around the object that the photos show. Move and scale it, then reconstruct"""

    bl_idname, bl_label, goal = "unbake.find_region", "Find Region", "region"

    def run(self, context: Any) -> None:
        (folder, running), identity = self.prepare(context), context.scene.session_uid

        def add() -> None:
            for scene in (scene for scene in bpy.data.scenes if scene.session_uid == identity):
                corners = np.reshape(RECONSTRUCTION.load(folder.reconstruction).region, (2, 3))
                scene.unbake_reconstruct.region = add_box(scene, "Object Region", corners)
                if not bpy.app.background:
                    bpy.ops.ed.undo_push(message="Find Region")

        running.on_done = add
        self.start(running)


class ContinueReconstruction(JobOperator):
    """Go on with the last reconstruction or refinement, on the scene as it was then"""

    bl_idname, bl_label = "unbake.resume_reconstruction", "Continue"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        folder = last_folder(context.scene)
        if not (folder and folder.checkpoint.exists()):
            return "There is nothing to continue. Press Reconstruct"
        return jobs.busy() or backend_obstacle(context)

    def run(self, context: Any) -> None:
        folder = last_folder(context.scene)
        assert folder
        job = Job(reconstruct=_job(context, folder, context.scene.unbake_reconstruct.goal, {}, resume=True))
        self.start(
            jobs.Job(
                "reconstruct", worker(context, job, folder.path), preview_file=folder.preview, stoppable=True
            )
        )


class AddResult(Operator):
    """Add the reconstructed mesh with its light, or the refined shapes as shape keys"""

    bl_idname, bl_label, bl_options = "unbake.add_reconstruction", "Add Result", {"REGISTER", "UNDO"}

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        if jobs.running("reconstruct"):
            return "It is still running. Wait for it, or press Stop"
        folder = last_folder(context.scene)
        return (
            None if folder and folder.reconstruction.exists() else "There is no result yet. Press Reconstruct"
        )

    def run(self, context: Any) -> None:
        folder = last_folder(context.scene)
        assert folder
        if context.mode != "OBJECT":
            bpy.ops.object.mode_set(mode="OBJECT")
        for warning in add_reconstruction(context, RECONSTRUCTION.load(folder.reconstruction)):
            self.report({"WARNING"}, warning)
        if context.scene.unbake_reconstruct.goal != "offsets":
            show_textures(context)


CLASSES = (Reconstruct, RefineShape, FindRegion, ContinueReconstruction, AddResult)
