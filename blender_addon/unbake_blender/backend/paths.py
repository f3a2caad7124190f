"""Where the extension keeps things."""

import shutil
import time
import uuid
from pathlib import Path

import bpy

from unbake.install import places

ADDON = __name__.rsplit(".", 2)[0]
KEPT_JOBS = 8  # the newest working folders of each kind
KEPT_SECONDS = 86_400  # and any that was touched within a day


def user_folder() -> Path:
    return Path(bpy.utils.extension_path_user(ADDON))


def environment() -> Path:
    """The private environment that is in use, or else where it will be."""
    return places.in_use(user_folder())


def wheel() -> Path:
    return next((Path(__file__).parents[1] / "wheels").glob("unbake-*.whl"))


def job_folder(name: str) -> Path:
    """The name may come from a .blend, so it is kept from leading anywhere else."""
    return user_folder() / "jobs" / ("".join(c for c in name if c.isalnum() or c == "-") or "none")


def new_folder(kind: str, keep: int | None = KEPT_JOBS) -> Path:
    """Older folders of this kind make room, unless they were touched today: another Blender may be using them."""
    parent = user_folder() / kind
    older = (
        sorted(parent.glob("*"), key=lambda folder: folder.stat().st_mtime, reverse=True)[keep:]
        if keep
        else []
    )
    for folder in older:
        if time.time() - folder.stat().st_mtime > KEPT_SECONDS:
            shutil.rmtree(folder, ignore_errors=True)
    folder = parent / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
    folder.mkdir(parents=True)
    return folder
