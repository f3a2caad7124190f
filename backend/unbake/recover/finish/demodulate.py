"""The photos with their light divided out.

A pixel is `radiance by albedo * base colour + rest`, where the rest is mostly specular. The light on a surface is
smooth, so both factors are traced with few paths and denoised.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ...denoise import denoise
from ...device import to_torch
from ...photos.edges import widened
from ...photos.loading import Photos
from ...photos.ray_queries import pixel_rays, pixel_states
from ...training.clock import seconds_since
from ..columns import LOG_RADIANCE
from ..config import RecoveryConfig
from ..config.finish import AlbedoSolveConfig
from ..methods.estimator import Request, sampling
from ..methods.fit import Fit
from ..preview import MIDDLE_GREY
from .footprints import RAYS_AT_ONCE, trace_footprints
from .paints import light_uncertainty
from .relief import relief_correction
from .report import Check

GUIDE_ALBEDO = 0.8  # what the denoiser is told of every surface, since both factors are free of texture
CHECK_SAMPLES = 16  # paths a pixel, for the report's pictures
# The report takes a pixel for a lamp above this times the radiance of white ...
LAMP_OVER_WHITE = 2
LAMP_MARGIN = 3  # ... plus this times the typical radiance


@dataclass(frozen=True)
class Observations:
    """For every pixel, the base colour that would explain it, and its weight in the albedo solve."""

    base_color: Tensor  # (pixels, 3)
    weight: Tensor  # (pixels,)
    uncertainty: Tensor  # (pixels,), in ln: of the light
    gloss: Tensor  # (pixels,): the radiance that was taken off as such


def _trace_factors(fit: Fit, pixels: Tensor, samples: int, seed: int) -> Tensor:
    """(3, 3, pixels): the radiance by albedo, the rest, and the normal to guide the denoiser."""
    chunks = []
    for i, chunk in enumerate(pixels.split(max(RAYS_AT_ONCE // samples, 1))):
        rays = pixel_rays(fit.photos, chunk, samples, fit.seed(i, seed), stratify=True)
        state = pixel_states(fit.photos, chunk, samples)
        found = fit.estimator.trace(
            Request(rays, fit.estimator.termination(2), sampling(fit.seed(i, seed), samples), state=state)
        )
        layers = found.radiance_by_albedo, found.seen + found.reflected, found.base_color, found.normal
        by_albedo, total, color, normal = (to_torch(layer).nan_to_num(0, 0, 0) for layer in layers)
        if fit.recipe.additive and fit.recipe.uses_cache:
            total = total + to_torch(found.raw_cache)[LOG_RADIANCE].exp() * to_torch(found.reach)
        stack = torch.stack([by_albedo, (total - by_albedo * color).clamp_min(0), normal])
        chunks.append(stack.view(3, 3, -1, samples).mean(-1))
    return torch.cat(chunks, 2)


def _denoised(photos: Photos, index: int, pixels: Tensor, factors: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """One photo's radiance by albedo and its rest, as pictures, in units of the typical radiance."""
    width, height = photos.views[index].size
    at = (pixels - photos.starts[index]).cpu().numpy()
    images = np.zeros((3, height * width, 3), np.float32)
    images[:, at] = factors.permute(0, 2, 1).cpu().numpy()
    by_albedo, rest, normal = images.reshape(3, height, width, 3)
    guide = np.linalg.norm(normal, axis=2, keepdims=True).repeat(3, 2) * GUIDE_ALBEDO
    by_albedo, rest = (denoise(x / photos.typical, guide, normal) for x in (by_albedo, rest))
    return np.maximum(by_albedo, 1e-4), rest


def without_gloss(color: np.ndarray, gloss: np.ndarray, doubt: float) -> np.ndarray:
    """What is to be expected of (pixels, 3) colour less gloss, if that is uncertain by this share and leaves some."""
    level = gloss.mean(1, keepdims=True) + 1e-9
    left = color.mean(1, keepdims=True) - level
    spared = doubt * np.logaddexp(0, -left / (doubt * level)) if doubt else 0.0
    return color - gloss * (1 - np.minimum(spared, 1))


def _weight(light: np.ndarray, gloss: np.ndarray, config: AlbedoSolveConfig) -> np.ndarray:
    """Light is least certain in highlights and at its own edges, and a photo is where it is dark."""
    edges = 1 - ndimage.minimum_filter(light, 3) / ndimage.maximum_filter(light, 3)
    by_gloss = (1 + (gloss + config.photo_noise) / (config.usual_albedo * light)) ** -2
    return by_gloss / (1 + (edges / config.light_edge) ** 2)


