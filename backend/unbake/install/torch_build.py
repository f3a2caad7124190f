"""The build of torch that fits this machine.

The default build is the right one except on Linux without an NVIDIA card, where it brings gigabytes of CUDA,
and on Windows with one, where it lacks CUDA. In those two cases uv, which knows PyTorch's own builds, picks.
"""

import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

VERSION = "2.13.0"


def wants_cuda() -> bool:
    return sys.platform != "darwin" and shutil.which("nvidia-smi") is not None


def download_size() -> str:
    """Of the whole backend, in words."""
    return "about 3.5 GB" if wants_cuda() else "about 0.5 GB"


def install_torch(python: Path, run: Callable[[list[str]], None], cuda: bool) -> None:
    pip = [str(python), "-m", "pip", "install"]
    if cuda == (sys.platform == "linux"):
        return run([*pip, f"torch=={VERSION}"])
    small = f"torch=={VERSION}+cpu"  # where pip has been set up to find it
    probe = [*pip, "--dry-run", "--no-deps", small]
    if not cuda and subprocess.run(probe, capture_output=True, check=False).returncode == 0:
        return run([*pip, small])
    run([*pip, "uv"])
    backend = "auto" if cuda else "cpu"
    run(
        [
            str(python),
            "-m",
            "uv",
            "pip",
            "install",
            "--python",
            str(python),
            f"--torch-backend={backend}",
            f"torch=={VERSION}",
        ]
    )
