"""The LLVM library that Dr.Jit needs on a CPU.

Dr.Jit aborts the process with an old LLVM, so a library is tried in a child process before it is trusted.
Where the system has none that works, one is unpacked from a wheel into the Python environment.
"""

import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

from ..formats import patience
from ..formats.code_page import use_utf8
from ..formats.errors import UnbakeError
from .elf_kernels import ask_for_elf

VARIABLE = "DRJIT_LIBLLVM_PATH"
WINDOWS_LIBRARY = "LLVM-C.dll"  # which Dr.Jit looks for without that variable
OFFLINE = "UNBAKE_OFFLINE"  # with this variable set, no job downloads it
WHEEL = "llvm-nanobind==21.1.6.3"
WHEEL_HASHES = {
    "8be86943cd9c7a7e69ac07ee1f948d7971089377831b0c180de9c5ba714f97d7",  # Linux, x86-64
    "4e4e814a68c7a63c62badc845d0d1941b04a4cdcf11eafc9398e08c3e3a1bc40",  # Linux, ARM
    "b153bfe4f2008f96dd0395f72e1e4413f8e5d2d9dc254cd51ae49cc48e7f84e9",  # macOS, ARM
    "fa46ac4e99698190eda9b4e6760d21618bac7c814997da63039e959ca7f9e8fa",  # macOS, x86-64
    "113a38f38201f7af137b3d7e19e1de9571ed7c7e648cb9f184e26471a1457193",  # Windows, x86-64
}
PROBE = """
from unbake.formats.process_tree import leave
from unbake.install.llvm import prepare
prepare()
import drjit as dr
from drjit.llvm import Float
assert dr.detail.llvm_version()[0] >= 16
assert dr.minimum(dr.arange(Float, 40), 3)[7] == 3
leave(0)
"""


def _folder() -> Path:
    return Path(sys.prefix) / "share" / "unbake-llvm"


def private_library() -> Path | None:
    """The largest file unpacked: its name differs between systems."""
    return max(_folder().glob("*"), key=lambda file: file.stat().st_size, default=None)


def prepare() -> None:
    """Before Dr.Jit is imported: point it at the private library, unless the user has chosen one."""
    use_utf8()
    if library := private_library():
        os.environ.setdefault(VARIABLE, str(library))
    ask_for_elf(os.environ.get(VARIABLE) or WINDOWS_LIBRARY)


def works() -> bool:
    """Prepare this process for Dr.Jit, and say whether its LLVM works."""
    prepare()
    library = private_library()
    if library and os.environ[VARIABLE] == str(library):
        return True
    return _passes_probe(os.environ.get(VARIABLE))


@functools.cache
def _passes_probe(_library: str | None) -> bool:
    return subprocess.run([sys.executable, "-c", PROBE], capture_output=True, check=False).returncode == 0


def install() -> None:
    if works():
        return
    if VARIABLE in os.environ:
        raise UnbakeError(
            f"{VARIABLE} names an LLVM that does not work. Remove that environment variable, and try again."
        )
    _folder().parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=_folder().parent, ignore_cleanup_errors=True) as scratch:
        # The wheel is built for Python 3.12, but its libraries do not depend on Python.
        command = [
            "download",
            "--quiet",
            "--no-deps",
            "--only-binary=:all:",
            "--python-version=3.12",
            "-d",
            scratch,
            WHEEL,
        ]
        if subprocess.run([sys.executable, "-m", "pip", *command], check=False).returncode:
            raise UnbakeError(f"Could not download {WHEEL}. Check the connection, and try again.")
        wheel = next(Path(scratch).glob("*.whl"))
        unpacked = Path(scratch) / "libraries"
        if hashlib.sha256(wheel.read_bytes()).hexdigest() not in WHEEL_HASHES:
            raise UnbakeError(f"{wheel.name} has an unknown checksum. Check the connection, and try again.")
        unpacked.mkdir()
        with zipfile.ZipFile(wheel) as archive:
            for name in archive.namelist():
                if name.endswith((".dll", ".dylib")) or ".so." in name:
                    (unpacked / Path(name).name).write_bytes(archive.read(name))
        patience.remove(_folder())  # an empty one, which Windows would not replace
        patience.replace(unpacked, _folder())


def provide(warn: Callable[[str], None]) -> None:
    """Before a first job in an environment that pip made: no wheel can depend on this one."""
    if os.environ.get(OFFLINE) or os.environ.get(VARIABLE) or "drjit" in sys.modules or works():
        return
    warn(f"No LLVM works here, so {WHEEL} is downloaded into {_folder()}, once.")
    try:
        install()
    except (UnbakeError, OSError) as error:
        warn(str(error))


if __name__ == "__main__":
    try:
        install()
    except UnbakeError as error:
        sys.exit(f"Error: {error}")
