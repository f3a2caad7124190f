"""The job in hand. There is at most one, since each uses the whole machine."""

import atexit
import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from unbake.formats.errors import UnbakeError
from unbake.formats.protocol import Message

from ..ui import paragraph, redraw, warning_list
from .process import Process

POLL_SECONDS = 0.5  # between two looks at a job's messages
Kind = str  # such as "recover": by it a panel knows which jobs are its own


@dataclass
class Job:
    kind: Kind
    process: Process
    on_preview: Callable[[], None] = lambda: None
    on_done: Callable[[], None] = lambda: None
    on_failure: Callable[[], None] = lambda: None  # after an error, also one of `on_done`, or Cancel
    progress: Message = field(default_factory=lambda: Message("progress", "Starting"))
    warnings: list[str] = field(default_factory=list)
    report: list[str] = field(default_factory=list)
    outcome: Message | None = None  # "done" or "error"
    running: bool = True
    stopping: bool = False
    preview_file: Path | None = None  # if set, the viewport shows it while the job runs
    preview: np.ndarray | None = None
    stoppable: bool = False  # whether it can finish early with what it has

    def poll(self) -> None:
        ended = self.process.exit_code() is not None  # asked first, so that no last message is missed
        messages = self.process.new_messages()
        for message in messages:
            if message.kind == "progress":
                self.progress = message
            elif message.kind in ("warning", "report"):
                (self.warnings if message.kind == "warning" else self.report).append(message.text)
            elif message.kind in ("done", "error"):
                self.outcome = message
        previewed = any(message.kind == "preview" for message in messages)
        if previewed:
            self.on_preview()
            with contextlib.suppress(OSError, ValueError):  # it is being replaced, and the next one will come
                self.preview = np.load(self.preview_file) if self.preview_file else None
        if ended:
            self.end(Message("error", self.process.failure()))
            self._deliver()
        if messages or ended:
            redraw(viewport=previewed or (ended and self.preview is not None))

    def _deliver(self) -> None:
        try:
            if self.outcome and self.outcome.kind == "done":
                self.on_done()
                return
        except UnbakeError as error:  # raised from a timer, it would reach only the console
            self.outcome = Message("error", str(error))
        self.on_failure()

    def end(self, otherwise: Message) -> None:
        self.process.kill()
        self.running, self.outcome = False, self.outcome or otherwise


current: Job | None = None


def running(kind: Kind | None = None) -> bool:
    return bool(current and current.running and kind in (None, current.kind))


def busy() -> str | None:
    return "Another Unbake job is running. Wait for it, or stop it" if running() else None


def start(job: Job, wait: bool) -> None:
    global current
    current = job
    if wait:
        finish()
    elif not bpy.app.timers.is_registered(tick):
        bpy.app.timers.register(tick, first_interval=POLL_SECONDS)


def finish(seconds: float = float("inf")) -> None:
    """Block until the job ends or the time is up, and raise its error."""
    end = time.perf_counter() + seconds
    try:
        while tick() and time.perf_counter() < end:
            time.sleep(POLL_SECONDS / 10)
    except KeyboardInterrupt:
        cancel()
        raise
    if current and not current.running and current.outcome and current.outcome.kind == "error":
        raise UnbakeError(current.outcome.text)


def tick() -> float | None:
    if current and current.running:
        current.poll()
    return POLL_SECONDS if running() else None


def cancel() -> None:
    if current and current.running:
        current.end(Message("done", "Cancelled."))
        current.on_failure()


@bpy.app.handlers.persistent
def _forget(*_: Any) -> None:
    global current
    cancel()
    current = None


def failed(kind: Kind) -> bool:
    return bool(current and current.kind == kind and current.outcome and current.outcome.kind == "error")


def has_news(kind: Kind) -> bool:
    """Whether such a job is running, or has left a failure or a warning to read."""
    return running(kind) or failed(kind) or bool(current and current.kind == kind and current.warnings)


def draw_progress(layout: Any, context: Any, kinds: tuple[Kind, ...]) -> None:
    """The bar, or how the job ended."""
    if current is None or current.kind not in kinds:
        return
    if current.running:
        progress = current.progress
        left = ""
        if progress.seconds_left:
            left = ", {}:{:02} left".format(*divmod(round(progress.seconds_left), 60))
        layout.progress(
            factor=progress.fraction, text="Stopping" if current.stopping else progress.text + left
        )
        if current.stoppable and not current.stopping:
            layout.operator("unbake.stop", icon="PAUSE")
        else:
            layout.operator("unbake.cancel", icon="X")
    elif current.outcome:
        error = failed(current.kind)
        paragraph(layout, context, current.outcome.text, "CANCEL" if error else "CHECKMARK", alert=error)
        if error:
            layout.operator("unbake.open_log", icon="TEXT")
    for line in current.report:
        paragraph(layout, context, line)


def draw_warnings(layout: Any, context: Any, kinds: tuple[Kind, ...], lasting: Sequence[str]) -> None:
    """`lasting` are those of the first kind's result. They fold up while another panel's job has news."""
    own = current.warnings if current and current.kind in kinds else []
    crowded = bool(current and current.kind not in kinds and has_news(current.kind))
    # A later job's are the news, while a job's own result has the gravest.
    warnings = [*lasting, *own] if current and current.kind == kinds[0] else [*own, *lasting]
    warning_list(layout, context, list(dict.fromkeys(warnings)), folded=crowded)


def draw_status(layout: Any, context: Any, kinds: tuple[Kind, ...], shown: Sequence[str] = ()) -> None:
    """`shown` are warnings that the panel draws by itself."""
    draw_progress(layout, context, kinds)
    if current and current.kind in kinds:
        warning_list(layout, context, [warning for warning in current.warnings if warning not in shown])


def register() -> None:
    bpy.app.handlers.load_pre.append(_forget)
    atexit.register(_forget)


def unregister() -> None:
    _forget()
    atexit.unregister(_forget)
    bpy.app.handlers.load_pre.remove(_forget)
    if bpy.app.timers.is_registered(tick):
        bpy.app.timers.unregister(tick)
