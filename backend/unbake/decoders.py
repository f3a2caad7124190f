"""The photos that OpenImageIO does not read: HEIC, camera RAW, and JPEGs with a harmless flaw."""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import OpenImageIO as oiio

from .colorimetry import Signal, to_srgb_words
from .formats.color import WORD, words_from_linear
from .formats.photos import HEIF_SUFFIXES

EXIF_FOLDER = 0x8769
ORIENTATION = 0x0112
# By number, under OpenImageIO's names.
EXIF_TAGS = {
    0x010F: "Make",
    0x0110: "Model",
    0x829A: "ExposureTime",
    0x829D: "FNumber",
    0x8827: "Exif:PhotographicSensitivity",
    0x9003: "Exif:DateTimeOriginal",
    0x9209: "Exif:Flash",
    0x920A: "Exif:FocalLength",
    0xA405: "Exif:FocalLengthIn35mmFilm",
    0xA434: "Exif:LensModel",
}
READ_AHEAD = 8  # bytes
RAW_ORIENTATIONS = {3: 3, 5: 8, 6: 6}  # EXIF's, by LibRaw's `flip`


class Undecodable(Exception):
    """Its text is the reason."""


@dataclass
class Decoded:
    """As much of OpenImageIO's `ImageInput` as reads a whole picture."""

    header: Any
    decode: Callable[[], np.ndarray]
    problem: str = ""

    def spec(self) -> Any:
        return self.header

    def read_image(self, _: Any) -> np.ndarray | None:
        """In the header's own type."""
        try:
            with _decoding():
                return np.atleast_3d(self.decode())
        except Undecodable as error:
            self.problem = str(error)
            return None

    def geterror(self) -> str:
        return self.problem

    def close(self) -> None:
        pass


@contextlib.contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise Undecodable(
            f"this Python environment lacks {error.name}, which Install Backend brings"
        ) from error
    except MemoryError:
        raise
    except Exception as error:  # each library has its own kinds, for the same few causes
        reason = error.args[0] if error.args and isinstance(error.args[0], bytes) else str(error)
        raise Undecodable(reason.decode(errors="replace") if isinstance(reason, bytes) else reason) from error


def _header(size: tuple[int, int], channels: int, bits: int, info: dict[str, Any]) -> Any:
    """`info` is as Pillow has it."""
    from PIL import Image

    spec = oiio.ImageSpec(*size, channels, oiio.UINT8 if bits == 8 else oiio.UINT16)
    if profile := info.get("icc_profile"):
        spec.attribute(
            "ICCProfile", oiio.TypeDesc(f"uint8[{len(profile)}]"), np.frombuffer(profile, np.uint8)
        )
    with contextlib.suppress(Undecodable), _decoding():  # bad tags count as missing
        exif = Image.Exif()
        exif.load(info.get("exif") or b"")
        for number, value in (dict(exif) | exif.get_ifd(EXIF_FOLDER)).items():
            if number in EXIF_TAGS and not isinstance(value, tuple | bytes):
                spec.attribute(EXIF_TAGS[number], value if isinstance(value, str | int) else float(value))
        spec.attribute("Orientation", int(exif.get(ORIENTATION, 1)))
    return spec


def _heif(path: Path) -> Decoded:
    """The library turns it upright, so the EXIF tag that repeats the turn does not count."""
    import pillow_heif

    file = pillow_heif.open_heif(io.BytesIO(path.read_bytes()), convert_hdr_to_8bit=False)
    color = {} if file.info.get("icc_profile") else file.info.get("nclx_profile") or {}
    signal = Signal(color.get("color_primaries", 1), color.get("transfer_characteristics", 1))
    bits = 16 if ";16" in file.mode or not signal.is_srgb else 8
    spec = _header(file.size, len(file.mode.partition(";")[0]), bits, file.info)
    spec.attribute("Orientation", 1)
    return Decoded(spec, lambda: np.array(file) if signal.is_srgb else to_srgb_words(np.array(file), signal))


def _raw(path: Path) -> Decoded:
    """Linear light under the camera's white balance, with no tone curve. It is handed on as sRGB in 16 bits,
    which loses nothing, and says where the sensor clipped.
    """
    import rawpy

    def develop() -> np.ndarray:
        with path.open("rb") as stream, rawpy.imread(stream) as raw:
            linear = raw.postprocess(
                gamma=(1, 1),
                no_auto_bright=True,
                adjust_maximum_thr=0,  # or each photo would be scaled by its own brightest pixel
                use_camera_wb=True,
                output_bps=16,
                user_flip=0,
            )
        return words_from_linear(np.arange(WORD + 1) / WORD).take(linear)

    with path.open("rb") as stream, rawpy.imread(stream) as raw:
        spec = _header((raw.sizes.width, raw.sizes.height), 3, 16, {})
        spec.attribute("Orientation", RAW_ORIENTATIONS.get(raw.sizes.flip, 1))
        shot = raw.other
    numbers = shot.shutter_speed, shot.aperture, shot.iso_speed, shot.focal_length
    for number, value in zip((0x829A, 0x829D, 0x8827, 0x920A), numbers, strict=True):
        spec.attribute(EXIF_TAGS[number], float(value or 0))
    if shot.timestamp and shot.timestamp.year > 1970:
        spec.attribute(EXIF_TAGS[0x9003], shot.timestamp.strftime("%Y:%m:%d %H:%M:%S"))
    return Decoded(spec, develop)


def open_photo(path: Path) -> Decoded:
    """Of a HEIC or camera RAW file."""
    with _decoding():
        return _heif(path) if path.suffix.lower() in HEIF_SUFFIXES else _raw(path)


def open_flawed_jpeg(path: Path) -> Decoded:
    """Pillow passes over what libjpeg only warns of, as Blender does, but refuses a file that is cut short."""
    with _decoding():
        from PIL import JpegImagePlugin

        # The decoder reads a few bytes ahead, which a file without its end marker would lack.
        image = JpegImagePlugin.JpegImageFile(io.BytesIO(path.read_bytes() + bytes(READ_AHEAD)))
        return Decoded(_header(image.size, 3, 8, image.info), functools.partial(_as_rgb, image))


def _as_rgb(image: Any) -> np.ndarray:
    return np.array(image.convert("RGB"))
