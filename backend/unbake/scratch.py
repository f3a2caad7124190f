"""Locks that the system frees when their process dies, and the scratch folders that they guard."""

import contextlib
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

SCRATCH_PREFIX = "unbake-scratch-"
SETTLING_SECONDS = 10.0  # a younger scratch folder may not have taken its lock yet


@contextlib.contextmanager
def locked(file: Path, seconds: float, without_locks: bool = True) -> Iterator[bool]:
    """Whether the lock was had within that time. `without_locks` is the answer where there can be none."""
    lock, had = FileLock(file), True
    try:
        lock.acquire(seconds)
    except Timeout:
        had = False
    except (NotImplementedError, OSError):
        had = without_locks
    try:
        yield had
    finally:
        lock.release()
        if had:
            with contextlib.suppress(OSError):
                file.unlink()


def _sweep() -> None:
    """Remove the scratch folders of processes that were killed."""
    for folder in Path(tempfile.gettempdir()).glob(f"{SCRATCH_PREFIX}*"):
        with contextlib.suppress(OSError):
            if not folder.is_symlink() and time.time() - folder.stat().st_mtime > SETTLING_SECONDS:
                with locked(folder / ".lock", 0, without_locks=False) as abandoned:
                    pass
                if abandoned:
                    shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    _sweep()
    with (
        tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, ignore_cleanup_errors=True) as name,
        locked(Path(name) / ".lock", 0),
    ):
        yield Path(name)
