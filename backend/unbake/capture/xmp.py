"""The XMP file that RealityScan and RealityCapture write beside each photo. See their "XMP Camera Math"."""

import functools
import re
from pathlib import Path

from ..formats.errors import UnbakeError
from .lens import FULL_FRAME, Distortion, Lens, Size
from .model import FLIP_YZ, Z_UP, CameraFile, Shot
from .text import LeftOut, elements, number, numbers, parsing, pose, read_text

HEAD_BYTES = 1 << 16  # a file may begin with a photo editor's settings
NAMESPACE = "capturingreality.com/ns/xcr"


def recognises(path: Path) -> bool:
    if path.suffix.lower() != ".xmp":
        return False
    text = read_text(path, HEAD_BYTES)
    return NAMESPACE in text and bool(re.search(r":Position\b", text))


def _values(path: Path) -> dict[str, str]:
    """XMP lets each be an attribute or an element."""
    found = {}
    for element in elements(path).iter():
        for name, value in (*element.attrib.items(), (element.tag, element.text or "")):
            if NAMESPACE in name:
                found[name.rpartition("}")[2]] = value.strip()
    return found


def _lens(values: dict[str, float], model: str, coefficients: list[float], size: Size) -> Lens:
    """The longer side is 36 mm for the focal length, and 1 for the principal point."""
    side = max(size)
    focal = values["FocalLength35mm"] / FULL_FRAME
    *radial, t1, t2 = coefficients
    # Division measures its radius in the picture, and Brown in focal lengths, with t1 and t2 as OpenCV's p2 and p1.
    distortion = Distortion(radial=tuple(radial), tangential=(t2, t1))
    if model.startswith("division"):
        distortion = Distortion("division", shape=(radial[0] * focal**2,))
    center = size[0] / 2 + values["PrincipalPointU"] * side, size[1] / 2 + values["PrincipalPointV"] * side
    focals = focal * side, focal * side * values["AspectRatio"]
    return Lens(size, focals, center, distortion, values["Skew"] * side)


def _shot(file: Path, beside: Path) -> Shot:
    found = _values(file)
    with parsing(file):
        defaults = {"PrincipalPointU": "0", "PrincipalPointV": "0", "AspectRatio": "1", "Skew": "0"}
        values = {name: number((defaults | found)[name]) for name in ("FocalLength35mm", *defaults)}
        coefficients = numbers(found.get("DistortionCoeficients", "0 " * 6).split(), 6).tolist()
        camera_from_capture = numbers(found["Rotation"].split(), 9).reshape(3, 3)
        matrix = pose(camera_from_capture.T, numbers(found["Position"].split(), 3)) @ FLIP_YZ
    lens = functools.partial(_lens, values, found.get("DistortionModel", "").lower(), coefficients)
    return Shot(file.relative_to(beside).with_suffix("").as_posix(), matrix, lens)


def read(path: Path, files: list[Path] | None = None) -> CameraFile:
    """`path` is a folder with those `files` under it, or any one file of its folder."""
    beside = path if path.is_dir() else path.parent
    shots, left = [], LeftOut()
    listed = (file for folder in {x.parent for x in files or ()} or [beside] for file in folder.iterdir())
    for file in sorted(x for x in listed if x.suffix.lower() == ".xmp" and not x.name.startswith(".")):
        with left.trying(file.name, UnbakeError):
            if not recognises(file):
                raise UnbakeError(f"{file} holds no camera of RealityScan's. Export it again.")
            shots.append(_shot(file, beside))
    return CameraFile(shots, up=Z_UP, labels=True, warnings=left.warnings(bool(shots)))
