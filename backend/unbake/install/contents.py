"""What an environment's folder holds. It is read from a few small files, so a panel may ask as it draws."""

import re
import sys
from pathlib import Path

STAMP = "unbake-installed.txt"  # written last: the wheel's checksum and torch's build
MARK = "unbake-environment.txt"  # written first and removed last: the folder is Unbake's to delete
RELEASED_NAME = "env"  # in the extension's user folder, where the first release put its environment


def python_in(folder: Path) -> Path:
    """The interpreter of a virtual or conda environment."""
    places = (
        [folder / "Scripts" / "python.exe", folder / "python.exe"]
        if sys.platform == "win32"
        else [folder / "bin" / "python"]
    )
    return next((place for place in places if place.exists()), places[0])


def _text(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def _setting(folder: Path, key: str) -> str:
    found = re.search(rf"^{key} *= *(.*)$", _text(folder / "pyvenv.cfg"), re.MULTILINE)
    return found[1].strip() if found else ""


def own_version() -> str:
    return f"{sys.version_info.major}.{sys.version_info.minor}"


def made_with(folder: Path) -> str:
    """The version of Python that its packages are for, such as "3.11"; empty if it does not say."""
    return ".".join(_setting(folder, "version").split(".")[:2])


def python_fault(folder: Path) -> str | None:
    """An environment only points at the Python that made it, which a Blender upgrade removes or replaces."""
    python, home = python_in(folder), _setting(folder, "home")
    if not python.exists() or (sys.platform == "win32" and home and not (Path(home) / "python.exe").exists()):
        return "The backend's Python is gone, as after an upgrade of Blender"
    names = (
        [file.name for file in Path(home).glob("python3*.dll")]
        if sys.platform == "win32" and home
        else [python.resolve().name]
    )
    versions = [f"3.{found[1]}" for name in names if (found := re.match(r"python3\.?([0-9]+)", name))]
    if versions and (wanted := made_with(folder)) and wanted not in versions:
        return f"The backend was made for Python {wanted}, which {versions[0]} has replaced"
    return None


def written_stamp(folder: Path) -> str:
    """`installed_stamp`, whatever has become of its Python."""
    return "".join(_text(folder / STAMP).split()[:1])


def installed_stamp(folder: Path) -> str:
    """The checksum of the wheel that the environment holds; empty until an install has run to its end."""
    stamp = written_stamp(folder)
    return stamp if stamp and not python_fault(folder) else ""


def version_of(package: str, folder: Path) -> str:
    """Empty if it is not installed there."""
    pattern = f"site-packages/{package}-*.dist-info"
    found = [*folder.glob(f"Lib/{pattern}"), *folder.glob(f"lib/python*/{pattern}")]
    return found[0].name.removeprefix(f"{package}-").removesuffix(".dist-info") if found else ""


def is_ours(folder: Path) -> bool:
    """The first release left no mark of its own where its install had failed."""
    released = folder.name == RELEASED_NAME and folder.parent.name == "unbake" and ".user" in folder.parts
    return any((folder / name).is_file() for name in (MARK, STAMP, *["pyvenv.cfg"] * released))
