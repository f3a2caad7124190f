"""Starting Update Textures by itself, a moment after the last change."""

from dataclasses import dataclass
from typing import Any

import bpy

from unbake.formats.corrections import Corrections

from ..backend import jobs
from ..ui import redraw

QUIET_SECONDS = 0.5  # without a change, so that dragging a slider starts one job


@dataclass
class Request:
    scene: int = 0  # its identity
    ordered: Corrections | None = None  # tried once, so that a job that fails or is cancelled is not repeated
    failure: str = ""  # why the job could not start


request = Request()


def is_scheduled() -> bool:
    return bool(bpy.app.timers.is_registered(tick))


def schedule(scene: Any) -> None:
    """In the background no timer runs, and a script calls `unbake.deliver` itself."""
    global request
    unregister()
    request = Request(scene.session_uid)
    bpy.app.timers.register(tick, first_interval=QUIET_SECONDS)


def tick() -> float | None:
    """It outlasts its job, and starts another if the corrections were changed or undone meanwhile."""
    if jobs.running("deliver"):
        return QUIET_SECONDS
    scene = bpy.context.scene
    redraw(viewport=False)
    if scene.session_uid != request.scene or not scene.unbake_correct.is_pending():
        return None
    if (wanted := scene.unbake_correct.wanted()) == request.ordered or not bpy.ops.unbake.deliver.poll():
        return None
    request.ordered = wanted
    try:
        bpy.ops.unbake.deliver(corrections_only=True)
    except RuntimeError as error:  # raised from a timer, it would reach only the console
        request.failure = str(error).removeprefix("Error: ").strip()
    return QUIET_SECONDS


def unregister() -> None:
    if is_scheduled():
        bpy.app.timers.unregister(tick)
