"""Camera rays, for any mix of cameras in one batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Float, UInt, Vec2, Vec3, row, upload, xyz


@dataclass
class Rays:
    origin: Vec3
    direction: Vec3
    length: Float


@dataclass(frozen=True)
class View:
    world_from_camera: np.ndarray  # (4, 4)
    window: tuple[float, float, float, float]  # left, bottom, width, height at unit distance
    size: tuple[int, int]  # width, height in pixels
    orthographic: bool
    clip: tuple[float, ...]
    filter_sigma: float

    def picture_from_world(self, points: Any) -> tuple[Any, Any]:
        """Where (n, 3) points appear, in pixels from the top left corner, and their depth. Takes tensors too."""
        like = getattr(points, "new_tensor", np.array)
        matrix, (left, bottom, width, height) = like(self.world_from_camera), self.window
        local = (points - matrix[:3, 3]) @ matrix[:3, :3]
        flat = local[:, :2] if self.orthographic else local[:, :2] / (-local[:, 2:]).clip(1e-9)
        scale = like([self.size[0] / width, -self.size[1] / height])
        return (flat - like([left, bottom + height])) * scale, -local[:, 2]

    def cropped(self, rows: slice, columns: slice) -> View:
        (left, bottom, width, height), size = (
            self.window,
            (columns.stop - columns.start, rows.stop - rows.start),
        )
        x, y = width / self.size[0], height / self.size[1]
        window = left + x * columns.start, bottom + height - y * rows.stop, x * size[0], y * size[1]
        return replace(self, window=window, size=(int(size[0]), int(size[1])))


@dataclass
class Cameras:
    table: Float  # five rows of four floats a camera

    @staticmethod
    def build(views: Sequence[View]) -> Cameras:
        table = []
        for view in views:
            right, up, back, position = view.world_from_camera[:3].T
            left, bottom, width, height = view.window
            table += [
                [*position, view.orthographic],
                [*(left * right + (bottom + height) * up), view.clip[0]],
                [*(right * width / view.size[0]), view.clip[1]],
                [*(-up * height / view.size[1]), view.filter_sigma],
                [*-back, view.size[0]],
            ]
        return Cameras(upload(table))

    def rays(self, view: UInt, pixel: UInt, sample: Vec2 | None) -> Rays:
        """Through the pixel filter around `pixel`, counted row by row from the top; None is its centre."""
        position, corner, across, down, forward = (row(self.table, view * 5 + i) for i in range(5))
        width = dr.maximum(mi.UInt32(forward.w), 1)  # idle lanes read 0, and must not divide by it
        y = pixel // width
        at = mi.Vector2f(mi.Float(pixel - y * width), mi.Float(y)) + 0.5
        if sample is not None:
            # A Gaussian cut off at 3.3 sigma, where Blackman-Harris ends too.
            radius = down.w * dr.sqrt(-2 * dr.log(1 - sample.x * 0.996))
            at += mi.Vector2f(*dr.sincos(dr.two_pi * sample.y)) * radius
        offset = xyz(corner) + xyz(across) * at.x + xyz(down) * at.y
        parallel = position.w > 0
        reach = xyz(forward) + dr.select(parallel, 0, offset)
        stretch = dr.norm(reach)
        origin = xyz(position) + dr.select(parallel, offset, 0) + reach * corner.w
        return Rays(origin, reach / stretch, (across.w - corner.w) * stretch)
