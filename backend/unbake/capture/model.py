"""What a capture is. Cameras have Blender's axes: they look down -Z, with +Y up."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..formats.capture import MeshAxes
from .lens import Lens, Size

Split = Literal["train", "val", "test"]
# Half a turn about X: between a camera that looks down +Z with +Y down, as OpenCV's, and Blender's.
FLIP_YZ = np.diag([1.0, -1.0, -1.0, 1.0])
Z_UP = (0.0, 0.0, 1.0)
Y_UP = (0.0, 1.0, 0.0)


@dataclass(frozen=True)
class Points:
    positions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # (points, 3) float64
    colors: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), np.uint8))  # (points, 3) sRGB bytes

    @staticmethod
    def from_rows(rows: ArrayLike) -> "Points":
        """Each is x, y, z, red, green and blue."""
        positions, colors = np.hsplit(np.reshape(rows, (-1, 6)), 2)
        return Points(positions, colors.astype(np.uint8))


@dataclass(frozen=True)
class DepthMap:
    """Distances along the camera's axis. It covers its photo's frame, at any size."""

    file: Path
    unit: float | None = (
        None  # in the capture's; None is a millimetre for whole numbers, and a metre for floats
    )
    confidence: Path | None = None
    least_confidence: int = 0
    size: Size | None = None  # of a file that has no header


@dataclass(frozen=True)
class Shot:
    """One entry of a camera file, before its photo has been looked for."""

    path: str  # as the file spells it: perhaps another machine's, or without a suffix
    capture_from_camera: np.ndarray  # 4x4, perhaps with a uniform scale
    lens: Lens | Callable[[Size], Lens]  # a function where the format leaves the size to the photo
    mask: str = ""
    split: Split = "train"
    orientation: int = 1  # the EXIF tag that the photo had when it was solved, where the format records it
    depth: DepthMap | None = None


@dataclass(frozen=True)
class CameraFile:
    """What a format's reader returns."""

    shots: list[Shot]
    points: Points = field(default_factory=Points)
    up: tuple[float, ...] | None = None  # by the format's convention, if it has one
    # Other coordinates that this tool's meshes come in, each as capture_from_mesh.
    mesh_frames: dict[MeshAxes, np.ndarray] = field(default_factory=dict)
    labels: bool = False  # whether paths are mere names, whose photos may be spread over folders
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Photo:
    """A posed photo. Turns are quarter turns anticlockwise, as `numpy.rot90` counts them."""

    name: str  # unique in its capture, and fit to be a file's
    path: Path
    capture_from_camera: np.ndarray  # 4x4, rigid
    lens: Lens  # at the size that the file really has
    mask: Path | None = None
    split: Split = "train"
    file_turns: int = 0  # from the file's pixels to those that `lens` describes; nearly always none
    upright_turns: int = 0  # from those to upright
    # Blender cannot use the file: it cannot open it, readers disagree on its EXIF orientation, or it will not last.
    needs_copy: bool = False
    depth: DepthMap | None = None

    def project(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) in the capture's coordinates to (n, 2) pixels of `lens`; NaN for those behind the camera."""
        local = (points - self.capture_from_camera[:3, 3]) @ self.capture_from_camera[:3, :3]
        depth = np.where(local[:, 2] < 0, -local[:, 2], np.nan)
        return np.stack(self.lens.project(local[:, 0] / depth, -local[:, 1] / depth), 1)


@dataclass(frozen=True)
class Capture:
    source: Path  # the camera file
    folder: Path  # what holds it, the photos and perhaps a mesh
    photos: list[Photo]  # sorted by name; at least one is for training
    points: Points
    world_from_capture: np.ndarray  # 4x4, rigid: it turns Z up, and brings far coordinates to the origin
    mesh_frames: dict[MeshAxes, np.ndarray]
    warnings: list[str]

    @property
    def has_depth(self) -> bool:
        return 2 * sum(photo.depth is not None for photo in self.training) > len(self.training)

    @property
    def training(self) -> list[Photo]:
        return [photo for photo in self.photos if photo.split == "train"]
