"""Record3D's exports: an unpacked .r3d file, and the sequence of EXR and JPG files.

Both have ARKit's poses, as a quaternion with its real part last and a position, and depth in metres.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from .lens import Lens
from .model import Y_UP, CameraFile, DepthMap, Shot
from .text import numbers, parsing, pixels, pose, read_json

MOST_FRAMES = 150  # of the up to 60 that it records in a second
LEAST_STEP = 0.03  # metres and radians together, between two frames that are kept
MEDIUM_CONFIDENCE = 1


def recognises(path: Path) -> bool:
    beside = any(path.with_name(name).is_dir() for name in ("rgbd", "rgb"))
    return path.name.lower() in ("metadata", "metadata.json") and beside


def keyframes(matrices: np.ndarray) -> list[int]:
    """Evenly spread along the camera's way."""
    if len(matrices) <= MOST_FRAMES:
        return list(range(len(matrices)))
    turns = Rotation.from_matrix(matrices[:, :3, :3])
    steps = (turns[1:] * turns[:-1].inv()).magnitude() + np.linalg.norm(
        np.diff(matrices[:, :3, 3], axis=0), axis=1
    )
    way = np.cumsum([0, *steps])
    return np.unique(way // max(way[-1] / (MOST_FRAMES - 1), LEAST_STEP), return_index=True)[1].tolist()


def _lens(document: dict[str, Any], index: int) -> Lens:
    own = document.get("perFrameIntrinsicCoeffs") or ()
    # The matrix is stored column by column.
    fx, fy, cx, cy = numbers(own[index], 4) if index < len(own) else numbers(document["K"], 9)[[0, 4, 6, 7]]
    return Lens(pixels(document["w"], document["h"]), (float(fx), float(fy)), (float(cx), float(cy)))


def _shot(path: Path, document: dict[str, Any], index: int, matrix: np.ndarray) -> Shot:
    if (packed := path.with_name("rgbd")).is_dir():
        size = pixels(document["dw"], document["dh"]) if "dw" in document else None
        depth = DepthMap(packed / f"{index}.depth", 1.0, packed / f"{index}.conf", MEDIUM_CONFIDENCE, size)
        return Shot(f"rgbd/{index}.jpg", matrix, _lens(document, index), depth=depth)
    depth = DepthMap(path.with_name("depth") / f"{index}.exr", 1.0)
    return Shot(f"rgb/{index}.jpg", matrix, _lens(document, index), depth=depth)


def read(path: Path) -> CameraFile:
    document = read_json(path)
    with parsing(path):
        rows = [numbers(row, 7) for row in document.get("poses") or ()]
        matrices = np.array([pose(Rotation.from_quat(row[:4]).as_matrix(), row[4:]) for row in rows])
        shots = [_shot(path, document, index, matrices[index]) for index in keyframes(matrices)]
    note = f"Of the {len(rows)} frames, {len(shots)} are used, evenly spread along the camera's way."
    return CameraFile(shots, up=Y_UP, warnings=[note] * (len(shots) < len(rows)))
