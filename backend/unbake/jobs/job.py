"""How a job is declared: a frozen dataclass of its options, with what it checks, computes and delivers."""

from __future__ import annotations

import argparse
import dataclasses
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

from ..blender import Blender
from ..formats.bundle import BUNDLE, Bundle, listing
from ..formats.errors import UnbakeError
from ..formats.photos import require_photos, ticked
from ..formats.result import Pin
from ..formats.settings import Settings
from ..formats.store import FileFormat, FolderFormat
from ..monitor import Monitor
from .exports import exported
from .outputs import check_scene
from .workspace import Workspace

R = TypeVar("R")


def option(
    text: str,
    default: Any = None,
    *,
    flag: str | None = None,
    convert: Callable[[Any], Any] | None = None,
    group: str = "",
    **parsing: Any,
) -> Any:
    """A field that is also an option of the command. `parsing` goes to argparse, and `convert` comes after it.

    `flag` replaces the one that follows from the field's name; an empty one makes a positional argument. The options
    of one `group` exclude each other.
    """
    metadata = {"flag": flag, "convert": convert, "group": group, "parsing": {"help": text, **parsing}}
    return dataclasses.field(default=default, metadata=metadata)


def _size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9]\d{0,3})[xX]([1-9]\d{0,3})", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is no size; write it like 960x540, at most 9999 a side")
    return int(match[1]), int(match[2])


def _as_paths(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_paths(item) for item in value]
    return Path(value) if isinstance(value, str) else value


def path_option(text: str, metavar: str = "FILE", **rest: Any) -> Any:
    return option(text, type=Path, metavar=metavar, **rest)


def out_option(text: str) -> Any:
    return path_option(text, "OUT", required=True)


def scene_option() -> Any:
    return path_option("a .blend or a scene bundle", "SCENE", flag="")


def blender_option() -> Any:
    return path_option("Blender's program, instead of the bpy module", "PATH")


def photos_option() -> Any:
    return path_option("default: the cameras' background images", "DIR")


def camera_option() -> Any:
    return option("default: the scene's", metavar="NAME")


def size_option(text: str = "default: the scene's") -> Any:
    return option(text, type=_size, metavar="WxH")


def frame_option() -> Any:
    return option("of an animated .blend; default: its current one", type=int, metavar="N")


def resume_option(text: str = "go on with the run for --out that was stopped") -> Any:
    return option(text, False, action="store_true")


def pin_option() -> Any:
    return option(
        "a point on a surface, in Blender's axes, and its known base colour in linear RGB",
        type=float,
        nargs=6,
        metavar=tuple("XYZRGB"),
        convert=lambda numbers: Pin(tuple(numbers[:3]), tuple(numbers[3:])),
    )


def box_option(text: str) -> Any:
    """The lowest corner, then the highest."""
    return option(text, type=float, nargs=6, metavar=("X0", "Y0", "Z0", "X1", "Y1", "Z1"), convert=tuple)


@dataclass
class Run:
    """What the runner gives a job."""

    monitor: Monitor
    scratch: Path  # a folder that goes when the run ends, however it ends
    blender: Blender
    workspace: Workspace | None = None
    resumes: bool = False  # whether there is a checkpoint to go on from
    scene: Bundle = dataclasses.field(default_factory=Bundle)
    photos: dict[str, Path] = dataclasses.field(default_factory=dict)  # by camera name
    started: float = dataclasses.field(default_factory=time.perf_counter)

    @property
    def checkpoint(self) -> Path | None:
        return self.workspace.checkpoint if self.workspace else None

    @property
    def exported(self) -> Path:
        """Where `load_scene` leaves the bundle of a .blend."""
        return self.scratch / "bundle"

    def load_scene(self, scene: Bundle | Path, frame: int | None = None, originals: bool = False) -> None:
        """`originals` looks past the materials of an earlier recovery."""
        if isinstance(scene, Bundle):
            self.scene = scene.recentred()
        elif scene.is_dir():
            if frame is not None:
                raise UnbakeError(
                    f"{scene} is a bundle, which holds one frame. Give the .blend, or no --frame."
                )
            self.scene = BUNDLE.load(scene).recentred()
        else:
            check_scene(scene)
            self.scene = exported(self.blender, scene, self.exported, originals, frame)

    def match_photos(self, photos: Path | dict[str, Path] | None) -> None:
        """From a folder, or as they are already matched, or else the cameras' background images."""
        if not isinstance(photos, dict):
            photos, warnings = require_photos({one.name: one.photo for one in self.scene.cameras}, photos)
            self.monitor.warn(*warnings)
        unticked = [one.name for one in self.scene.cameras if one.left_out and one.name in photos]
        self.photos = ticked(photos, unticked)
        if unticked:
            self.monitor.warn(
                f"Left out, since they are unticked in the scene: the photos of {listing(unticked)}."
            )


@dataclass(frozen=True, kw_only=True)
class Job(Generic[R]):
    """Its docstring's first line is the command's help. Without `out`, its result is only returned."""

    command: ClassVar[str] = ""  # its words after `unbake`
    # The module that does the work. The runner loads it once the settings' device is chosen, for `compute` to import.
    engine: ClassVar[str] = ""
    stoppable: ClassVar[bool] = False  # whether it can deliver the result so far
    has_workspace: ClassVar[bool] = False  # whether its work in progress outlasts a kill
    stored_as: ClassVar[FolderFormat[Any] | FileFormat[Any] | None] = None  # if delivering fails
    continues_from: ClassVar[str] = ""  # the field of an input that `out` may replace
    adds_to_folder: ClassVar[bool] = False  # whether `out` is a folder whose other files stay

    out: Path | None = None
    settings: Settings | None = None
    blender: Path | None = None
    resume: bool = False

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        """From the options that were given, with those of the settings among them. Paths may be text."""
        rest, default = dict(options), cls.settings
        if default is not None:
            given = {f.name: rest.pop(f.name) for f in dataclasses.fields(default) if f.name in rest}
            rest["settings"] = dataclasses.replace(rest.get("settings", default), **given)
        fields = {field.name: field for field in dataclasses.fields(cls)}
        if unknown := sorted(rest.keys() - fields.keys()):
            raise UnbakeError(
                f"`{cls.command}` has no option {unknown[0]!r}. See `unbake {cls.command} --help`."
            )
        for name, field in fields.items():
            parsing = field.metadata.get("parsing", {})
            if (parsing.get("required") or field.metadata.get("flag") == "") and name not in rest:
                raise UnbakeError(f"`{cls.command}` needs its {name!r}. See `unbake {cls.command} --help`.")
            if name in rest and parsing.get("type") is Path:
                rest[name] = _as_paths(rest[name])
        return cls(**rest)

    def check(self) -> None:
        """Refuse what is wrong with the options alone, before any file is touched."""

    def resumes_without_checkpoint(self) -> bool:
        """Whether `resume` means something where no run was stopped."""
        return False

    def load(self, run: Run) -> None:
        """Read the inputs. It comes before the device, whose start takes seconds."""

    def compute(self, run: Run) -> R:
        raise NotImplementedError

    def deliver(self, result: R, out: Path, run: Run) -> None:
        raise NotImplementedError

    def summary(self, result: R) -> str:
        """What was made, to follow a colon."""
        return ""

    def remarks(self, result: R, out: Path) -> list[str]:
        """Sentences on what else was written."""
        return []
