"""The build of torch that fits this machine.

The default build is the right one except on Linux without a usable NVIDIA card, where it brings gigabytes of CUDA,
and on Windows with one, where it lacks CUDA. In those two cases uv, which knows PyTorch's own builds, fetches it.
"""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from . import nvidia
from .downloads import locked

VERSION = "2.13.0"
# Linux's default build. Left to choose, uv takes an experimental one, or with an older driver one without RTX 50.
CUDA_BUILD = "cu130"


def wants_cuda() -> bool:
    return any(nvidia.obstacle(card) is None for card in nvidia.cards())


def download_size() -> str:
    """Of the whole backend, in words."""
    return "about 3.5 GB" if wants_cuda() else "about 0.6 GB"


def fits(installed: str, cuda: bool) -> bool:
    """Whether that version of torch can stay. A CUDA build serves the processor too."""
    version, _, build = installed.partition("+")
    has_cuda = build.startswith("cu13") or (not build and sys.platform == "linux")
    return version == VERSION and (has_cuda or not cuda)


def install_torch(python: Path, run: Callable[[list[str]], None], cuda: bool) -> None:
    with locked() as lock:
        pip = [str(python), "-m", "pip", "install", *lock]
        if sys.platform == "darwin" or cuda == (sys.platform == "linux"):
            return run([*pip, f"torch=={VERSION}"])
        build = CUDA_BUILD if cuda else "cpu"
        exact = f"torch=={VERSION}+{build}"  # where pip has been set up to find it
        probe = [*pip, "--dry-run", "--no-deps", exact]
        if subprocess.run(probe, capture_output=True, check=False).returncode == 0:
            return run([*pip, exact])
        run([*pip, "uv"])
        uv = [str(python), "-m", "uv", "pip", "install", "--python", str(python), "--system-certs"]
        run([*uv, "--no-deps", "--only-binary=:all:", f"--torch-backend={build}", f"torch=={VERSION}"])
        run([*pip, f"torch=={VERSION}"])  # what it needs, from the index that pip is set up with
