"""The backend's private Python environment. Blender runs `main` in a child process to make it."""

import hashlib
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from ..formats.errors import UnbakeError
from ..formats.protocol import Channel, Message
from .torch_build import install_torch

STAMP = "unbake-installed.txt"
FREE_BYTES = {False: 2.5e9, True: 9e9}  # by whether it has CUDA
PROGRESS_A_LINE = 0.03  # of what is left of a stage


@dataclass(frozen=True)
class InstallJob:
    folder: str
    wheel: str
    cuda: bool
    fresh: bool = False


def python_in(folder: Path) -> Path:
    """The interpreter of a virtual or conda environment."""
    places = (
        [folder / "Scripts" / "python.exe", folder / "python.exe"]
        if sys.platform == "win32"
        else [folder / "bin" / "python"]
    )
    return next((place for place in places if place.exists()), places[0])


def isolated_environ() -> dict[str, str]:
    """Without the variables that would let another Python's packages in."""
    return {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")} | {
        "PYTHONNOUSERSITE": "1",
        "PYTHONUTF8": "1",
    }


def stamp_of(wheel: Path) -> str:
    return hashlib.sha256(wheel.read_bytes()).hexdigest()


def installed_stamp(folder: Path) -> str:
    """The checksum of the wheel that the environment holds; empty until an install has run to its end."""
    complete = (folder / STAMP).exists() and python_in(folder).exists()
    return (folder / STAMP).read_text(encoding="ascii").split()[0] if complete else ""


class _Installer:
    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.stage = ""
        self.fraction = 0.0
        self.limit = 0.0

    def begin(self, stage: str, limit: float) -> None:
        self.stage = stage
        self.fraction = self.limit
        self.limit = limit
        self.channel.send(Message("progress", stage, self.fraction))

    def run(self, command: list[str]) -> None:
        """pip does not say how much is left, so each line it prints moves the bar a little towards the limit."""
        last = ""
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8", errors="replace"
        ) as child:
            for line in filter(None, map(str.strip, child.stdout or ())):
                print(line, flush=True)
                last = line
                self.fraction = self.fraction + PROGRESS_A_LINE * (self.limit - self.fraction)
                self.channel.send(Message("progress", self.stage, self.fraction))
        if child.returncode:
            raise UnbakeError(
                f"{self.stage} failed: {last} Check the connection and the free space, and install again. "
                f"The log is {os.environ.get('UNBAKE_LOG')}"
            )

    def install(self, job: InstallJob) -> None:
        folder = Path(job.folder)
        python = python_in(Path(job.folder))
        build = "cuda" if job.cuda else "cpu"
        # An update keeps the large packages. After an interruption any of them may be half written.
        update = (
            not job.fresh
            and installed_stamp(folder)
            and (folder / STAMP).read_text(encoding="ascii").endswith(build)
        )
        (folder / STAMP).unlink(missing_ok=True)
        if not update:
            if shutil.disk_usage(folder.parent).free < FREE_BYTES[job.cuda]:
                raise UnbakeError(
                    f"The backend needs {FREE_BYTES[job.cuda] / 1e9:g} GB in {folder.parent}. Free some space."
                )
            self.begin("Creating the environment", 0.05)
            self.run([sys.executable, "-m", "venv", "--clear", str(folder)])
            self.begin("Installing PyTorch", 0.55)
            install_torch(python, self.run, job.cuda)
        self.begin("Installing Unbake", 0.85)
        self.run([str(python), "-m", "pip", "install", "--force-reinstall", "--no-deps", job.wheel])
        self.run([str(python), "-m", "pip", "install", job.wheel])
        self.begin("Installing LLVM", 0.95)
        self.run([str(python), "-m", "unbake.install.llvm"])
        self.begin("Testing the backend", 1.0)
        self.run([str(python), "-m", "unbake", "doctor"])
        (folder / STAMP).write_text(f"{stamp_of(Path(job.wheel))} {build}", encoding="ascii")


def main() -> None:
    channel = Channel()
    job = channel.receive(InstallJob)
    channel.listen()
    try:
        _Installer(channel).install(job)
        channel.send(Message("done", "The backend is installed."))
    except UnbakeError as error:
        channel.send(Message("error", str(error)))
