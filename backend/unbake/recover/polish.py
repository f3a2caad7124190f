"""Sharp, quiet base colour. This goes beyond the paper.

Gradient descent needs hundreds of paths for each texel before its noise is gone. But the photos have no noise,
and the light on a surface is smooth. A pixel is `slope * base colour + rest`; both factors are traced, denoised
and then held fixed, which leaves a linear problem for the base colour.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.arrays import UInt
from unbake_kernels.camera import Rays
from unbake_kernels.materials import LearnedTextures
from unbake_kernels.sampler import Sampler
from unbake_kernels.scene import Scene

from ..denoise import denoise
from ..device import to_torch
from ..training.pyramid import join_tiles, split_tiles, upsample
from .estimator import Request, sampling, tile_table
from .fit import Fit
from .model import K
from .sight import pixel_rays

CHUNK = 1 << 18  # rays
FOOTPRINT_RAYS, ROUNDS = 4, 3
# How many pixels' worth of evidence a texel needs before it outweighs its coarser neighbourhood.
SMOOTHING = K("SM", 0.3)


@dr.freeze
def _texels(scene: Scene, tiles: UInt, rays: Rays, seed: UInt) -> tuple[UInt, UInt]:
    """The texel (or -1) and the part that each ray meets first."""
    sampler = Sampler.independent(seed, dr.arange(mi.UInt32, dr.width(rays.direction)))
    hit = scene.next_hit(rays, sampler.next_bits(), mi.Bool(True), coherent=True)
    surface = scene.surface(hit, rays.direction)
    tile, learned = scene.materials.tile(surface)
    texel = LearnedTextures(None, None, tiles).texel(tile, surface.learned_uv, sampler.next_2d(), learned)
    return dr.select(hit.valid & learned, mi.Int32(texel), -1), mi.Int32(surface.part)


def _footprints(fit: Fit, sides: np.ndarray, seed: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Pixels that show recovered surfaces, the texels under each, and whether those are all of one part."""
    tiles, scene = tile_table(sides), fit.estimator.scene
    bare = Scene(scene.geometry, scene.materials, None, None, None, None)
    for i, pixels in enumerate(fit.photos.usable.split(CHUNK // FOOTPRINT_RAYS)):
        rays = pixel_rays(fit.photos, pixels, FOOTPRINT_RAYS, fit.seed(i, seed), stratify=True)
        found = _texels(bare, tiles, rays, dr.opaque(mi.UInt32, fit.seed(i, seed)))
        texel, part = (to_torch(x).view(-1, FOOTPRINT_RAYS) for x in found)
        keep = (texel >= 0).all(1)
        yield pixels[keep], texel[keep].long(), (part == part[:, :1]).all(1)[keep]


def coverage(fit: Fit, sides: np.ndarray) -> Tensor:
    """How many pixels show each texel."""
    counts = torch.zeros(int((sides**2).sum()), device=fit.photos.color.device)
    for _, texel, _ in _footprints(fit, sides, 2):
        counts.index_add_(
            0, texel.flatten(), torch.full_like(texel, 1 / FOOTPRINT_RAYS, dtype=counts.dtype).flatten()
        )
    return counts


@dataclass(frozen=True)
class Observations:
    """For every pixel, the base colour that would explain it, and how far to trust that."""

    base_color: Tensor  # (pixels, 3)
    weight: Tensor  # (pixels,)


def _trace_factors(fit: Fit, pixels: Tensor, samples: int, seed: int) -> Tensor:
    """(12, pixels): the slope, the rest, and base colour and normal to guide the denoiser."""
    chunks = []
    for i, chunk in enumerate(pixels.split(max(CHUNK // samples, 1))):
        rays = pixel_rays(fit.photos, chunk, samples, fit.seed(i, seed), stratify=True)
        found = fit.estimator.trace(
            Request(rays, fit.estimator.rules(K("PD", 2)), sampling(fit.seed(i, seed), samples))
        )
        layers = found.slope, found.seen + found.reflected, found.base_color, found.normal
        slope, total, color, normal = (to_torch(layer).nan_to_num(0, 0, 0) for layer in layers)
        if fit.recipe.additive and fit.recipe.uses_cache:
            total = total + to_torch(found.raw_cache)[:3].exp() * to_torch(found.reach)
        stack = torch.cat([slope, (total - slope * color).clamp_min(0), color, normal])
        chunks.append(stack.view(12, -1, samples).mean(-1))
    return torch.cat(chunks, 1)


def observe(fit: Fit, seconds: float | None, report: Callable[[], bool]) -> Observations:
    """Spend about `seconds`, or 32 paths a pixel without it. `report` returns True to ask for haste."""
    photos, end = fit.photos, time.monotonic() + (seconds or 0)
    result = Observations(torch.zeros_like(photos.color), torch.zeros_like(photos.color[:, 0]))
    usable = photos.usable.tensor_split(torch.searchsorted(photos.usable, photos.starts[1:-1]).cpu())
    paths, tracing, denoising, left = 0, 0.0, 0.0, len(photos.usable)
    for index, (view, pixels) in enumerate(zip(photos.views, usable, strict=True)):
        if not len(pixels):
            continue
        start, samples = time.monotonic(), 32
        if seconds is not None:
            spare = end - start - denoising / max(index, 1) * (len(usable) - index)
            samples = int(np.clip(spare * paths / tracing / left, 2, 256)) if paths and not report() else 4
        factors = torch.zeros(12, view.size[0] * view.size[1], device=pixels.device)
        factors[:, pixels - photos.starts[index]] = _trace_factors(fit, pixels, samples, 100 + index)
        paths, tracing, left = (
            paths + samples * len(pixels),
            tracing + time.monotonic() - start,
            left - len(pixels),
        )

        start = time.monotonic()
        slope, rest, _, normal = factors.view(4, 3, *view.size[::-1]).permute(0, 2, 3, 1).cpu().numpy()
        white = np.linalg.norm(normal, axis=2, keepdims=True).repeat(3, 2) * 0.8
        clean = (denoise(x / photos.typical, white, normal) * photos.typical for x in (slope, rest))
        slope, rest = (
            torch.from_numpy(x).to(pixels.device).view(-1, 3)[pixels - photos.starts[index]] for x in clean
        )
        denoising += time.monotonic() - start

        slope = slope.clamp_min(1e-4 * photos.typical)
        result.base_color[pixels] = ((photos.color[pixels] - rest) / slope).clamp(-0.1, 1.3)
        # Highlights are the least certain part of the light, and dark pixels the least certain of the photo.
        doubt = (rest.mean(1) + 0.02 * photos.typical) / slope.mean(1)
        result.weight[pixels] = (1 + doubt / 0.2) ** -2
    return result


def _spread(sums: Tensor) -> Tensor:
    """From (tiles, 3 + 1, side, side) weighted sums and weights: means that lean on coarser ones where thin."""
    prior: Tensor | float = 0.0
    if sums.shape[-1] > 1:
        prior = upsample(_spread(functional.avg_pool2d(sums, 2) * 4))
    return (sums[:, :3] + SMOOTHING * prior) / (sums[:, 3:] + SMOOTHING)


def solve(fit: Fit, observed: Observations, color: Tensor, sides: np.ndarray, rounds: int) -> Tensor:
    """Improve (texels, 3) base colour by projecting its residual back; later rounds undo the pixel filter."""
    for index in range(rounds):
        sums = torch.zeros(len(color), 4, device=color.device)
        for pixels, texel, whole in _footprints(fit, sides, 10 + index):
            weight = (observed.weight[pixels] * torch.where(whole, 1.0, 0.1) / FOOTPRINT_RAYS)[:, None]
            residual = torch.cat([(observed.base_color[pixels] - color[texel].mean(1)) * weight, weight], 1)
            sums.index_add_(0, texel.flatten(), residual.repeat_interleave(FOOTPRINT_RAYS, 0))
        color = (color + join_tiles([_spread(group) for group in split_tiles(sums, sides.tolist())])).clamp(
            0, 1
        )
    return color
