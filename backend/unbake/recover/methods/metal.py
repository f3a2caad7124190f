"""Descent for an object that is all metal: its normals, its roughness and the sky that it mirrors.

A glossy path's derivative by the normal is too noisy to follow. So the derivatives come from the prefiltered sky,
and paths only correct each pixel's error for what that lacks: shadows, and the object's reflection in itself.
"""

from functools import cached_property
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.core.arrays import FAR, Bool, UInt, Vec3
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.geometry import occluded
from unbake_kernels.scene.scene import Scene

from ...device import to_torch
from ...photos.lightings import Lightings
from ...photos.loading import DARK
from ...photos.ray_queries import pixel_rays, pixel_states, repeat_rays
from ...training.pyramid import upsample
from ..cells import mean_by
from ..columns import BASE_COLOR, ROUGHNESS
from ..config.fit import MetalConfig
from ..light.objective import BLACK
from ..preview import MIDDLE_GREY
from . import losses
from .estimator import Request, sampling
from .fit import DISPLAY_GAMMA, Fit
from .model import SMOOTHEST, Values
from .prefiltered import Prefilter, lobe_peak, look_up, reflectance

REVIEW_STEPS = 100  # after which the sky's samples follow its light again, and the exposures the fit


@freeze
def _first_surface(scene: Scene, rays: Rays, seed: UInt) -> tuple[mi.Int32, Bool, Bool, Vec3, Vec3, Vec3]:
    """Its texel or -1, whether there is none, whether it mirrors the sky, and its normal with both derivatives."""
    sampler = Sampler.independent(seed, dr.arange(mi.UInt32, dr.width(rays.direction)))
    hit = scene.next_hit(rays, sampler.next_bits(), mi.Bool(True))
    surface = scene.surface(hit, rays.direction)
    shading, texel = scene.shading(surface, sampler.next_2d())
    mirrored = rays.direction - 2 * dr.dot(rays.direction, shading.normal) * shading.normal
    blocked = occluded(
        scene.geometry.caster, Rays(surface.towards(mirrored), mirrored, mi.Float(FAR)), hit.valid
    )
    u, v = shading.bump_frame or (0 * mirrored, 0 * mirrored)
    place = dr.select(hit.valid & texel.valid, mi.Int32(texel.place), -1)
    return place, ~hit.valid, ~blocked, shading.normal, u, v


def blurred(skies: Tensor, config: MetalConfig) -> Tensor:
    """(skies, height, width, 3), to start from."""
    levels = Prefilter(config.sky_height, skies.device)(skies).unflatten(1, (len(skies), -1))
    factor = skies.shape[1] // config.sky_height
    wide = upsample(levels[:, :, config.first_blur], factor)
    return wide[..., factor:-factor].permute(1, 2, 3, 0).clamp_min(0).contiguous()


class _Shaded(NamedTuple):
    """For each ray."""

    radiance: Tensor  # under the prefiltered sky
    counts: Tensor  # whether it shows a texel, or a sky that the photos show too
    on_texel: Tensor
    is_open: Tensor  # whether its mirror direction is free
    color: Tensor
    tilt: Tensor  # the normal map's offset


