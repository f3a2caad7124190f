"""Pictures from a cache: its own values where rays land (the left-hand side), or one more bounce (the right)."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.core.arrays import Bool, UInt, Vec2
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators.cache_query import SPLITS, CacheQuery, CacheQueryIntegrator, Splitter
from unbake_kernels.scene.camera import Cameras
from unbake_kernels.scene.scene import Scene

from ..denoise import denoise
from ..device import to_kernel, to_torch, torch_device
from ..formats.bundle import Camera, Film
from ..formats.radiosity import Side
from ..scene import view_of
from .film import Pattern, edges
from .models import Describer, Model, stacked
from .transport import Transport, radiance_along

CHUNK = {"cpu": 1 << 15, "cuda": 1 << 20}  # rays between two chances to stop
REPEATS = 8
EVERY_PIXEL = 5  # one sample in this many is taken everywhere, and the others at edges alone


def _land(
    scene: Scene,
    cameras: Cameras,
    backdrop: Bool,
    pixel: UInt,
    variant: UInt | None,
    within: Vec2,
    index: UInt,
    seed: UInt,
) -> CacheQuery:
    """A ray's variants take other ways through mirrors and glass: `REPEATS` of them for each branch."""
    sampler = Sampler.stratified(seed, pixel, index)
    lander, rays = CacheQueryIntegrator(scene, backdrop), cameras.rays(mi.UInt32(0), pixel, within)
    if variant is not None:
        lander = Splitter(scene, backdrop, variant // REPEATS)
        sampler = Sampler.stratified(seed + 1, pixel, index * REPEATS + variant % REPEATS)
    return lander.land(lander.begin(rays, sampler), coherent=True)


def _within_pixel(index: int, samples: int) -> Vec2:
    """Opposite pairs on a spiral, which all pixels share. An odd one out lies in the centre."""
    radius = (index // 2 + 0.5) / (samples // 2) if index < samples // 2 * 2 else 0.0
    return dr.opaque(mi.Vector2f, [radius, 0.07 + index // 2 * 0.309 + index % 2 / 2])


@functools.lru_cache(4)
def _in_tiles(width: int, height: int) -> Tensor:
    """Every pixel, in blocks of 4x4: rays that are traced together then meet the same things."""
    y, x = (
        torch.arange(-(-height // 4) * 4).view(-1, 1, 4, 1),
        torch.arange(-(-width // 4) * 4).view(-1, 1, 4),
    )
    return (y * width + x)[(y < height) & (x < width)].to(torch_device())


@dataclass(frozen=True)
class _Shot:
    cameras: Cameras
    backdrop: Bool
    within: Vec2
    side: Side
    seed: int
    denoised: bool


class Viewer:
    """Pictures are (4, height, width): linear, premultiplied RGBA, with the top row first."""

    def __init__(self, transport: Transport, model: Model) -> None:
        self.transport, self.model, self.chunk = transport, model, CHUNK[torch_device().type]
        self._land, self._describe = dr.freeze(_land), Describer(transport.scene)

    @torch.no_grad()
    def _shade(self, landing: CacheQuery, side: Side, seed: int, guides: bool) -> Tensor:
        """Colour and alpha, and on request the denoiser's albedo and normal."""
        if side == "left":
            reflected = self.model(landing.spots)
        else:
            right = self.transport.right_side(self.model, landing.spots, 1, seed)
            reflected = (right.direct + right.bounced)[..., 0]
        layers = [radiance_along(landing, reflected).clamp_min_(0), stacked([landing.covered])]
        if guides:
            inputs = self._describe(landing.spots)
            layers += [radiance_along(landing, inputs[None, 9:12]).clamp_max(1), inputs[6:9] * inputs[-1]]
        return torch.cat(layers)

    def _cast(self, shot: _Shot, pixels: Tensor, variants: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Each ray's layers and bounces. The right-hand side is recorded anew for each length, so it gets only one."""
        count, size = len(pixels), self.chunk if shot.side == "right" else max(len(pixels), 16)
        pixel, variant = (to_kernel(functional.pad(x, (0, size - count))) for x in (pixels, variants))
        given = (
            self.transport.scene,
            shot.cameras,
            shot.backdrop,
            pixel,
            variant if shot.side == "left" else None,
        )
        landing = self._land(
            *given,
            shot.within,
            dr.opaque(mi.UInt32, index),
            dr.opaque(mi.UInt32, shot.seed),
        )
        layers = self._shade(
            landing, shot.side, hash((shot.seed, index, int(pixels[0]))) % (1 << 31), shot.denoised
        )
        return layers[:, :count], to_torch(mi.Int32(landing.bounces))[:count]

    def _take_sample(
        self, shot: _Shot, total: Tensor, order: Tensor, index: int, repeats: int
    ) -> Iterator[int]:
        """Writes those pixels and yields how many are done. Rays that meet a mirror or glass go again, in more ways."""
        if not len(order):
            return
        again = []
        for count, pixels in enumerate(order.split(self.chunk), 1):
            layers, bounces = self._cast(shot, pixels, 0 * pixels, index)
            again.append(pixels[(bounces > 0) & (shot.side == "left")])
            layers[:3] *= (bounces == 0) | (shot.side == "right")
            total.index_copy_(1, pixels, layers)
            yield min(count * self.chunk, len(order))
        shiny, branches = torch.cat(again), 1 + SPLITS * self.transport.scene.materials.has_glass
        repeats = int(np.clip(total.shape[1] / (branches * len(shiny) + 1), 1, repeats))
        ways = order.new_tensor([b * REPEATS + r for b in range(branches) for r in range(repeats)])
        for lanes in torch.cartesian_prod(ways, shiny).split(self.chunk) if len(shiny) else ():
            layers, bounces = self._cast(shot, lanes[:, 1], lanes[:, 0], index)
            total[:3].index_add_(
                1, lanes[:, 1], layers[:3] * (bounces >= lanes[:, 0] // REPEATS), alpha=1 / repeats
            )

    def expose(
        self, camera: Camera, film: Film, side: Side, samples: int, seed: int = 0, denoised: bool = False
    ) -> Iterator[Tensor | float]:
        """Yields the progress after each chunk, and then the picture.

        The denoiser needs pixels whose noise is their own, so for it the rays are drawn from the filter instead.
        """
        view, order = view_of(camera, film, (film.width, film.height)), _in_tiles(film.width, film.height)
        pattern = None if denoised else Pattern.of(samples, view.filter_sigma)
        backdrop, repeats = dr.opaque(mi.Bool, not film.transparent), min(max(samples // 2, 1), REPEATS)
        picture = torch.zeros(10 if denoised else 4, film.height, film.width, device=order.device)
        sample, pixels = torch.empty_like(picture), order
        for index in range(samples):
            cameras = Cameras.build([pattern.shifted(view, index) if pattern else view])
            within = _within_pixel(0, 1) if pattern else _within_pixel(index, samples)
            if index % EVERY_PIXEL == 0 or denoised or side == "right":
                pixels = order
            elif pixels is order:
                pixels = order[edges(sample).flatten()[order]]
            shot = _Shot(cameras, backdrop, within, side, seed, denoised)
            for done in self._take_sample(shot, sample.flatten(1), pixels, index, repeats):
                yield (index + done / len(pixels)) / samples
            picture += pattern.share(sample, index) if pattern else sample / samples
        if not film.transparent:
            picture[3] = 1
        if denoised:
            color, albedo, normal = (picture[i : i + 3].permute(1, 2, 0).cpu().numpy() for i in (0, 4, 7))
            picture[:3] = picture.new_tensor(denoise(color, albedo, normal)).permute(2, 0, 1)
        yield picture[:4]

    def picture(
        self,
        camera: Camera,
        film: Film,
        side: Side = "left",
        samples: int = 1,
        seed: int = 0,
        denoised: bool = False,
        report: Callable[[float], None] = lambda _: None,
    ) -> np.ndarray:
        """The whole exposure, as (height, width, 4)."""
        for found in self.expose(camera, film, side, samples, seed, denoised):
            if isinstance(found, float):
                report(found)
        assert isinstance(found, Tensor)
        return found.permute(1, 2, 0).cpu().numpy()


def resized(film: Film, size: tuple[int, int]) -> Film:
    """With the same frame."""
    aspect = film.pixel_aspect * film.width / film.height * size[1] / size[0]
    return replace(film, width=size[0], height=size[1], pixel_aspect=aspect)
