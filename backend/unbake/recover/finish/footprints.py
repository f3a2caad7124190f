"""Which texels lie under each pixel: the way from the photos to the textures, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.core.arrays import UInt
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.materials import LearnedTextures
from unbake_kernels.scene.scene import Scene

from ...device import to_torch
from ...photos.ray_queries import pixel_rays
from ..fill import blurred_ratio
from ..methods.estimator import tile_table
from ..methods.fit import Fit

RAYS_AT_ONCE = 1 << 18  # bounds memory
FOOTPRINT_RAYS = 4  # of each pixel, to find the texels under it


class Chunk(NamedTuple):
    """Some pixels that show recovered surfaces."""

    pixels: Tensor  # (n,)
    texels: Tensor  # (n, FOOTPRINT_RAYS)
    one_part: Tensor  # (n,): whether those texels are all of one part

    def filtered(self, values: Tensor) -> Tensor:
        """(n, k): the mean of (texels, k) values under each pixel."""
        return functional.embedding_bag(self.texels, values, mode="mean")

    def splat(self, sums: Tensor, values: Tensor) -> None:
        """The transpose of `filtered`: adds the pixels' (n, k) values to (texels, k) sums."""
        shares = values / FOOTPRINT_RAYS
        for column in self.texels.T:
            sums.scatter_add_(0, column[:, None].expand_as(shares), shares)


@dataclass(frozen=True)
class Footprints:
    sides: np.ndarray  # of the tiles
    chunks: list[Chunk]

    def splat(self, values: Tensor) -> Tensor:
        """The sum of the photos' (pixels, k) values on each texel."""
        sums = values.new_zeros(int((self.sides**2).sum()), values.shape[1])
        for chunk in self.chunks:
            chunk.splat(sums, values[chunk.pixels])
        return sums

    def ratio(self, numerator: Tensor, denominator: Tensor, blur: float) -> Tensor:
        """(texels, 1): of two (pixels,) arrays, each summed over the pixels within about `blur` texels."""
        above, below = self.splat(torch.stack([numerator, denominator], 1)).unbind(1)
        return blurred_ratio(above[:, None], below, self.sides, blur)[0]


@freeze
def _first_texels(scene: Scene, tiles: UInt, rays: Rays, seed: UInt) -> tuple[mi.Int32, mi.Int32]:
    """The texel (or -1) and the part that each ray meets first."""
    sampler = Sampler.independent(seed, dr.arange(mi.UInt32, dr.width(rays.direction)))
    hit = scene.next_hit(rays, sampler.next_bits(), mi.Bool(True), coherent=True)
    surface = scene.surface(hit, rays.direction)
    tile, learned = scene.materials.tile(surface)
    textures = LearnedTextures(mi.Float(0), mi.Float(0), tiles)  # only its layout is read
    texel = textures.texel(tile, surface.learned_uv, sampler.next_2d(), learned)
    return dr.select(hit.valid & learned, mi.Int32(texel), -1), mi.Int32(surface.part)


def trace_footprints(
    fit: Fit, sides: np.ndarray, seed: int, among: Tensor | None = None, caster: Any = None
) -> Footprints:
    """Of the pixels `among`, or else of all usable ones. `caster` takes the place of the fit's own."""
    tiles = tile_table(sides)
    scene = fit.estimator.scene
    geometry = replace(scene.geometry, caster=caster or scene.geometry.caster)
    unlit = Scene(geometry, scene.materials, objects=scene.objects)
    among = fit.photos.usable if among is None else among
    chunks = []
    for i, pixels in enumerate(among.split(RAYS_AT_ONCE // FOOTPRINT_RAYS) if len(among) else ()):
        rays = pixel_rays(fit.photos, pixels, FOOTPRINT_RAYS, fit.seed(i, seed), stratify=True)
        found = _first_texels(unlit, tiles, rays, dr.opaque(mi.UInt32, fit.seed(i, seed)))
        texel, part = (to_torch(x).view(-1, FOOTPRINT_RAYS) for x in found)
        keep = (texel >= 0).all(1)
        chunks.append(Chunk(pixels[keep], texel[keep].long(), (part == part[:, :1]).all(1)[keep]))
    return Footprints(sides, chunks)
