"""What MIRReS shares between the pixels of a tile: ReSTIR samples of the world, and denoised light."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor
from torch.nn.functional import pad

from unbake_kernels.bsdf.resampling import ResamplingLobe
from unbake_kernels.core import atrous
from unbake_kernels.core.arrays import Float, UInt, Vec3
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.records import load, row_count
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators.step import Path, PathStep, start
from unbake_kernels.lights import restir
from unbake_kernels.lights.environment import Environment
from unbake_kernels.lights.restir import Reservoir
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.scene import Scene

from ...device import to_kernel, to_torch
from ...photos.loading import Photos

TILE = 8  # pixels along a side; a power of two, since neighbours are drawn by flipping bits
CANDIDATES = 12  # directions that a fresh reservoir chooses from
NEIGHBOURS = 2  # pixels whose reservoirs each one merges with its own
FILTER_LEVELS = 3  # of the a-trous filter, whose steps of 1, 2 and 4 pixels then span a tile
NARROWEST = 1e-6  # a lobe's width, so that an empty entry of the history can be evaluated
HISTORY = 1 << 19  # rays. Pixels beyond that share entries, which costs variance but no bias.


def draw_tiles(photos: Photos, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """About `count` pixels as whole tiles, row by row, and whether each is one to train on."""
    view, index = photos.locate(photos.draw(max(count // TILE**2, 1), generator))
    width, height = index.new_tensor([v.size for v in photos.views])[view].T[..., None, None]
    steps = torch.arange(TILE, device=index.device)
    x = (index[:, None, None] % width) // TILE * TILE + steps
    y = index[:, None, None] // width // TILE * TILE + steps[:, None]
    pixels = (
        photos.starts[view, None, None] + y.minimum(height - 1) * width + x.minimum(width - 1)
    ).flatten()
    at = torch.searchsorted(photos.training, pixels).clamp_max(len(photos.training) - 1)
    return pixels, (photos.training[at] == pixels) & ((x < width) & (y < height)).flatten()


@dataclass
class _Entry:
    """A ray's history: its reservoir, and the lobe that it was drawn for."""

    direction: Vec3
    weight: Float
    normal: Vec3
    width: Float
    mirror: Vec3
    specular_share: Float
    confidence: Float


@freeze
def _temporal(
    scene: Scene, proposal: Environment, rays: Rays, history: Float, seed: UInt
) -> tuple[ResamplingLobe, Reservoir]:
    """A fresh reservoir for the first surface along each ray, merged with the ray's history."""
    lane = dr.arange(mi.UInt32, dr.width(rays.direction))
    step = PathStep(scene)
    path = Path(*start(rays, Sampler.independent(seed ^ 1013904242, lane)))
    surface = step.next_surface(path, coherent=True).surface
    shading, _ = scene.shading(surface, path.sampler.next_2d())
    lobe = ResamplingLobe.of(shading, -rays.direction)
    fresh = restir.draw(proposal, lobe, path.sampler, CANDIDATES, path.active)
    old = load(_Entry, history, lane)
    old_lobe = ResamplingLobe(old.normal, old.mirror, dr.maximum(old.width, NARROWEST), old.specular_share)
    sources = [(lobe, fresh), (old_lobe, Reservoir(old.direction, old.weight, old.confidence))]
    return lobe, restir.merge(proposal, sources, Sampler.independent(seed ^ 0x9B05688C, lane))


@freeze
def _spatial(proposal: Environment, lobe: ResamplingLobe, own: Reservoir, seed: UInt, rays: int) -> _Entry:
    """Merged with those of other pixels in the tile. Each pixel has `rays` consecutive lanes."""
    lane = dr.arange(mi.UInt32, dr.width(own.weight))
    sampler = Sampler.independent(seed ^ 0x1F83D9AB, lane)
    sources = [(lobe, own)]
    for _ in range(NEIGHBOURS):
        other = ((lane // rays) ^ (1 + sampler.next_bits() % (TILE**2 - 1))) * rays + lane % rays
        sources.append((dr.gather(ResamplingLobe, lobe, other), dr.gather(Reservoir, own, other)))
    return _Entry(**vars(restir.merge(proposal, sources, sampler)), **vars(lobe))


class Reservoirs:
    """Each ray of a pixel has a history of its own, and borrows only from the same ray of other pixels."""

    def __init__(self, like: Tensor) -> None:
        self.history = like.new_zeros(HISTORY, 4 * row_count(_Entry))

    def resample(
        self, scene: Scene, proposal: Environment, rays: Rays, pixels: Tensor, seed: int
    ) -> Reservoir:
        """A ReSTIR sample for each ray. The pixels come in runs of a tile's size."""
        each = dr.width(rays.direction) // len(pixels)
        key = dr.opaque(mi.UInt32, seed)
        places = (pixels[:, None] * each + torch.arange(each, device=pixels.device)).flatten() % HISTORY
        lobe, own = _temporal(scene, proposal, rays, to_kernel(self.history[places]), key)
        entry = _spatial(proposal, lobe, own, key, each)
        columns = torch.vstack([to_torch(field) for field in vars(entry).values()])
        self.history[places, : len(columns)] = columns.T
        return Reservoir(entry.direction, entry.weight, entry.confidence)


_smooth = freeze(atrous.smooth)


def denoise_tiles(
    radiance_by_albedo: Tensor, rest: Tensor, normal: Tensor, position: Tensor, rays: int
) -> list[Tensor]:
    """Both factors of the light, filtered. All are (3, rays); `position` is in units of the filter's reach."""

    def table(*columns: Tensor) -> Float:
        return to_kernel(pad(torch.stack(columns).permute(2, 0, 1), (0, 1)))

    guides = table(normal, position)
    lane = to_kernel(torch.arange(rest.shape[1], device=rest.device))
    layers = [radiance_by_albedo, rest]
    for level in range(FILTER_LEVELS):
        smoothed = _smooth(table(*layers), guides, lane, dr.opaque(mi.UInt32, 1 << level), TILE, rays)
        layers = [to_torch(layer)[:3] for layer in smoothed]
    return layers
