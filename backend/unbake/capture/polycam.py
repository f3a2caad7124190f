"""Polycam's raw export: a JSON file for each photo. See the README of its `polyform`."""

from pathlib import Path

import numpy as np

from ..formats.capture import MeshAxes
from ..formats.errors import UnbakeError
from .lens import Lens
from .model import Y_UP, CameraFile, DepthMap, Shot
from .text import LeftOut, number, numbers, parsing, pixels, read_json

# Each with its photos. The corrected poses are optimised together, and their photos are undistorted.
CAMERAS = {"corrected_cameras": "corrected_images", "cameras": "images"}
MILLIMETRE = 1e-3
MEDIUM_CONFIDENCE = 127


def _files(folder: Path) -> list[Path]:
    files = folder.iterdir() if folder.is_dir() else ()
    return sorted(f for f in files if f.suffix.lower() == ".json" and not f.name.startswith("."))


def _best(keyframes: Path) -> list[Path]:
    return next(filter(None, (_files(keyframes / name) for name in CAMERAS)), [])


def recognises(path: Path) -> bool:
    folder = path.parent
    near = folder.parent.name.lower() == "keyframes" or (folder.parent / "confidence").is_dir()
    return path.suffix.lower() == ".json" and folder.name in CAMERAS and near


def stands_for_all(path: Path) -> bool:
    return _best(path.parent.parent)[:1] == [path]


def _shot(file: Path) -> Shot:
    keys = read_json(file)
    with parsing(file):
        rows = [keys[f"t_{row}{column}"] for row in range(3) for column in range(4)]
        fx, fy, cx, cy = (number(keys[name]) for name in ("fx", "fy", "cx", "cy"))
        lens = Lens(pixels(keys["width"], keys["height"]), (fx, fy), (cx, cy))
        matrix = numbers([*rows, 0, 0, 0, 1], 16).reshape(4, 4)
    depth, confidence = (file.parent.with_name(kind) / f"{file.stem}.png" for kind in ("depth", "confidence"))
    found = DepthMap(depth, MILLIMETRE, confidence, MEDIUM_CONFIDENCE) if depth.is_file() else None
    return Shot(f"../{CAMERAS[file.parent.name]}/{file.stem}.jpg", matrix, lens, depth=found)


def _mesh_frames(info: Path) -> dict[MeshAxes, np.ndarray]:
    if not info.is_file():
        return {}
    with parsing(info):
        aligned = read_json(info).get("alignmentTransform")
        return {"exported": np.linalg.inv(numbers(aligned, 16).reshape(4, 4).T)} if aligned else {}


def read(path: Path) -> CameraFile:
    """`path` is any one camera's file."""
    shots, left = [], LeftOut()
    for file in _best(path.parent.parent):
        with left.trying(file.name, UnbakeError):
            shots.append(_shot(file))
    frames = _mesh_frames(path.parents[2] / "mesh_info.json")
    return CameraFile(shots, up=Y_UP, mesh_frames=frames, warnings=left.warnings(bool(shots)))
