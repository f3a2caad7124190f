"""The sRGB transfer curve, and the colour of a temperature."""

import functools

import numpy as np

SECOND_RADIATION_CONSTANT = 1.4388e7  # nanometre kelvins: hc / k, in Planck's law
WORD = 65535  # the largest value of 16 bits
WORD_A_BYTE = WORD // 255


def srgb_from_linear(linear: np.ndarray) -> np.ndarray:
    x = np.clip(linear, 0, 1)
    return np.where(x < 0.0031308, 12.92 * x, 1.055 * x ** (1 / 2.4) - 0.055)


def linear_from_srgb(encoded: np.ndarray) -> np.ndarray:
    return np.where(encoded < 0.04045, encoded / 12.92, ((np.maximum(encoded, 0) + 0.055) / 1.055) ** 2.4)


def to_bytes(values: np.ndarray) -> np.ndarray:
    return np.round(np.clip(values, 0, 1) * 255).astype(np.uint8)


def to_words(values: np.ndarray) -> np.ndarray:
    return np.round(np.clip(values, 0, 1) * WORD).astype(np.uint16)


@functools.cache
def _linear_table() -> np.ndarray:
    return linear_from_srgb(np.arange(WORD + 1) / WORD).astype(np.float32)


def linear_from_words(words: np.ndarray) -> np.ndarray:
    """float32, from sRGB in 16 bits."""
    return _linear_table().take(words)


def words_from_linear(linear: np.ndarray) -> np.ndarray:
    """sRGB in 16 bits."""
    return to_words(srgb_from_linear(linear))


def bytes_from_words(words: np.ndarray) -> np.ndarray:
    """Rounded, without a copy in floats."""
    return ((np.minimum(words, WORD - WORD_A_BYTE // 2) + WORD_A_BYTE // 2) // WORD_A_BYTE).astype(np.uint8)


def blackbody(kelvin: float) -> np.ndarray:
    """Linear Rec. 709 with a luminance of 1, through the fit of the CIE observer by Wyman et al. 2013."""
    nm = np.arange(380.0, 781.0, 5)

    def lobes(*rows: tuple[float, float, float, float]) -> np.ndarray:
        """Each row is a Gaussian's height, its peak, and its widths below and above that."""
        return np.sum([a * np.exp(-0.5 * ((nm - m) / np.where(nm < m, s, t)) ** 2) for a, m, s, t in rows], 0)

    observer = [
        lobes((1.056, 599.8, 37.9, 31.0), (0.362, 442.0, 16.0, 26.7), (-0.065, 501.1, 20.4, 26.2)),
        lobes((0.821, 568.8, 46.9, 40.5), (0.286, 530.9, 16.3, 31.1)),
        lobes((1.217, 437.0, 11.8, 36.0), (0.681, 459.0, 26.0, 13.8)),
    ]
    xyz = np.array(observer) @ (nm**-5 / np.expm1(SECOND_RADIATION_CONSTANT / (nm * kelvin)))
    rec709_from_xyz = [[3.2405, -1.5371, -0.4985], [-0.9693, 1.8760, 0.0416], [0.0556, -0.2040, 1.0572]]
    return np.maximum(rec709_from_xyz @ (xyz / xyz[1]), 0)
