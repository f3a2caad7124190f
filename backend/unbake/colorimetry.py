"""The colour of video and HEIC, which name their primaries and their curve by the numbers of ITU-T H.273."""

from dataclasses import dataclass

import numpy as np

from .formats.color import linear_from_srgb, words_from_linear

PQ = 16
HLG = 18
# By the primaries' number. All have D65 for white.
REC709_FROM = {
    9: np.array(
        [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]]
    ),  # Rec. 2020
    12: np.array([[1.2249, -0.2249, 0.0], [-0.0421, 1.0421, 0.0], [-0.0196, -0.0786, 1.0983]]),  # Display P3
}
# White paper, by ITU-R BT.2408:
HLG_WHITE = 0.75  # of the signal
PQ_WHITE = 203 / 10_000  # of the peak


@dataclass(frozen=True)
class Signal:
    primaries: int
    transfer: int

    @property
    def is_hdr(self) -> bool:
        return self.transfer in (PQ, HLG)

    @property
    def is_srgb(self) -> bool:
        """Near enough: a recovery fits the camera's curve anyway."""
        return not self.is_hdr and self.primaries not in REC709_FROM


def _from_hlg(signal: np.ndarray) -> np.ndarray:
    """The light in the scene (ITU-R BT.2100), without the display's own contrast."""
    a, b, c = 0.17883277, 0.28466892, 0.55991073
    return np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - c) / a) + b) / 12)


def _from_pq(signal: np.ndarray) -> np.ndarray:
    m1, m2, c1, c2, c3 = 2610 / 16384, 2523 / 32, 3424 / 4096, 2413 / 128, 2392 / 128
    root = signal ** (1 / m2)
    return (np.maximum(root - c1, 0) / (c2 - c3 * root)) ** (1 / m1)


def to_linear(values: np.ndarray, signal: Signal) -> np.ndarray:
    """From (height, width, 3) whole numbers to Rec. 709, in which white paper is 1."""
    codes = np.linspace(0, 1, np.iinfo(values.dtype).max + 1)
    if signal.transfer == HLG:
        curve = _from_hlg(codes) / _from_hlg(np.array(HLG_WHITE))
    else:
        curve = _from_pq(codes) / PQ_WHITE if signal.transfer == PQ else linear_from_srgb(codes)
    linear = curve.astype(np.float32).take(values)
    if signal.primaries in REC709_FROM:
        linear = (linear @ REC709_FROM[signal.primaries].T.astype(np.float32)).clip(0)
    return linear


def to_srgb_words(values: np.ndarray, signal: Signal) -> np.ndarray:
    """Alpha is kept. HDR is darkened until HLG's whole range fits."""
    if values.ndim < 3:
        values = values[..., None]
    color = values[..., :3] if values.shape[2] >= 3 else values[..., :1].repeat(3, 2)
    linear = to_linear(color, signal) * (_from_hlg(np.array(HLG_WHITE)) if signal.is_hdr else 1)
    words = values.astype(np.uint16) * np.uint16(np.iinfo(np.uint16).max // np.iinfo(values.dtype).max)
    channels = 3 if values.shape[2] >= 3 else 1
    words[..., :channels] = words_from_linear(linear)[..., :channels]
    return words
