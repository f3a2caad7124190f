"""A .blend's bundle, which is exported again only when the file, or one that it refers to, has changed."""

import contextlib
import hashlib
import json
import os
import shutil
from pathlib import Path

from ..blender import Blender
from ..formats import patience
from ..formats.bundle import BUNDLE, Bundle
from ..kept import FAILURES, entry_for, keep, size_of

SOURCES = "sources.json"


def _stamps(sources: list[str]) -> list[list[str | int]]:
    """Of those files, and of the others of their kind beside them: one path may stand for tiles or frames."""
    kinds = sorted({(Path(source).parent, Path(source).suffix) for source in sources})
    files = {x for folder, suffix in kinds for x in folder.glob(f"*{suffix}") if suffix != ".blend"}
    files |= {Path(source) for source in sources}
    files |= {inner for source in sources if Path(source).is_dir() for inner in Path(source).rglob("*")}
    return [[str(x), x.stat().st_size, x.stat().st_mtime_ns] for x in sorted(files) if x.is_file()]


def _entry(blender: Blender, blend: Path, originals: bool, frame: int | None) -> Path | None:
    with contextlib.suppress(OSError), blend.open("rb") as file:
        content = hashlib.file_digest(file, "sha256").digest()
        setting = blender.identity(), os.environ.get("OCIO")
        return entry_for("export", str(blend.resolve()), content, setting, originals, frame)
    return None


def exported(blender: Blender, blend: Path, folder: Path, originals: bool, frame: int | None) -> Bundle:
    """It is also left in that new folder."""
    if entry := _entry(blender, blend, originals, frame):
        with contextlib.suppress(*FAILURES):
            sources, stamps = json.loads((entry / SOURCES).read_bytes())
            if stamps == _stamps(sources):
                os.utime(entry)
                return BUNDLE.load(shutil.copytree(entry / "bundle", folder))
        with contextlib.suppress(OSError):
            patience.discard(folder)
    sources = blender.export(blend, folder, originals, frame)

    def write(scratch: Path) -> None:
        shutil.copytree(folder, scratch / "bundle")
        (scratch / SOURCES).write_text(json.dumps([sources, _stamps(sources)]), encoding="ascii")

    if entry and entry == _entry(blender, blend, originals, frame):  # it may have been saved meanwhile
        keep(entry, size_of(folder), write)
    return BUNDLE.load(folder)
