"""Importing a capture: the job, and the plan that the backend makes for Blender to build."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from .bundle import Camera
from .store import FolderFormat

# glTF has Y up, and so by default has an OBJ from Blender.
Z_UP_FROM_Y_UP = np.array([[1.0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
USD_SUFFIXES = (".usd", ".usda", ".usdc", ".usdz")
SCENE_SUFFIXES = (".fbx", *USD_SUFFIXES)  # these have a unit, which exporters often get wrong
MESH_SUFFIXES = (".ply", ".obj", ".glb", ".gltf", *SCENE_SUFFIXES)
# A file that marks a folder of corrected photos, which a later import must not correct again.
COPIES_MARK = ".unbake-copies"
MeshAxes = Literal["auto", "capture", "y-up", "flipped", "original", "exported"]


@dataclass(frozen=True)
class ImportJob:
    """Paths are absolute; an empty one is looked for in the capture's folder."""

    folder: str  # the job's own
    capture: str
    copies: str  # a folder that does not exist yet; it is made if a photo needs a copy
    mesh: str = ""
    photos: str = ""
    masks: str = ""
    mesh_axes: MeshAxes = "auto"
    with_mesh: bool = True
    frames: int = 0  # of a video, at most; 0 is the default
    fuse: bool = False  # whether depth maps are fused even without `with_mesh`

    @property
    def plan(self) -> Path:
        return Path(self.folder) / "plan"

    @property
    def fused_mesh(self) -> Path:
        return Path(self.folder) / "Fused depth.ply"


@dataclass(frozen=True)
class PlannedCamera:
    camera: Camera  # in the capture's coordinates; one of a test view has no photo
    thumbnail: np.ndarray | None = (
        None  # (rows, columns, 4), 0 to 1, top row first; to check the mesh against
    )


@dataclass(frozen=True)
class MeshFrame:
    """Coordinates that the mesh's file may be in."""

    name: MeshAxes
    capture_from_mesh: tuple[float, ...]  # 4x4, row by row


@dataclass(frozen=True)
class ImportPlan:
    name: str
    source: str  # the camera file
    cameras: list[PlannedCamera]
    size: tuple[int, ...]  # width and height; every photo has this shape
    world_from_capture: tuple[float, ...]  # 4x4, row by row
    mesh: str
    mesh_frames: list[MeshFrame]  # the likeliest first
    points: np.ndarray  # (points, 3) float64
    colors: np.ndarray  # (points, 3) sRGB bytes

    def summary(self) -> str:
        photos = sum(bool(planned.camera.photo) for planned in self.cameras)
        tests = f", {len(self.cameras) - photos} test views" if photos < len(self.cameras) else ""
        mesh = f"the mesh {Path(self.mesh).name}" if self.mesh else "no mesh"
        return f"{photos} photo{'s' * (photos != 1)}{tests} and {mesh}."


def unused_folder(wanted: Path) -> Path:
    """`wanted`, or the first of its numbered names that is free."""
    folder, number = wanted, 1
    while folder.exists() or folder.is_symlink():
        number += 1
        folder = wanted.with_name(f"{wanted.name}-{number}")
    return folder


def remove_copies(folder: Path) -> None:
    """After a failed import."""
    if (folder / COPIES_MARK).exists():
        shutil.rmtree(folder, ignore_errors=True)


# Version 1 had no "exported" axes.
IMPORT_PLAN = FolderFormat(ImportPlan, "import plan", "plan.json", 2, "Import the capture again.")
