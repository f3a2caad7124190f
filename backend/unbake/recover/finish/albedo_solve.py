"""Sharp, quiet base colour. This goes beyond the paper.

Gradient descent needs hundreds of paths for each texel before its noise is gone. But photos have little noise,
and the light on a surface is smooth. A pixel is `slope * base colour + rest`; both factors are traced,
denoised and then held fixed, which leaves a linear problem for the base colour.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from unbake_kernels.core.arrays import UInt
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.materials import LearnedTextures
from unbake_kernels.scene.scene import Scene

from ...denoise import denoise
from ...device import to_torch
from ...photos.edges import widened
from ...photos.loading import Photos
from ...photos.ray_queries import pixel_rays
from ...training.pyramid import join_tiles, split_tiles, upsample
from ..config import RecoveryConfig
from ..config.finish import PolishConfig
from ..fill import blurred
from ..methods.estimator import Request, sampling, tile_table
from ..methods.fit import Fit
from ..outliers import agreement
from .paints import light_uncertainty
from .relief import borne_out
from .report import Check

CHUNK = 1 << 18  # rays
CAUTIOUS_PATHS_A_SECOND = 200_000
FOOTPRINT_RAYS = 4  # of each pixel, to find the texels under it
CHECK_SAMPLES = 16  # paths a pixel, for the report's pictures
Footprints = list[tuple[Tensor, Tensor, Tensor]]


@dr.freeze
def _texels(scene: Scene, tiles: UInt, rays: Rays, seed: UInt) -> tuple[UInt, UInt]:
    """The texel (or -1) and the part that each ray meets first."""
    sampler = Sampler.independent(seed, dr.arange(mi.UInt32, dr.width(rays.direction)))
    hit = scene.next_hit(rays, sampler.next_bits(), mi.Bool(True), coherent=True)
    surface = scene.surface(hit, rays.direction)
    tile, learned = scene.materials.tile(surface)
    texel = LearnedTextures(None, None, tiles).texel(tile, surface.learned_uv, sampler.next_2d(), learned)
    return dr.select(hit.valid & learned, mi.Int32(texel), -1), mi.Int32(surface.part)


def footprints(
    fit: Fit, sides: np.ndarray, seed: int, among: Tensor | None = None, caster: Any = None
) -> Footprints:
    """Pixels that show recovered surfaces, the texels under each, and whether those are all of one part."""
    tiles, scene = tile_table(sides), fit.estimator.scene
    bare = Scene(
        replace(scene.geometry, caster=caster or scene.geometry.caster),
        scene.materials,
        None,
        None,
        None,
        None,
    )
    among, under = fit.photos.usable if among is None else among, []
    for i, pixels in enumerate(among.split(CHUNK // FOOTPRINT_RAYS) if len(among) else ()):
        rays = pixel_rays(fit.photos, pixels, FOOTPRINT_RAYS, fit.seed(i, seed), stratify=True)
        found = _texels(bare, tiles, rays, dr.opaque(mi.UInt32, fit.seed(i, seed)))
        texel, part = (to_torch(x).view(-1, FOOTPRINT_RAYS) for x in found)
        keep = (texel >= 0).all(1)
        under.append((pixels[keep], texel[keep].long(), (part == part[:, :1]).all(1)[keep]))
    return under


def _filtered(color: Tensor, texel: Tensor) -> Tensor:
    return functional.embedding_bag(texel, color, mode="mean")


def _add_to(sums: Tensor, texel: Tensor, values: Tensor) -> None:
    """Each pixel's values, to each texel under it."""
    for column in texel.T:
        sums.scatter_add_(0, column[:, None].expand_as(values), values)


def splat(under: Footprints, sides: np.ndarray, values: Tensor) -> Tensor:
    """The sum of the photos' (pixels, k) values on each texel."""
    sums = values.new_zeros(int((sides**2).sum()), values.shape[1])
    for pixels, texel, _ in under:
        _add_to(sums, texel, values[pixels] / FOOTPRINT_RAYS)
    return sums


@dataclass(frozen=True)
class Observations:
    """For every pixel, the base colour that would explain it, and how far to trust that."""

    base_color: Tensor  # (pixels, 3)
    weight: Tensor  # (pixels,)
    uncertainty: Tensor  # (pixels,), in ln: of the light


