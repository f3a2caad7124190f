"""What a recovery shows before its fit has begun."""

import numpy as np
import torch

from unbake_kernels.scene.geometry import Geometry

from ..device import to_torch
from ..photos.loading import Photos
from ..photos.ray_queries import hits, pixel_rays
from .light.cache import BlendedCache

PREVIEW_WIDTH = 256  # pixels
MIDDLE_GREY = 0.18  # what the photos' typical radiance is displayed as
CLAY = 0.4  # the displayed value of the bare mesh where it faces the camera


def clay_preview(photos: Photos, geometry: Geometry) -> np.ndarray:
    """The layers of `Fit.preview`, with the bare mesh for the fit, so that a wrong camera shows at once."""
    grid = photos.grid(photos.most_varied, PREVIEW_WIDTH)
    rays = pixel_rays(photos, grid.flatten(), 1, None)
    found = hits(geometry, rays)
    facing = torch.where(found.valid, (found.smooth_normal * to_torch(rays.direction).T).sum(1).abs(), 0)
    photo = photos.color[grid.flatten()] * (MIDDLE_GREY / photos.typical)
    clay, grey = (x[:, None].expand(-1, 3) for x in (CLAY * facing**2, 0.5 * found.valid))
    return torch.stack([photo, clay, grey, 0 * grey, 0 * grey]).view(5, *grid.shape, 3).cpu().numpy()


def cell_preview(photos: Photos, geometry: Geometry, cache: BlendedCache) -> np.ndarray:
    """The same layers while the light is solved, cell by cell."""
    grid = photos.grid(photos.most_varied, PREVIEW_WIDTH)
    rays = pixel_rays(photos, grid.flatten(), 1, None)
    found = hits(geometry, rays)
    albedo = cache.best_albedo.clamp(0, 1)
    cell = cache.cells.find(geometry, found.triangle, found.barycentric, to_torch(rays.direction).T)
    blended = torch.lerp(albedo * cache.usual_white, cache.observed.radiance, cache.alpha)
    layers = torch.stack(
        [MIDDLE_GREY * albedo * cache.usual_white, albedo, MIDDLE_GREY * blended, cache.alpha]
    )[:, cell]
    photo = photos.color[grid.flatten()] * (MIDDLE_GREY / photos.typical)
    return torch.cat([photo[None], layers * found.valid[:, None]]).view(5, *grid.shape, 3).cpu().numpy()
