"""The job `radiosity train`."""

from dataclasses import dataclass
from pathlib import Path

from ..formats.bundle import Bundle
from ..formats.radiosity import LIGHT_CACHE, SUFFIX, LightCache
from ..formats.settings import RadiositySettings
from ..jobs import job as declare
from ..jobs.job import Job, Run


@dataclass(frozen=True, kw_only=True)
class BakeLight(Job[LightCache]):
    """Bake a scene's light, to see it from anywhere with `unbake render --cache`"""

    command = "radiosity train"
    engine = "unbake.radiosity.job"
    stoppable = True
    has_workspace = True
    stored_as = LIGHT_CACHE
    continues_from = "earlier"

    scene: Bundle | Path = declare.scene_option()
    out: Path | None = declare.out_option(f"a light cache, such as room{SUFFIX}")
    blender: Path | None = declare.blender_option()
    settings: RadiositySettings = RadiositySettings()
    earlier: Path | None = declare.path_option(
        "a cache of this scene, perhaps from before an edit, to go on from", flag="--from"
    )
    resume: bool = declare.resume_option(
        "go on with the run that was stopped, or else from --out if that exists"
    )
    frame: int | None = declare.frame_option()
    insists: bool = True  # whether an earlier cache that does not suit is an error, or only a warning

    def check(self) -> None:
        if self.out:
            LIGHT_CACHE.check_destination(self.out)

    def resumes_without_checkpoint(self) -> bool:
        return True

    def load(self, run: Run) -> None:
        run.load_scene(self.scene, self.frame)

    def compute(self, run: Run) -> LightCache:
        from .job import bake_light, mismatch

        source = self.out if self.resume and self.out and self.out.exists() else self.earlier
        earlier = LIGHT_CACHE.load(source) if source and not run.resumes else None
        if earlier and not self.insists and (reason := mismatch(earlier, run.scene, self.settings)):
            run.monitor.warn(f"The bake starts anew, and not from the old cache: {reason}.")
            earlier = None
        return bake_light(
            run.scene, self.settings, run.monitor, earlier, checkpoint=run.checkpoint, resume=run.resumes
        )

    def deliver(self, result: LightCache, out: Path, run: Run) -> None:
        LIGHT_CACHE.save(result, out)

    def summary(self, result: LightCache) -> str:
        figures = result.info.figures
        going_on = ", going on from the old cache" if figures["rate_scale"] < 1 else ""
        return f"the light, baked in {figures['steps']:.0f} steps{going_on}"
