"""Brightness and tint where the photos leave them open: twice the albedo under half the light looks the same."""

import numpy as np

from ...formats.errors import UnbakeError
from ...formats.result import Pin
from ...photos.loading import Photos
from .outlines import PhotoSums

PIN_RADIUS = 0.01  # of the size of what the photos show: the texels whose median is the pin's colour
PIN_REACH = 0.03  # the same: how far from a surface a pin may lie
LEAST_CLIPPED = 1e-3  # the share of the pixels that are white, from which the lights count as clipped
LEAST_OPENNESS = 0.3  # the share of escaping rays from which the sky matters for the scale
DARKEST = 1e-3  # a base colour: a pin's gain is finite even on black
MOST_KNOWN_GAIN = 0.1  # ln: under known light, a pin that changes the base colours by more is doubted


def doubt(photos: Photos, openness: float) -> str | None:
    """Why the scale is a guess, if it is."""
    clipped = float(photos.clipped[photos.usable].all(1).float().mean()) > LEAST_CLIPPED
    if openness > LEAST_OPENNESS and not photos.backdrop:
        reason = "The photos do not show the light"
    elif clipped:
        reason = "The photos' lights are clipped"
    elif openness > LEAST_OPENNESS:
        reason = "The photos show only part of the sky"
    else:
        return None
    return f"{reason}, so the textures' brightness and tint are a guess. Pin a known colour to set them."


def check_pin(pin: Pin, corners: np.ndarray, extent: float) -> None:
    """Before the fit, so that a slip does not cost its time. `corners` is (triangles, 3, 3)."""
    if not (np.isfinite(pin.position).all() and all(0 < channel <= 1 for channel in pin.color)):
        raise UnbakeError("The pinned colour must be above 0 and at most 1 in each channel. Correct it.")
    margin = PIN_REACH * extent
    if (
        not ((corners.min(1) - margin <= pin.position) & (pin.position <= corners.max(1) + margin))
        .all(1)
        .any()
    ):
        raise UnbakeError("The pin is not on a surface. Place it on one whose colour you know.")


def _around(pin: Pin, position: np.ndarray, extent: float) -> np.ndarray:
    distance = np.linalg.norm(position - pin.position, axis=1)
    return distance <= distance.min() + PIN_RADIUS * extent


def pinned_gain(pin: Pin, position: np.ndarray, color: np.ndarray, extent: float) -> np.ndarray:
    """The factor that gives the texels around the pin its colour."""
    found = np.median(color[_around(pin, position, extent)], axis=0)
    return (pin.color / np.maximum(found, DARKEST)).astype(np.float32)


def exposure_gain(shown: PhotoSums, covered: np.ndarray, color: np.ndarray) -> np.ndarray:
    """The grey factor, 1 or more, that makes the covered texels as bright on average as the unclipped photos."""
    pixels, sums, clipped = (x.cpu().numpy()[covered] for x in (shown.pixels, shown.color, shown.clipped))
    weight = 1 - clipped.max(1) / np.maximum(pixels, 1e-9)
    found = (weight * pixels) @ np.maximum(color.mean(1), DARKEST)
    return np.full(3, max(weight @ sums.mean(1) / max(found, 1e-9), 1), np.float32)


def pin_doubts(
    pin: Pin, position: np.ndarray, lamp: np.ndarray, gain: np.ndarray, extent: float, known_light: bool
) -> list[str]:
    """Why a result with this `gain` may not explain its photos. `lamp` says which texels reflect nothing."""
    if lamp[_around(pin, position, extent)].mean() > 0.5:
        return [
            "The pin is on a lamp, whose base colour no photo shows, so the textures' brightness and tint are "
            "arbitrary. Pin a surface that does not glow."
        ]
    if known_light and np.abs(np.log(gain)).max() > MOST_KNOWN_GAIN:
        factors = ", ".join(f"{channel:.2f}" for channel in gain)
        return [
            f"The pin multiplies the base colours by {factors}, but known light stays as it is, so renders will "
            "not match the photos. Divide the scene's light by the same, or remove the pin."
        ]
    return []
