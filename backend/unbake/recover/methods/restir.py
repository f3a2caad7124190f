"""What MIRReS shares between the pixels of a tile: samples of the world, and denoised light."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor
from torch.nn.functional import pad

from unbake_kernels.core import atrous
from unbake_kernels.core.arrays import Float, UInt, Vec4, row, xyz, xyzw
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.lights import restir as reservoirs
from unbake_kernels.lights.environment import Environment
from unbake_kernels.lights.restir import Lobe, Reservoir
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.scene import Scene

from ...device import to_kernel, to_torch
from ...photos.loading import Photos

TILE, CANDIDATES, NEIGHBOURS, LEVELS = 8, 12, 2, 3
HISTORY = 1 << 19  # rays. Pixels beyond that share entries, which costs variance but no bias.


def draw_tiles(photos: Photos, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """About `count` pixels as whole tiles, row by row, and whether each is one to train on."""
    view, index = photos.locate(photos.draw(max(count // TILE**2, 1), generator))
    width, height = index.new_tensor([v.size for v in photos.views])[view].T[..., None, None]
    steps = torch.arange(TILE, device=index.device)
    x, y = (
        (index[:, None, None] % width) // TILE * TILE + steps,
        index[:, None, None] // width // TILE * TILE + steps[:, None],
    )
    pixels = (
        photos.starts[view, None, None] + y.minimum(height - 1) * width + x.minimum(width - 1)
    ).flatten()
    at = torch.searchsorted(photos.training, pixels).clamp_max(len(photos.training) - 1)
    return pixels, (photos.training[at] == pixels) & ((x < width) & (y < height)).flatten()


@dr.freeze
def _fresh(
    scene: Scene, proposal: Environment, rays: Rays, past: Float, seed: UInt
) -> tuple[Lobe, Reservoir]:
    lane = dr.arange(mi.UInt32, dr.width(rays.direction))
    sampler = Sampler.independent(seed ^ 0x3C6EF372, lane)
    hit = scene.next_hit(rays, sampler.next_bits(), mi.Bool(True), coherent=True)
    lobe = Lobe.of(scene.shading(scene.surface(hit, rays.direction), sampler.next_2d())[0], -rays.direction)
    new = reservoirs.draw(proposal, lobe, sampler, CANDIDATES, mi.Bool(True))
    aim, normal, mirror, rest = (row(past, 4 * lane + i) for i in range(4))
    old = (
        Lobe(xyz(normal), xyz(mirror), dr.maximum(normal.w, 1e-6), mirror.w),
        Reservoir(xyz(aim), aim.w, rest.x),
    )
    return lobe, reservoirs.merge(proposal, [(lobe, new), old], Sampler.independent(seed ^ 0x9B05688C, lane))


@dr.freeze
def _spatial(proposal: Environment, lobe: Lobe, own: Reservoir, seed: UInt, rays: int) -> list[Vec4]:
    """The merged reservoirs as `_fresh` reads them back."""
    lane = dr.arange(mi.UInt32, dr.width(own.weight))
    sampler, sources = Sampler.independent(seed ^ 0x1F83D9AB, lane), [(lobe, own)]
    for _ in range(NEIGHBOURS):
        other = ((lane // rays) ^ (1 + sampler.next_bits() % (TILE**2 - 1))) * rays + lane % rays
        sources.append((dr.gather(Lobe, lobe, other), dr.gather(Reservoir, own, other)))
    merged = reservoirs.merge(proposal, sources, sampler)
    return [
        xyzw(merged.direction, merged.weight),
        xyzw(lobe.normal, lobe.width),
        xyzw(lobe.mirror, lobe.gloss),
        mi.Vector4f(merged.confidence),
    ]


class Reservoirs:
    """Each ray of a pixel has a history of its own, and borrows only from the same ray of other pixels."""

    def __init__(self, like: Tensor) -> None:
        self.history = like.new_zeros(HISTORY, 16)

    def resample(self, scene: Scene, proposal: Environment, rays: Rays, pixels: Tensor, seed: int) -> Vec4:
        """A direction with its weight for each ray. The pixels come in runs of a tile's size."""
        each, key = dr.width(rays.direction) // len(pixels), dr.opaque(mi.UInt32, seed)
        entries = (pixels[:, None] * each + torch.arange(each, device=pixels.device)).flatten() % HISTORY
        lobe, own = _fresh(scene, proposal, rays, to_kernel(self.history[entries]), key)
        rows = _spatial(proposal, lobe, own, key, each)
        self.history[entries] = torch.cat([to_torch(values) for values in rows]).T
        return rows[0]


_smooth = dr.freeze(atrous.smooth)


def denoise_tiles(slope: Tensor, rest: Tensor, normal: Tensor, position: Tensor, rays: int) -> list[Tensor]:
    """Both factors of the light, filtered. All are (3, rays); `position` is in units of the filter's reach."""

    def table(*columns: Tensor) -> Float:
        return to_kernel(pad(torch.stack(columns).permute(2, 0, 1), (0, 1)))

    guides, lane = table(normal, position), to_kernel(torch.arange(slope.shape[1], device=slope.device))
    layers = [slope, rest]
    for level in range(LEVELS):
        smoothed = _smooth(table(*layers), guides, lane, dr.opaque(mi.UInt32, 1 << level), TILE, rays)
        layers = [to_torch(layer)[:3] for layer in smoothed]
    return layers
