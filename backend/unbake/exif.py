"""What a photo's EXIF tags say about how it was taken."""

import contextlib
import math
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from .formats.errors import UnbakeError
from .images import opened

Tags = dict[str, float | str]  # by OpenImageIO's names, each only if its value is valid

TIME = "ExposureTime"  # seconds
ISO = "Exif:PhotographicSensitivity"
F_NUMBER = "FNumber"
FOCAL_LENGTH = "Exif:FocalLength"  # millimetres
FULL_FRAME_LENGTH = "Exif:FocalLengthIn35mmFilm"  # likewise, in whole ones
FLASH = "Exif:Flash"  # bits, of which the lowest says that it fired
DATE = "Exif:DateTimeOriginal"
NAMES = ("Make", "Model", "Exif:LensModel")
MOST_ISO = 65535  # EXIF holds it in 16 bits
NUDGE = 1 + 1e-6  # OpenImageIO writes exactly 1/2, 1/4, 1/8 and so on as the fraction 1/0
SYNONYMS = {ISO: ("Exif:ISOSpeedRatings", "isoSpeed")}  # before EXIF 2.3, and in EXR


@dataclass(frozen=True)
class Shot:
    exposure: float | None = None  # ln(time * ISO / f-number²), of those that are known; None without a time
    camera: str = ""  # make, model, lens and focal length, of those that are known
    taken: float | None = None  # seconds, by the camera's clock
    flash: bool = False


def _positive(value: Any) -> float | None:
    """Files hold a number, a fraction or text."""
    try:
        parts = value.split("/") if isinstance(value, str) else value if isinstance(value, tuple) else [value]
        number = float(parts[0]) / (float(parts[1]) if len(parts) == 2 else 1)
    except (TypeError, ValueError, IndexError, ZeroDivisionError):
        return None
    return number if 0 < number < math.inf else None


def _attribute(spec: Any, name: str) -> Any:
    try:
        return spec.getattribute(name)
    except UnicodeError:
        return None


def shot_tags(spec: Any) -> Tags:
    """Those of an OpenImageIO header that make a `Shot`."""
    tags: Tags = {}
    for name in (TIME, ISO, F_NUMBER, FOCAL_LENGTH, FULL_FRAME_LENGTH, FLASH):
        numbers = (_positive(_attribute(spec, one)) for one in (name, *SYNONYMS.get(name, ())))
        if number := next(filter(None, numbers), None):
            tags[name] = number
    for name in (*NAMES, DATE):
        if isinstance(text := _attribute(spec, name), str) and (text := " ".join(text.strip("\0").split())):
            tags[name] = text
    return tags


def set_shot_tags(spec: Any, tags: Tags) -> None:
    """On the header of a PNG or EXR that is about to be written."""
    for name, value in tags.items():
        if name in (ISO, FULL_FRAME_LENGTH, FLASH):
            value = min(max(round(float(value)), 1), MOST_ISO)
        elif isinstance(value, float) and value < 1:
            value *= NUDGE
        spec.attribute(name, value)


def _seconds(date: str) -> float | None:
    with contextlib.suppress(ValueError):
        return (datetime.strptime(date[:19], "%Y:%m:%d %H:%M:%S") - datetime.min).total_seconds()
    return None


def read_shot(path: Path) -> Shot:
    """Bad tags count as missing, and so do all tags of a file that cannot be read."""
    try:
        with opened(Path(path)) as file:
            tags = shot_tags(file.spec())
    except (UnbakeError, OSError, UnicodeError):
        return Shot()
    time, iso, f_number = (math.log(float(tags.get(name, 1))) for name in (TIME, ISO, F_NUMBER))
    words = [str(tags[name]) for name in NAMES if name in tags]
    words += [f"{tags[FOCAL_LENGTH]:.4g} mm"] if FOCAL_LENGTH in tags else []
    exposure = time + iso - 2 * f_number if TIME in tags else None
    return Shot(
        exposure, ", ".join(words), _seconds(str(tags.get(DATE, ""))), bool(int(tags.get(FLASH, 0)) & 1)
    )