class MetalFit(Fit):
    @cached_property
    def prefilter(self) -> Prefilter:
        return Prefilter(self.config.fit.metal.sky_height, self.photos.color.device)

    @cached_property
    def skies(self) -> tuple[Tensor, Tensor]:
        """Each photo's number of a sky, and its (3, 3) sky_from_world."""
        photos = self.photos
        lit = photos.lightings or Lightings.fixed(0 * photos.groups)
        return photos.starts.new_tensor(lit.sky[lit.state]), photos.color.new_tensor(
            lit.sky_from_world[lit.state]
        )

    def refresh(self, values: Values, index: int) -> None:
        review = index >= self._next_search
        if review:
            self.estimator.use_skies(self.model.skies(values).detach(), self.photos.lightings)
            self._next_search = index + REVIEW_STEPS
        super().refresh(values, index)
        if review and index and self.settings.match_exposure:
            self._match_exposures(self.seed(index, 2))

    def _traced(self, pixels: Tensor, rays: Rays, seed: int, paths: int) -> Tensor:
        """(pixels, 3), along a ray of each."""
        request = Request(repeat_rays(rays, paths), self.estimator.termination(2), sampling(seed, paths))
        request.state = pixel_states(self.photos, pixels, paths)
        found = self.estimator.trace(request)
        return to_torch(found.seen + found.reflected).nan_to_num(0, 0, 0).view(3, -1, paths).mean(2).T

    def _match_exposures(self, seed: int) -> None:
        """Correct the photos in place, the held-out ones too. Cells cannot, as a mirror differs in each."""
        photos, config = self.photos, self.config.fit.metal
        random, count = torch.Generator().manual_seed(seed), config.exposure_pixels
        views = [view for view in range(len(photos.views)) if len(photos.usable_in(view))]
        pixels = torch.cat([photos.draw(count, random, photos.usable_in(view)) for view in views])
        traced = self._traced(pixels, pixel_rays(photos, pixels, 1, seed), seed, config.exposure_paths)
        steps = ((photos.color[pixels] + DARK * photos.typical) / (traced + DARK * photos.typical)).log()
        gains = steps.view(len(views), count, 3).median(1).values
        skies, colors = self.skies[0][views], photos.split(photos.color)
        gains -= mean_by(skies, gains, torch.ones_like(gains), len(self.model.world.sides))[skies]
        for view, gain in zip(views, gains.exp(), strict=True):
            colors[view].div_(gain)

    def _shaded(self, values: Values, pixels: Tensor, rays: Rays, seed: int) -> _Shaded:
        found = _first_surface(self.estimator.scene, rays, dr.opaque(mi.UInt32, seed))
        texel, escaped, is_open, normal, u, v = (to_torch(x).movedim(0, -1) for x in found)
        met, texel = texel >= 0, texel.clamp_min(0).long()
        normal = torch.where(met[:, None], normal, 1)
        tilt = torch.zeros_like(normal)
        if len(values.bumps):
            tilt = values.bumps.index_select(0, texel)
            offset = tilt - tilt.detach()
            normal = normal + (u * offset[:, :1] + v * offset[:, 1:2]).nan_to_num(0, 0, 0)
        normal, direction = functional.normalize(normal, dim=1), to_torch(rays.direction).T
        material, metallic = (
            values.color_roughness.index_select(0, texel),
            values.metallic.detach()[texel, None],
        )
        color, roughness = material[:, BASE_COLOR], material[:, ROUGHNESS]
        cosine = -(direction * normal).sum(1, keepdim=True)

        view = self.photos.locate(pixels)[0]
        sky, frame = (x[view] for x in self.skies)
        peak = lobe_peak(normal, direction + 2 * cosine * normal, roughness[:, None])
        peak, roughness = peak.where(met[:, None], direction), roughness.where(met, SMOOTHEST)
        blurred = self.prefilter(self.model.skies(values))
        glossy = look_up(blurred, sky, (frame * peak[:, None]).sum(2), roughness)
        glossy = torch.where(is_open[:, None], glossy, glossy.detach())
        diffuse = look_up(blurred, sky, (frame * normal[:, None]).sum(2), torch.ones_like(roughness))
        radiance = reflectance(color, roughness[:, None], metallic, cosine) * glossy
        radiance = torch.where(met[:, None], radiance + (1 - metallic) * color * diffuse, glossy)
        return _Shaded(radiance, met | (escaped & self.photos.backdrop), met, is_open, color, tilt)

    def _displayed(self, radiance: Tensor) -> tuple[Tensor, Tensor]:
        """As a picture would show it, with a logarithm above white; and the slope of that."""
        exposed = (radiance / self.photos.typical + DARK) * MIDDLE_GREY
        below = exposed.clamp_max(1) ** (1 / DISPLAY_GAMMA)
        slope = below / exposed * MIDDLE_GREY / self.photos.typical
        return DISPLAY_GAMMA * below + exposed.clamp_min(1).log(), slope

    def _terms(self, values: Values, index: int, warming: bool) -> dict[str, Tensor]:
        photos, config, seed = self.photos, self.config.fit.metal, self.seed(index)
        pixels = photos.draw(self.batch, torch.Generator().manual_seed(seed))
        rays = pixel_rays(photos, pixels, 1, seed)
        traced = self._traced(pixels, rays, seed, self.rays)
        shaded, counts, met, is_open, color, tilt = self._shaded(values, pixels, rays, self.seed(index, 1))
        with torch.no_grad():
            target = photos.color[pixels]
            counts = counts[:, None] & ~(photos.clipped[pixels] & (shaded > target))
            estimate = shaded.lerp(traced, torch.where(is_open[:, None], config.traced_share, 1))
            (wanted, _), (shown, slope) = self._displayed(target), self._displayed(shaded)
            # Charbonnier's loss, whose weights must not know the paths' noise.
            weight = counts * slope * self._displayed((shaded + target) / 2)[1]
            weight = weight / (1 + ((shown - wanted) / config.outlier).square()).sqrt()
            self._errors.append(((shown - wanted).square() * counts).clamp_max(losses.MOST_REPORTED).mean())
        assert self.model.start.solved and self.model.start.solved.alloy is not None
        apart = ((color + BLACK) / (self.model.start.solved.alloy + BLACK)).log()
        departure = config.one_alloy * (apart.square() + config.alloy_noise**2).sqrt()
        departure = departure + config.too_bright * (apart - config.alloy_noise).relu().square()
        return {
            "photos": (weight * (estimate - target) * shaded).sum(),
            "tilt": (
                tilt.square().sum(1) * met * torch.where(is_open, config.tilt, config.blocked_tilt)
            ).sum(),
            "alloy": (departure * met[:, None]).sum(),
            **self._priors(values, index),
        }
