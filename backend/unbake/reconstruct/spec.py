"""The jobs `reconstruct` and `refine`, and their kin that start from a scene's cameras."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..capture.spec import FromCapture, fused_mesh, plan_folder
from ..formats.bundle import Bundle, Film
from ..formats.capture import IMPORT_PLAN, ImportPlan, unused_folder
from ..formats.reconstruction import RECONSTRUCTION, Reconstruction
from ..formats.settings import ReconstructSettings
from ..formats.store import beside
from ..jobs import job as declare
from ..jobs import outputs
from ..jobs.job import Job, Run
from ..masks.spec import Clicking
from ..monitor import Span

NEAR_DIVISOR = 2000  # the distance across the cameras over their near clipping distance
FAR_CLIP = 100  # in that distance across


def cameras_of(plan: ImportPlan) -> Bundle:
    """The plan's cameras and points, where Blender will put them."""
    matrix = np.reshape(plan.world_from_capture, (4, 4))
    poses = [matrix @ np.reshape(planned.camera.world_from_camera, (4, 4)) for planned in plan.cameras]
    size = float(np.ptp([pose[:3, 3] for pose in poses], axis=0).max()) or 1.0
    cameras = [
        replace(
            planned.camera,
            world_from_camera=tuple(pose.ravel().tolist()),
            clip=(size / NEAR_DIVISOR, size * FAR_CLIP),
        )
        for planned, pose in zip(plan.cameras, poses, strict=True)
    ]
    return Bundle(
        cameras=cameras,
        film=Film(plan.size[0], plan.size[1]),
        points=plan.points @ matrix[:3, :3].T + matrix[:3, 3],
    ).recentred()


@dataclass(frozen=True, kw_only=True)
class _Reconstructing(Job[Reconstruction]):
    engine = "unbake.reconstruct.job"
    stoppable = True
    has_workspace = True
    stored_as = RECONSTRUCTION

    settings: ReconstructSettings = ReconstructSettings()
    resume: bool = declare.resume_option()

    def _mesh(self, run: Run, region: tuple[float, ...] | None) -> Reconstruction:
        from .job import reconstruct

        return reconstruct(
            run.scene, run.photos, self.settings, run.monitor, run.checkpoint, run.resumes, region
        )

    def _stored(self, result: Reconstruction, run: Run) -> Path:
        """For Blender to read."""
        RECONSTRUCTION.save(result, run.scratch / "reconstruction")
        return run.scratch / "reconstruction"

    def deliver(self, result: Reconstruction, out: Path, run: Run) -> None:
        RECONSTRUCTION.save(result, out)

    def summary(self, result: Reconstruction) -> str:
        return result.summary()


@dataclass(frozen=True, kw_only=True)
class Reconstruct(Clicking, FromCapture[Reconstruction], _Reconstructing):
    """Make a textured mesh and its light from photos alone, or from photos with depth"""

    command = "reconstruct"
    fuses_depth = True

    # A dataclass takes the fields of its first base over those of its second.
    settings: ReconstructSettings = ReconstructSettings()
    resume: bool = declare.resume_option()
    region: tuple[float, ...] | None = declare.box_option(
        "the lowest and the highest corner of a box around the object, in the result's world (default: found)"
    )

    def _use(self, plan: ImportPlan, run: Run) -> None:
        run.scene = cameras_of(plan)
        run.photos = {camera.name: Path(camera.photo) for camera in run.scene.cameras if camera.photo}

    def _with_masks(self, plan: ImportPlan, run: Run) -> ImportPlan:
        folder = unused_folder(beside(self.out.resolve().with_suffix(""), "-masked"))
        photos = self.masked(run, folder, Span(run.monitor, 0, 0))
        cameras = [
            replace(x, camera=replace(x.camera, photo=str(photos.get(x.camera.name, ""))))
            for x in plan.cameras
        ]
        IMPORT_PLAN.save(plan := replace(plan, cameras=cameras), plan_folder(run))
        return plan

    def compute(self, run: Run) -> Reconstruction:
        if self.click and not run.resumes:
            self.model()  # before the photos are posed, which takes long
        self._use(plan := self.lasting_plan(run), run)
        if self.click and not run.resumes:
            self._use(plan := self._with_masks(plan, run), run)
        if plan.mesh:
            from .from_depth import reconstruct_fused

            fused = fused_mesh(plan, run)
            return reconstruct_fused(
                run.scene, run.photos, fused, self.settings, run.monitor, run.checkpoint, run.resumes
            )
        return self._mesh(run, self.region)

    def deliver(self, result: Reconstruction, out: Path, run: Run) -> None:
        stored = self._stored(result, run)
        outputs.write_blend(
            out, run.monitor, lambda to: run.blender.import_capture(plan_folder(run), to, stored)
        )
        if result.recovery:
            outputs.write_report(outputs.report_of(out), result.recovery.report, run.monitor)


@dataclass(frozen=True, kw_only=True)
class ReconstructScene(_Reconstructing):
    """The same from a scene's cameras and sparse points"""

    command = "reconstruct"

    scene: Bundle | Path
    photos: Path | dict[str, Path] | None = None
    region: tuple[float, ...] | None = None

    def load(self, run: Run) -> None:
        run.load_scene(self.scene)
        run.match_photos(self.photos)

    def compute(self, run: Run) -> Reconstruction:
        return self._mesh(run, self.region)


@dataclass(frozen=True, kw_only=True)
class FindRegion(ReconstructScene):
    """Only the box around the object"""

    def compute(self, run: Run) -> Reconstruction:
        from .job import find_region

        return run.scene.to_world(Reconstruction(find_region(run.scene, run.photos, run.monitor)))


@dataclass(frozen=True, kw_only=True)
class Refine(_Reconstructing):
    """Move a mesh's vertices to fit the photos, as a shape key"""

    command = "refine"

    scene: Bundle | Path = declare.scene_option()
    out: Path | None = declare.out_option("a .blend; for a bundle, a new folder")
    blender: Path | None = declare.blender_option()
    photos: Path | dict[str, Path] | None = declare.photos_option()

    def check(self) -> None:
        if self.out:
            outputs.check_result_of(self.scene, self.out, RECONSTRUCTION)

    def load(self, run: Run) -> None:
        run.load_scene(self.scene, originals=True)
        run.match_photos(self.photos)

    def compute(self, run: Run) -> Reconstruction:
        from .job import refine_shape

        return refine_shape(run.scene, run.photos, self.settings, run.monitor, run.checkpoint, run.resumes)

    def deliver(self, result: Reconstruction, out: Path, run: Run) -> None:
        if outputs.is_blend(scene := self.scene):
            stored = self._stored(result, run)
            outputs.write_blend(out, run.monitor, lambda to: run.blender.add_shape_keys(scene, stored, to))
        else:
            super().deliver(result, out, run)
