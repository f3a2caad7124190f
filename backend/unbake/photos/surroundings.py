"""What a photo shows around its subject: under its mask, and beyond the part that is used."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from unbake_kernels.scene.camera import View

from ..images import Glimpse

LEAST_SAMPLES = 16
BLANK = 0.9  # the share of them that have one colour, from which the subject has been cut out
NOISY_BLACK = 0.01  # linear: what noise or compression makes of the black around a cut-out


@dataclass(frozen=True)
class Surroundings:
    """Samples of one photo. Each array is (n, 3)."""

    direction: np.ndarray
    color: np.ndarray
    clipped: np.ndarray


def surroundings_of(glimpse: Glimpse, view: View, frame: tuple[slice, slice]) -> Surroundings | None:
    """`view` is the whole photo's, and `frame` has the rows and columns that are used."""
    rows, columns = (np.arange(n) * glimpse.stride for n in glimpse.color.shape[:2])
    used = np.outer(
        *((at >= part.start) & (at < part.stop) for at, part in zip((rows, columns), frame, strict=True))
    )
    around = ~ndimage.binary_dilation(used & (glimpse.alpha > 0), np.ones((3, 3)))
    if (glimpse.color[around].max(1) < NOISY_BLACK).sum() > BLANK * around.sum():
        return None
    around &= glimpse.color.any(2)  # padding is black
    color = glimpse.color[around]
    if (
        view.orthographic
        or len(color) < LEAST_SAMPLES
        or (color == np.median(color, 0)).all(1).mean() > BLANK
    ):
        return None
    left, bottom, width, height = view.window
    x, y = np.meshgrid(
        left + width * (columns + 0.5) / view.size[0], bottom + height * (1 - (rows + 0.5) / view.size[1])
    )
    direction = np.stack([x[around], y[around], -np.ones(len(color))], 1) @ view.world_from_camera[:3, :3].T
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    return Surroundings(direction.astype(np.float32), color, glimpse.clipped[around])
