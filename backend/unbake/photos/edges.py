"""Pixels at an edge in depth. They mix two surfaces, and a scan's outline is seldom exactly where the photo's is."""

import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.geometry import Geometry

from .loading import Photos
from .ray_queries import hits, pixel_rays


def depth_edges(photos: Photos, geometry: Geometry, step: float) -> Tensor:
    """(pixels,): true on both sides of a step of more than `step` footprints, and where two parts meet."""
    found = []
    for index, view in enumerate(photos.views):
        shape = view.size[::-1]
        hit = hits(geometry, pixel_rays(photos, photos.all_of(index), 1, None))
        position, normal = hit.position.reshape(*shape, 3), hit.smooth_normal.reshape(*shape, 3)
        part = torch.where(hit.valid, hit.part, -1).view(shape)
        distance = hit.distance.view(shape)
        footprint = view.pixel_width * (torch.ones_like(distance) if view.orthographic else distance)
        edge = torch.zeros_like(part, dtype=torch.bool)
        for axis in (0, 1):
            a, b = ((slice(None),) * axis + (side,) for side in (slice(None, -1), slice(1, None)))
            apart = position[b] - position[a]
            height = torch.maximum(*((apart * normal[side]).sum(2).abs() for side in (a, b)))
            split = (part[a] != part[b]) | (
                (part[a] >= 0) & (height > step * footprint[a].minimum(footprint[b]))
            )
            edge[a] |= split
            edge[b] |= split
        found.append(edge.flatten())
    return torch.cat(found)


def widened(photos: Photos, mask: Tensor) -> Tensor:
    """A (pixels,) mask, grown by one pixel."""
    planes = (x.view(1, *v.size[::-1]) for x, v in zip(photos.split(mask.float()), photos.views, strict=True))
    return torch.cat([functional.max_pool2d(plane, 3, 1, 1).flatten() > 0 for plane in planes])
