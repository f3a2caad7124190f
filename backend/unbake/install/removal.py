"""Removing environments. Blender runs `main` in a child process, since that can take a minute on Windows."""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..formats import patience
from ..formats.errors import UnbakeError
from ..formats.protocol import Channel, Message
from .contents import MARK, STAMP, is_ours

MARK_TEXT = (
    "This folder holds the backend of Unbake, a Blender extension. Deleting it loses none of your work.\n"
)


@dataclass(frozen=True)
class RemovalJob:
    folders: list[str]


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Mark the folder as Unbake's, and keep other Blenders from changing it. The lock ends with the process."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / MARK).open("ab", buffering=0) as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                file.seek(0)
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError) as error:
            raise UnbakeError(
                f"Another Blender is installing or removing the backend in {folder}. Wait until it has finished."
            ) from error
        except OSError:
            pass  # some network drives have no locks
        if not (folder / MARK).stat().st_size:
            with contextlib.suppress(OSError):  # a full disk must not keep a backend from being removed
                file.write(MARK_TEXT.encode())
        yield


def empty(folder: Path) -> None:
    """A claimed folder, but for its mark. The stamp goes first, so that what is left is never taken for whole."""
    try:
        for path in [folder / STAMP, *folder.iterdir()]:
            if path.name != MARK:
                patience.remove(path)
    except OSError as error:
        raise UnbakeError(
            f"Cannot remove the backend in {folder}: {error.strerror or error}. "
            "Turn off Live and baked light, close other Blenders, and try again."
        ) from error


def remove(folder: Path) -> None:
    if not is_ours(folder):
        raise UnbakeError(f"{folder} is not a backend that Unbake installed, so it was left as it is.")
    with claimed(folder):
        empty(folder)
    patience.remove(folder / MARK)
    patience.remove(folder)


def main() -> None:
    channel = Channel()
    job = channel.receive(RemovalJob)
    channel.listen()
    try:
        for done, folder in enumerate(job.folders):
            channel.send(Message("progress", "Removing the backend", done / len(job.folders)))
            remove(Path(folder))
        channel.send(Message("done", "The backend is removed."))
    except UnbakeError as error:
        channel.send(Message("error", str(error)))
    except OSError as error:
        channel.send(
            Message("error", f"Cannot remove {error.filename}: {error.strerror}. Delete it by hand.")
        )
