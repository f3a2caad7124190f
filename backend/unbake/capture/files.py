"""Photos' files, with their pixels just as they are stored: not turned, decoded or premultiplied."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import OpenImageIO as oiio

from ..exif import Tags, set_shot_tags, shot_tags
from ..formats.photos import file_name, photo_key
from ..formats.store import atomic
from ..images import check_written, last_error, opened, read_stored
from .lens import Size

ICC_COLOR_SPACE = slice(16, 20)  # bytes of a profile's header


@dataclass(frozen=True)
class Pixels:
    """Integers have straight alpha and floats premultiplied, as PNG and EXR do."""

    values: np.ndarray  # (height, width, channels), top row first: grey or RGB, and then perhaps alpha
    profile: bytes = b""  # ICC
    chromaticities: tuple[float, ...] = ()  # EXR's
    tags: Tags = field(default_factory=dict)  # EXIF's exposure and camera

    @property
    def has_alpha(self) -> bool:
        return self.values.shape[2] in (2, 4)

    @property
    def is_float(self) -> bool:
        return self.values.dtype.kind == "f"

    @property
    def white(self) -> float:
        return 1.0 if self.is_float else float(np.iinfo(self.values.dtype).max)


def read_header(path: Path) -> tuple[Size, int]:
    """The stored size, and the EXIF orientation."""
    with opened(path) as file:
        spec = file.spec()
        return (spec.width, spec.height), spec.get_int_attribute("Orientation", 1)


def read_pixels(path: Path) -> Pixels:
    values, spec = read_stored(path, half=True)
    names = [name.rsplit(".", 1)[-1] for name in spec.channelnames]
    channels = [names.index(name) for name in "RGB"] if set("RGB") <= set(names) else [0]
    channels += [names.index("A")] if "A" in names[1:] or (len(channels) == 3 and "A" in names) else []
    profile = spec.getattribute("ICCProfile")
    return Pixels(
        values if channels == list(range(len(names))) else values[..., channels],
        b"" if profile is None else np.asarray(profile, np.uint8).tobytes(),
        tuple(spec.getattribute("chromaticities") or ()),
        shot_tags(spec),
    )


def copy_folders(photos: list[Path]) -> dict[Path, str]:
    """A subfolder for the copies from each of several folders, since each may have its own light."""
    folders = list(dict.fromkeys(photo.parent for photo in photos))
    names = [file_name(folder.name) for folder in folders]
    if len(set(map(photo_key, names))) < len(names):
        names = [f"{number} {name}" for number, name in enumerate(names, 1)]
    return dict(zip(folders, names if len(names) > 1 else [""], strict=True))


def write_pixels(stem: Path, pixels: Pixels) -> Path:
    """Losslessly, as PNG or EXR. Returns the file."""
    path = stem.with_name(stem.name + (".exr" if pixels.is_float else ".png"))
    height, width, channels = pixels.values.shape
    kind = {"uint8": oiio.UINT8, "uint16": oiio.UINT16, "float16": oiio.HALF, "float32": oiio.FLOAT}
    spec = oiio.ImageSpec(width, height, channels, kind[pixels.values.dtype.name])
    spec.channelnames = tuple(("Y" if channels < 3 else "RGB") + "A" * pixels.has_alpha)
    spec.alpha_channel = channels - 1 if pixels.has_alpha else -1
    if not pixels.is_float:
        spec.attribute("oiio:UnassociatedAlpha", 1)
        spec.attribute("png:compressionLevel", 1)  # higher levels cost much time, and save little on a photo
    # A CMYK photo arrives as RGB, which its profile no longer describes.
    if pixels.profile[ICC_COLOR_SPACE] == (b"GRAY" if channels < 3 else b"RGB "):
        profile = np.frombuffer(pixels.profile, np.uint8)
        spec.attribute("ICCProfile", oiio.TypeDesc(f"uint8[{len(profile)}]"), profile)
    if pixels.chromaticities:
        spec.attribute("chromaticities", oiio.TypeDesc("float[8]"), pixels.chromaticities)
    set_shot_tags(spec, pixels.tags)
    with atomic(path) as scratch:
        file = oiio.ImageOutput.create(path.suffix[1:])
        values = np.ascontiguousarray(pixels.values)
        if not (file.open(os.fsencode(scratch), spec) and file.write_image(values) and file.close()):
            raise OSError(last_error(file))
        check_written(scratch)
    return path