def _explain(
    photos: Photos, index: int, pixels: Tensor, factors: Tensor, config: RecoveryConfig, doubt: float
) -> tuple[Tensor, ...]:
    """The columns of `Observations`, for some of one photo's pixels."""
    by_albedo, rest = _denoised(photos, index, pixels, factors)
    at = (pixels - photos.starts[index]).cpu().numpy()
    light = by_albedo.mean(2)
    diffuse = np.zeros_like(by_albedo)
    diffuse.reshape(-1, 3)[at] = without_gloss(
        photos.color[pixels].cpu().numpy() / photos.typical, rest.reshape(-1, 3)[at], doubt
    )
    valid = np.zeros(light.shape, bool)
    valid.ravel()[at] = ~photos.clipped[pixels].any(1).cpu().numpy()
    relief = relief_correction(light, diffuse.mean(2), valid, config.albedo_solve.relief)
    color = diffuse / (by_albedo * relief[..., None])
    columns = (
        color.reshape(-1, 3).clip(-config.albedo_solve.footroom, config.albedo_solve.headroom),
        _weight(light, rest.mean(2), config.albedo_solve).ravel(),
        light_uncertainty(light, rest.mean(2), config.paints).ravel(),
        rest.mean(2).ravel() * photos.typical,
    )
    return tuple(pixels.new_tensor(column[at], dtype=torch.float32) for column in columns)


def observe(
    fit: Fit,
    edges: Tensor,
    seconds: float | None,
    report: Callable[[], bool],
    doubt: float = 0.0,
    converged: bool = False,
) -> Observations:
    """Spend about `seconds`, or a fixed number of paths a pixel without it. `report` returns True to ask for haste.

    `doubt` is the share by which the gloss is uncertain. A fit that has `converged` takes no more than it needs.
    """
    photos = fit.photos
    config = fit.config.albedo_solve
    end = time.perf_counter() + (seconds or 0)
    result = Observations(torch.zeros_like(photos.color), *photos.color.new_zeros(3, len(photos.color)))
    usable = photos.usable.tensor_split(torch.searchsorted(photos.usable, photos.starts[1:-1]).cpu())
    most = config.converged_samples if converged else config.most_samples
    paths = 0
    pixels_left = len(photos.usable)
    tracing = denoising = 0.0  # seconds so far
    for index, pixels in enumerate(usable):
        if not len(pixels):
            continue
        start = time.perf_counter()
        samples = config.samples
        if report():
            samples = config.hurried_samples
        elif seconds is not None and paths:
            spare = end - start - denoising / index * (len(usable) - index)
            affordable = spare * paths / tracing / pixels_left
            samples = int(np.clip(affordable, config.fewest_samples, most))
        elif seconds is not None:  # the first photo measures the speed
            affordable = seconds * config.first_paths_a_second / pixels_left
            samples = int(np.clip(affordable, config.hurried_samples, config.most_first_samples))
        factors = _trace_factors(fit, pixels, samples, 100 + index)
        tracing += seconds_since(start)
        traced = time.perf_counter()
        columns = _explain(photos, index, pixels, factors, fit.config, doubt)
        for whole, column in zip(vars(result).values(), columns, strict=True):
            whole[pixels] = column
        result.weight[pixels] *= torch.where(photos.clipped[pixels].any(1), config.clipped_weight, 1)
        paths += samples * len(pixels)
        pixels_left -= len(pixels)
        denoising += time.perf_counter() - traced
    near = torch.where(widened(photos, edges), config.near_edge_weight, 1)
    result.weight.mul_(torch.where(edges, config.edge_weight, near))
    return result


def check(fit: Fit, view: int, color: Tensor, sides: np.ndarray) -> Check:
    """One photo, and the fit's picture of it under (texels, 3) base colour."""
    photos = fit.photos
    pixels = photos.usable_in(view)
    by_albedo, rest = _denoised(photos, view, pixels, _trace_factors(fit, pixels, CHECK_SAMPLES, 99))
    base = torch.full((by_albedo.size // 3, 3), torch.nan, device=color.device)
    for chunk in trace_footprints(fit, sides, 8, pixels).chunks:
        base[chunk.pixels - photos.starts[view]] = chunk.filtered(color)
    photo = photos.color[photos.starts[view] : photos.starts[view + 1]].cpu().numpy().reshape(rest.shape)
    picture = (by_albedo * base.cpu().numpy().reshape(rest.shape) + rest) * photos.typical
    is_lamp = photo.mean(2) > (LAMP_OVER_WHITE * (by_albedo + rest).mean(2) + LAMP_MARGIN) * photos.typical
    picture[is_lamp] = np.nan
    exposure = MIDDLE_GREY / photos.typical
    return Check(photos.names[view], view in photos.held_out, photo * exposure, picture * exposure)
