"""One kill and its resume, and what must hold after each."""

import contextlib
import hashlib
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from unbake import api
from unbake.formats.errors import UnbakeError
from unbake.formats.lights import read_lights
from unbake.formats.proxy import PROXY
from unbake.formats.radiosity import LIGHT_CACHE
from unbake.formats.result import RECOVERY
from unbake.formats.store import unfinished
from unbake.images import read_image
from unbake.jobs.workspace import Workspace
from unbake.registry import job_named

POLL_SECONDS = 0.02  # well under the second between two checkpoints
NOT_SCRATCH = ("log", "torchinductor_")  # the trial's log, and a cache that torch keeps for all programs
OPENERS: dict[str, Callable[[Path], object]] = {
    ".exr": read_image,
    ".proxy": PROXY.load,
    ".recovery": RECOVERY.load,
    ".light": LIGHT_CACHE.load,
    ".textures": lambda folder: [read_image(file) for file in folder.glob("[!.]*.png")],
    ".json": lambda path: read_lights(path, {}),
}


@dataclass(frozen=True)
class Command:
    job: str
    arguments: list[str]
    out: Path  # in a folder of its own

    def start(self, temporary: Path, log: IO[bytes], *more: str) -> subprocess.Popen[bytes]:
        words = [
            sys.executable,
            "-m",
            "unbake",
            *self.job.split(),
            *self.arguments,
            "--out",
            str(self.out),
            *more,
        ]
        variables = os.environ | {"TMPDIR": str(temporary)}
        return subprocess.Popen(words, stdout=log, stderr=log, env=variables, start_new_session=True)


@dataclass
class Trial:
    killed: bool = False  # or else it ended first
    steps_kept: int = 0  # that the checkpoint held at the kill
    faults: list[str] = field(default_factory=list)


def digest(path: Path) -> str:
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file.is_file())).hexdigest()


def saved_steps(out: Path) -> dict[tuple[str, str], int]:
    """By checkpoint and stage. One that is being replaced is missed."""
    found = {}
    with contextlib.suppress(OSError):
        for index in (unfinished(out) / "checkpoint").glob("**/*.json"):
            if not index.parent.name.startswith("."):
                state = json.loads(index.read_bytes())["content"]
                found[index.name, state.get("stage", "")] = state["steps"]
    return found


def _unreadable(out: Path) -> Iterator[str]:
    try:
        OPENERS.get(out.suffix, api.load_scene)(out)
    except UnbakeError as error:
        yield str(error)


def _leftovers(command: Command) -> Iterator[str]:
    """A job without a workspace clears its hidden scratch file only when that is an hour old."""
    for path in [*command.out.parent.iterdir(), *command.out.glob("*.png[0-9]")]:
        hidden = path.name.startswith(".") and job_named(command.job).has_workspace
        if hidden or "-unfinished" in path.name or path.suffix[-1:].isdigit():
            yield f"{path.name} is left"


def _resume(
    command: Command, temporary: Path, log: IO[bytes], kept: dict[tuple[str, str], int]
) -> Iterator[str]:
    """A job without checkpoints, or one that had not begun or had ended, is simply run again."""
    stopped = Workspace(unfinished(command.out)).is_of(command.job) and job_named(command.job).stoppable
    with command.start(temporary, log, *["--resume"] * stopped) as child:
        while child.poll() is None:
            now = saved_steps(command.out)
            if lost := [stage for stage, steps in kept.items() if now.get(stage, steps) < steps]:
                yield f"the resume began {lost[0]} anew"
                kept = {}
            time.sleep(POLL_SECONDS)
    if child.returncode:
        yield f"the resume ended with {child.returncode}"


def kill_and_resume(
    command: Command, temporary: Path, due: Callable[[float], bool], how: signal.Signals
) -> Trial:
    """`due` is asked with the seconds since the start. Any result that is already at `out` must survive the kill."""
    trial, start = Trial(), time.perf_counter()
    before = digest(command.out) if command.out.exists() else None
    with (temporary / "log").open("ab") as log:
        with command.start(temporary, log) as child:
            while child.poll() is None and not due(time.perf_counter() - start):
                time.sleep(POLL_SECONDS)
            if child.returncode is None:
                os.killpg(child.pid, how) if how == signal.SIGKILL else child.send_signal(how)
        trial.killed = child.returncode in (-how, 128 + how)
        if not trial.killed:
            trial.faults += [f"it ended with {child.returncode}"] * bool(child.returncode)
            return trial
        if how == signal.SIGTERM:
            names = [path.name for path in temporary.iterdir()]
            trial.faults += [f"{name} is left" for name in names if not name.startswith(NOT_SCRATCH)]
        if (before or command.out.exists()) and digest(command.out) != before:
            trial.faults += _unreadable(command.out)
        kept = saved_steps(command.out)
        trial.steps_kept = sum(kept.values())
        trial.faults += _resume(command, temporary, log, kept)
    trial.faults += [*_unreadable(command.out), *_leftovers(command)]
    return trial
