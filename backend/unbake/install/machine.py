"""Whether this machine can run the backend, found out before anything is downloaded.

`describe` asks the system, and `obstacles` and `remarks` judge its description alone.
"""

import contextlib
import importlib.util
import os
import platform
import shutil
import struct
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from . import nvidia

PROCESSORS = {"win32": "amd64", "linux": "x86_64", "darwin": "arm64"}  # for which every package has a wheel
OLDEST_PYTHON = (3, 11)  # of Blender 4.2
NEWEST_PYTHON = (3, 13)  # xatlas has no wheel for a later one
LEAST_GLIBC = (2, 28)  # of torch's wheel
LEAST_MACOS = 14  # of torch's wheel
LEAST_MACOS_FOR_METAL = 15  # Dr.Jit writes Metal Shading Language 3.2
LEAST_RUNTIME = (14, 40)  # of Visual C++; with an older one, newer code crashes as it locks a mutex
BUILT_RUNTIME = (14, 51)  # Dr.Jit and Mitsuba were built with it, and Microsoft vouches for no older one
RUNTIME_FILES = ("msvcp140.dll", "msvcp140_atomic_wait.dll", "vcruntime140.dll", "vcruntime140_1.dll")
RUNTIME_REMEDY = "Install it from https://aka.ms/vc14/vc_redist.x64.exe"
VERSION_MARK = b"\xbd\x04\xef\xfe\x00\x00\x01\x00"  # begins VS_FIXEDFILEINFO; the file's version follows
LONGEST_FOLDER = 66  # characters; below a longer one, torch's deepest folder passes Windows' limit
FREE_BYTES = {False: 3.5e9, True: 12e9}  # by whether it has CUDA; the downloads and their cache count too
FREE_BYTES_TO_UPDATE = 2e9  # every package but torch may be replaced


@dataclass(frozen=True)
class Machine:
    system: str  # as `sys.platform` names it
    processor: str  # that this Python was built for
    python: tuple[int, int]
    folder: str  # where the environment goes
    free: int  # bytes there
    release: tuple[int, ...] = ()  # of macOS, or of Linux's glibc; empty if unknown
    runtime: tuple[int, ...] = ()  # of Visual C++; empty if any of its files is missing
    long_paths: bool = False  # whether Windows' limit is lifted
    has_pip: bool = True  # whether this Python can put pip into an environment
    has_driver: bool = False  # NVIDIA's
    cards: tuple[nvidia.Card, ...] = ()


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in version.split(".") if part.isdigit())


def _dotted(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))


def _release() -> tuple[int, ...]:
    if sys.platform == "darwin":
        return _numbers(platform.mac_ver()[0])
    with contextlib.suppress(AttributeError, ValueError, OSError):  # only glibc answers
        return _numbers((os.confstr("CS_GNU_LIBC_VERSION") or "").removeprefix("glibc "))
    return ()


def runtime_in(folders: list[Path]) -> tuple[int, ...]:
    """The version of the C++ library that Windows finds first in them. It is read, since Blender has loaded its own."""
    found = [next((f / name for f in folders if (f / name).is_file()), None) for name in RUNTIME_FILES]
    if not found[0] or not all(found):
        return ()
    _, marked, rest = found[0].read_bytes().rpartition(VERSION_MARK)
    if not marked or len(rest) < 4:
        return ()
    minor, major = struct.unpack_from("<HH", rest)
    return major, minor


def _runtime() -> tuple[int, ...]:
    if sys.platform != "win32":
        return ()
    python = Path(getattr(sys, "_base_executable", None) or sys.executable)
    return runtime_in([python.parent, Path(os.environ.get("SYSTEMROOT", "C:\\Windows")) / "System32"])


def _long_paths() -> bool:
    if sys.platform == "win32":
        import winreg

        place = r"SYSTEM\CurrentControlSet\Control\FileSystem"
        with contextlib.suppress(OSError), winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, place) as key:
            return bool(winreg.QueryValueEx(key, "LongPathsEnabled")[0] == 1)
    return False


def describe(folder: Path) -> Machine:
    """This machine, for an environment in that folder, which need not exist."""
    folder = folder.absolute()
    # On Windows, `platform.machine` names the hardware, also for a Python that runs in emulation.
    processor = (
        sysconfig.get_platform().removeprefix("win-") if sys.platform == "win32" else platform.machine()
    )
    return Machine(
        system=sys.platform,
        processor=processor,
        python=sys.version_info[:2],
        folder=str(folder),
        free=shutil.disk_usage(next((p for p in (folder, *folder.parents) if p.exists()), folder)).free,
        release=_release(),
        runtime=_runtime(),
        long_paths=_long_paths(),
        has_pip=importlib.util.find_spec("ensurepip") is not None,
        has_driver=nvidia.has_driver(),
        cards=tuple(nvidia.cards()),
    )


