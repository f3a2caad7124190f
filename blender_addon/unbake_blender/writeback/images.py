"""Images packed into the .blend, so that they survive saving and moving it."""

import itertools
import struct
import zlib
from typing import Any

import bpy
import numpy as np

from unbake.formats.names import distinct_stems, loose_key

from .. import colors
from ..writing import temporary_file


def _png(pixels: np.ndarray) -> bytes:
    """Encoded here, since Blender's own writer applies whatever colour management is active."""
    height, width = pixels.shape[:2]
    rows = pixels[::-1].reshape(height, -1)
    filtered = np.c_[np.full(height, 2, np.uint8), np.diff(rows, axis=0, prepend=np.zeros_like(rows[:1]))]
    header = struct.pack(">IIBBBBB", width, height, 8, 2 if pixels.ndim == 3 else 0, 0, 0, 0)
    chunks = (b"IHDR" + header, b"IDAT" + zlib.compress(filtered.tobytes(), 3), b"IEND")
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks
    )


def _radiance_hdr(pixels: np.ndarray) -> bytes:
    _, exponent = np.frexp(np.maximum(pixels.max(2, keepdims=True), 1e-30))
    rgbe = np.dstack([np.minimum(np.ldexp(pixels, 8 - exponent), 255), exponent + 128])
    header = f"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y {pixels.shape[0]} +X {pixels.shape[1]}\n"
    return header.encode() + rgbe[::-1].astype(np.uint8).tobytes()


def _unpacking_path(name: str, suffix: str) -> str:
    """Where File > External Data > Unpack will put it. No other image may have that file."""
    taken = {loose_key(bpy.path.basename(image.filepath_raw)) for image in bpy.data.images}
    stem = distinct_stems([name])[name]
    names = (f"{stem}{f'-{number}' * (number > 1)}{suffix}" for number in itertools.count(1))
    return "//textures/" + next(name for name in names if loose_key(name) not in taken)


def packed_image(name: str, pixels: np.ndarray, is_data: bool = False) -> Any:
    """Bottom row first. Three channels of bytes are sRGB, one is data, and floats are linear Rec. 709."""
    suffix, content = (".png", _png(pixels)) if pixels.dtype == np.uint8 else (".hdr", _radiance_hdr(pixels))
    with temporary_file(f"image{suffix}") as path:
        path.write_bytes(content)
        image = bpy.data.images.load(str(path))
        image.name = name
        image.pack()
    image.filepath_raw = image.packed_files[0].filepath = _unpacking_path(image.name, suffix)
    if is_data or pixels.ndim == 2:
        image.colorspace_settings.is_data = True
    else:
        colors.set_color_space(
            image.colorspace_settings, colors.SRGB_NAMES if suffix == ".png" else colors.LINEAR_NAMES
        )
    return image
