"""Renaming and removing on Windows, where a virus scanner holds each new file open for a moment."""

import contextlib
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
# Windows' codes for: access denied, sharing violation, lock violation, and a folder whose files are still going.
HELD = (5, 32, 33, 145)
WAITS = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0, 2.0, 2.0)  # seconds between tries; a scan takes less than all


def patiently(action: Callable[[], T]) -> T:
    """Its result, once no other program holds what it needs. Any other error is raised at once."""
    for seconds in WAITS:
        try:
            return action()
        except OSError as error:
            if getattr(error, "winerror", None) not in HELD:
                raise
        time.sleep(seconds)
    return action()


def replace(source: Path, target: Path) -> Path:
    """`Path.replace`, tried again while another program holds either."""
    return patiently(lambda: source.replace(target))


def extended(path: str) -> str:
    """An absolute Windows path, in the form that is free of the limit of 260 characters."""
    if path.startswith(("\\\\?\\", "\\\\.\\")):
        return path
    return "\\\\?\\UNC" + path[1:] if path.startswith("\\\\") else "\\\\?\\" + path


def _is_link(status: os.stat_result) -> bool:
    """Also a junction, which Windows reports as a folder."""
    junction = getattr(stat, "IO_REPARSE_TAG_MOUNT_POINT", -1)
    return stat.S_ISLNK(status.st_mode) or getattr(status, "st_reparse_tag", 0) == junction


def _remove_once(top: Path) -> None:
    def unlock(function: Callable[..., Any], name: str | Path, error: BaseException) -> None:
        """A read-only file refuses on Windows, and a read-only folder elsewhere."""
        if isinstance(error, FileNotFoundError):
            return
        if not isinstance(error, PermissionError) or function not in (os.unlink, os.rmdir):
            raise error
        path = Path(name)
        for locked in [path] if path == top else [path.parent, path]:
            if not _is_link(status := locked.lstat()):
                locked.chmod(status.st_mode | stat.S_IWUSR)
        function(path)

    try:
        status = top.lstat()
        if stat.S_ISDIR(status.st_mode) and not _is_link(status):
            return shutil.rmtree(top, onerror=lambda function, name, info: unlock(function, name, info[1]))
    except FileNotFoundError:
        return None
    try:
        top.unlink()
    except OSError as error:
        unlock(os.unlink, top, error)


def remove(path: Path) -> None:
    """A file, a link or a whole folder, however deep or read-only. It need not exist. Links are not followed."""
    if sys.platform == "win32":
        path = Path(extended(os.path.normpath(path.absolute())))
    patiently(lambda: _remove_once(path))


def discard(path: Path) -> None:
    """`remove` as much as will go, for what may as well be left behind."""
    with contextlib.suppress(OSError):
        return remove(path)
    shutil.rmtree(path, ignore_errors=True)
