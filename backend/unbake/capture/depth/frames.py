"""Depth maps as small pinhole pictures, in the capture's unit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...formats.errors import UnbakeError
from ...images import read_stored
from ..lens import Lens, Size, same_shape
from ..model import FLIP_YZ, Photo
from ..pinhole import pinholes
from ..text import damaged, read_bytes

MOST_PIXELS = 80_000  # of a frame; a sensor's noise is larger than what more would show
MILLIMETRE = 1e-3
PACKED = {".depth": np.float32, ".conf": np.uint8}  # Record3D's files, compressed by LZFSE
STEEPEST = 8  # the tangent of the slant beyond which a pixel lies between two surfaces
EXPORT_AGAIN = "Export the depth maps again, registered to the photos."


@dataclass(frozen=True)
class Frame:
    """Its camera has OpenCV's axes."""

    name: str
    depth: np.ndarray  # (height, width) float32, NaN where there is none
    lens: Lens
    capture_from_camera: np.ndarray

    @cached_property
    def points(self) -> np.ndarray:
        """(height, width, 3), before the camera."""
        x, y = (
            (np.arange(n) + 0.5 - self.lens.center[i]) / self.lens.focal[i]
            for i, n in enumerate(self.lens.size)
        )
        return np.dstack([x * self.depth, y[:, None] * self.depth, self.depth]).astype(np.float32)

    @cached_property
    def normals(self) -> np.ndarray:
        """Likewise, facing it."""
        down, across = np.gradient(ndimage.uniform_filter(np.nan_to_num(self.points), (3, 3, 1)), axis=(0, 1))
        normal = np.cross(down, across)
        normal /= np.linalg.norm(normal, axis=2, keepdims=True) + 1e-30
        normal[ndimage.maximum_filter(np.isnan(self.depth), 5)] = np.nan
        return normal

    def in_capture(self, points: np.ndarray) -> np.ndarray:
        return points @ self.capture_from_camera[:3, :3].T + self.capture_from_camera[:3, 3]

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which of the capture's (n, 3) points are in view, the flat indices of their pixels, and their depths."""
        matrix = self.capture_from_camera.astype(points.dtype)
        x, y, z = matrix[:3, :3].T @ (points - matrix[:3, 3]).T
        width, height = self.lens.size
        with np.errstate(all="ignore"):
            u, v = (side / z * self.lens.focal[i] + self.lens.center[i] for i, side in enumerate((x, y)))
        inside = np.flatnonzero((z > 0) & (u >= 0) & (u < width) & (v >= 0) & (v < height))
        return inside, v[inside].astype(np.int32) * width + u[inside].astype(np.int32), z[inside]

    def sample(self, count: int) -> np.ndarray:
        """The flat indices of about so many pixels that have a normal."""
        valid = np.flatnonzero(np.isfinite(self.normals[..., 0]))
        return np.random.default_rng(0).permutation(valid)[:count]

    def scaled(self, factor: float) -> "Frame":
        return replace(self, depth=self.depth * np.float32(factor))


def _unpacked(path: Path, size: Size | None, photo: Size) -> np.ndarray:
    """Early files name no size, and have their photo's shape."""
    import lzfse

    try:
        values = np.frombuffer(lzfse.decompress(read_bytes(path)), PACKED[path.suffix])
        width, height = size or (round(math.sqrt(len(values) * photo[0] / photo[1])), -1)
        return values.reshape(height, width)
    except (lzfse.error, ValueError) as error:
        raise damaged(path, "it does not unpack to a picture") from error


def _values(path: Path, size: Size | None, photo: Size) -> np.ndarray:
    if path.suffix in PACKED:
        return _unpacked(path, size, photo)
    if path.suffix.lower() != ".npy":
        values = read_stored(path)[0]
        # Record3D's EXR files have their depth in one of three channels.
        return values[..., int(np.nan_to_num(values[..., :3]).max((0, 1)).argmax())]
    try:
        values = np.load(path, allow_pickle=False)
        return values.reshape(values.shape[0], values.shape[1])
    except (OSError, ValueError, EOFError, IndexError) as error:
        raise damaged(path, "it holds no single picture") from error


def _read(photo: Photo) -> np.ndarray:
    """In the frame of the photo's lens."""
    assert photo.depth
    source = photo.depth
    values = _values(source.file, source.size, photo.lens.size)
    if values.dtype == np.uint8:
        raise UnbakeError(
            f"The depth map {source.file} has 8 bits, so it is a picture of depth and no measurement. Export it "
            "as a PNG of 16 bits, or as EXR."
        )
    depth = values.astype(np.float32) * np.float32(
        source.unit or (1 if values.dtype.kind == "f" else MILLIMETRE)
    )
    depth[~(np.isfinite(depth) & (depth > 0)) | (values == np.iinfo(np.uint16).max)] = np.nan
    if source.confidence and source.confidence.is_file():
        confidence = _values(source.confidence, source.size, photo.lens.size)
        if confidence.shape == depth.shape:
            depth[confidence < source.least_confidence] = np.nan
    depth = np.rot90(depth, photo.file_turns)
    if not same_shape((depth.shape[1], depth.shape[0]), photo.lens.size):
        raise UnbakeError(
            f"The depth map {source.file} is {depth.shape[1]}x{depth.shape[0]}, which does not fit its photo's "
            f"{photo.lens.size[0]}x{photo.lens.size[1]}. {EXPORT_AGAIN}"
        )
    return depth


def _without_steps(depth: np.ndarray, focal: float) -> np.ndarray:
    """At an outline, sensors and filters put points in the air between the near and the far surface."""
    far = ndimage.maximum_filter(np.nan_to_num(depth), 3)
    near = ndimage.minimum_filter(np.nan_to_num(depth, nan=np.inf), 3)
    return np.where(far - near > 2 * STEEPEST * depth / focal, np.float32(np.nan), depth)


def read_frame(photo: Photo) -> Frame:
    depth = _read(photo)
    whole = pinholes([photo])[0].lens
    shrink = math.sqrt(min(MOST_PIXELS, depth.size) / math.prod(whole.size))
    lens = whole.resized((max(round(whole.size[0] * shrink), 1), max(round(whole.size[1] * shrink), 1)))
    rays = ((np.arange(n) + 0.5 - lens.center[i]) / lens.focal[i] for i, n in enumerate(lens.size))
    u, v = photo.lens.resized((depth.shape[1], depth.shape[0])).project(*np.meshgrid(*rays))
    depth = ndimage.map_coordinates(depth, (v - 0.5, u - 0.5), order=1, mode="nearest")
    if not np.isfinite(depth := _without_steps(depth, lens.focal[0])).any():
        assert photo.depth
        raise UnbakeError(f"The depth map {photo.depth.file} is empty. {EXPORT_AGAIN}")
    return Frame(photo.name, depth, lens, photo.capture_from_camera @ FLIP_YZ)
