"""The backend's private Python environment. Blender runs `main` in a child process to make it."""

import hashlib
import os
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from ..formats import patience
from ..formats.errors import UnbakeError
from ..formats.protocol import Channel, Message
from ..formats.store import write_text
from . import downloads, machine, places, removal
from .contents import STAMP, installed_stamp, is_ours, python_fault, python_in, version_of
from .machine import FREE_BYTES
from .torch_build import install_torch

__all__ = [
    "FREE_BYTES",
    "STAMP",
    "InstallJob",
    "check",
    "installed_stamp",
    "isolated_environ",
    "main",
    "python_in",
    "stamp_of",
]

PROGRESS_A_LINE = 0.03  # of what is left of a stage
DOWNLOADS = "tmp"  # in the environment, whose disk was checked; the system's folder may be held in memory
UV_CACHE = (
    "uv"  # in the environment too, or a second torch would outlast it; short, since torch is unpacked there
)
TRUST_ON_REQUEST = (
    "23.3",
    "24.0",
    "24.1",
)  # the releases of pip that use the system's certificates only if asked


@dataclass(frozen=True)
class InstallJob:
    folder: str
    wheel: str
    cuda: bool
    fresh: bool = False
    supersedes: list[str] = field(
        default_factory=list, hash=False
    )  # environments to remove once this one works

    @property
    def is_update(self) -> bool:
        return not self.fresh and places.can_update(Path(self.folder), self.cuda)


def isolated_environ() -> dict[str, str]:
    """Without the variables that would let another Python's packages in."""
    return {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")} | {
        "PYTHONNOUSERSITE": "1",
        "PYTHONUTF8": "1",
    }


def stamp_of(wheel: Path) -> str:
    return hashlib.sha256(wheel.read_bytes()).hexdigest()


def check(job: InstallJob) -> list[str]:
    """Refuse a job that cannot succeed, before it changes or downloads anything. Returns what to warn of."""
    folder = Path(job.folder)
    replaceable = is_ours(folder) or (folder / "pyvenv.cfg").is_file()
    if folder.exists() and not replaceable and (not folder.is_dir() or any(folder.iterdir())):
        raise UnbakeError(f"{folder} is where the backend goes, but it holds other things. Rename it.")
    described = machine.describe(folder)
    if reasons := machine.obstacles(described, job.cuda, job.is_update):
        raise UnbakeError(" ".join(reasons))
    return machine.remarks(described)


class _Installer:
    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.stage = ""
        self.fraction = 0.0
        self.limit = 0.0
        self.environ = downloads.network_environ(os.environ) | {"PIP_USER": "0", "PIP_NO_INPUT": "1"}

    def begin(self, stage: str, limit: float) -> None:
        self.stage = stage
        self.fraction = self.limit
        self.limit = limit
        self.channel.send(Message("progress", stage, self.fraction))

    def run(self, command: list[str]) -> None:
        """pip does not say how much is left, so each line it prints moves the bar a little towards the limit."""
        lines = []
        with subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=self.environ,
            encoding="utf-8",
            errors="replace",
        ) as child:
            for line in filter(None, map(str.strip, child.stdout or ())):
                print(line, flush=True)
                lines.append(line)
                self.fraction = self.fraction + PROGRESS_A_LINE * (self.limit - self.fraction)
                self.channel.send(Message("progress", self.stage, self.fraction))
        if child.returncode:
            log = f" The log is {os.environ['UNBAKE_LOG']}" if "UNBAKE_LOG" in os.environ else ""
            raise UnbakeError(f"{self.stage} failed: {downloads.explain(lines, child.returncode)}{log}")

    def pip(self, folder: Path, *arguments: str) -> None:
        asks = version_of("pip", folder).startswith(TRUST_ON_REQUEST)
        with downloads.locked() as lock:
            pip = [str(python_in(folder)), "-m", "pip", "install", *lock]
            self.run([*pip, *["--use-feature=truststore"] * asks, *arguments])

    def create(self, folder: Path, update: bool) -> None:
        self.begin("Creating the environment", 0.05)
        if not update:
            removal.empty(folder)
        (folder / DOWNLOADS).mkdir(exist_ok=True)
        self.environ |= dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(folder / DOWNLOADS))
        self.environ["UV_CACHE_DIR"] = str(folder / UV_CACHE)
        if not update:
            self.run([sys.executable, "-m", "venv", str(folder)])
        elif python_fault(
            folder
        ):  # its packages suit this Blender's Python too, so it is only pointed at that
            for launcher in folder.glob("bin/python*"):
                patience.remove(launcher)
            self.run([sys.executable, "-m", "venv", "--without-pip", str(folder)])
        self.pip(folder, "pip")

    def fill(self, job: InstallJob) -> None:
        folder, update = Path(job.folder), job.is_update
        self.create(folder, update)
        python, everything = str(python_in(folder)), f"{job.wheel}[pose,masks]"
        if update:  # a network that fails here costs no new download of torch
            self.begin("Looking for updates", 0.3)
            self.pip(folder, "--dry-run", everything)
            patience.remove(folder / STAMP)
        else:
            self.begin("Installing PyTorch", 0.55)
            install_torch(Path(python), self.run, job.cuda)
        self.begin("Installing Unbake", 0.85)
        self.pip(folder, "--force-reinstall", "--no-deps", job.wheel)
        self.pip(folder, everything)
        self.begin("Installing LLVM", 0.95)
        self.run([python, "-m", "unbake.install.llvm"])
        self.begin("Testing the backend", 1.0)
        self.run([python, "-c", "import pycolmap"])
        self.run([python, "-m", "unbake", "doctor"])
        write_text(folder / STAMP, f"{stamp_of(Path(job.wheel))} {'cuda' if job.cuda else 'cpu'}")

    def install(self, job: InstallJob) -> None:
        folder = Path(job.folder)
        for remark in check(job):
            self.channel.send(Message("warning", remark))
        with removal.claimed(folder):
            try:
                self.fill(job)
            finally:
                patience.discard(folder / DOWNLOADS)
                patience.discard(folder / UV_CACHE)
        for former in job.supersedes:
            try:
                removal.remove(Path(former))
            except (UnbakeError, OSError) as error:
                self.channel.send(Message("warning", f"An older backend is still there. {error}"))


def main() -> None:
    channel = Channel()
    job = channel.receive(InstallJob)
    channel.listen()
    try:
        _Installer(channel).install(job)
        channel.send(Message("done", "The backend is installed."))
    except UnbakeError as error:
        channel.send(Message("error", str(error)))
    except OSError as error:
        reason = f"Cannot install in {job.folder}: {error.strerror or error}."
        channel.send(Message("error", f"{reason} Check its free space and that you may write there."))
