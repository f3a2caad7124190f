"""The job `recover`."""

from dataclasses import dataclass
from pathlib import Path

from ..formats.bundle import Bundle
from ..formats.result import RECOVERY, Pin, Recovery
from ..formats.settings import RecoverSettings
from ..jobs import job as declare
from ..jobs import outputs
from ..jobs.job import Job, Run


def _apply(recovery: Recovery, blend: Path, out: Path, run: Run) -> None:
    """The run has exported `blend`."""
    stored = run.scratch / "recovery"
    RECOVERY.save(recovery, stored)
    outputs.write_blend(out, run.monitor, lambda to: run.blender.write_back(blend, run.exported, stored, to))


@dataclass(frozen=True, kw_only=True)
class Recover(Job[Recovery]):
    """Recover materials from photos"""

    command = "recover"
    engine = "unbake.recover.job"
    stoppable = True
    has_workspace = True
    stored_as = RECOVERY

    scene: Bundle | Path = declare.scene_option()
    out: Path | None = declare.out_option("a .blend; for a bundle, a new folder")
    blender: Path | None = declare.blender_option()
    settings: RecoverSettings = RecoverSettings()
    photos: Path | dict[str, Path] | None = declare.photos_option()
    pin: Pin | None = declare.pin_option()
    resume: bool = declare.resume_option()
    report: Path | None = None  # by default beside `out`

    def check(self) -> None:
        if self.out:
            outputs.check_result_of(self.scene, self.out, RECOVERY)

    def load(self, run: Run) -> None:
        run.load_scene(self.scene, originals=True)
        run.match_photos(self.photos)

    def compute(self, run: Run) -> Recovery:
        from .job import recover
        from .timing import Timing

        inputs = run.scene, run.photos, self.settings, run.monitor
        return recover(*inputs, run.checkpoint, run.resumes, self.pin, timing=Timing(run.started))

    def deliver(self, result: Recovery, out: Path, run: Run) -> None:
        if outputs.is_blend(self.scene):
            _apply(result, self.scene, out, run)
        else:
            RECOVERY.save(result, out)
        outputs.write_report(self.report or outputs.report_of(out), result.report, run.monitor)

    def summary(self, result: Recovery) -> str:
        lamps = sum(material.emission is not None for material in result.materials)
        count = sum(material.udim_of < 0 for material in result.materials)
        side = max(len(material.words("base_color")) for material in result.materials)
        return f"{count} materials, {lamps} with emission, up to {side} texels a side"

    def remarks(self, result: Recovery, out: Path) -> list[str]:
        return [f"The report is {outputs.report_of(out)}."]


@dataclass(frozen=True, kw_only=True)
class WriteBack(Job[Recovery]):
    """Save a copy of the .blend that was recovered, with the recovery applied"""

    scene: Path
    recovery: Recovery

    def load(self, run: Run) -> None:
        run.load_scene(self.scene, originals=True)

    def compute(self, run: Run) -> Recovery:
        return self.recovery

    def deliver(self, result: Recovery, out: Path, run: Run) -> None:
        _apply(result, self.scene, out, run)
