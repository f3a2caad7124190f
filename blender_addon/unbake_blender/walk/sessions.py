"""Workers that hold a light cache: one for each viewport that shows it, and one while rendering."""

import atexit
import shutil
from dataclasses import replace
from typing import Any

import bpy

from unbake.formats.errors import UnbakeError
from unbake.formats.frames import DRAFT, SETTLED, Frames
from unbake.formats.protocol import Job
from unbake.formats.radiosity import Look, WalkJob

from ..backend import paths
from ..backend.operators import worker
from ..backend.preferences import backend_obstacle, preferences
from ..stored import path_of, stamp
from .properties import ENGINE, info_of

POLL_SECONDS = 1 / 200  # while a frame is awaited
IDLE_POLL_SECONDS = 0.03  # while none is
RENDER = 0  # the key of the render's session; no viewport has this address


class Session:
    def __init__(self, scene: Any, largest: tuple[int, int]) -> None:
        path = path_of(scene.unbake_light)
        self.folder = paths.new_folder("walk")
        self.largest = largest
        job = WalkJob(str(self.folder), str(path), largest, preferences(bpy.context).device)
        self.process = worker(bpy.context, Job(walk=job), self.folder)
        self.stamp = stamp(path)
        self.frames: Frames | None = None
        self.wanted: Look | None = None
        self.sent: Look | None = None
        self.seen, self.failure = 0, ""

    def shows(self, refinement_level: int = SETTLED) -> bool:
        """Whether the frame answers what is wanted."""
        sent, frames = self.sent, self.frames
        return bool(
            frames
            and sent
            and replace(sent, serial=0) == self.wanted
            and frames.shows(sent.serial, refinement_level)
        )

    def poll(self) -> bool:
        """Returns whether there is anything new to draw."""
        ended, before = self.process.exit_code() is not None, (self.seen, self.failure)
        for message in self.process.new_messages():
            if message.kind == "error":
                self.failure = message.text
            elif message.kind == "progress":
                self.frames = Frames.open(self.folder, 0)
        if ended:
            self.failure = self.failure or self.process.failure()
        elif self.frames:
            self.seen, serial = self.frames.count, self.sent.serial if self.sent else 0
            # One look at a time: a worker that is busy would otherwise let the pipe fill, and block Blender.
            if (
                self.wanted
                and replace(self.wanted, serial=serial) != self.sent
                and self.frames.shows(serial, DRAFT)
            ):
                self.sent = replace(self.wanted, serial=serial + 1)
                self.process.send(self.sent)
        return before != (self.seen, self.failure)

    def close(self) -> None:
        self.process.kill()
        self.frames = None  # unmaps them, or Windows would not delete their file
        if not self.failure:
            shutil.rmtree(self.folder, ignore_errors=True)


sessions: dict[int, Session] = {}  # by the address of a viewport's region, or RENDER


def session_for(key: int, scene: Any, largest: tuple[int, int]) -> Session:
    """It starts anew when the cache has changed."""
    if isinstance(problem := backend_obstacle(bpy.context) or info_of(scene), str):
        raise UnbakeError(problem)
    old = sessions.get(key)
    if old and (old.stamp, old.largest) != (stamp(path_of(scene.unbake_light)), largest):
        sessions.pop(key).close()
    if key not in sessions:
        sessions[key] = Session(scene, largest)
    if key != RENDER and not bpy.app.timers.is_registered(tick):
        bpy.app.timers.register(tick)
    return sessions[key]


def walking_areas() -> list[Any]:
    return [
        area
        for window in bpy.context.window_manager.windows
        for area in window.screen.areas
        if window.scene.render.engine == ENGINE
        and area.type == "VIEW_3D"
        and area.spaces.active.shading.type == "RENDERED"
    ]


def tick() -> float | None:
    regions = {region.as_pointer(): region for area in walking_areas() for region in area.regions}
    for key in sessions.keys() - {RENDER}:
        if key not in regions:
            sessions.pop(key).close()
        elif sessions[key].poll():
            regions[key].tag_redraw()
    open_ = [session for key, session in list(sessions.items()) if key != RENDER]
    return (
        None
        if not open_
        else POLL_SECONDS
        if any(s.frames and not s.shows() for s in open_)
        else IDLE_POLL_SECONDS
    )


@bpy.app.handlers.persistent
def _end_render(*_: Any) -> None:
    if RENDER in sessions:
        sessions.pop(RENDER).close()


@bpy.app.handlers.persistent
def close_all(*_: Any) -> None:
    while sessions:
        sessions.popitem()[1].close()


_HANDLERS = {"render_complete": _end_render, "render_cancel": _end_render, "load_pre": close_all}


def register() -> None:
    for name, handler in _HANDLERS.items():
        getattr(bpy.app.handlers, name).append(handler)
    atexit.register(close_all)


def unregister() -> None:
    close_all()
    atexit.unregister(close_all)
    for name, handler in _HANDLERS.items():
        getattr(bpy.app.handlers, name).remove(handler)
    if bpy.app.timers.is_registered(tick):
        bpy.app.timers.unregister(tick)
