"""How a job tells its front end what is happening. The base class is silent."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np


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
