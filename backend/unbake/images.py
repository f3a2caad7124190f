"""Image files. Arrays are (height, width, channels), linear, with the top row first."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import OpenImageIO as oiio

from .decoders import Decoded, Undecodable, open_flawed_jpeg, open_photo
from .formats.color import linear_from_srgb, srgb_from_linear, to_bytes
from .formats.errors import UnbakeError
from .formats.limits import check_image
from .formats.photos import DEVELOPED
from .formats.store import atomic
from .icc import parse_profile

WRITABLE = (".exr", ".png", ".jpg", ".jpeg")
CLIPPED = 0.985  # of an integer file's range; JPEG leaves white a little below the top
STRIP = 8  # rows that are converted at a time, which then stay in the processor's cache
READ_ROWS = 256  # of a file that is read in strips: the most that OpenEXR compresses together
READING_BYTES = 32  # for each pixel of a photo, while it is decoded and reduced
GLIMPSE_SIDE = 64  # pixels
LEAST_ALPHA = 1e-4  # that a colour is divided by
PNG_END = b"IEND\xaeB`\x82"  # the last bytes of every PNG
TEXT_NAMES_ONLY = 30200  # the version of OpenImageIO
JPEG_HEADER = 4096  # bytes, at most
JPEG_PIXEL = 4  # likewise, even for noise
RGB = slice(0, 3)
ALPHA = slice(3, 4)


@dataclass(frozen=True)
class Glimpse:
    """Every so many pixels of a picture, with the colour that the file keeps under its transparency."""

    stride: int
    color: np.ndarray
    alpha: np.ndarray
    clipped: np.ndarray


@dataclass(frozen=True)
class Picture:
    pixels: np.ndarray  # RGBA with premultiplied alpha
    clipped: np.ndarray | None  # (height, width, 3); None for a float file
    unknown_profile: bool = False  # it has an ICC profile that cannot be applied, and is taken as sRGB


def _unreadable(path: Path, problem: str) -> UnbakeError:
    reason = problem.splitlines()[0] if problem else "unknown format"
    if path.suffix.lower() in DEVELOPED:
        remedy = "Copy it again, or develop it to TIFF or JPEG in a photo editor"
        return UnbakeError(f"Cannot read the {path.suffix[1:].upper()} photo {path} ({reason}). {remedy}.")
    return UnbakeError(f"Cannot read the image {path} ({reason}). Replace or remove it.")


def last_error(source: Any) -> str:
    """That of OpenImageIO or one of its files. It may quote a name that is not UTF-8."""
    try:
        return source.geterror().strip()
    except UnicodeDecodeError as error:
        return error.object.decode(errors="replace").strip()


def _name(path: Path) -> str | bytes:
    """A name that is no UTF-8 can be given only as bytes, which OpenImageIO takes before version 3.2."""
    with contextlib.suppress(UnicodeError):
        return str(path).encode().decode()
    if oiio.VERSION >= TEXT_NAMES_ONLY:
        raise UnbakeError(
            f"OpenImageIO cannot open {path}, whose name is no UTF-8. Rename it, or its folder."
        )
    return os.fsencode(path)


def _open(path: Path) -> Any:
    oiio.attribute("imageinput:strict", 1)  # or a truncated JPEG is completed with grey
    config = oiio.ImageSpec()
    config.attribute("oiio:UnassociatedAlpha", 1)
    return oiio.ImageInput.open(_name(path), config)


def _open_any(path: Path, lenient: bool) -> Any:
    problem = ""
    try:
        if path.suffix.lower() in DEVELOPED:
            return open_photo(path)
        if not lenient and (file := _open(path)):
            return file
        problem = last_error(oiio)
        return open_flawed_jpeg(path)
    except Undecodable as error:
        raise _unreadable(path, problem or str(error)) from error


@contextlib.contextmanager
def opened(path: Path, lenient: bool = False) -> Iterator[Any]:
    """With its header read, and its size within the limit. `lenient` is for a JPEG that could not be read."""
    if not path.is_file():
        raise UnbakeError(f"The image {path} does not exist. Restore it, or correct its path.")
    file = _open_any(path, lenient)
    try:
        spec = file.spec()
        check_image(f"The image {path}", spec.width, spec.height, spec.nchannels * spec.depth)
        yield file
    finally:
        file.close()


def _read_as(spec: Any, half: bool = False) -> Any:
    kinds = {oiio.HALF: oiio.HALF if half else oiio.FLOAT, oiio.FLOAT: oiio.FLOAT, oiio.DOUBLE: oiio.FLOAT}
    return (kinds | {oiio.UINT8: oiio.UINT8}).get(spec.format.basetype, oiio.UINT16)


def read_stored(path: Path, half: bool = False, lenient: bool = False) -> tuple[np.ndarray, Any]:
    """Values of 8 or 16 bits or floats, and the header. `half` keeps half floats as they are."""
    with opened(path, lenient) as file:
        spec = oiio.ImageSpec(file.spec())
        pixels = file.read_image(_read_as(spec, half))
        if (problem := last_error(file)) or pixels is None:
            if not isinstance(file, Decoded) and file.format_name() == "jpeg":
                return read_stored(path, half, lenient=True)
            raise _unreadable(path, problem)
    return pixels, spec


def read_picture(path: Path, with_clipping: bool = True) -> Picture:
    """Integer files follow their ICC profile, or else are sRGB. Float files are linear Rec. 709."""
    return _decoded(*read_stored(path), with_clipping)


def read_with_glimpse(path: Path) -> tuple[Picture, Glimpse]:
    stored, spec = read_stored(path)
    stride = -(-max(stored.shape[:2]) // GLIMPSE_SIDE)
    few = _decoded(stored[::stride, ::stride], spec, True, straight=True)
    color = np.nan_to_num(few.pixels[..., RGB], posinf=0).clip(0)
    clipped = np.zeros_like(color, bool) if few.clipped is None else few.clipped
    return _decoded(stored, spec, True), Glimpse(stride, color, few.pixels[..., ALPHA.start], clipped)


def read_strips(path: Path) -> Iterator[np.ndarray]:
    """`read_image`, some rows at a time."""
    with opened(path) as file:
        if isinstance(file, Decoded) or file.format_name() == "jpeg":
            yield read_image(path)
            return
        spec = oiio.ImageSpec(file.spec())
        channels = 0, spec.nchannels, _read_as(spec)
        step, end = spec.tile_height or READ_ROWS, spec.y + spec.height
        for first in range(spec.y, end, step):
            rows = first, min(first + step, end)
            if spec.tile_height:
                stored = file.read_tiles(0, 0, spec.x, spec.x + spec.width, *rows, 0, 1, *channels)
            else:
                stored = file.read_scanlines(0, 0, *rows, 0, *channels)
            if (problem := last_error(file)) or stored is None:
                raise _unreadable(path, problem)
            yield _decoded(stored.reshape(-1, spec.width, spec.nchannels), spec, False).pixels


def _decoded(stored: np.ndarray, spec: Any, with_clipping: bool, straight: bool = False) -> Picture:
    names = [name.rsplit(".", 1)[-1] for name in spec.channelnames]
    floating = stored.dtype == np.float32
    channels = [names.index(c) for c in "RGB"] if set("RGB") <= set(names) else [0, 0, 0]
    color = stored[..., RGB] if channels == [0, 1, 2] else stored[..., channels]
    pixels = np.empty((*stored.shape[:2], 4), np.float32)
    top = 1 if floating else np.iinfo(stored.dtype).max
    pixels[..., ALPHA] = stored[..., names.index("A"), None] / np.float32(top) if "A" in names else 1
    if floating:
        pixels[..., RGB] = color
        return Picture(pixels, None)
    embedded = spec.getattribute("ICCProfile")
    profile = None if embedded is None else parse_profile(bytes(embedded), top + 1)
    curves = (
        profile.curves if profile else np.stack([linear_from_srgb(np.arange(top + 1) / top)] * 3)
    ).astype(np.float32)
    for first in range(0, len(pixels), STRIP):
        strip, rows = pixels[first : first + STRIP], color[first : first + STRIP]
        planes = np.stack([curve.take(rows[..., channel]) for channel, curve in enumerate(curves)])
        if profile:
            planes = np.tensordot(profile.rec709_from_device.astype(np.float32), planes, 1)
        for channel, plane in enumerate(planes):
            strip[..., channel] = plane * strip[..., ALPHA.start] if "A" in names and not straight else plane
    clipped = color >= int(CLIPPED * top) if with_clipping else None
    return Picture(pixels, clipped, embedded is not None and profile is None)


def read_image(path: Path) -> np.ndarray:
    """`read_picture`'s pixels."""
    return read_picture(path).pixels


