"""Fine shading that the mesh predicts, as far as a photo bears it out.

A scan is bumpy where the real surface is smooth, and its shadows fall a little beside the real ones. Dividing
such shading out would print its negative on the base colour. So the photo is regressed on it, as in a Wiener filter.
"""

import numpy as np
from scipy import ndimage

from ..config.finish import ReliefConfig


def relief_correction(
    light: np.ndarray, diffuse: np.ndarray, valid: np.ndarray, config: ReliefConfig
) -> np.ndarray:
    """(height, width): a factor on `light` that takes the rest away. `diffuse` is the photo without its gloss."""
    size = 2 * max(round(config.reach * max(light.shape)), 2) + 1
    weight = valid.astype(np.float32)
    share = np.maximum(ndimage.uniform_filter(weight, size), 1e-6)

    def mean(image: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(image * weight, size) / share

    predicted = np.log(light)
    shown = np.log(np.maximum(diffuse, 0) + config.black * light)
    level = mean(predicted)
    shown_level = mean(shown)
    variance = np.maximum(mean(predicted**2) - level**2, 0)
    texture = np.maximum(mean(shown**2) - shown_level**2, 0)
    # A guided filter: steps far beyond `contrast` are creases and shadows, and stay.
    slight = 1 / (1 + (variance / config.contrast**2) ** 2)
    detail = mean(slight) * predicted - mean(slight * level)
    evidence = weight * slight / (variance + texture + config.noise**2)
    agreeing = (evidence * (mean(predicted * shown) - level * shown_level)).sum()
    wiener_gain = np.clip((agreeing + 1e-6) / ((evidence * variance).sum() + 1e-6) / config.enough, 0, 1)
    return np.where(valid, np.exp((wiener_gain - 1) * detail), 1)
