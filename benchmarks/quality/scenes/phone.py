"""Linear pictures as a phone would have saved them."""

from pathlib import Path

import numpy as np
import OpenImageIO as oiio

from unbake.formats.bundle import LUMA
from unbake.formats.color import to_bytes

from .recipe import Phone

METERED_GREY = 0.18  # linear; what automatic exposure aims the mean at
METER_PERCENTILE = 95  # of luminance; the meter lets what is brighter clip
EXPOSURE_DRIFT = 0.25  # stops; standard deviation of the meter's error
BALANCE_PULL = 0.4  # the share of a picture's mean cast that automatic white balance removes
READ_NOISE = 0.002  # linear; the standard deviation in the dark
TOE = 0.03  # linear offset that keeps the tone curve's slope finite at black, once raised to gamma
SHUTTER = 1 / 60  # seconds at a gain of 1 and ISO 100
F_NUMBER = 1.8
ISO_STEPS = (100, 200, 400)


def _falloff(phone: Phone, height: int, width: int) -> np.ndarray:
    """The cosine to the fourth power, scaled to the corners' loss."""
    y, x = np.mgrid[:height, :width] + 0.5
    radius_squared = ((x - width / 2) ** 2 + (y - height / 2) ** 2) / ((width**2 + height**2) / 4)
    return (1 + ((1 - phone.vignetting) ** -0.5 - 1) * radius_squared)[..., None] ** -2


def _tone(phone: Phone, linear: np.ndarray) -> np.ndarray:
    """From sensor values to encoded ones. A shoulder moves the value that clips from 1 to 1 + shoulder."""
    white = 1 + phone.shoulder
    x = np.clip(linear / white, 0, 1)
    x = white * x / (1 + phone.shoulder * x)
    lifted = (x * (1 - TOE**phone.gamma) + TOE**phone.gamma) ** (1 / phone.gamma)
    encoded = (lifted - TOE) / (1 - TOE)
    return encoded + phone.contrast * (encoded**2 * (3 - 2 * encoded) - encoded)


def develop(picture: np.ndarray, phone: Phone, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Encoded RGB from premultiplied linear RGBA, and the gain that exposed it."""
    alpha = picture[..., 3:]
    light = picture[..., :3] / np.maximum(alpha, 1e-3) * _falloff(phone, *picture.shape[:2])
    metered = light[alpha[..., 0] > 0.5]
    mean = np.minimum(metered, np.percentile(metered @ LUMA, METER_PERCENTILE)).mean(0)
    gain = float(METERED_GREY / (mean @ LUMA) * 2 ** rng.normal(0, EXPOSURE_DRIFT))
    balance = (mean[1] / mean) ** BALANCE_PULL * np.exp(rng.normal(0, phone.balance_drift, 3) * (1, 0, 1))
    sensed = np.maximum(light * gain, 0)
    sensed = (sensed + rng.normal(0, np.sqrt(phone.noise**2 * sensed + READ_NOISE**2))) * balance
    grey = (sensed @ LUMA)[..., None]
    return _tone(phone, grey + phone.saturation * (sensed - grey)), gain


def write_photo(
    stem: Path, picture: np.ndarray, phone: Phone, rng: np.random.Generator, masked: bool
) -> None:
    """A JPEG, or a PNG where it must carry a mask."""
    encoded, gain = develop(picture, phone, rng)
    image = oiio.ImageBuf(
        np.ascontiguousarray(to_bytes(np.dstack([encoded, picture[..., 3]]) if masked else encoded))
    )
    header, iso = image.specmod(), int(rng.choice(ISO_STEPS))
    header.attribute("oiio:UnassociatedAlpha", 1)
    if not masked:
        header.attribute("Compression", f"jpeg:{phone.quality}")
    if phone.exif:
        header.attribute("ExposureTime", SHUTTER * gain * ISO_STEPS[0] / iso)
        header.attribute("FNumber", F_NUMBER)
        header.attribute("Exif:PhotographicSensitivity", iso)
    if not image.write(str(stem.with_suffix(".png" if masked else ".jpg"))):
        raise OSError(image.geterror())
