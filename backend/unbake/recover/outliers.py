"""Pixels that do not show the mesh: beside it, or with something in front of it."""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from unbake_kernels.scene.geometry import Geometry

from ..photos.loading import Photos
from ..photos.ray_queries import hits, pixel_rays
from ..triangles import Triangles
from .config.finish import AlbedoSolveConfig

RAYS_AT_ONCE = 1 << 20  # bounds memory
PIXELS_AT_ONCE = 1 << 18  # the same, where each has two rays


def sky_faces(photos: Photos, geometry: Geometry, triangles: Triangles) -> np.ndarray | None:
    """(triangles,): those that the photos mostly show as sky, if they show any so."""
    if photos.overshot is None:
        return None

    def votes(pixels: Tensor) -> np.ndarray:
        found = (hits(geometry, pixel_rays(photos, some, 1, 0)) for some in pixels.split(RAYS_AT_ONCE))
        return (
            torch.cat([x.triangle[x.valid] for x in found])
            .bincount(minlength=len(triangles.areas))
            .cpu()
            .numpy()
        )

    return votes(photos.overshot) > votes(photos.usable)


def on_mesh(photos: Photos, geometry: Geometry) -> Photos:
    """Only the pixels that show the mesh and nothing else."""
    parts = photos.usable.split(PIXELS_AT_ONCE)
    kept = [
        some[hits(geometry, pixel_rays(photos, some, 2, 0, True)).valid.view(-1, 2).all(1)] for some in parts
    ]
    return replace(photos, usable=torch.cat(kept))


def agreement(
    photos: Photos, error: Tensor, weight: Tensor, leniency: float, config: AlbedoSolveConfig
) -> Tensor:
    """A weight for each pixel, near 0 in a region where its photo contradicts the others.

    `error` is (pixels, 3) and relative. It is blurred first, so that detail which the texture still lacks is
    not taken for a passer-by. `leniency` widens both the blur and the error that is believed.
    """
    blurred = torch.zeros_like(weight)
    for index, view in enumerate(photos.views):
        part = slice(*photos.starts[index : index + 2].tolist())
        sigma = max(leniency * config.outlier_blur * view.size[0], 1)
        layers = torch.cat([error[part] * weight[part, None], weight[part, None]], 1).cpu().numpy()
        layers = ndimage.gaussian_filter(layers.reshape(*view.size[::-1], 4), (sigma, sigma, 0), truncate=2)
        sums, total = np.split(layers, [3], 2)
        blurred[part] = blurred.new_tensor(np.abs(sums).max(2).ravel() / (total.ravel() + 1e-9))
    scale = 1.0
    if weight.any():
        usual = float(blurred[weight > 0].median())
        scale = max(config.outlier * usual, leniency * config.least_outlier)
    return (1 + (blurred / scale) ** 2) ** -2  # Geman-McClure