def _no_wheels(machine: Machine) -> str | None:
    """What nothing on this machine can mend, but another Blender or system."""
    if machine.processor != PROCESSORS.get(machine.system):
        if machine.system == "darwin":
            return (
                "This Blender is built for Intel Macs, for which PyTorch is no longer made. "
                "Use a Mac with Apple silicon, and Blender's build for it."
            )
        name = {"win32": "Windows", "linux": "Linux"}.get(machine.system, machine.system)
        return (
            f"The backend's libraries are not made for {name} on {machine.processor}. "
            "Use Windows or Linux on an Intel or AMD processor, or a Mac with Apple silicon."
        )
    if not OLDEST_PYTHON <= machine.python <= NEWEST_PYTHON:
        return (
            f"This Blender has Python {_dotted(machine.python)}, and the backend needs {_dotted(OLDEST_PYTHON)} "
            f"to {_dotted(NEWEST_PYTHON)}. Use Blender 4.2 to 5.2 from blender.org."
        )
    if machine.system == "darwin" and () < machine.release < (LEAST_MACOS,):
        return f"The backend needs macOS {LEAST_MACOS}, and this is {machine.release[0]}. Update macOS."
    if machine.system == "linux" and () < machine.release < LEAST_GLIBC:
        return (
            f"The backend needs glibc {_dotted(LEAST_GLIBC)}, and this Linux has {_dotted(machine.release)}. "
            "Use a newer distribution."
        )
    return None


def obstacles(machine: Machine, cuda: bool = False, update: bool = False) -> list[str]:
    """What keeps the backend from being installed, each with its remedy. An update keeps torch."""
    if reason := _no_wheels(machine):
        return [reason]
    found = []
    if not machine.has_pip and not update:
        found.append(
            "This Blender uses the system's Python, which cannot make environments. "
            "Add your distribution's package python3-venv, or use Blender from blender.org."
        )
    if machine.system == "win32" and machine.runtime < LEAST_RUNTIME:
        state = f"has the old version {_dotted(machine.runtime)}" if machine.runtime else "lacks it"
        found.append(
            f"The backend needs Microsoft's current Visual C++ Redistributable, and this PC {state}. "
            f"{RUNTIME_REMEDY} and try again."
        )
    if (
        machine.system == "win32"
        and len(machine.folder) > LONGEST_FOLDER
        and not (machine.long_paths or update)
    ):
        found.append(
            f"The path {machine.folder} is too long for PyTorch's files: {len(machine.folder)} characters, where "
            f"{LONGEST_FOLDER} fit. Turn on long paths in Windows, and try again."
        )
    needed = FREE_BYTES_TO_UPDATE if update else FREE_BYTES[cuda]
    if machine.free < needed:
        found.append(
            f"The backend needs {needed / 1e9:g} GB in {machine.folder}, where {machine.free // 10**8 / 10:g} GB "
            "are free. Free some space."
        )
    return found


def _no_metal(release: tuple[int, ...]) -> str | None:
    if () < release < (LEAST_MACOS_FOR_METAL,):
        return f"Metal needs macOS {LEAST_MACOS_FOR_METAL}, and this is {release[0]}. Update macOS."
    return None


def metal_obstacle() -> str | None:
    """Why this Mac's graphics processor cannot be used. None on other systems."""
    return _no_metal(_release()) if sys.platform == "darwin" else None


def remarks(machine: Machine) -> list[str]:
    """What lets the install go on, but the user should know: above all, why it will compute on the processor."""
    reasons = [nvidia.obstacle(card) for card in machine.cards]
    if machine.system == "darwin":
        reasons = [_no_metal(machine.release)]
    elif machine.has_driver and not machine.cards:
        reasons = ["The NVIDIA driver lists no card. Restart the computer, and install the backend again."]
    found = [f"Unbake will compute on the processor. {reasons[0]}"] if reasons and all(reasons) else []
    if machine.system == "win32" and LEAST_RUNTIME <= machine.runtime < BUILT_RUNTIME:
        found.append(
            f"Microsoft's Visual C++ Redistributable is version {_dotted(machine.runtime)} here, and the backend "
            f"was built for {_dotted(BUILT_RUNTIME)}. {RUNTIME_REMEDY} if the backend crashes."
        )
    return found
