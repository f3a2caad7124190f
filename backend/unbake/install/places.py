"""Where environments lie. `user_folder` is the extension's, of which each Blender has its own."""

import hashlib
import os
import sys
from pathlib import Path

from . import torch_build
from .contents import (
    RELEASED_NAME,
    installed_stamp,
    is_ours,
    made_with,
    own_version,
    python_fault,
    version_of,
    written_stamp,
)

SHORT_ROOT = ".unbake"  # in a Windows user's home; below AppData, a long user name would not fit
NAME_DIGITS = 6  # hexadecimal; enough to tell one user's Blenders apart


def home(user_folder: Path) -> Path:
    """Where a new environment goes. Blenders may share a user folder, so each version of Python has its own."""
    if sys.platform != "win32":
        return user_folder / f"{RELEASED_NAME}-{own_version()}"
    owner = os.fsencode(f"{os.path.normcase(user_folder)} {own_version()}")
    return Path.home() / SHORT_ROOT / hashlib.sha256(owner).hexdigest()[:NAME_DIGITS]


def _all(user_folder: Path) -> list[Path]:
    """Also the first release's, and those that Blender has copied with the settings of an older version."""
    return list(dict.fromkeys([home(user_folder), *sorted(user_folder.glob(f"{RELEASED_NAME}*"))]))


def in_use(user_folder: Path) -> Path:
    """The first that works; failing that, one that once did, whose fault can then be named."""
    folders = _all(user_folder)
    return next((f for has in (installed_stamp, written_stamp) for f in folders if has(f)), folders[0])


def can_update(folder: Path, cuda: bool) -> bool:
    """An update keeps the large packages. After an interruption any of them may be half written."""
    usable = not python_fault(folder) or made_with(folder) == own_version()
    whole = bool(written_stamp(folder) and version_of("pip", folder))  # pip is updated while the stamp stands
    return whole and usable and torch_build.fits(version_of("torch", folder), cuda)


def target(user_folder: Path, cuda: bool, fresh: bool) -> Path:
    """Where Install Backend works."""
    folder = in_use(user_folder)
    return folder if not fresh and can_update(folder, cuda) else home(user_folder)


def superseded(user_folder: Path, kept: Path) -> list[Path]:
    """Those that `kept` makes needless. One that works with another Python may be another Blender's."""
    return [
        folder
        for folder in _all(user_folder)
        if folder != kept and is_ours(folder) and (python_fault(folder) or made_with(folder) == own_version())
    ]


def removable(user_folder: Path) -> list[Path]:
    """This Blender's, and on Windows those whose Blender is gone, which nothing else would ever remove."""
    used = in_use(user_folder)
    others = sorted(home(user_folder).parent.glob("*")) if sys.platform == "win32" else []
    orphans = [folder for folder in others if made_with(folder) and python_fault(folder)]
    return list(filter(is_ours, dict.fromkeys([used, *superseded(user_folder, used), *orphans])))
