"""Live: a worker that holds the proxies. Blender sends it the lighting whenever that changes, and shows its frames."""

import atexit
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from unbake.formats.errors import UnbakeError
from unbake.formats.frames import DRAFT, SETTLED, Frames
from unbake.formats.lights import Lighting
from unbake.formats.protocol import Job, LiveJob, Message, Request
from unbake.formats.proxy import ProxyInfo

from ..backend import paths
from ..backend.operators import worker
from ..backend.preferences import preferences
from ..stored import path_of
from ..ui import redraw
from .display import display_of
from .files import info_of
from .lighting import note_edits, read_lighting

POLL_SECONDS = 1 / 120  # twice for each frame of a 60 Hz screen
LOADING_POLL_SECONDS = 0.2  # until the worker is ready


@dataclass
class View:
    path: Path
    info: ProxyInfo
    frames: Frames | None = None
    seen: int = 0
    cycles: np.ndarray | None = None  # from Compare, shaped like a frame


class Live:
    def __init__(self, context: Any) -> None:
        self.views = []
        for item in context.scene.unbake_relight.proxies:
            if isinstance(info := info_of(item), str):
                raise UnbakeError(info)
            self.views.append(View(path_of(item), info))
        self.scene_id, self.view_layer_name = context.scene.session_uid, context.view_layer.name
        self.folder, self.display = paths.new_folder("live"), display_of(context.scene)
        job = LiveJob(str(self.folder), [str(view.path) for view in self.views], preferences(context).device)
        self.process, self.request = worker(context, Job(live=job), self.folder), Request(0, Lighting())
        self.ready, self.edited, self.note, self.warnings = False, True, Message("report"), list[str]()
        self.on_message: Callable[[Message], None] = lambda _: None

    @property
    def scene(self) -> Any:
        """Looked up each time, since undo replaces every data-block."""
        return next((scene for scene in bpy.data.scenes if scene.session_uid == self.scene_id), None)

    @property
    def view_layer(self) -> Any:
        return self.scene.view_layers.get(self.view_layer_name) or self.scene.view_layers[0]

    def index_of(self, item: Any) -> int | None:
        return next((i for i, view in enumerate(self.views) if item and view.path == path_of(item)), None)

    def shows(self, refinement_level: int = SETTLED) -> bool:
        """Whether every frame answers the last request."""
        return self.ready and all(
            view.frames and view.frames.shows(self.request.serial, refinement_level) for view in self.views
        )

    def send(self, locks: list[tuple[str, ...]] | None = None, **order: Any) -> None:
        """The lighting, if it has changed or there is an order."""
        self.warnings, self.edited = [], False
        lighting = read_lighting(
            self.scene, self.view_layer, [view.info for view in self.views], self.warnings
        )
        if order or not self.request.serial or lighting != replace(self.request.lighting, locks=[]):
            for view in self.views if lighting.lamps != self.request.lighting.lamps else ():
                view.cycles = None
            self.request = Request(self.request.serial + 1, replace(lighting, locks=locks or []), **order)
            self.process.send(self.request)

    def _read_messages(self) -> None:
        ended = self.process.exit_code() is not None
        for message in self.process.new_messages():
            if message.kind == "error":
                raise UnbakeError(message.text)
            if message.kind == "progress" and message.fraction == 1:
                self.ready = True
                for index, view in enumerate(self.views):
                    view.frames = Frames.open(self.folder, index)
            elif message.kind in ("report", "refusal"):
                self.note = message
            self.on_message(message)
            redraw(viewport=False)
        if ended:
            raise UnbakeError(self.process.failure())

    def poll(self) -> None:
        self._read_messages()
        # One request at a time: a worker that is busy would otherwise let the pipe fill, and block Blender.
        if self.ready and self.edited and self.shows(DRAFT):
            self.send()
        display, before = display_of(self.scene), self.display
        changed, self.display = display.table is not before.table or display.gain != before.gain, display
        for view in self.views:
            if view.frames and view.frames.count != view.seen:
                view.seen, changed = view.frames.count, True
        if changed:
            redraw()

    def wait(self, done: Callable[[], bool]) -> None:
        """For scripts, and for a Blender without a window, where no timer runs."""
        self.edited = True
        while True:
            self.view_layer.update()
            if not tick():
                raise UnbakeError(failure or "Live has been turned off.")
            if done() and not self.edited:
                return
            time.sleep(POLL_SECONDS)

    def picture(self, index: int) -> np.ndarray:
        """(height, width, 4), with the top row first."""
        frames = self.views[index].frames
        assert frames
        return np.array(frames.latest.transpose(1, 2, 0))


current: Live | None = None
failure = ""


def start(context: Any) -> Live:
    global current, failure
    stop()
    current, failure = Live(context), ""
    bpy.app.timers.register(tick)
    return current


@bpy.app.handlers.persistent
def stop(*_: Any) -> None:
    global current
    if ending := current:
        current = None
        ending.process.kill()
        ending.on_message(Message("done"))
        for view in ending.views:  # Compare's job may still hold one
            view.frames = None  # unmaps them, or Windows would not delete their file
        ending.views.clear()
        if not failure:
            shutil.rmtree(ending.folder, ignore_errors=True)
    if bpy.app.timers.is_registered(tick):
        bpy.app.timers.unregister(tick)


def tick() -> float | None:
    global failure
    if current is None:
        return None
    try:
        if current.scene is None:
            raise UnbakeError("Its scene has been deleted.")
        current.poll()
    except UnbakeError as error:
        failure = f"Live has stopped. {error}"
        stop()
        redraw()
        return None
    return POLL_SECONDS if current.ready else LOADING_POLL_SECONDS


@bpy.app.handlers.persistent
def _on_update(scene: Any, depsgraph: Any = None) -> None:
    note_edits(scene, depsgraph)
    if current:
        current.edited = True


_HANDLERS = {
    "depsgraph_update_post": _on_update,
    "frame_change_post": _on_update,
    "undo_post": _on_update,
    "redo_post": _on_update,
    "load_pre": stop,
}


def register() -> None:
    for name, handler in _HANDLERS.items():
        getattr(bpy.app.handlers, name).append(handler)
    atexit.register(stop)


def unregister() -> None:
    stop()
    atexit.unregister(stop)
    for name, handler in _HANDLERS.items():
        getattr(bpy.app.handlers, name).remove(handler)
