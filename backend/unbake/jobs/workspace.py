"""The folder of a job's work in progress, which outlasts a kill."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..formats import patience
from ..formats.capture import remove_copies
from ..formats.errors import UnbakeError
from ..formats.plain import from_json, parse_json
from ..formats.protocol import encode
from ..formats.store import DAMAGE, beside, clear_scratches, remove_whole, restore, unfinished, write_text
from ..scratch import locked

LOCK_SECONDS = 10.0  # a job whose cluster node was lost needs a moment to end, and its retry waits for that
MANIFEST = "job.json"
# Without a manifest, a folder is a workspace only if it holds nothing but these.
CONTENT = ("checkpoint", "plan", "poses", "reconstruction")
# By its index, the commands that a checkpoint without a manifest may be of.
COMMANDS_OF = {
    "checkpoint.json": ("recover",),
    "training.json": ("proxy train",),
    "state.json": ("reconstruct", "refine"),
}


@dataclass(frozen=True)
class Manifest:
    command: str
    copies: str = ""  # a folder of corrected photos that nothing but this run uses yet
    inputs: dict[str, int] = field(default_factory=dict)  # fingerprints of what is prepared here only once


@dataclass(frozen=True)
class Workspace:
    folder: Path

    @property
    def checkpoint(self) -> Path:
        return self.folder / "checkpoint"

    @property
    def manifest(self) -> Manifest | None:
        try:
            return from_json(Manifest, parse_json((self.folder / MANIFEST).read_bytes()))
        except DAMAGE:
            return None

    def _write(self, manifest: Manifest) -> None:
        write_text(self.folder / MANIFEST, encode(manifest).decode())

    def note(self, **changes: Any) -> None:
        if (manifest := self.manifest) and (changed := replace(manifest, **changes)) != manifest:
            self._write(changed)

    @contextlib.contextmanager
    def handing_over(self) -> Iterator[None]:
        """Around the writing of a result that uses the corrected photos: after a kill they must stay."""
        copies = manifest.copies if (manifest := self.manifest) else ""
        self.note(copies="")
        try:
            yield
        except UnbakeError:
            with contextlib.suppress(UnbakeError):
                self.note(copies=copies)
            raise

    def _indices(self) -> list[str]:
        """Of the checkpoints that were written whole. A job in stages has a folder for each."""
        restore(self.checkpoint)
        for old in self.checkpoint.glob(".*.old"):
            restore(old.with_name(old.stem.partition("-")[2]))
        return [file.name for depth in ("", "[!.]*/") for file in self.checkpoint.glob(f"{depth}*.json")]

    @property
    def has_checkpoint(self) -> bool:
        return bool(self._indices())

    def is_of(self, command: str) -> bool:
        if manifest := self.manifest:
            return manifest.command == command
        indices = self._indices()
        index = "state.json" if "state.json" in indices else "".join(indices[:1])
        return command in COMMANDS_OF.get(index, ())

    def check(self) -> None:
        """Refuse a place that holds anything of the user's, which a new run would set aside or remove."""
        if self.folder.exists() and not self.manifest:
            ours = self.folder.is_dir() and all(
                one.name in CONTENT or one.name.startswith(".") for one in self.folder.iterdir()
            )
            if not ours:
                raise UnbakeError(
                    f"{self.folder} is where the work in progress goes, but it holds other things. Rename it."
                )

    def begin(self, command: str) -> None:
        self.discard()
        self._write(Manifest(command))

    def set_aside(self) -> Path:
        names = (beside(self.folder, f"-{number}") for number in range(1, 1 << 30))
        return patience.replace(self.folder, next(name for name in names if not name.exists()))

    def discard(self) -> None:
        """Remove all that is the run's own, and the folder unless somebody has put more into it."""
        if (manifest := self.manifest) and manifest.copies:
            remove_copies(Path(manifest.copies))
        patience.patiently(lambda: (self.folder / MANIFEST).unlink(missing_ok=True))
        for name in CONTENT:
            remove_whole(self.folder / name)
        clear_scratches(self.folder / MANIFEST, 0)
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep a second run from taking this one for stopped."""
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        with locked(beside(self.folder, ".lock", "."), LOCK_SECONDS) as had:
            if not had:
                raise UnbakeError(
                    f"Another run is working in {self.folder}. Wait for it, or choose another name for --out."
                )
            self.check()
            yield


def workspace_of(out: Path, command: str) -> Workspace:
    """Earlier releases left the suffix out of its name. A run that was stopped there stays there."""
    own, older = Workspace(unfinished(out)), Workspace(beside(out.absolute().with_suffix(""), "-unfinished"))
    stopped_there = not own.folder.exists() and not older.manifest and older.is_of(command)
    return older if stopped_there else own
