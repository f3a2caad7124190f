"""The search for a sun and for small lamps by their shadows."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ShadowConfig:
    pairs_a_minute: int = 2000  # of nearby pixels
    pair_limits: tuple[int, int] = (6000, 16_000)
    most_lamps: int = 3
    tries: int = 900  # random lights, from which an evolution starts
    rounds: int = 9  # of that
    gaps: tuple[float, float] = (
        1 / 110,
        1 / 14,
    )  # between the pixels of a pair, as shares of a photo's width
    expected_step: float = 0.2  # ln: the least ratio that counts in favour
    # Dirt in crevices looks like a shadow too, so a light's shadows must be sharp and its own.
    least_step: float = 0.3  # ln: of three quarters of its edges between near pixels
    least_edges: int = 30
    nudge: float = 0.15  # radians: moved by this much, it must lose half its score