def check_image_path(path: Path) -> None:
    if path.suffix.lower() not in WRITABLE:
        raise UnbakeError(f"Cannot write {path.name}: end its name with {', '.join(WRITABLE)}.")


def _has_png_end(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - len(PNG_END), 0))
        return file.read() == PNG_END


def check_written(path: Path) -> None:
    """Raises OSError. On a full disk, OpenImageIO can cut a file short and report success."""
    whole = False
    if (path.suffix.lower() != ".png" or _has_png_end(path)) and (file := _open(path)):
        whole = file.read_image(file.spec().format) is not None and not file.has_error
        last_error(file)  # or OpenImageIO prints it
        file.close()
    if not whole:
        last_error(oiio)
        raise OSError("the file was cut short")


def write_image(path: Path, pixels: np.ndarray) -> None:
    """EXR stays linear; PNG and JPEG are clipped and sRGB-encoded."""
    check_image_path(path)
    if path.suffix.lower() != ".exr":
        alpha = pixels[..., ALPHA] if path.suffix.lower() == ".png" else pixels[..., :0]
        color = pixels[..., RGB] / np.maximum(alpha, LEAST_ALPHA) if alpha.size else pixels[..., RGB]
        pixels = to_bytes(np.concatenate([srgb_from_linear(color), alpha], -1))
    image = oiio.ImageBuf(np.ascontiguousarray(pixels))
    image.specmod().attribute("oiio:UnassociatedAlpha", int(pixels.dtype == np.uint8))
    with atomic(path) as scratch:
        if path.suffix.lower() in (".jpg", ".jpeg"):
            # libjpeg ends the process if a write fails, so first see that there is room.
            scratch.write_bytes(bytes(JPEG_HEADER + JPEG_PIXEL * pixels.shape[0] * pixels.shape[1]))
        if not image.write(_name(scratch)):
            raise OSError(last_error(image))
        check_written(scratch)
