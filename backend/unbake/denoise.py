"""Open Image Denoise."""

import numpy as np
import pyoidn


def denoise(color: np.ndarray, albedo: np.ndarray, normal: np.ndarray, fast: bool = False) -> np.ndarray:
    """All three are (height, width, 3); `color` is linear and unbounded."""
    color, albedo, normal = (
        np.ascontiguousarray(np.nan_to_num(a), np.float32) for a in (color, albedo, normal)
    )
    quality = "fast" if fast else "high"
    return pyoidn.denoise(
        np.maximum(color, 0), albedo=albedo.clip(0, 1), normal=normal, hdr=True, quality=quality
    )
