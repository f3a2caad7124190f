"""The job `delight`."""

from dataclasses import dataclass
from pathlib import Path

from ..formats.bundle import BUNDLE, Bundle
from ..formats.capture import MESH_SUFFIXES
from ..formats.errors import UnbakeError
from ..formats.result import RECOVERY, Pin, Recovery
from ..jobs import job as declare
from ..jobs import outputs
from ..jobs.job import Job, Run
from .scan import scan_of
from .settings import DelightSettings


@dataclass(frozen=True, kw_only=True)
class Delight(Job[Recovery]):
    """Take the light out of a textured or vertex-coloured scan that has no photos"""

    command = "delight"
    engine = "unbake.delight.job"
    stoppable = True
    has_workspace = True
    stored_as = RECOVERY

    mesh: Bundle | Path = declare.path_option(
        "a glTF, OBJ, PLY, FBX or USD file, a .blend or a scene bundle", "MESH", flag=""
    )
    out: Path | None = declare.out_option("a new .blend; for a bundle, a new folder")
    blender: Path | None = declare.blender_option()
    settings: DelightSettings = DelightSettings()
    pin: Pin | None = declare.pin_option()
    resume: bool = declare.resume_option()
    overwrite: bool = declare.option("replace an existing --out", False, action="store_true")
    report: Path | None = declare.path_option("default: beside --out")

    def check(self) -> None:
        if isinstance(self.mesh, Path):
            if not self.mesh.exists():
                raise UnbakeError(f"{self.mesh} does not exist. Give the file of a scan.")
            if self.mesh.is_file() and self.mesh.suffix.lower() not in (*MESH_SUFFIXES, ".blend"):
                raise UnbakeError(
                    f"{self.mesh} is no mesh that Unbake reads. Give a glTF, OBJ, PLY, FBX or USD file, or a .blend."
                )
        if self.out and outputs.is_blend(self.mesh):
            outputs.check_new_blend(self.out, self.overwrite or self.resume)
        elif self.out:
            outputs.check_result_of(self.mesh, self.out, RECOVERY)

    def _blend(self, file: Path, run: Run) -> Path:
        return file if file.suffix.lower() == ".blend" else run.scratch / "scan.blend"

    def load(self, run: Run) -> None:
        if outputs.is_blend(self.mesh):
            run.monitor.progress("Reading the scan", 0)
            if (blend := self._blend(self.mesh, run)) == self.mesh:
                run.blender.call("delight.export:export_file", blend, bundle=run.exported)
            else:
                paths = {"mesh": self.mesh, "bundle": run.exported, "out": blend}
                run.monitor.warn(*run.blender.call("delight.export:import_and_export", None, **paths))
            run.scene = BUNDLE.load(run.exported)
        else:
            run.load_scene(self.mesh)
        run.scene, warnings = scan_of(run.scene)
        run.monitor.warn(*run.scene.warnings, *warnings)

    def compute(self, run: Run) -> Recovery:
        from .job import delight

        return delight(
            run.scene, self.settings, run.scratch, run.monitor, run.checkpoint, run.resumes, self.pin
        )

    def deliver(self, result: Recovery, out: Path, run: Run) -> None:
        if outputs.is_blend(self.mesh):
            blend, stored = self._blend(self.mesh, run), run.scratch / "recovery"
            RECOVERY.save(result, stored)
            outputs.write_blend(
                out, run.monitor, lambda to: run.blender.write_back(blend, run.exported, stored, to)
            )
        else:
            RECOVERY.save(result, out)
        outputs.write_report(self.report or outputs.report_of(out), result.report, run.monitor)

    def summary(self, result: Recovery) -> str:
        sizes = ["{1}x{0}".format(*material.base_color.shape) for material in result.materials]
        return f"{len(sizes)} de-lit texture{'s' * (len(sizes) > 1)} of {', '.join(dict.fromkeys(sizes))}"

    def remarks(self, result: Recovery, out: Path) -> list[str]:
        return [f"The report is {self.report or outputs.report_of(out)}."]
