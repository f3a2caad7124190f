"""The gloss in a baked colour. Averaged over an app's photos it is a grey veil, which the new material adds again."""

import numpy as np

VEIL = 0.04  # the share of the light that a dielectric reflects head-on
MOST_TAKEN = 0.6  # of a colour's weakest channel: one that is darker than the veil cannot have all of it
ROUNDS = 20  # of the inverse, each of which leaves at most `MOST_TAKEN` of its error


def _veil(color: np.ndarray) -> np.ndarray:
    weakest = np.minimum(np.minimum(color[..., :1], color[..., 1:2]), color[..., 2:])
    return VEIL * np.tanh(MOST_TAKEN / VEIL * weakest)


def without_gloss(color: np.ndarray) -> np.ndarray:
    """The base colour, from the (..., 3) albedo of a matte surface that looks the same."""
    return (color - _veil(color)) / (1 - VEIL)


def with_gloss(color: np.ndarray) -> np.ndarray:
    """The inverse."""
    matte = color
    for _ in range(ROUNDS):
        matte = color * (1 - VEIL) + _veil(matte)
    return matte
