"""How a job tells its front end what is happening. The base class is silent."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

NEARLY_DONE = 0.99  # of the bar: the most that a job shows while it still runs


class Monitor:
    wants_previews = False

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.stop_requested = False  # the job then delivers the best it has, soon

    def warn(self, *messages: str) -> None:
        for message in messages:
            if message not in self.warnings:
                self.warnings.append(message)
                self.show_warning(message)

    def show_warning(self, message: str) -> None:
        pass

    def progress(self, stage: str, fraction: float, seconds_left: float | None = None) -> None:
        pass

    @contextlib.contextmanager
    def stopping_gently(self) -> Iterator[None]:
        """Around the part of a job that heeds `stop_requested`."""
        yield

    def preview(self, layers: np.ndarray) -> None:
        """(layers, height, width, 3), linear, with the top row first."""


class Span(Monitor):
    """A part of a job, whose progress from 0 to 1 fills that stretch of the whole job's bar."""

    def __init__(self, whole: Monitor, start: float, end: float) -> None:
        self.whole, self.start, self.end = whole, start, end
        self.warnings, self.wants_previews = whole.warnings, whole.wants_previews

    @property
    def stop_requested(self) -> bool:
        return self.whole.stop_requested

    @stop_requested.setter
    def stop_requested(self, value: bool) -> None:
        self.whole.stop_requested = value

    def warn(self, *messages: str) -> None:
        self.whole.warn(*messages)

    def progress(self, stage: str, fraction: float, seconds_left: float | None = None) -> None:
        self.whole.progress(stage, self.start + (self.end - self.start) * fraction, seconds_left)

    def stopping_gently(self) -> contextlib.AbstractContextManager[None]:  # type: ignore[override]
        return self.whole.stopping_gently()

    def preview(self, layers: np.ndarray) -> None:
        self.whole.preview(layers)


class WholeJob(Span):
    """One bar for a job. It waits while a stage is taken again, and is not full until the job has ended."""

    def __init__(self, whole: Monitor) -> None:
        super().__init__(whole, 0, 1)
        self.reached = 0.0

    def progress(self, stage: str, fraction: float, seconds_left: float | None = None) -> None:
        self.reached = max(self.reached, min(fraction, NEARLY_DONE))
        self.whole.progress(stage, self.reached, seconds_left)
