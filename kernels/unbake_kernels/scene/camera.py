"""Camera rays, for any mix of cameras in one batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Float, UInt, Vec2, Vec3, upload
from ..core.records import fill, load, pack
from ..core.sampler import Sampler

FILTER_MASS = 0.996  # the share of a Gaussian within 3.3 sigma, where Blackman-Harris ends too
LEAST_FOCUS = 1e-5  # scene units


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
    clip: tuple[float, ...]  # the near and the far depth
    filter_sigma: float  # pixels
    aperture: Any = None  # shaped like the bundle's
    box_filter: bool = False  # one pixel wide, in place of the Gaussian

    @property
    def pixel_width(self) -> float:
        """At unit distance."""
        _, _, width, _ = self.window
        return width / self.size[0]

    def picture_from_world(self, points: Any) -> tuple[Any, Any]:
        """Where (n, 3) points appear, in pixels from the top left corner, and their depth. Takes tensors too."""
        like = getattr(points, "new_tensor", np.array)
        matrix = like(self.world_from_camera)
        left, bottom, width, height = self.window
        local = (points - matrix[:3, 3]) @ matrix[:3, :3]
        flat = local[:, :2] if self.orthographic else local[:, :2] / (-local[:, 2:]).clip(1e-9)
        scale = like([self.size[0] / width, -self.size[1] / height])
        return (flat - like([left, bottom + height])) * scale, -local[:, 2]

    def cropped(self, rows: slice, columns: slice) -> View:
        left, bottom, width, height = self.window
        size = columns.stop - columns.start, rows.stop - rows.start
        x, y = width / self.size[0], height / self.size[1]
        window = left + x * columns.start, bottom + height - y * rows.stop, x * size[0], y * size[1]
        return replace(self, window=window, size=(int(size[0]), int(size[1])))


@dataclass
class _Camera:
    """A record. Its vectors are in world space."""

    position: Vec3
    orthographic: Float
    corner: Vec3  # the window's top left, from the optical axis
    near: Float
    across: Vec3  # one pixel to the right
    far: Float
    down: Vec3  # one pixel down
    filter_sigma: Float
    forward: Vec3
    width: Float  # pixels
    lens_across: Vec3  # the aperture's half axes
    focus: Float
    lens_up: Vec3
    blades: Float
    rotation: Float
    box_filter: Float


def _pack(view: View) -> np.ndarray:
    right, up, back, position = view.world_from_camera[:3].T
    left, bottom, width, height = view.window
    record = pack(
        _Camera,
        position=position,
        orthographic=view.orthographic,
        corner=left * right + (bottom + height) * up,
        near=view.clip[0],
        across=right * width / view.size[0],
        far=view.clip[1],
        down=-up * height / view.size[1],
        filter_sigma=view.filter_sigma,
        forward=-back,
        width=view.size[0],
        focus=1,
        box_filter=view.box_filter,
    )
    if lens := view.aperture:
        fill(_Camera, record, lens_across=right * lens.radius / lens.ratio, lens_up=up * lens.radius)
        fill(_Camera, record, focus=max(lens.focus, LEAST_FOCUS), blades=lens.blades, rotation=lens.rotation)
    return record


def _on_aperture(camera: _Camera, sample: Vec2) -> Vec3:
    """Uniform on a disk, or on the polygon within it."""
    blades = dr.maximum(camera.blades, 3)
    blade = dr.floor(sample.x * blades)
    angles = (camera.rotation + (2 * blade + side) * dr.pi / blades for side in (-1, 1))
    first, second = (mi.Vector2f(dr.cos(angle), dr.sin(angle)) for angle in angles)
    polygon = dr.lerp(first, second, sample.y) * dr.safe_sqrt(sample.x * blades - blade)
    disk = mi.Vector2f(mi.warp.square_to_uniform_disk_concentric(mi.Point2f(sample)))
    at = dr.select(camera.blades < 3, disk, polygon)
    return camera.lens_across * at.x + camera.lens_up * at.y


@dataclass
class Cameras:
    table: Float  # of `_Camera`
    has_apertures: bool = False
    has_box_filters: bool = False

    @staticmethod
    def build(views: Sequence[View]) -> Cameras:
        table = upload([_pack(view) for view in views])
        return Cameras(table, any(view.aperture for view in views), any(view.box_filter for view in views))

    def sample(self, view: UInt, pixel: UInt, sampler: Sampler) -> Rays:
        """Through the pixel filter, and through the aperture."""
        return self.rays(view, pixel, sampler.next_2d(), sampler.next_2d() if self.has_apertures else None)

    def rays(self, view: UInt, pixel: UInt, sample: Vec2 | None, lens: Vec2 | None = None) -> Rays:
        """Through the pixel filter around `pixel`, counted row by row from the top, and through the aperture.

        None is the centre of either.
        """
        camera = load(_Camera, self.table, view)
        width = dr.maximum(mi.UInt32(camera.width), 1)  # idle lanes read 0, and must not divide by it
        y = pixel // width
        at = mi.Vector2f(mi.Float(pixel - y * width), mi.Float(y)) + 0.5
        if sample is not None:
            radius = camera.filter_sigma * dr.sqrt(-2 * dr.log(1 - sample.x * FILTER_MASS))
            jitter = mi.Vector2f(*dr.sincos(dr.two_pi * sample.y)) * radius
            at += dr.select(camera.box_filter > 0, sample - 0.5, jitter) if self.has_box_filters else jitter
        offset = camera.corner + camera.across * at.x + camera.down * at.y
        parallel = camera.orthographic > 0
        per_depth = camera.forward + dr.select(parallel, 0, offset)
        origin = camera.position + dr.select(parallel, offset, 0)
        if lens is not None:
            aside = _on_aperture(camera, lens)
            origin, per_depth = origin + aside, per_depth - aside / camera.focus
        stretch = dr.norm(per_depth)
        origin = origin + per_depth * camera.near
        return Rays(origin, per_depth / stretch, (camera.far - camera.near) * stretch)
