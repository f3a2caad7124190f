"""Photometric files (IES LM-63), read as Cycles reads them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

TYPE_C, TYPE_B, TYPE_A = range(1, 4)  # the goniometers, as a file numbers them
WATTS_PER_CANDELA = 4 * np.pi / 177.83  # Cycles' factor: the whole sphere, over the lumens in a watt of D65
SAME_ANGLE = 1e-4  # degrees
HEADER = 13  # numbers before the angles
SAMPLES_PER_STEP = 8  # of a table, between the two closest angles: straight lines then follow the cubic
LONGEST_STEP = 1.0  # degrees, of a table
MOST_STEPS = (360, 1440)  # of a table: around the axis, and away from it


class DamagedProfile(ValueError):
    """Its message says what is wrong with the file, as a clause."""


@dataclass(frozen=True)
class Profile:
    around: np.ndarray  # degrees about the lamp's axis, rising
    away: np.ndarray  # degrees from the axis, rising
    intensity: np.ndarray  # (around, away): factors on a lamp's power

    def resampled(self) -> np.ndarray:
        """(away, around), at even steps from the first angles to the last."""
        # A spline needs a value beyond each end. Cycles mirrors at the axis, and else takes these nearby ones.
        beyond = int(self.away[0] < SAME_ANGLE), -1
        rows = _spline(self.away, self.intensity.T, beyond, MOST_STEPS[1])
        if (self.intensity == self.intensity[0]).all():
            return np.maximum(rows[:, :1], 0)
        return np.maximum(_spline(self.around, rows.T, (0, -2), MOST_STEPS[0]).T, 0)


def _spline(angles: np.ndarray, values: np.ndarray, beyond: tuple[int, int], most: int) -> np.ndarray:
    """Catmull and Rom's through the rows of `values`, at even steps. `beyond` are the rows that pad the ends."""
    gaps = np.diff(angles)
    step = min(gaps[gaps > SAME_ANGLE].min(initial=360) / SAMPLES_PER_STEP, LONGEST_STEP)
    steps = int(np.clip(round(np.ptp(angles) / step), 1, most))
    at = np.linspace(angles[0], angles[-1], steps + 1)
    span = np.clip(np.searchsorted(angles, at) - 1, 0, len(gaps) - 1)
    t = np.clip((at - angles[span]) / np.maximum(gaps[span], SAME_ANGLE), 0, 1)[:, None]
    padded = np.vstack([values[beyond[0]], values, values[beyond[1]]])
    before, start, end, after = (padded[span + i] for i in range(4))
    bulge = (1 - t) * (2 * start - before - end) + t * (2 * end - start - after)
    return start + t * (end - start) + t * (1 - t) * bulge / 2


def _take(words: Iterator[str], count: float, what: str) -> np.ndarray:
    if not 0 <= count < 2**31 or count != int(count):
        raise DamagedProfile(f"it gives {count:g} as the size of its {what}")
    numbers = []
    for word in islice(words, int(count)):
        try:
            numbers.append(float(word))
        except ValueError:
            raise DamagedProfile(f"it has {word[:20]!r} in its {what}") from None
    if len(numbers) < count:
        raise DamagedProfile(f"it ends in its {what}")
    if not (np.abs(numbers) < 1e9).all():
        raise DamagedProfile(f"it has a number out of range in its {what}")
    return np.array(numbers)


def _is(angle: float, degrees: float) -> bool:
    return abs(angle - degrees) < SAME_ANGLE


def _both_sides(angles: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Angles that begin at 0 stand for their negatives too."""
    if not _is(angles[0], 0):
        return angles, rows
    return np.r_[-angles[:0:-1], angles], np.vstack([rows[:0:-1], rows])


def _whole_circle(angles: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Type C's symmetries: all planes alike, quadrants, or halves."""
    if len(angles) == 1:
        return np.array([0.0, 360.0]), rows[[0, 0]]
    if _is(angles[0], 90):
        angles = angles - 90
    for mirror in (90, 180):
        if _is(angles[-1], mirror):
            angles, rows = np.r_[angles, 2 * mirror - angles[-2::-1]], np.vstack([rows, rows[-2::-1]])
    gap = 360 - angles[-1]
    if _is(angles[0], 0) and gap > SAME_ANGLE and any(_is(step, gap) for step in np.diff(angles)[[0, -1]]):
        return np.r_[angles, 360], np.vstack([rows, rows[0]])
    return angles, rows


def _oriented(kind: float, horizontal: np.ndarray, vertical: np.ndarray, rows: np.ndarray) -> Profile:
    if kind == TYPE_C:
        around, rows = _whole_circle(horizontal, rows)
        return Profile(around, vertical, rows)
    horizontal, rows = _both_sides(horizontal, rows)
    if kind == TYPE_A:
        return Profile(180 - horizontal[::-1], vertical + 90, rows[::-1])
    vertical, columns = _both_sides(vertical, rows.T)
    return Profile(vertical + 90, horizontal + 90, columns)


def read_profile(text: str) -> Profile:
    """Raises `DamagedProfile`. A table of tilts is skipped, as in Cycles."""
    _, found, rest = text.replace(",", " ").partition("\nTILT=")
    if not found:
        raise DamagedProfile("it has no line that begins with TILT=")
    tilted = rest.startswith("INCLUDE")
    # Files from DOS end in Ctrl-Z, which may touch the last number.
    words = iter(
        (rest.removeprefix("INCLUDE") if tilted else rest.partition("\n")[2]).replace("\x1a", " ").split()
    )
    if tilted:
        _take(words, 2 * _take(words, 2, "tilts")[1], "tilts")
    _, _, factor, verticals, horizontals, kind, _, _, _, _, ballast, lamp_factor, _ = _take(
        words, HEADER, "header"
    )
    if kind not in (TYPE_A, TYPE_B, TYPE_C):
        raise DamagedProfile(f"its photometric type is {kind:g}, and not 1, 2 or 3")
    vertical, horizontal = (
        _take(words, verticals, "vertical angles"),
        _take(words, horizontals, "horizontal angles"),
    )
    if not len(vertical) or not len(horizontal):
        raise DamagedProfile("it has no angles")
    candelas = _take(words, verticals * horizontals, "intensities").reshape(len(horizontal), -1)
    profile = _oriented(
        kind, horizontal, vertical, candelas * (factor * ballast * lamp_factor * WATTS_PER_CANDELA)
    )
    if any(
        (np.diff(angles) < 0).any() or np.ptp(angles) <= SAME_ANGLE
        for angles in (profile.around, profile.away)
    ):
        raise DamagedProfile("its angles do not rise")
    return profile
