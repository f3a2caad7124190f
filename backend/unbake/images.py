"""Image files. Arrays are (height, width, channels), linear, with the top row first."""

from pathlib import Path

import numpy as np
import OpenImageIO as oiio

from .formats.color import linear_from_srgb, srgb_from_linear, to_bytes
from .formats.errors import UnbakeError
from .formats.store import atomic

WRITABLE = (".exr", ".png", ".jpg", ".jpeg")


def read_image(path: Path) -> np.ndarray:
    """RGBA with premultiplied alpha. Integer files are taken as sRGB, float files as linear Rec. 709."""
    if not path.is_file():
        raise UnbakeError(f"The image {path} does not exist. Restore it, or correct its path.")
    oiio.attribute("imageinput:strict", 1)  # or a truncated JPEG is completed with grey
    config = oiio.ImageSpec()
    config.attribute("oiio:UnassociatedAlpha", 1)
    file = oiio.ImageInput.open(str(path), config)
    pixels = file.read_image(oiio.FLOAT) if file else None
    problem = file.geterror() if file else oiio.geterror()
    spec = oiio.ImageSpec(file.spec()) if file else None
    if file:
        file.close()
    if pixels is None or spec is None or problem:
        reason = problem.strip().splitlines()[0] if problem.strip() else "unknown format"
        raise UnbakeError(f"Cannot read the image {path} ({reason}). Replace or remove it.")
    names = [name.rsplit(".", 1)[-1] for name in spec.channelnames]
    color = pixels[..., [names.index(c) for c in "RGB"] if set("RGB") <= set(names) else [0, 0, 0]]
    alpha = pixels[..., [names.index("A")]] if "A" in names else np.ones_like(color[..., :1])
    if spec.format.basetype not in (oiio.HALF, oiio.FLOAT, oiio.DOUBLE):
        color = linear_from_srgb(color) * alpha
    return np.concatenate([color, alpha], -1, dtype=np.float32)


def check_image_path(path: Path) -> None:
    if path.suffix.lower() not in WRITABLE:
        raise UnbakeError(f"Cannot write {path.name}: end its name with {', '.join(WRITABLE)}.")


def write_image(path: Path, pixels: np.ndarray) -> None:
    """EXR stays linear; PNG and JPEG are clipped and sRGB-encoded."""
    check_image_path(path)
    if path.suffix.lower() != ".exr":
        alpha = pixels[..., 3:] if path.suffix.lower() == ".png" else pixels[..., :0]
        color = pixels[..., :3] / np.maximum(alpha, 1e-4) if alpha.size else pixels[..., :3]
        pixels = to_bytes(np.concatenate([srgb_from_linear(color), alpha], -1))
    image = oiio.ImageBuf(np.ascontiguousarray(pixels))
    image.specmod().attribute("oiio:UnassociatedAlpha", int(pixels.dtype == np.uint8))
    with atomic(path) as scratch:
        if not image.write(str(scratch)):
            raise OSError(image.geterror().strip())
