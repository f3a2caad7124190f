"""What an artist corrects after a fit. Positions are the user's, as the objects stood when they were recovered."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Stroke:
    kind: Literal["one-material", "not-metal"]
    points: tuple[float, ...]  # X, Y and Z of one after the other, on the surface
    radius: float  # scene units


@dataclass(frozen=True)
class Corrections:
    strokes: list[Stroke] = field(default_factory=list)
    brightness: float = 0.0  # stops
    tint: tuple[float, ...] = (1.0, 1.0, 1.0)  # linear factors on the base colour
    not_metal: bool = False  # anywhere
