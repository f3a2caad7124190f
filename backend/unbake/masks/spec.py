"""The job `mask`, and its options for other jobs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..formats.bundle import Bundle, listing
from ..formats.errors import UnbakeError
from ..formats.settings import Settings
from ..jobs import job as declare
from ..jobs.job import Job, Run
from ..monitor import Monitor


@dataclass(frozen=True, kw_only=True)
class Clicking:
    click: tuple[float, ...] | None = declare.option(
        "a point on the object, in shares of a photo's width and height from its top left corner",
        None,
        type=float,
        nargs=2,
        metavar=("X", "Y"),
    )
    camera: str = declare.option("the camera whose photo that is (default: the first)", "", metavar="NAME")
    download: bool = declare.option(
        "allow downloading the model, 150 MB, from Hugging Face", False, action="store_true"
    )
    model_folder: Path | None = declare.path_option(
        "a folder with that model's files, in place of a download", "DIR"
    )

    def model(self) -> Path:
        from .sam import find_model

        if not self.click or not all(0 <= share <= 1 for share in self.click):
            raise UnbakeError("Give --click X Y, each from 0 to 1: 0.5 0.5 is the middle of the photo.")
        return find_model(self.download, self.model_folder)

    def masked(self, run: Run, out: Path, monitor: Monitor) -> dict[str, Path]:
        from .job import mask_photos

        camera, model = self.camera or next(iter(run.photos)), self.model()
        if camera not in run.photos:
            raise UnbakeError(
                f"No camera with a photo is named {camera!r}. Use one of {listing(list(run.photos))}."
            )
        assert self.click
        return mask_photos(run.scene, run.photos, camera, tuple(self.click), model, out, monitor)


@dataclass(frozen=True, kw_only=True)
class Mask(Clicking, Job[dict[str, Path]]):
    """Mask an object in all photos, from one click on it"""

    command = "mask"
    engine = "unbake.masks.job"

    scene: Bundle | Path = declare.scene_option()
    out: Path = declare.out_option("a new folder, for copies of the photos with the mask in alpha")
    blender: Path | None = declare.blender_option()
    photos: Path | dict[str, Path] | None = declare.photos_option()
    settings: Settings = Settings()

    def check(self) -> None:
        if self.out.exists():
            raise UnbakeError(f"{self.out} exists already. Name a new folder for the masked photos.")

    def load(self, run: Run) -> None:
        run.load_scene(self.scene)
        run.match_photos(self.photos)

    def compute(self, run: Run) -> dict[str, Path]:
        return self.masked(run, self.out, run.monitor)

    def deliver(self, result: Any, out: Path, run: Run) -> None:
        """They are written one by one, since they would not fit in memory."""

    def summary(self, result: dict[str, Path]) -> str:
        return f"{len(result)} masked photos"
