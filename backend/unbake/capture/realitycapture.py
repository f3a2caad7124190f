"""The CSV that RealityCapture and RealityScan export as "Internal/External camera parameters"."""

import csv
import functools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..formats.errors import UnbakeError
from .geodetic import are_degrees, in_metres
from .lens import FULL_FRAME, Distortion, Lens, Size
from .model import Z_UP, CameraFile, Shot
from .text import SNIFF_BYTES, number, parsing, pose, read_text

REQUIRED = ("name", "x", "y", "alt", "heading", "pitch", "roll", "f")
OPTIONAL = ("px", "py", "k1", "k2", "k3", "k4", "t1", "t2")
RENAMED = {"z": "alt", "altitude": "alt", "yaw": "heading", "f_35mm": "f", "px_norm": "px", "py_norm": "py"}
DEGREES = {"lon": "x", "long": "x", "longitude": "x", "lat": "y", "latitude": "y"}
HEADER_LINES = 20  # among which the header is looked for
HEADER_CHARACTERS = 2000  # of each
LEAST_COLUMNS = 3  # of REQUIRED, that make a line the header


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _header(lines: list[str]) -> tuple[int, str, list[str]] | None:
    """Its line's index, its delimiter and its columns."""
    for index, line in enumerate(lines[:HEADER_LINES]):
        for delimiter in ",;\t|":
            names = [
                re.sub(r"^#\s*", "", cell).lower() for cell in _cells(line[:HEADER_CHARACTERS], delimiter)
            ]
            columns = [RENAMED.get(name, name) for name in names]
            if len({DEGREES.get(name, name) for name in columns} & set(REQUIRED)) >= LEAST_COLUMNS:
                return index, delimiter, columns
    return None


def _lens(row: dict[str, float], size: Size) -> Lens:
    """The longer side is 36 mm for the focal length, and 1 for the principal point."""
    side = max(size)
    # Its t1 and t2 are OpenCV's p2 and p1.
    distortion = Distortion(radial=tuple(row[f"k{i}"] for i in "1234"), tangential=(row["t2"], row["t1"]))
    center = size[0] / 2 + row["px"] * side, size[1] / 2 + row["py"] * side
    focal = row["f"] * side / FULL_FRAME
    return Lens(size, (focal, focal), center, distortion)


def _shot(cells: dict[str, str]) -> Shot:
    row = {key: number(cells[key]) for key in REQUIRED[1:]}
    row |= {key: number(cells.get(key) or 0) for key in OPTIONAL}
    # With all angles zero, the camera looks straight down.
    rotation = Rotation.from_euler("ZXY", [-row["heading"], row["pitch"], row["roll"]], degrees=True)
    matrix = pose(rotation.as_matrix(), [row["x"], row["y"], row["alt"]])
    return Shot(cells["name"], matrix, functools.partial(_lens, row))


def recognises(path: Path) -> bool:
    """A flight log has the same first columns, but no lens."""
    header = path.suffix.lower() == ".csv" and _header(read_text(path, SNIFF_BYTES).split("\n"))
    return bool(header and {"f", "px", "k1"} & set(header[2]))


def read(path: Path) -> CameraFile:
    lines = read_text(path).split("\n")
    shots = []
    start, delimiter, columns = _header(lines) or (0, ",", [])
    named_degrees = bool(DEGREES.keys() & columns)
    columns = [DEGREES.get(name, name) for name in columns]
    if lacking := [name for name in REQUIRED if name not in columns]:
        raise UnbakeError(
            f"{path} has no column named {', '.join(lacking)}. In RealityCapture, export the registration as "
            '"Internal/External camera parameters".'
        )
    needed = 1 + max(index for index, name in enumerate(columns) if name in REQUIRED + OPTIONAL)
    for index, line in enumerate(lines[start + 1 :], start + 2):
        cells = _cells(line, delimiter)
        if not any(cells) or cells[0].startswith("#"):
            continue
        with parsing(path, f"line {index}"):
            if len(cells) < needed or any(cells[len(columns) :]):
                raise ValueError(f"{len(cells)} values for {len(columns)} columns")
            shots.append(_shot(dict(zip(columns, cells, strict=False))))
    matrices = np.array([shot.capture_from_camera for shot in shots])
    if not (shots and (named_degrees or are_degrees(matrices[:, :3, 3]))):
        return CameraFile(shots, up=Z_UP, labels=True)
    shots = [replace(shot, capture_from_camera=x) for shot, x in zip(shots, in_metres(matrices), strict=True)]
    warning = (
        f"The positions in {path.name} are degrees of longitude and latitude. They are turned into metres east and "
        "north of the first camera. For a mesh to match, export it and the cameras in local or projected coordinates."
    )
    return CameraFile(shots, up=Z_UP, labels=True, warnings=[warning])
