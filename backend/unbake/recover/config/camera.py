"""The camera model's weights."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CameraConfig:
    """Priors are weighed against the sum over sightings, each of which counts by `independence`."""

    sightings: int = 40_000  # the most that the model is fitted to
    least_sightings: int = 8  # for each photo, or the photos are left as they are
    most_clipped: float = 0.02  # the share of a sighting's pixels; with more it is left out
    iterations: int = 70  # of L-BFGS, for each model that is tried
    knots: int = 12  # of the response curve, evenly spread over the stored values
    noise: float = 0.006  # of a sighting's stored value, from 0 to 1
    gloss_noise: float = 0.02  # relative: how far one place differs between views anyway
    independence: float = 0.05  # neighbouring sightings share their errors, so each counts this much
    gain_spread: float = 1.5  # ln: of a photo's exposure, without EXIF
    exif_spread: float = 0.01  # ln: of a photo's exposure around what its EXIF says
    balance_spread: float = 0.2  # ln: of a photo's white balance
    vignetting_spread: float = 0.7  # ln: of each of its two terms, in the corner
    slope_spread: float = 0.5  # ln: of the response's departure from sRGB, from one knot to the next
    bend_spread: float = 0.06  # ln: of the change in that
    saturation_spread: float = 0.2  # ln: of the camera's colour saturation
    most_saturation: float = 0.13  # ln: white gloss on a coloured surface can pass for much more
    # The share of the disagreement that a part of the model must remove to be kept. Gloss alone can pass for a
    # little exposure, but hardly for the rest.
    least_exposure_gain: float = 0.25
    least_vignetting_gain: float = 0.05
    least_response_gain: float = 0.04
