"""What an artist corrects after a fit. Positions are the user's, as the objects stood when they were recovered."""

import math
from dataclasses import dataclass, field
from typing import Literal

from .errors import UnbakeError

MOST_STOPS = 3.0  # of brightness, either way
TINT_RANGE = (0.1, 4.0)  # of each factor: a channel that was taken to black could not be brought back


@dataclass(frozen=True)
class Stroke:
    """One-material runs from the part that looks right into the shadow. Protect stops the others from spreading."""

    kind: Literal["one-material", "not-metal", "protect"]
    points: tuple[float, ...]  # X, Y and Z of one after the other, on the surface
    radius: float  # scene units


@dataclass(frozen=True)
class Corrections:
    strokes: list[Stroke] = field(default_factory=list)
    brightness: float = 0.0  # stops
    tint: tuple[float, ...] = (1.0, 1.0, 1.0)  # linear factors on the base colour
    not_metal: bool = False  # anywhere


def check_corrections(corrections: Corrections) -> None:
    if not abs(corrections.brightness) <= MOST_STOPS:
        raise UnbakeError(
            f"The brightness is {corrections.brightness:g} stops. Give one from {-MOST_STOPS:g} to {MOST_STOPS:g}."
        )
    low, high = TINT_RANGE
    if len(corrections.tint) != 3 or not all(low <= factor <= high for factor in corrections.tint):
        raise UnbakeError(f"The tint is {corrections.tint}. Give three factors from {low:g} to {high:g}.")
    for number, stroke in enumerate(corrections.strokes, 1):
        if stroke.kind not in ("one-material", "not-metal", "protect"):
            raise UnbakeError(
                f"Stroke {number} is of the kind {stroke.kind!r}. Give one-material, not-metal or protect."
            )
        if len(stroke.points) % 3 or not all(map(math.isfinite, stroke.points)):
            raise UnbakeError(
                f"Stroke {number} has no usable points. Give X, Y and Z for each, one after the other."
            )
        if stroke.points and not 0 < stroke.radius < math.inf:
            raise UnbakeError(f"Stroke {number} has a radius of {stroke.radius:g}. Give one above zero.")
