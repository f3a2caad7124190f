"""The search for a sun and for small lamps by their shadows."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ShadowConfig:
    pairs_a_minute: int = 2000  # of nearby pixels
    pair_limits: tuple[int, int] = (6000, 16_000)  # the fewest and most, whatever the time
    pixels_a_pair: int = 8  # small photos get at most one pair for so many pixels
    most_lamps: int = 3  # that are sought, one after the other
    tries: int = 900  # random lights, from which an evolution starts
    rounds: int = 9  # of that
    first_spread: float = 0.08  # radians, by which the first generation is scattered ...
    last_spread: float = 0.004  # ... and the last
    gaps: tuple[float, float] = (1 / 110, 1 / 14)  # of a photo's width: the least and most within a pair
    most_step: float = 0.7  # ln: a larger ratio within a pair counts no more
    expected_step: float = 0.2  # ln: the least ratio that counts in favour
    # Dirt in crevices looks like a shadow too, so a light's shadows must be sharp and its own.
    least_step: float = 0.3  # ln: of three quarters of its edges between near pixels
    least_edges: int = 30  # of those, that it must have
    nudge: float = 0.15  # radians: moved by this much, it must lose half its score
    clearance: float = 0.08  # of what the photos show: a lamp nearer to a glowing surface is that surface
    least_openness: float = 0.005  # the share of rays that must escape, for a sun to be sought
    sun_preference: float = 1.1  # a factor on a sun's score, since a far lamp casts the same shadows
    least_share: float = 0.25  # of the first light's score, that a further one must have
