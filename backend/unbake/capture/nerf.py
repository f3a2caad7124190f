"""`transforms.json`, as NeRF's synthetic scenes, Instant NGP and nerfstudio have it."""

import functools
import math
import posixpath
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.capture import MeshAxes
from . import ply
from .lens import Distortion, Lens, Size
from .model import Z_UP, CameraFile, DepthMap, Points, Shot, Split
from .text import (
    SNIFF_BYTES,
    LeftOut,
    Unusable,
    number,
    numbers,
    parsing,
    pixels,
    read_json,
    read_text,
    unknown_model,
)

FISHEYES = ("OPENCV_FISHEYE", "SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE")
MODELS = ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "FULL_OPENCV", *FISHEYES)
HELD_OUT: tuple[Split, ...] = ("val", "test")
NUMBERS = ("w", "h", "fl_x", "fl_y", "cx", "cy", "camera_angle_x", "camera_angle_y")
LEAST_REDUCTION = 1.5  # of photos, as their principal point tells it: less may be a lens off centre
REDUCTION_SLACK = 0.1  # by which that may differ between the two axes


def _distortion(path: Path, keys: dict[str, Any]) -> Distortion:
    model = str(keys.get("camera_model", "OPENCV")).strip().upper()
    if model not in MODELS:
        raise unknown_model(path, model, MODELS)
    values = keys.get("distortion_params") or [keys.get(k, 0) for k in ("k1", "k2", "k3", "k4", "p1", "p2")]
    k1, k2, k3, k4, p1, p2 = numbers(values, 6).tolist()
    if model == "FULL_OPENCV":  # the one model whose k4 divides
        divisor = k4, number(keys.get("k5", 0)), number(keys.get("k6", 0))
        return Distortion(radial=(k1, k2, k3), divisor=divisor, tangential=(p1, p2))
    fisheye = model in FISHEYES or keys.get("is_fisheye") is True
    return Distortion("fisheye" if fisheye else "perspective", radial=(k1, k2, k3, k4), tangential=(p1, p2))


def _sized_lens(values: dict[str, float], distortion: Distortion, size: Size) -> Lens:
    focals = [
        values[f"fl_{axis}"]
        if f"fl_{axis}" in values
        else side / 2 / math.tan(values[f"camera_angle_{axis}"] / 2)
        for axis, side in zip("xy", size, strict=True)
        if f"fl_{axis}" in values or f"camera_angle_{axis}" in values
    ]
    center = values.get("cx", size[0] / 2), values.get("cy", size[1] / 2)
    return Lens(size, (focals[0], focals[-1]), center, distortion)


def _unsized_lens(values: dict[str, float], distortion: Distortion, size: Size) -> Lens:
    """Where the file gives no size, a principal point far off the middle tells that the photos were resized."""
    if "cx" in values and "cy" in values:
        across, down = 2 * values["cx"] / size[0], 2 * values["cy"] / size[1]
        if across > LEAST_REDUCTION and abs(down / across - 1) < REDUCTION_SLACK:
            size = size[0] * round(across), size[1] * round(across)
    return _sized_lens(values, distortion, size)


def _matrix(rows: Any) -> np.ndarray:
    flat = np.ravel(np.array(rows, object)).tolist()
    return numbers([*flat, 0, 0, 0, 1] if len(flat) == 12 else flat, 16).reshape(4, 4)


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def _depth(path: Path, keys: dict[str, Any]) -> DepthMap | None:
    """The second of each pair of keys is Instant NGP's."""
    name = keys.get("depth_file_path") or keys.get("depth_path")
    unit = keys.get("depth_unit_scale_factor") or keys.get("integer_depth_scale")
    return DepthMap(path.parent / _key(str(name)), number(unit) if unit else None) if name else None


