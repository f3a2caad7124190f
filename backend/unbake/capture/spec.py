"""The job `import`, and the planning that it shares with other jobs that start from a capture."""

import typing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..formats.capture import COPIES_MARK, IMPORT_PLAN, ImportJob, ImportPlan, MeshAxes, unused_folder
from ..formats.settings import Settings
from ..formats.store import beside
from ..jobs import job as declare
from ..jobs import outputs
from ..jobs.checkpoint import check_inputs
from ..jobs.fingerprint import fingerprint
from ..jobs.job import Job, Run
from ..monitor import Monitor, Span

PLAN_SHARE = 0.03  # of the bar of a job that goes on to fit the capture


def _text(path: Path | None) -> str:
    return str(path.absolute()) if path else ""


def plan_folder(run: Run) -> Path:
    assert run.workspace
    return ImportJob(str(run.workspace.folder), "", "").plan


def fused_mesh(plan: ImportPlan, run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions in the world, triangles and sRGB bytes. The run's folder may have moved since it made the plan."""
    from .ply import read_own_mesh

    positions, triangles, colors = read_own_mesh(plan_folder(run).with_name(Path(plan.mesh).name))
    matrix = np.reshape(plan.world_from_capture, (4, 4))
    return positions @ matrix[:3, :3].T + matrix[:3, 3], triangles, colors


@dataclass(frozen=True, kw_only=True)
class FromCapture(Job[declare.R]):
    """A job whose result is a new .blend with a capture's cameras."""

    has_workspace = True
    fuses_depth = False  # even where it takes no mesh of the capture's

    capture: Path = declare.path_option(
        "a folder of photos, a video, or an export of COLMAP, NeRF, nerfstudio, Metashape, Meshroom, RealityScan, "
        "Polycam or Record3D",
        "CAPTURE",
        flag="",
    )
    out: Path = declare.out_option("a new .blend")
    overwrite: bool = declare.option("replace --out if it exists", False, action="store_true")
    photos: Path | None = declare.path_option("default: found near the camera file", "DIR")
    masks: Path | None = declare.path_option("default: the capture's masks folder", "DIR")
    blender: Path | None = declare.blender_option()
    frames: int = declare.option(
        "the most frames to take from a video (default: 80)", 0, type=int, metavar="N"
    )

    def check(self) -> None:
        outputs.check_new_blend(self.out, self.overwrite or self.resume)

    def load(self, run: Run) -> None:
        run.blender.check()

    def plan(
        self, run: Run, mesh: Path | None, with_mesh: bool, mesh_axes: MeshAxes = "auto", share: float = 1
    ) -> ImportPlan:
        """Photos that need correcting are copied to a folder beside `out`. It fills that `share` of the bar."""
        from .prepare import prepare

        assert run.workspace
        copies = unused_folder(beside(self.out.resolve().with_suffix(""), "-photos"))
        run.workspace.note(copies=str(copies))
        job = ImportJob(
            folder=str(run.workspace.folder),
            capture=_text(self.capture),
            copies=str(copies),
            mesh=_text(mesh),
            photos=_text(self.photos),
            masks=_text(self.masks),
            mesh_axes=mesh_axes,
            with_mesh=with_mesh,
            frames=self.frames,
            fuse=self.fuses_depth,
        )
        return prepare(job, Span(run.monitor, 0, share))

    def lasting_plan(self, run: Run) -> ImportPlan:
        """With no mesh but a fused one. A resume takes the first run's, since posing gives other poses each time."""
        assert run.workspace
        inputs = {topic: fingerprint(value) for topic, value in self._inputs().items()}
        if run.resumes:
            check_inputs(manifest.inputs if (manifest := run.workspace.manifest) else {}, inputs)
            return IMPORT_PLAN.load(plan_folder(run))
        run.workspace.note(inputs=inputs)
        return self.plan(run, None, with_mesh=False, share=PLAN_SHARE)

    def _inputs(self) -> dict[str, object]:
        from .pose import unposed_photos
        from .read import read_capture
        from .sources import packed_file

        if packed := packed_file(self.capture):
            return {"cameras": None, "photos": (packed, self.frames)}
        if unposed := unposed_photos(self.capture):
            masks = self.masks or self.capture / "masks"
            files = [file for file in masks.rglob("[!.]*") if file.is_file()]
            return {"cameras": None, "photos": (sorted(unposed), sorted(files))}
        photos = read_capture(self.capture, self.photos, self.masks, Monitor()).training
        return {
            "cameras": [(photo.name, photo.capture_from_camera, photo.lens) for photo in photos],
            "photos": [(photo.path, photo.mask) for photo in photos],
        }


@dataclass(frozen=True, kw_only=True)
class Import(FromCapture[ImportPlan]):
    """Make a .blend from photos or a video, with their cameras and a scanned mesh"""

    command = "import"

    mesh: Path | None = declare.path_option(
        "PLY, OBJ, glTF, FBX or USD (default: the capture's)", group="mesh"
    )
    no_mesh: bool = declare.option(
        "import only the cameras and points", False, action="store_true", group="mesh"
    )
    mesh_axes: MeshAxes = declare.option(
        "the coordinates of the mesh's file; auto takes those that fit the cameras (default: auto)",
        "auto",
        choices=typing.get_args(MeshAxes),
    )
    settings: Settings = Settings()  # only checked: importing draws no random numbers and needs no device

    def compute(self, run: Run) -> ImportPlan:
        return self.plan(run, self.mesh, not self.no_mesh, self.mesh_axes)

    def deliver(self, result: ImportPlan, out: Path, run: Run) -> None:
        outputs.write_blend(out, run.monitor, lambda to: run.blender.import_capture(plan_folder(run), to))

    def summary(self, result: ImportPlan) -> str:
        return result.summary().removesuffix(".")

    def remarks(self, result: ImportPlan, out: Path) -> list[str]:
        folders = {folder for one in result.cameras for folder in Path(one.camera.photo).parents}
        return [f"It uses the corrected photos in {x}." for x in folders if (x / COPIES_MARK).exists()]


@dataclass(frozen=True, kw_only=True)
class PlanImport(Job[ImportPlan]):
    """The backend's half of an import, for a Blender that builds the plan itself"""

    engine = "unbake.capture.prepare"

    order: ImportJob

    def compute(self, run: Run) -> ImportPlan:
        from .prepare import prepare

        return prepare(self.order, run.monitor)

    def summary(self, result: ImportPlan) -> str:
        return result.summary().removesuffix(".")
