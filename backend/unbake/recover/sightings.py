"""What the photos say of each cell."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..photos.loading import DARK, Photos
from .cells import Cells, mean_by, sum_by

GRAIN_STRIDE = 2  # pixels between the two whose difference is the grain
MOST_GRAIN = 0.3  # relative: a larger difference is an edge, and counts as this
SAMPLE_VARIANCE = 0.5  # of the variance within a cell: the error of a sighting of one pixel
PARTIAL_VARIANCE = 0.2  # the same: what a sighting adds that shows hardly any of the cell
CLIPPED_POWER = 4  # a sighting counts by this power of its unclipped share ...
CLIPPED_WEIGHT = 1e-3  # ... plus this, so that a cell which is always clipped has a radiance too
ONE_PIXEL = 0.99  # taken off a sighting's count, since a single pixel has no variance


@dataclass(frozen=True)
class Sightings:
    """Radiance is in units of the photos' typical one."""

    color: Tensor  # (sightings, 3)
    clipped: Tensor  # (sightings, 3): the share of its pixels
    variance: Tensor  # (sightings,): the relative variance of its colour as a sample of the cell's
    radiance: Tensor  # (cells, 3): over the views, by preference those that are not clipped
    cell_clipped: Tensor  # (cells, 3): the share of that which is only a lower bound
    pixels: Tensor  # (cells,)
    contrast: Tensor  # (cells,): the relative deviation of brightness within it
    grain: Tensor  # (cells,): the same between neighbouring pixels, which shading hardly changes


def sighting_weights(pixels: Tensor, clipped: Tensor) -> Tensor:
    """(sightings, 3): in their cells' radiance."""
    return pixels.sqrt() * ((1 - clipped) ** CLIPPED_POWER + CLIPPED_WEIGHT)


def observe_cells(cells: Cells, photos: Photos) -> Sightings:
    color = photos.color[cells.pixels] / photos.typical
    count = len(cells.cell)
    level = color.mean(1, keepdim=True)
    pixels = cells.sighted.count[:, None].float()
    beside = (
        photos.color[(cells.pixels + GRAIN_STRIDE).clamp_max(len(photos.color) - 1)].mean(1, True)
        / photos.typical
    )
    step = ((level - beside).abs() / (level + beside + DARK)).clamp_max(MOST_GRAIN).sqrt()
    columns = torch.cat([color, photos.clipped[cells.pixels].float(), level.square(), step], 1)
    color, clipped, squares, step = (sum_by(cells.sighting, columns, count) / pixels).split([3, 3, 1, 1], 1)
    level = color.mean(1, keepdim=True)
    variance = (squares - level.square()).clamp_min(0) / (level + DARK).square()
    contrast = mean_by(cells.cell, variance, pixels - ONE_PIXEL, len(cells))[:, 0].sqrt()
    # A view that shows less of the cell than the best one may show another piece of it.
    most = torch.zeros_like(contrast).scatter_reduce(0, cells.cell, pixels[:, 0], "amax")[cells.cell]
    sampling_error = SAMPLE_VARIANCE / pixels[:, 0] + PARTIAL_VARIANCE * (1 - pixels[:, 0] / most)
    weight = sighting_weights(pixels, clipped)
    return Sightings(
        color,
        clipped,
        contrast[cells.cell].square() * sampling_error,
        mean_by(cells.cell, color, weight, len(cells)),
        mean_by(cells.cell, clipped, weight, len(cells)),
        sum_by(cells.cell, pixels[:, 0], len(cells)),
        contrast,
        2 * mean_by(cells.cell, step, pixels, len(cells))[:, 0].square(),
    )