def _shot(path: Path, document: dict[str, Any], frame: dict[str, Any], split: Split) -> Shot:
    shared, own = _given(document), _given(frame)
    if own.keys() & {"fl_x", "camera_angle_x"}:  # or the frame's own angle would lose to the shared length
        shared = {k: v for k, v in shared.items() if not k.startswith(("fl_", "camera_angle_"))}
    keys = shared | own
    values = {key: number(keys[key]) for key in NUMBERS if key in keys}
    focals = {key: value for key, value in values.items() if key.startswith(("fl_", "camera_angle_"))}
    if not focals:
        raise KeyError("fl_x or camera_angle_x")
    for key, value in focals.items():
        if not 0 < value < (math.inf if key.startswith("fl_") else math.pi):
            raise ValueError(f"{key} is {value:g}; lengths are positive, and angles are in radians")
    distortion = _distortion(path, keys)
    entries = np.ravel(np.array(frame["transform_matrix"], object))
    if lost := [entry for entry in entries if isinstance(entry, float) and not math.isfinite(entry)]:
        raise Unusable(
            f"{path} has no pose for {frame['file_path']}: {lost[0]} is not a finite number. Pose it again."
        )
    return Shot(
        str(frame["file_path"]),
        _matrix(frame["transform_matrix"]),
        _sized_lens(values, distortion, pixels(values["w"], values["h"]))
        if "w" in values and "h" in values
        else functools.partial(_unsized_lens, values, distortion),
        str(frame.get("mask_path") or ""),
        split,
        depth=_depth(path, keys),
    )


def _key(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/"))


def _shots(path: Path, document: dict[str, Any], split: Split, left: LeftOut) -> list[Shot]:
    listed = {_key(name): part for part in HELD_OUT for name in document.get(f"{part}_filenames") or ()}
    training = {_key(name) for name in document.get("train_filenames") or ()}
    shots = []
    for index, frame in enumerate(document["frames"]):
        with parsing(path, f"frame {index}"), left.trying(str(frame["file_path"])):
            shot = _shot(path, document, frame, split)
            if _key(shot.path) not in training:
                shot = replace(shot, split=listed.get(_key(shot.path), "test" if training else split))
            shots.append(shot)
    return shots


def exported_frame(path: Path, saved_from_original: np.ndarray) -> np.ndarray:
    """capture_from_mesh for nerfstudio's exports, from the `dataparser_transforms.json` of its training.

    That holds the way from the coordinates before `applied_transform` to its own, which are centred and scaled.
    """
    document = read_json(path)
    with parsing(path):
        trained_from_original = _matrix(document["transform"])
        trained_from_original[:3] *= number(document["scale"])
        return saved_from_original @ np.linalg.inv(trained_from_original)


def recognises(path: Path) -> bool:
    if path.suffix.lower() != ".json":
        return False
    return path.stem.lower().startswith("transforms") or '"transform_matrix"' in read_text(path, SNIFF_BYTES)


def read(path: Path) -> CameraFile:
    """`transforms_train.json` brings the other splits beside it along."""
    document, left = read_json(path), LeftOut()
    with parsing(path):
        if not isinstance(document, dict):
            raise ValueError("it is no JSON object")
        shots = _shots(path, document, "train", left)
        frames: dict[MeshAxes, np.ndarray] = {}
        if document.get("applied_transform"):
            frames["original"] = _matrix(document["applied_transform"])
            frames["original"][:3] *= number(document.get("applied_scale", 1))
        cloud = path.parent / _key(document.get("ply_file_path") or ".")
    for split in HELD_OUT if path.stem.endswith("_train") else ():
        if (other := path.with_stem(path.stem.removesuffix("train") + split)).is_file():
            with parsing(other):
                shots += _shots(other, read_json(other), split, left)
    # nerfstudio's transform only swaps the axes of a solution that may lie any way up.
    up = None if frames else Z_UP
    points = ply.read_points(cloud) if cloud.is_file() else Points()
    return CameraFile(shots, points, up, frames, warnings=left.warnings(bool(shots)))
