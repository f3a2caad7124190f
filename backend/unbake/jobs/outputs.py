"""Where a result may go, and putting it there without losing a file of the user's.

Unbake knows its own files by their digest, which it notes in the user's cache folder. A mark inside the file
would not do: a result that the artist has edited and saved still carries it, and is theirs.
"""

import contextlib
import filecmp
import hashlib
import itertools
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..formats.names import windows_allows
from ..formats.store import NAME_BYTES, FolderFormat, atomic, beside
from ..formats.user_cache import cache_folder
from ..monitor import Monitor

REPORT_MARK = b"<title>Unbake"
REPORT_HEAD_BYTES = 256  # hold a report's title
REMEMBERED_FILES = 20_000  # the oldest beyond these are forgotten, which only costs a backup too many


def check_name(out: Path, adds_to_folder: bool = False) -> None:
    # Linux counts a name's bytes, and the others its characters.
    if any(len(os.fsencode(part) if sys.platform == "linux" else part) > NAME_BYTES for part in out.parts):
        raise UnbakeError(f"A name in --out is too long: {NAME_BYTES} letters is the most. Shorten it.")
    names = out.parts[bool(out.anchor) :] if sys.platform == "win32" else ()
    if refused := [name for name in names if not windows_allows(name)]:
        raise UnbakeError(f'Windows does not allow the name "{refused[0]}". Change --out.')
    if not adds_to_folder and (out.name in ("", "..") or Path.cwd().is_relative_to(out.resolve())):
        raise UnbakeError(
            f"--out {out} is the folder that you are in, or one around it. Give the result a name of its own."
        )


def check_out(out: Path, inputs: Iterable[Path], adds_to_folder: bool = False) -> None:
    check_name(out, adds_to_folder)
    if out.exists() and (same := [path for path in inputs if path.exists() and out.samefile(path)]):
        raise UnbakeError(f"--out is the input {same[0]}, which is never changed. Choose another name.")
    places = [out] * adds_to_folder + list(out.absolute().parents)
    folder = next(place for place in places if place.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise UnbakeError(f"Cannot write into {folder}. Choose another place for --out.")


def check_file(out: Path, suffix: str, what: str) -> None:
    if out.suffix.lower() != suffix or out.is_dir():
        raise UnbakeError(f"{what} is a {suffix} file, which {out} is not. Change --out.")


def check_result_of(scene: Bundle | Path, out: Path, kind: FolderFormat[Any]) -> None:
    """What is found for a .blend goes into a copy of that, and what is found for a bundle into a folder."""
    if isinstance(scene, Path):
        check_scene(scene)
    if is_blend(scene) != (out.suffix.lower() == ".blend") or (is_blend(scene) and out.is_dir()):
        raise UnbakeError(
            "The result for a .blend is a .blend file, and for a bundle a folder. Change --out."
        )
    if not is_blend(scene):
        kind.check_destination(out)


def check_scene(scene: Path) -> None:
    if not scene.exists():
        raise UnbakeError(f"{scene} does not exist. Give a .blend file or a scene bundle.")


def is_blend(scene: Bundle | Path) -> TypeGuard[Path]:
    return isinstance(scene, Path) and not scene.is_dir()


def check_new_blend(out: Path, overwrite: bool) -> None:
    check_file(out, ".blend", "The result")
    if out.exists() and not overwrite:
        raise UnbakeError(f"{out} exists. Choose another name for --out, or pass --overwrite.")


def check_picture(out: Path) -> None:
    from ..images import check_image_path

    check_image_path(out)
    if out.is_dir():
        raise UnbakeError(f"{out} is a folder. Give the picture another name.")


def _ledger() -> Path:
    return cache_folder() / "made"


def _entry(file: Path) -> Path:
    with file.open("rb") as content:
        return _ledger() / hashlib.file_digest(content, "sha256").hexdigest()


def _remember(file: Path) -> None:
    with contextlib.suppress(OSError, RuntimeError):  # without a cache folder, every old file is kept
        _ledger().mkdir(parents=True, exist_ok=True)
        _entry(file).touch()
        if len(entries := list(_ledger().iterdir())) > REMEMBERED_FILES:
            for old in sorted(entries, key=lambda entry: entry.stat().st_mtime)[: REMEMBERED_FILES // 2]:
                old.unlink()


def _is_ours(file: Path) -> bool:
    try:
        return _entry(file).exists()
    except (OSError, RuntimeError):
        return False


def is_the_users(file: Path) -> bool:
    """Whether replacing it would lose something that Unbake did not make."""
    return file.is_file() and file.stat().st_size > 0 and not _is_ours(file)


def _back_up(file: Path) -> Path:
    """As .blend1, or under the next free number: Blender's own backups are the user's too."""
    for number in itertools.count(1):
        backup = beside(file.with_suffix(""), f"{file.suffix}{number}")
        if not os.path.lexists(backup):
            break
        if backup.is_file() and filecmp.cmp(file, backup, shallow=False):
            return backup
    try:
        backup.hardlink_to(file.resolve())  # which needs no room on the disk
    except OSError:
        with atomic(backup) as scratch:
            shutil.copy2(file, scratch)
    return backup


@contextlib.contextmanager
def replacing(out: Path, monitor: Monitor) -> Iterator[Path]:
    """Yield a name beside `out`. The file made there takes its place, once any that is not Unbake's is kept."""
    backup = None
    with atomic(out) as scratch:
        try:
            yield scratch
        except UnbakeError as error:
            raise UnbakeError(str(error).replace(scratch.name, out.name)) from error
        _remember(scratch)
        if is_the_users(out):
            backup = _back_up(out)
    if backup:
        monitor.warn(f"{out} replaces a file that may be yours. The old file is kept as {backup.name}.")


def write_blend(out: Path, monitor: Monitor, save_as: Callable[[Path], list[str]]) -> None:
    """`save_as` has Blender write a file, and returns its warnings."""
    with replacing(out, monitor) as scratch:
        monitor.warn(*save_as(scratch))


def write_picture(out: Path, pixels: np.ndarray, monitor: Monitor) -> None:
    from ..images import write_image

    with replacing(out, monitor) as scratch:
        write_image(scratch, pixels)


def report_of(out: Path) -> Path:
    return beside(out.absolute().with_suffix(""), "-report.html")


def write_report(path: Path, page: str, monitor: Monitor) -> None:
    """It comes after the result, which is not undone for the lack of it."""
    with contextlib.suppress(OSError), path.open("rb") as old:
        if REPORT_MARK in old.read(REPORT_HEAD_BYTES):  # nobody edits one, so those of any release are ours
            _remember(path)
    try:
        with replacing(path, monitor) as scratch:
            scratch.write_text(page, encoding="utf-8", errors="replace")
    except UnbakeError as error:
        monitor.warn(f"The result has no report. {error}")


def figures_text(figures: dict[str, float]) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {value:.4g}" for name, value in figures.items())