def _trace_factors(fit: Fit, pixels: Tensor, samples: int, seed: int) -> Tensor:
    """(9, pixels): the slope, the rest, and the normal to guide the denoiser."""
    chunks = []
    for i, chunk in enumerate(pixels.split(max(CHUNK // samples, 1))):
        rays = pixel_rays(fit.photos, chunk, samples, fit.seed(i, seed), stratify=True)
        found = fit.estimator.trace(
            Request(rays, fit.estimator.rules(2), sampling(fit.seed(i, seed), samples))
        )
        layers = found.radiance_by_albedo, found.seen + found.reflected, found.base_color, found.normal
        slope, total, color, normal = (to_torch(layer).nan_to_num(0, 0, 0) for layer in layers)
        if fit.recipe.additive and fit.recipe.uses_cache:
            total = total + to_torch(found.raw_cache)[:3].exp() * to_torch(found.reach)
        stack = torch.cat([slope, (total - slope * color).clamp_min(0), normal])
        chunks.append(stack.view(9, -1, samples).mean(-1))
    return torch.cat(chunks, 1)


def _denoised(photos: Photos, index: int, pixels: Tensor, factors: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """One photo's slope and rest as pictures, in units of the typical radiance."""
    (width, height), at = photos.views[index].size, (pixels - photos.starts[index]).cpu().numpy()
    images = np.zeros((3, height * width, 3), np.float32)
    images[:, at] = factors.view(3, 3, -1).permute(0, 2, 1).cpu().numpy()
    slope, rest, normal = images.reshape(3, height, width, 3)
    white = np.linalg.norm(normal, axis=2, keepdims=True).repeat(3, 2) * 0.8
    slope, rest = (denoise(x / photos.typical, white, normal) for x in (slope, rest))
    return np.maximum(slope, 1e-4), rest


def without_gloss(color: np.ndarray, gloss: np.ndarray, doubt: float) -> np.ndarray:
    """What is to be expected of (pixels, 3) colour less gloss, if that is uncertain by this share and leaves some."""
    level = gloss.mean(1, keepdims=True) + 1e-9
    left = color.mean(1, keepdims=True) - level
    spared = doubt * np.logaddexp(0, -left / (doubt * level)) if doubt else 0.0
    return color - gloss * (1 - np.minimum(spared, 1))


def _explain(
    photos: Photos, index: int, pixels: Tensor, factors: Tensor, config: RecoveryConfig, doubt: float
) -> tuple[Tensor, ...]:
    """The columns of `Observations`, for some of one photo's pixels."""
    (slope, rest), at = (
        _denoised(photos, index, pixels, factors),
        (pixels - photos.starts[index]).cpu().numpy(),
    )
    # Light is least certain in highlights and at its own edges, and a photo is where it is dark.
    light = slope.mean(2)
    edges = 1 - ndimage.minimum_filter(light, 3) / ndimage.maximum_filter(light, 3)
    weight = (1 + (rest.mean(2) + 0.02) / (0.2 * light)) ** -2 / (1 + (edges / 0.2) ** 2)
    sent, valid = np.zeros_like(slope), np.zeros(light.shape, bool)
    sent.reshape(-1, 3)[at] = without_gloss(
        photos.color[pixels].cpu().numpy() / photos.typical, rest.reshape(-1, 3)[at], doubt
    )
    valid.ravel()[at] = ~photos.clipped[pixels].any(1).cpu().numpy()
    color = sent / (slope * borne_out(light, sent.mean(2), valid, config.polish.relief)[..., None])
    columns = (
        color.reshape(-1, 3).clip(-0.1, config.polish.headroom),
        weight.ravel(),
        light_uncertainty(light, rest.mean(2), config.paints).ravel(),
    )
    return tuple(pixels.new_tensor(column[at], dtype=torch.float32) for column in columns)


def observe(
    fit: Fit, edges: Tensor, seconds: float | None, report: Callable[[], bool], doubt: float = 0.0
) -> Observations:
    """Spend about `seconds`, or a fixed number of paths a pixel without it. `report` returns True to ask for haste.

    `doubt` is the share by which the gloss is uncertain.
    """
    photos, config, end = fit.photos, fit.config.polish, time.monotonic() + (seconds or 0)
    result = Observations(torch.zeros_like(photos.color), *photos.color.new_zeros(2, len(photos.color)))
    usable = photos.usable.tensor_split(torch.searchsorted(photos.usable, photos.starts[1:-1]).cpu())
    paths, tracing, denoising, left = 0, 0.0, 0.0, len(photos.usable)
    for index, pixels in enumerate(usable):
        if not len(pixels):
            continue
        start, samples = time.monotonic(), config.samples
        if report():
            samples = 4
        elif seconds is not None and paths:
            spare = end - start - denoising / index * (len(usable) - index)
            samples = int(np.clip(spare * paths / tracing / left, 2, config.most_samples))
        elif seconds is not None:  # the first photo measures the speed
            samples = int(np.clip(seconds * CAUTIOUS_PATHS_A_SECOND / left, 4, 64))
        factors = _trace_factors(fit, pixels, samples, 100 + index)
        traced = time.monotonic()
        result.base_color[pixels], result.weight[pixels], result.uncertainty[pixels] = _explain(
            photos, index, pixels, factors, fit.config, doubt
        )
        result.weight[pixels] *= torch.where(photos.clipped[pixels].any(1), config.clipped_weight, 1)
        paths, left = paths + samples * len(pixels), left - len(pixels)
        tracing, denoising = tracing + traced - start, denoising + time.monotonic() - traced
    near = torch.where(widened(photos, edges), config.near_edge_weight, 1)
    result.weight.mul_(torch.where(edges, config.edge_weight, near))
    return result


def _spread(sums: Tensor, smoothing: float) -> Tensor:
    """From (tiles, 3 + 1, side, side) weighted sums and weights: means that lean on coarser ones where thin."""
    prior: Tensor | float = 0.0
    if sums.shape[-1] > 1:
        prior = upsample(_spread(functional.avg_pool2d(sums, 2) * 4, smoothing))
    return (sums[:, :3] + smoothing * prior) / (sums[:, 3:] + smoothing)


def _errors(wanted: Tensor, found: Tensor, clipped: Tensor) -> Tensor:
    """A clipped channel is a lower bound, and otherwise follows the others, so that the hue stays."""
    error, free = wanted - found, ~clipped
    change = (error * free).sum(1, keepdim=True) / ((found * free).sum(1, keepdim=True) + 0.02)
    return torch.where(clipped, error.maximum(change * found), error)


def solve(fit: Fit, observed: Observations, color: Tensor, sides: np.ndarray, under: Footprints) -> Tensor:
    """Improve (texels, 3) base colour by projecting its residual back. Doing so again undoes the pixel filter."""
    sums = torch.zeros(len(color), 4, device=color.device)
    for pixels, texel, whole in under:
        weight = (observed.weight[pixels] * torch.where(whole, 1.0, 0.1) / FOOTPRINT_RAYS)[:, None]
        error = _errors(observed.base_color[pixels], _filtered(color, texel), fit.photos.clipped[pixels])
        _add_to(sums, texel, torch.cat([error * weight, weight], 1))
    spread = [_spread(group, fit.config.polish.smoothing) for group in split_tiles(sums, sides.tolist())]
    return (color + join_tiles(spread)).clamp(0, fit.config.polish.headroom)


def without_strays(
    fit: Fit, observed: Observations, color: Tensor, under: Footprints, leniency: float = 1.0
) -> Observations:
    """With little weight left where a photo contradicts this base colour, which the others agree on."""
    error, weight = torch.zeros_like(observed.base_color), torch.zeros_like(observed.weight)
    for pixels, texel, _ in under:
        found, wanted = _filtered(color, texel), observed.base_color[pixels]
        error[pixels], weight[pixels] = (
            (wanted - found) / ((wanted + found).clamp_min(0) / 2 + 0.05),
            observed.weight[pixels],
        )
    # A highlight that the fit has missed only ever adds light. Beside a dark passer-by, so do the right photos.
    believed = 0.02 + 0.16 * (leniency - 1)
    glint = (
        error.amin(1).clamp_min(0)
        / (fit.config.polish.glint * error[weight > 0].abs().mean(1).median() + believed)
        if weight.any()
        else 0
    )
    agreeing = agreement(fit.photos, error, weight, leniency, fit.config.polish)
    return replace(observed, weight=observed.weight * agreeing / (1 + glint**2))


def with_quorum(
    weight: Tensor, believed: Tensor, sides: np.ndarray, under: Footprints, config: PolishConfig
) -> Tensor:
    """The pixels' `believed` weights, or their full `weight` where hardly any photo of that place is believed.

    A stray needs others that agree. Photos of a thin part that the scan has misplaced all differ a little, and
    without any of them it would follow whatever lies beside it in the texture.
    """
    kept, full = splat(under, sides, torch.stack([believed, weight], 1)).unbind(1)
    share = blurred((kept / full.clamp_min(1e-12))[:, None], full, sides, config.quorum_blur)[0]
    lacking = torch.zeros_like(weight)
    for pixels, texel, _ in under:
        lacking[pixels] = (1 - _filtered(share, texel)[:, 0] / config.quorum).clamp_min(0)
    return believed.lerp(weight, lacking)


def check(fit: Fit, view: int, color: Tensor, sides: np.ndarray) -> Check:
    """One photo, and the fit's picture of it under (texels, 3) base colour."""
    photos, pixels = fit.photos, fit.photos.usable_in(view)
    slope, rest = _denoised(photos, view, pixels, _trace_factors(fit, pixels, CHECK_SAMPLES, 99))
    base = torch.full((slope.size // 3, 3), torch.nan, device=color.device)
    for some, texel, _ in footprints(fit, sides, 8, pixels):
        base[some - photos.starts[view]] = _filtered(color, texel)
    photo = photos.color[photos.starts[view] : photos.starts[view + 1]].cpu().numpy().reshape(slope.shape)
    picture = (slope * base.cpu().numpy().reshape(slope.shape) + rest) * photos.typical
    picture[photo.mean(2) > 2 * (slope + rest).mean(2) * photos.typical + 3 * photos.typical] = (
        np.nan
    )  # lamps
    exposure = 0.18 / photos.typical
    return Check(photos.names[view], view in photos.held_out, photo * exposure, picture * exposure)
