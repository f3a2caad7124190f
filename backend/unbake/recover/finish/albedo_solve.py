"""Sharp, quiet base colour. This goes beyond the paper. The setting `polish` turns it on.

Gradient descent needs hundreds of paths for each texel before its noise is gone. But photos have little noise.
With their light divided out (`demodulate.py`), what is left is a linear problem for the base colour.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ...training.pyramid import join_tiles, split_tiles, upsample
from ..config.finish import AlbedoSolveConfig
from ..light.objective import BLACK
from ..methods.fit import Fit
from ..outliers import agreement
from .demodulate import Observations
from .footprints import Footprints, trace_footprints


def _pull_push(sums: Tensor, smoothing: float) -> Tensor:
    """From (tiles, 3 + 1, side, side) weighted sums and weights: means that follow coarser ones where thin."""
    prior: Tensor | float = 0.0
    if sums.shape[-1] > 1:
        prior = upsample(_pull_push(functional.avg_pool2d(sums, 2) * 4, smoothing))
    weighted, weight = sums.split([3, 1], 1)
    return (weighted + smoothing * prior) / (weight + smoothing)


def _errors(wanted: Tensor, found: Tensor, clipped: Tensor) -> Tensor:
    """A clipped channel is a lower bound, and otherwise follows the others, so that the hue stays."""
    error = wanted - found
    free = ~clipped
    change = (error * free).sum(1, keepdim=True) / ((found * free).sum(1, keepdim=True) + BLACK)
    return torch.where(clipped, error.maximum(change * found), error)


def back_project(fit: Fit, observed: Observations, color: Tensor, footprints: Footprints) -> Tensor:
    """Improve (texels, 3) base colour by projecting its residual back. Doing so again undoes the pixel filter."""
    config = fit.config.albedo_solve
    sums = torch.zeros(len(color), 4, device=color.device)
    for chunk in footprints.chunks:
        pixels = chunk.pixels
        weight = (observed.weight[pixels] * torch.where(chunk.one_part, 1.0, config.mixed_weight))[:, None]
        error = _errors(observed.base_color[pixels], chunk.filtered(color), fit.photos.clipped[pixels])
        chunk.splat(sums, torch.cat([error * weight, weight], 1))
    steps = [_pull_push(group, config.smoothing) for group in split_tiles(sums, footprints.sides.tolist())]
    return (color + join_tiles(steps)).clamp(0, config.headroom)


def inlier_weights(
    fit: Fit, observed: Observations, color: Tensor, footprints: Footprints, leniency: float
) -> Tensor:
    """The pixels' weights, with little left where a photo contradicts this base colour, which the others agree on."""
    config = fit.config.albedo_solve
    error = torch.zeros_like(observed.base_color)
    weight = torch.zeros_like(observed.weight)
    for chunk in footprints.chunks:
        found = chunk.filtered(color)
        wanted = observed.base_color[chunk.pixels]
        error[chunk.pixels] = (wanted - found) / ((wanted + found).clamp_min(0) / 2 + config.outlier_dark)
        weight[chunk.pixels] = observed.weight[chunk.pixels]
    # A highlight that the fit has missed only ever adds light. Beside a dark passer-by, so do the right photos.
    glint: Tensor | float = 0.0
    if weight.any():
        usual = error[weight > 0].abs().mean(1).median()
        believed = config.least_glint + config.glint_by_leniency * (leniency - 1)
        glint = error.amin(1).clamp_min(0) / (config.glint * usual + believed)
    return observed.weight * agreement(fit.photos, error, weight, leniency, config) / (1 + glint**2)


def with_quorum(weight: Tensor, inlier: Tensor, footprints: Footprints, config: AlbedoSolveConfig) -> Tensor:
    """The pixels' `inlier` weights, or their full `weight` where hardly any photo of that place is an inlier.

    An outlier needs others that agree. Photos of a thin part that the scan has misplaced all differ a little, and
    without any of them it would follow whatever lies beside it in the texture.
    """
    share = footprints.ratio(inlier, weight, config.quorum_blur)
    lacking = torch.zeros_like(weight)
    for chunk in footprints.chunks:
        lacking[chunk.pixels] = (1 - chunk.filtered(share)[:, 0] / config.quorum).clamp_min(0)
    return inlier.lerp(weight, lacking)


def near_fitted(
    observed: Observations, fitted: Tensor, footprints: Footprints, config: AlbedoSolveConfig
) -> Observations:
    """For metal. A reflection that is a little off is many times too dark, and dividing by it would bake it in."""
    color = observed.base_color.clone()
    for chunk in footprints.chunks:
        found = chunk.filtered(fitted)
        ratio = (color[chunk.pixels].clamp_min(0) + BLACK) / (found + BLACK)
        level = ratio.mean(1, keepdim=True)
        tint = (ratio / level).clamp(1 / config.metal_tint, config.metal_tint)
        color[chunk.pixels] = found * level.clamp(*config.metal_ratios) * tint
    return replace(observed, base_color=color)


def solve_albedo(
    fit: Fit, observed: Observations, fitted: Tensor, footprints: Footprints, hurry: Callable[[], bool]
) -> tuple[Tensor, Observations]:
    """Base colour from every photo, starting from `fitted`; and the observations without their outliers."""
    config = fit.config.albedo_solve
    inliers = observed
    color = back_project(fit, observed, fitted, footprints)
    for number, leniency in enumerate(config.leniencies, 1):
        if hurry():
            return color, inliers
        weight = inlier_weights(fit, observed, color, footprints, leniency)
        if number == len(config.leniencies):  # until then, a passer-by makes outliers of the right photos too
            weight = with_quorum(observed.weight, weight, footprints, config)
        inliers = replace(observed, weight=weight)
        color = back_project(fit, inliers, fitted, footprints)
    for seed in range(config.rounds):
        color = back_project(fit, inliers, color, trace_footprints(fit, footprints.sides, 10 + seed))
    return color, inliers


def without_held_out(fit: Fit, observed: Observations, color: Tensor, footprints: Footprints) -> Tensor:
    """Base colour that the held-out photos can test."""
    weight = torch.zeros_like(observed.weight)
    weight[fit.photos.training] = observed.weight[fit.photos.training]
    for _ in range(fit.config.albedo_solve.held_out_rounds):
        color = back_project(fit, replace(observed, weight=weight), color, footprints)
    return color
