"""What one run keeps for the next, in the user's cache. An entry is named by all that it follows from."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .formats import patience
from .formats.errors import UnbakeError
from .formats.store import DAMAGE, atomic
from .formats.user_cache import cache_folder

ROOM = "UNBAKE_CACHE_GB"  # 0 keeps nothing
USUAL_ROOM = 2.0  # GB
WORTH_KEEPING = 0.2  # seconds of work
FAILURES = (UnbakeError, *DAMAGE)  # none of which may end a job, since all can be made again
Arrays = dict[str, np.ndarray]


def _room() -> float:
    try:
        return float(os.environ.get(ROOM, USUAL_ROOM)) * 1e9
    except ValueError:
        raise UnbakeError(f"{ROOM} is {os.environ[ROOM]!r}. Set it to a number of gigabytes.") from None


@functools.cache
def _code() -> bytes:
    """Any other release may make something else of the same inputs."""
    digest = hashlib.sha256(np.__version__.encode())
    for package in ("unbake", "unbake_kernels", "unbake_blender"):
        if (spec := importlib.util.find_spec(package)) and spec.origin:
            for file in sorted(Path(spec.origin).parent.rglob("*.py")):
                digest.update(file.read_bytes())
    return digest.digest()


def entry_for(topic: str, *inputs: object) -> Path | None:
    """None where nothing is kept. The inputs are arrays, or values that their `repr` describes in full."""
    if not _room() > 0:
        return None
    with contextlib.suppress(*FAILURES):
        digest = hashlib.sha256(_code())
        for one in inputs:
            digest.update(ascii((one.shape, one.dtype) if isinstance(one, np.ndarray) else one).encode())
            digest.update(np.ascontiguousarray(one).data if isinstance(one, np.ndarray) else b"\0")
        return cache_folder() / "kept" / f"{topic}-{digest.hexdigest()[:32]}"
    return None


def size_of(path: Path) -> int:
    return sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path]))


def keep(entry: Path, size: int, write: Callable[[Path], object]) -> None:
    """`write` makes a file or a folder of about that size. The entries that were used longest ago make room."""
    with contextlib.suppress(*FAILURES):
        if size <= (room := _room()):
            for other in sorted(entry.parent.glob("*"), key=lambda path: -path.stat().st_mtime):
                if (size := size + size_of(other)) > room:
                    patience.discard(other)
            with atomic(entry) as scratch:
                write(scratch)


def kept_arrays(entry: Path | None, compute: Callable[[], Arrays]) -> Arrays:
    if not entry:
        return compute()
    with contextlib.suppress(*FAILURES), entry.open("rb") as file, np.load(file) as stored:
        arrays = dict(stored)
        os.utime(entry)
        return arrays
    start = time.perf_counter()
    arrays = compute()

    def write(path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, **arrays)

    if time.perf_counter() - start >= WORTH_KEEPING:
        keep(entry, sum(array.nbytes for array in arrays.values()), write)
    return arrays
