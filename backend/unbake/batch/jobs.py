"""A jobs file, as command lines. docs/batch.md describes it."""

import itertools
import re
import tomllib
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..capture.text import read_text
from ..formats.errors import UnbakeError
from ..formats.photos import file_name
from ..formats.store import beside
from ..jobs.outputs import check_name
from ..options import flag_of, options_of
from ..registry import all_jobs, job_named

MOST_JOBS = 100_000  # beyond this a range of frames is a slip


def _path_keys(command: str) -> list[str]:
    """Of the options that name files. Blender's program may be a bare name, for the system to find."""
    paths = (f for f in options_of(job_named(command)) if f.metadata["parsing"].get("type") is Path)
    return [flag_of(field).removeprefix("--") for field in paths if field.name != "blender"]


@dataclass(frozen=True)
class Job:
    command: str
    arguments: tuple[str, ...]  # after the command
    out: Path
    records: Path  # the folder of all logs and marks

    def record(self, suffix: str) -> Path:
        """Its name follows the whole command line, so a job that is edited is a new one."""
        return beside(
            self.records / self.out.name, f"-{zlib.crc32(repr(self.arguments).encode()):08x}{suffix}"
        )

    @property
    def finished(self) -> bool:
        """A result that this job never began is somebody's work, and is left alone too."""
        return self.out.exists() and (self.record(".done").exists() or not self.record(".log").exists())


def _frames(value: Any) -> list[Any]:
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(-?\d{1,7})\s*-\s*(-?\d{1,7})\s*", value)):
        return list(range(int(match[1]), int(match[2]) + 1)[: MOST_JOBS + 1])
    return value if isinstance(value, list) else [value]


def _variants(
    entry: dict[str, Any], base: Path, cameras_of: Callable[[Path], list[str]]
) -> Iterator[dict[str, Any]]:
    """One for each scene, camera and frame."""
    for pattern in entry["scene"] if isinstance(entry["scene"], list) else [entry["scene"]]:
        plain = base / str(pattern)
        scenes = (
            [plain]
            if plain.exists()
            else sorted(Path(plain.anchor).glob(str(plain.relative_to(plain.anchor))))
        )
        if not scenes:
            raise ValueError(f"no scene matches {pattern!r}")
        for scene in scenes:
            cameras = cameras_of(scene) if entry.get("camera") == "*" else entry.get("camera")
            for camera, frame in itertools.product(
                cameras if isinstance(cameras, list) else [cameras], _frames(entry.get("frame"))
            ):
                yield entry | {"scene": scene, "camera": camera, "frame": frame}


def _job(entry: dict[str, Any], base: Path, records: Path) -> Job:
    scene, frame = entry["scene"], entry["frame"]
    names = {"scene": scene.stem, "folder": scene.parent.name, "camera": entry["camera"]}
    names["frame"] = f"{frame:04}" if isinstance(frame, int) else frame

    def name(match: re.Match[str]) -> str:
        if names.get(match[1]) is None:
            raise ValueError(f"{match[0]} stands for nothing here")
        return re.sub(r"^\.+$", "_", file_name(str(names[match[1]])))  # it must not lead out of its folder

    def path(text: Any) -> Any:
        return (
            list(map(path, text)) if isinstance(text, list) else base / re.sub(r"\{(\w*)\}", name, str(text))
        )

    keys = _path_keys(entry["command"])
    paths = {key: path(value) for key, value in entry.items() if key.replace("_", "-") in keys}
    arguments = [str(scene)]
    for key, value in sorted((entry | paths).items()):
        option = key.replace("_", "-")
        if isinstance(value, bool):
            arguments.append(f"--{'no-' * (not value)}{option}")
        elif isinstance(value, list):
            arguments += [f"--{option}", *map(str, value)]
        elif key not in ("command", "scene") and value is not None:
            arguments.append(f"--{option}={value}")
    return Job(entry["command"], tuple(arguments), paths["out"], records)


def read_jobs(
    path: Path,
    check: Callable[[list[str]], Any],
    cameras_of: Callable[[Path], list[str]],
    defaults: dict[str, Any],
) -> list[Job]:
    """Paths start from the file's folder. `check` raises for a command line that would be refused."""
    base, jobs = path.absolute().parent, list[Job]()
    try:
        document = defaults | tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UnbakeError(f"{path} is not valid TOML ({error}). Correct it.") from error
    entries = document.pop("job", None)
    if not (entries and isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise UnbakeError(f"{path} lists no job. Begin each with a line [[job]].")
    commands = list(all_jobs())
    for number, own in enumerate(entries, 1):
        try:
            if missing := [key for key in ("command", "scene", "out") if key not in document | own]:
                raise ValueError(f"{missing[0]!r} is missing")
            if (document | own)["command"] not in commands:
                raise ValueError(f"its command must be one of {', '.join(commands)}")
            for entry in _variants(document | own, base, cameras_of):
                jobs.append(_job(entry, base, base / f"{path.stem}-logs"))
                if len(jobs) > MOST_JOBS:
                    raise ValueError(f"it makes more than {MOST_JOBS:,} jobs")
                check([*jobs[-1].command.split(), *jobs[-1].arguments])
                check_name(jobs[-1].out, job_named(jobs[-1].command).adds_to_folder)
        except (ValueError, UnbakeError) as error:
            raise UnbakeError(
                f"Job {number} of {path} is wrong: {str(error).rstrip('.')}. Correct it."
            ) from error
    for first, second in itertools.pairwise(sorted(job.out for job in jobs)):
        if first == second:
            raise UnbakeError(
                f"Two jobs of {path} write {first}. Put {{scene}}, {{camera}} or {{frame}} into `out`."
            )
    return jobs
