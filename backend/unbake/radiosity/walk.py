"""The worker's side of a walk: it answers each new view at once, and sharpens it while no other comes."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import numpy as np
from torch import Tensor

from ..formats.bundle import Camera, Film
from ..formats.frames import DRAFT, FULL_SIZE, SETTLED, Frames
from ..formats.protocol import Channel, Message
from ..formats.radiosity import Look, Side, WalkJob
from ..jobs import frame_server
from ..training.clock import seconds_since
from ..training.loop import taking_turns
from .job import open_viewer
from .view import Viewer, resized

FRAME_SECONDS = 0.045  # that a draft may take


class Walk:
    def __init__(self, viewer: Viewer, frames: Frames) -> None:
        self.viewer, self.frames, self.chunk_seconds = viewer, frames, 0.0
        self._pictures: Iterator[None] = iter(())
        # The first picture compiles the kernels, which must not happen in the middle of a move.
        for _ in range(3):
            start = time.perf_counter()
            viewer.picture(Camera("", tuple(np.eye(4).ravel())), Film(256, viewer.chunk // 256))
            self.chunk_seconds = seconds_since(start)

    def _draft(self, look: Look) -> np.ndarray:
        film, start = look.film, time.perf_counter()
        chunks = max(int(FRAME_SECONDS / self.chunk_seconds), 1)
        scale = min(math.sqrt(chunks * self.viewer.chunk / (film.width * film.height)), 1)
        size = max(int(film.width * scale), 1), max(int(film.height * scale), 1)
        picture = self.viewer.picture(look.camera, resized(film, size)).transpose(2, 0, 1)
        spent = seconds_since(start) / math.ceil(size[0] * size[1] / self.viewer.chunk)
        self.chunk_seconds += 0.3 * (min(spent, 2 * self.chunk_seconds) - self.chunk_seconds)
        return picture

    def answer(self, look: Look) -> Iterator[None]:
        """Ever better pictures. It pauses after each chunk of rays, but not before the draft is out."""
        if look.drafts:
            self.frames.show(self._draft(look), look.serial, DRAFT)
            yield
        stages: list[tuple[Side, int]] = [("left", 1), ("left", 4)] if look.drafts else []
        stages = [stage for stage in stages if look.side == "right" or stage[1] < look.samples]
        for index, (side, samples) in enumerate([*stages, (look.side, look.samples)]):
            for found in self.viewer.accumulate(
                look.camera, look.film, side, samples, denoised=side == "right"
            ):
                if isinstance(found, Tensor):
                    self.frames.show(
                        found.cpu().numpy(), look.serial, FULL_SIZE if index < len(stages) else SETTLED
                    )
                yield

    def follow(self, looks: list[Look]) -> float | None:
        self._pictures = self.answer(looks[-1])
        return self.refine()

    def refine(self) -> float | None:
        return next((0.0 for _ in self._pictures), None)

    def abandon(self) -> float | None:
        return None


def serve(job: WalkJob, channel: Channel) -> NoReturn:
    with taking_turns():
        walk = Walk(open_viewer(Path(job.cache)), Frames.reserve(Path(job.folder), 0, job.largest))
        channel.send(Message("progress", "Ready", 1))
        frame_server.serve(walk, Look, channel)
