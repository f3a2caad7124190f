"""ICC profiles of the kind that cameras, phones and displays embed: three curves and a matrix."""

import struct
from dataclasses import dataclass

import numpy as np

# From the profile connection space, XYZ under D50, by Bradford's adaptation.
REC709_FROM_XYZ = np.array([[3.1339, -1.6169, -0.4906], [-0.9788, 1.9161, 0.0335], [0.0719, -0.2290, 1.4052]])
PARAMETER_COUNTS = (1, 3, 4, 5, 7)  # of each kind of parametric curve
DEFAULT_PARAMETERS = (1, 1, 0, 0, 0, 0, 0)  # g, a, b, c, d, e, f
HEADER = 128  # bytes, before the number of tags
TAG_ENTRY = struct.Struct(">4sII")  # a tag's name, start and size


@dataclass(frozen=True)
class Profile:
    curves: np.ndarray  # (3, levels): linear values
    rec709_from_device: np.ndarray


def _fixed(data: bytes, count: int) -> np.ndarray:
    return np.array(struct.unpack_from(f">{count}i", data)) / 65536


def _curve(tag: bytes, x: np.ndarray) -> np.ndarray:
    if tag[:4] == b"curv":
        table = np.frombuffer(tag, ">u2", int.from_bytes(tag[8:12]), 12)
        if len(table) < 2:
            return x ** (table[0] / 256 if len(table) else 1)
        return np.interp(x, np.linspace(0, 1, len(table)), table / 65535)
    if tag[:4] != b"para":
        raise ValueError("an unknown kind of curve")
    kind = int.from_bytes(tag[8:10])
    count = PARAMETER_COUNTS[kind]
    g, a, b, c, d, e, f = np.r_[_fixed(tag[12:], count), DEFAULT_PARAMETERS[count:]]
    power = np.maximum(a * x + b, 0) ** g
    return power + c if kind < 3 else np.where(x >= d, power + e, c * x + f)


def parse_profile(data: bytes, levels: int) -> Profile | None:
    """None if it is damaged or of another kind, such as a printer's tables."""
    x = np.linspace(0, 1, levels)
    try:
        count = int.from_bytes(data[HEADER : HEADER + 4])
        entries = (TAG_ENTRY.unpack_from(data, HEADER + 4 + TAG_ENTRY.size * i) for i in range(count))
        tags = {name: data[start : start + size] for name, start, size in entries}
        if b"kTRC" in tags:
            return Profile(np.stack([_curve(tags[b"kTRC"], x)] * 3), np.eye(3))
        primaries = np.stack([_fixed(tags[channel + b"XYZ"][8:], 3) for channel in (b"r", b"g", b"b")], 1)
        curves = np.stack([_curve(tags[channel + b"TRC"], x) for channel in (b"r", b"g", b"b")])
    except (KeyError, IndexError, ValueError, struct.error):
        return None
    return Profile(curves, REC709_FROM_XYZ @ primaries)
