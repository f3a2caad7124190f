"""Frames from the worker to Blender, through a mapped file with two pictures: one is read while one is written."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

HEADER = 16  # numbers of 32 bits, of which the first nine are used
WIDTH, HEIGHT, COUNT, SERIAL, LEVEL, SIZES = range(6)  # the last is height and width, for each picture
SETTLED, FULL_SIZE, DRAFT = range(3)  # refinement levels; a frame has that of its coarsest lamp
ROUGHNESS = LEVEL  # its released name, which the arguments below keep too


@dataclass(frozen=True)
class Frames:
    header: np.ndarray
    # (2, 4, height, width): planes of linear, premultiplied RGBA, with the top row first
    pictures: np.ndarray

    @staticmethod
    def _map(path: Path, mode: str) -> "Frames":
        data = np.memmap(path, np.float32, mode)  # type: ignore[call-overload]
        header = data[:HEADER].view(np.int32)
        return Frames(header, data[HEADER:].reshape(2, 4, header[HEIGHT], header[WIDTH]))

    @staticmethod
    def reserve(folder: Path, index: int, size: tuple[int, ...]) -> "Frames":
        """For pictures with at most as many pixels as that width and height have."""
        path, header = folder / f"frames-{index}", np.zeros(HEADER, np.int32)
        header[:2], header[SIZES : SIZES + 4] = size, size[::-1] * 2
        path.write_bytes(header.tobytes() + bytes(32 * size[0] * size[1]))
        return Frames._map(path, "r+")

    @staticmethod
    def create(folder: Path, index: int, alpha: np.ndarray) -> "Frames":
        frames = Frames.reserve(folder, index, alpha.shape[::-1])
        frames.pictures[:, 3] = alpha
        return frames

    @staticmethod
    def open(folder: Path, index: int) -> "Frames":
        return Frames._map(folder / f"frames-{index}", "r")

    @contextlib.contextmanager
    def writing(self, serial: int, roughness: int) -> Iterator[np.ndarray]:
        """Yields the three colour planes of the picture that is not on show, and then shows it."""
        yield self.pictures[(self.header[COUNT] + 1) % 2, :3]
        self.header[COUNT] += 1
        self.header[LEVEL] = roughness
        self.header[SERIAL] = serial  # last, so that whoever waits for it finds the rest in place

    def _picture(self, slot: int) -> np.ndarray:
        height, width = self.header[SIZES + 2 * slot :][:2]
        return self.pictures[slot].reshape(-1)[: 4 * height * width].reshape(4, height, width)

    def show(self, planes: np.ndarray, serial: int, roughness: int) -> None:
        """A whole picture, of any size that fits."""
        slot = (self.count + 1) % 2
        with self.writing(serial, roughness):
            self.header[SIZES + 2 * slot :][:2] = planes.shape[1:]
            self._picture(slot)[:] = planes

    @property
    def count(self) -> int:
        return int(self.header[COUNT])

    @property
    def latest(self) -> np.ndarray:
        return self._picture(self.count % 2)

    def shows(self, serial: int, roughness: int = DRAFT) -> bool:
        """Whether the latest picture answers that request, and is no coarser than this."""
        return bool(self.header[SERIAL] >= serial and self.header[LEVEL] <= roughness)
