"""What is known of recoveries only while their file is open."""

from dataclasses import dataclass, field
from typing import Any

import bpy
import numpy as np

from unbake.formats.protocol import JobFolder
from unbake.formats.result import read_doubts

from ..backend import paths
from ..writeback.apply import find_by_name


@dataclass
class Session:
    folder: JobFolder
    # Identities by the names that the bundle uses. They survive renaming and undo, but not reopening.
    identities: dict[tuple[str, str], int] = field(default_factory=dict)
    preview: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)  # the result's doubts, then those of the last Apply
    awaits_apply: bool = False  # whether it has run since then

    def remember(self, scene: Any) -> None:
        self.identities = {
            (b.id_type, b.name_full): b.session_uid for b in (*scene.objects, *bpy.data.materials)
        }

    def find(self, blocks: Any, name: str) -> Any:
        if not self.identities or not len(blocks):
            return find_by_name(blocks, name)
        identity = self.identities.get((blocks[0].id_type, name))
        return next((block for block in blocks if block.session_uid == identity), None)

    def load_doubts(self) -> None:
        self.warnings = read_doubts(self.folder.recovery)

    def load_preview(self) -> None:
        try:
            self.preview = np.load(self.folder.preview)
        except (OSError, ValueError):
            return  # it is being replaced, and the next one will come


_sessions: dict[int, Session] = {}


def session(scene: Any) -> Session | None:
    """The scene's last recovery. After reopening, the .blend says where that is."""
    if scene.session_uid not in _sessions and scene.unbake.job:
        _sessions[scene.session_uid] = Session(JobFolder(paths.job_folder(scene.unbake.job)))
        _sessions[scene.session_uid].load_doubts()
    return _sessions.get(scene.session_uid)


def begin(scene: Any, folder: JobFolder) -> Session:
    scene.unbake.job = folder.path.name
    _sessions[scene.session_uid] = new = Session(folder, awaits_apply=True)
    new.remember(scene)
    return new
