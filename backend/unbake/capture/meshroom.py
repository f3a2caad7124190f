"""Meshroom's `.sfm`: AliceVision's JSON, in which numbers are strings. See its `sfmDataIO/jsonIO.cpp`."""

from pathlib import Path
from typing import Any

import numpy as np

from ..formats.bundle import listing
from ..formats.capture import MeshAxes
from .lens import FULL_FRAME, Distortion, Lens, Size
from .model import FLIP_YZ, CameraFile, Points, Shot
from .text import (
    SNIFF_BYTES,
    LeftOut,
    number,
    numbers,
    parsing,
    pixels,
    pose,
    read_json,
    read_text,
    unknown_model,
)

# The number of parameters. Version 1.2.8 moved the model from `type` to `distortionType`, and renamed some.
MODELS = {"pinhole": 0, "radial1": 1, "radial3": 3, "brown": 5, "fisheye4": 4, "fisheye1": 1}
RENAMED = {"none": "pinhole", "radialk1": "radial1", "radialk3": "radial3", "fisheye": "fisheye4"}
Version = tuple[int, ...]


def _distortion(path: Path, intrinsic: dict[str, Any]) -> Distortion:
    model = intrinsic["type"].strip().lower()
    if model == "pinhole":
        model = intrinsic.get("distortionType", "none")
        if intrinsic.get("undistortionType", "none") != "none":
            model = intrinsic["undistortionType"]
    model = RENAMED.get(model, model)
    if model not in MODELS:
        raise unknown_model(path, model, MODELS)
    if model == "pinhole":
        return Distortion()
    values = tuple(numbers(intrinsic["distortionParams"], MODELS[model]).tolist())
    if model == "fisheye1":
        return Distortion("fov", shape=values)
    if model == "fisheye4":
        return Distortion("fisheye", radial=values)
    return Distortion(radial=values[:3], tangential=values[3:] or (0.0, 0.0))


def _focal(intrinsic: dict[str, Any], size: Size, version: Version) -> tuple[float, float]:
    if "pxFocalLength" in intrinsic:
        value = intrinsic["pxFocalLength"]
        fx, fy = numbers(value if isinstance(value, list) else [value, value], 2).tolist()
        return fx, fy
    focal = number(intrinsic["focalLength"]) * size[0] / number(intrinsic.get("sensorWidth", FULL_FRAME))
    ratio = number(intrinsic.get("pixelRatio", 1))
    if version < (1, 2, 5):
        return focal, focal / ratio
    return (focal, focal * ratio) if version < (1, 2, 11) else (focal / ratio, focal)


def _lens(path: Path, intrinsic: dict[str, Any], version: Version) -> Lens:
    size = pixels(intrinsic["width"], intrinsic["height"])
    distortion = _distortion(path, intrinsic)
    cx, cy = numbers(intrinsic["principalPoint"], 2).tolist()
    center = (cx, cy) if version < (1, 2, 1) else (size[0] / 2 + cx, size[1] / 2 + cy)
    return Lens(size, _focal(intrinsic, size, version), center, distortion)


def _pose(transform: dict[str, Any]) -> np.ndarray:
    """The rotation is camera_from_capture column by column, which is its inverse row by row."""
    return pose(numbers(transform["rotation"], 9).reshape(3, 3), numbers(transform["center"], 3))


def _by_id(document: dict[str, Any], section: str, key: str) -> dict[str, Any]:
    return {str(entry[key]): entry for entry in document.get(section) or ()}


def _points(document: dict[str, Any]) -> Points:
    rows = [numbers([*point["X"], *point["color"]], 6) for point in document.get("structure") or ()]
    return Points.from_rows(rows)


def recognises(path: Path) -> bool:
    if path.suffix.lower() == ".json":
        return '"viewId"' in read_text(path, SNIFF_BYTES)
    return path.suffix.lower() == ".sfm"


def read(path: Path) -> CameraFile:
    document = read_json(path)
    shots = []
    left, unusable = [], LeftOut()
    with parsing(path):
        version = tuple(int(part) for part in document["version"])
        intrinsics = _by_id(document, "intrinsics", "intrinsicId")
        poses, rigs = _by_id(document, "poses", "poseId"), _by_id(document, "rigs", "rigId")
        views = list(document["views"])
        points = _points(document)
    for index, view in enumerate(views):
        with parsing(path, f"view {index}"):
            file = view["path"].replace("\\", "/")
            name = file.rsplit("/", 1)[-1]
            if str(view.get("poseId")) not in poses:
                left.append(name)
                continue
            matrix = _pose(poses[str(view["poseId"])]["pose"]["transform"])
            if "rigId" in view and str(view.get("isPoseIndependant")).lower() in ("0", "false"):
                matrix = matrix @ _pose(rigs[str(view["rigId"])]["subPoses"][int(view["subPoseId"])]["pose"])
            if str(view["intrinsicId"]) not in intrinsics:
                raise KeyError(f"intrinsic {view['intrinsicId']}")
            orientation = int((view.get("metadata") or {}).get("Orientation", 1))
            with unusable.trying(name):
                lens = _lens(path, intrinsics[str(view["intrinsicId"])], version)
                shots.append(Shot(file, matrix @ FLIP_YZ, lens, orientation=orientation))
    # Since mid-2022 its meshes are written with Y and Z reversed, and its poses as before.
    frames: dict[MeshAxes, np.ndarray] = {"flipped": FLIP_YZ, "capture": np.eye(4)}
    return CameraFile(
        shots,
        points,
        mesh_frames=frames if version >= (1, 2, 3) else dict(reversed(frames.items())),
        warnings=[f"Left out, as Meshroom found no pose for them: {listing(left)}."] * bool(left)
        + unusable.warnings(bool(shots)),
    )
