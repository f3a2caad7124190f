"""COLMAP's sparse models, binary and text. The models are those of its `sensor/models.h`.

A rig's `rigs` and `frames` files are not needed: `images` has the whole pose of each of its cameras.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..formats.errors import UnbakeError
from .lens import Distortion, Lens, Projection
from .model import FLIP_YZ, CameraFile, Points, Shot
from .text import (
    LeftOut,
    Unusable,
    damaged,
    numbers,
    parsing,
    pixels,
    pose,
    read_bytes,
    read_text,
    unknown_model,
)

# In the order of their numbers. Parameters are named by their roles: k radial, d divisor, s shape.
MODELS: dict[str, tuple[Projection, str]] = {
    "SIMPLE_PINHOLE": ("perspective", "f cx cy"),
    "PINHOLE": ("perspective", "f f cx cy"),
    "SIMPLE_RADIAL": ("perspective", "f cx cy k"),
    "RADIAL": ("perspective", "f cx cy k k"),
    "OPENCV": ("perspective", "f f cx cy k k p p"),
    "OPENCV_FISHEYE": ("fisheye", "f f cx cy k k k k"),
    "FULL_OPENCV": ("perspective", "f f cx cy k k p p k d d d"),
    "FOV": ("fov", "f f cx cy s"),
    "SIMPLE_RADIAL_FISHEYE": ("fisheye", "f cx cy k"),
    "RADIAL_FISHEYE": ("fisheye", "f cx cy k k"),
    "THIN_PRISM_FISHEYE": ("fisheye", "f f cx cy k k p p k k sx sy"),
    "RAD_TAN_THIN_PRISM_FISHEYE": ("fisheye", "f f cx cy k k k k k k p p sx sx sy sy"),
    "SIMPLE_DIVISION": ("division", "f cx cy s"),
    "DIVISION": ("division", "f f cx cy s"),
    "SIMPLE_FISHEYE": ("fisheye", "f cx cy"),
    "FISHEYE": ("fisheye", "f f cx cy"),
    "EUCM": ("unified", "f f cx cy s s"),
}
PANORAMA = "EQUIRECTANGULAR"  # the model after those; its two parameters repeat its size
PARTS = ("cameras", "images", "points3D")
KEYPOINT_BYTES = 24  # in images.bin
TRACK_BYTES = 8  # for each observation of a point, in points3D.bin
HEADER_CHARACTERS = 1000  # within which a text file states its count
Entry = tuple[str, int, np.ndarray]  # an image's name, its camera's number and its pose


def _lens(model: str, width: Any, height: Any, parameters: Sequence[Any]) -> Lens:
    projection = MODELS[model][0]
    roles = MODELS[model][1].split()
    values = numbers(parameters, len(roles)).tolist()

    def of(role: str) -> tuple[float, ...]:
        return tuple(value for name, value in zip(roles, values, strict=True) if name == role)

    aria = model == "RAD_TAN_THIN_PRISM_FISHEYE"
    distortion = Distortion(
        projection,
        shape=of("s"),
        radial=of("k"),
        divisor=of("d"),
        tangential=of("p")[::-1] if aria else of("p") or (0.0, 0.0),
        prism_x=of("sx"),
        prism_y=of("sy"),
        radial_first=aria,
    )
    return Lens(pixels(width, height), (of("f")[0], of("f")[-1]), (of("cx")[0], of("cy")[0]), distortion)


def _pose(values: Sequence[Any]) -> np.ndarray:
    """From camera_from_capture, as a quaternion with its real part first and a translation."""
    w, x, y, z, *translation = numbers(values, 7)
    rotation = Rotation.from_quat([x, y, z, w]).as_matrix().T
    return pose(rotation, -rotation @ translation) @ FLIP_YZ


class _Binary:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.data = read_bytes(path)
        self.at = 0

    def skip(self, length: int) -> None:
        self.at += length
        if self.at > len(self.data):
            raise damaged(self.path, f"it ends after {len(self.data)} bytes, within a record")

    def take(self, layout: str) -> tuple[Any, ...]:
        start = self.at
        self.skip(struct.calcsize(layout))
        return struct.unpack_from(layout, self.data, start)

    def name(self) -> str:
        start = self.at
        end = self.data.find(0, self.at)
        self.skip((end if end >= 0 else len(self.data)) + 1 - start)
        return self.data[start:end].decode(errors="replace")

    def records(self) -> range:
        return range(self.take("<Q")[0])


def _binary_cameras(path: Path) -> dict[int, Lens | Unusable]:
    file = _Binary(path)
    lenses: dict[int, Lens | Unusable] = {}
    for _ in file.records():
        camera, index, width, height = file.take("<IiQQ")
        if index == len(MODELS):
            file.take("<2d")
            lenses[camera] = unknown_model(path, PANORAMA, MODELS)
            continue
        if not 0 <= index < len(MODELS):
            raise unknown_model(path, f"number {index}", MODELS)
        model = list(MODELS)[index]
        with parsing(path, f"camera {camera}"):
            lenses[camera] = _lens(model, width, height, file.take(f"<{len(MODELS[model][1].split())}d"))
    return lenses


def _binary_images(path: Path) -> list[Entry]:
    file = _Binary(path)
    entries = []
    for _ in file.records():
        image, *values, camera = file.take("<I7dI")
        with parsing(path, f"image {image}"):
            entries.append((file.name(), camera, _pose(values)))
        file.skip(KEYPOINT_BYTES * file.take("<Q")[0])
    return entries


def _binary_points(path: Path) -> list[Sequence[float]]:
    file = _Binary(path)
    rows = list[Sequence[float]]()
    for _ in file.records():
        *row, track = file.take("<8x3d3B8xQ")
        file.skip(TRACK_BYTES * track)
        rows.append(row)
    return rows


def _lines(text: str) -> Iterator[tuple[str, str]]:
    for index, line in enumerate(text.split("\n"), 1):
        if (line := line.strip()) and not line.startswith("#"):
            yield f"line {index}", line


def _check_count(path: Path, text: str, found: int) -> None:
    stated = re.search(r"^\s*#\s*Number\s+of\s+(\w+):\s*(\d+)", text[:HEADER_CHARACTERS], re.MULTILINE)
    if stated and found < int(stated[2]):
        raise UnbakeError(
            f"{path} is truncated: it has {found} of the {stated[2]} {stated[1]} that its header counts. "
            "Copy or export it again; if you removed some, correct the header."
        )


def _text_cameras(path: Path) -> dict[int, Lens | Unusable]:
    text = read_text(path)
    lenses: dict[int, Lens | Unusable] = {}
    for place, line in _lines(text):
        with parsing(path, place):
            if len(words := line.split()) < 5:
                raise ValueError("a camera needs a number, a model, a size and parameters")
            camera = int(words[0])
            model = words[1].upper()
            if model in MODELS:
                lenses[camera] = _lens(model, words[2], words[3], words[4:])
            else:
                lenses[camera] = unknown_model(path, words[1], MODELS)
    _check_count(path, text, len(lenses))
    return lenses


def _text_images(path: Path) -> list[Entry]:
    text = read_text(path)
    entries = list[Entry]()
    for place, line in _lines(text):
        # An image's second line lists keypoints. It may be empty or gone, so counting lines will not do.
        words = line.split()
        if len(words) % 3 == 0 and words[-1].lstrip("-").isdigit() and entries:
            continue
        with parsing(path, place):
            if len(words) < 10 or not words[0].isdigit():
                raise ValueError("it is neither a whole pose nor a whole list of keypoints")
            entries.append((line.split(None, 9)[9].strip('"'), int(words[8]), _pose(words[1:8])))
    _check_count(path, text, len(entries))
    return entries


def _text_points(path: Path) -> list[Sequence[float]]:
    text = read_text(path)
    rows = list[Sequence[float]]()
    for place, line in _lines(text):
        with parsing(path, place):
            rows.append(numbers(line.split(None, 7)[1:7], 6).tolist())
    _check_count(path, text, len(rows))
    return rows


def recognises(path: Path) -> bool:
    return path.stem in PARTS and path.suffix in (".bin", ".txt")


def read(path: Path) -> CameraFile:
    """`path` is any one of the model's files."""
    cameras, images, points = (path.with_stem(part) for part in PARTS)
    binary = path.suffix == ".bin"
    lenses = (_binary_cameras if binary else _text_cameras)(cameras)
    shots, left = [], LeftOut()
    for name, camera, matrix in (_binary_images if binary else _text_images)(images):
        if camera not in lenses:
            raise damaged(cameras, f"it lacks camera {camera}, which {images.name} gives to {name}")
        if isinstance(lens := lenses[camera], Unusable):
            left.problems[name] = lens
        else:
            shots.append(Shot(name, matrix, lens))
    rows = (_binary_points if binary else _text_points)(points) if points.exists() else []
    return CameraFile(shots, Points.from_rows(rows), warnings=left.warnings(bool(shots)))
