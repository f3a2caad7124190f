"""The jobs that learn nothing: exporting a scene, and rendering it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from .formats.bundle import BUNDLE, Bundle
from .formats.errors import UnbakeError
from .formats.radiosity import Side
from .formats.settings import RenderSettings
from .jobs import job as declare
from .jobs.job import Job, Run
from .jobs.outputs import check_picture, write_picture

LEFT_SAMPLES = 4  # a cache has no noise, so these only smooth edges


@dataclass(frozen=True, kw_only=True)
class Export(Job[Bundle]):
    """Save a .blend's scene as a bundle"""

    command = "export"

    scene: Bundle | Path = declare.scene_option()
    out: Path | None = declare.out_option("a new folder")
    blender: Path | None = declare.blender_option()
    frame: int | None = declare.frame_option()
    originals: bool = False  # whether to look past the materials of an earlier recovery

    def check(self) -> None:
        if self.out:
            BUNDLE.check_destination(self.out)

    def load(self, run: Run) -> None:
        run.load_scene(self.scene, self.frame, self.originals)

    def compute(self, run: Run) -> Bundle:
        run.monitor.warn(*run.scene.warnings)
        return run.scene

    def deliver(self, result: Bundle, out: Path, run: Run) -> None:
        BUNDLE.save(result, out)


@dataclass(frozen=True, kw_only=True)
class Render(Job[np.ndarray]):
    """Path-trace a scene"""

    command = "render"
    engine = "unbake.render"

    scene: Bundle | Path = declare.scene_option()
    out: Path | None = declare.out_option("an .exr, .png or .jpg")
    blender: Path | None = declare.blender_option()
    settings: RenderSettings = RenderSettings()
    camera: str | None = declare.camera_option()
    size: tuple[int, int] | None = declare.size_option()
    cache: Path | None = declare.path_option("render from a light cache of this scene")
    side: Side | None = declare.option(
        f"with --cache: left shows it as it is ({LEFT_SAMPLES} samples by default); right adds a bounce",
        choices=("left", "right"),
    )
    frame: int | None = declare.frame_option()

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        as_it_is = options.get("cache") and options.get("side") != "right" and "settings" not in options
        return super().from_options(({"samples": LEFT_SAMPLES} if as_it_is else {}) | options)

    def check(self) -> None:
        if self.side and not self.cache:
            raise UnbakeError(
                "--side is for rendering from a light cache. Add --cache FILE, or leave it out."
            )
        if self.out:
            check_picture(self.out)

    def load(self, run: Run) -> None:
        run.load_scene(self.scene, self.frame)

    def compute(self, run: Run) -> np.ndarray:
        if self.cache:
            from .radiosity.job import render_cached

            return render_cached(
                run.scene, self.cache, self.settings, self.camera, self.size, self.side or "left", run.monitor
            )
        from .render import render

        return render(run.scene, self.settings, self.camera, self.size, run.monitor)

    def deliver(self, result: np.ndarray, out: Path, run: Run) -> None:
        write_picture(out, result, run.monitor)
