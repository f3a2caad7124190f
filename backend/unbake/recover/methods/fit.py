"""One step of gradient descent: on the materials, and on the cache and the world unless those were solved."""

import math

import numpy as np
import torch

from unbake_kernels.integrators.cache_blending import Termination
from unbake_kernels.scene.camera import Rays

from ...denoise import denoise
from ...device import to_torch, torch_device, uniform
from ...formats.settings import RecoverSettings
from ...gpu_memory import affordable, halved
from ...photos.loading import DARK, Photos
from ...photos.ray_queries import bounce, hits, pixel_rays, pixel_states, repeat_rays
from ...training.residual import semi_gradient
from ...training.spikes import SpikeLimiter
from ..columns import ALPHA_LOGIT, LOG_RADIANCE
from ..config import RecoveryConfig
from ..config.fit import FitConfig
from ..preview import MIDDLE_GREY, PREVIEW_WIDTH
from . import losses
from .estimator import Estimator, Request, Traced, sampling
from .losses import Branches
from .model import Model, Values
from .restir import TILE, Reservoirs, denoise_tiles, draw_tiles

ALPHA_THRESHOLD = 0.5  # above it a path ends in the cache, with `--termination alpha`
NEVER = 2.0  # a threshold that no alpha reaches
SEARCH_DIVISOR = 4  # emitters are sought again after the steps so far over this ...
SEARCH_STEPS = (5, 60)  # ... within these limits
RECENT_STEPS = 20  # whose mean error is the one that is left everywhere
RAY_BYTES = 2048  # that a step needs for each ray, besides its tape
TAPES = 4  # a step may trace twice, and Dr.Jit rounds each allocation up to a power of two
DISPLAY_GAMMA = 2.2  # undoes the display's encoding, so that the preview shows alpha as it is


def _batch_size(pixels: int, minutes: float, config: FitConfig, tape_bytes: int) -> int:
    """In whole tiles. Short runs need their steps more than they need quiet gradients."""
    wanted = config.long_batch if minutes >= config.long_run else config.short_batch
    if torch_device().type == "cuda":
        wanted = config.gpu_batch
    wanted = min(wanted, max(pixels // config.fewest_batches, config.least_batch))
    each = config.rays_a_pixel * (RAY_BYTES + TAPES * tape_bytes)
    return affordable(wanted, each, least=config.least_batch) // TILE**2 * TILE**2


def _at(values: torch.Tensor, pixels: torch.Tensor) -> torch.Tensor:
    """(3, pixels), laid out as the rays' values are, or each product with those would be slow."""
    return values.index_select(0, pixels).T.contiguous()


class Fit:
    def __init__(
        self,
        model: Model,
        estimator: Estimator,
        photos: Photos,
        settings: RecoverSettings,
        openness: float,
        pairs: torch.Tensor | None,
        config: RecoveryConfig,
    ) -> None:
        """`pairs` are the texels that the smoothness term compares."""
        self.pairs = pairs
        self.reservoirs = Reservoirs(photos.color) if estimator.recipe.reservoirs else None
        self.model = model
        self.estimator = estimator
        self.photos = photos
        self.settings = settings
        self.recipe = estimator.recipe
        self.openness = openness
        self.config = config
        self.rays = config.fit.rays_a_pixel
        self.weights = config.fit.objective
        self.optimizer = torch.optim.AdamW(model.parameter_groups(), betas=config.fit.betas, fused=True)
        # Light is learned as a logarithm, so a lamp that is kicked upwards makes the next kick harder.
        self.limiters = [SpikeLimiter(x) for x in (model.parts, model.features) if self.recipe.own_residual]
        self.batch = _batch_size(len(photos.usable), settings.minutes, config.fit, estimator.tape_bytes)
        self._next_search = 0
        self.normal_gradient = torch.zeros(0, 4)  # of the last step, by the normal at each texel
        self._errors: list[torch.Tensor] = []

    @property
    def errors(self) -> list[float]:
        """The relative squared error of each step. They stay on the device until they are asked for."""
        return torch.stack(self._errors).tolist() if self._errors else []

    @errors.setter
    def errors(self, values: list[float]) -> None:
        self._errors = list(torch.tensor(values, device=torch_device()))

    @property
    def error(self) -> torch.Tensor | None:
        return self._errors[-1] if self._errors else None

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.optimizer]

    def halve_batch(self) -> bool:
        before, self.batch = self.batch, halved(self.batch, TILE**2)
        return self.batch < before

    def seed(self, index: int, purpose: int = 0) -> int:
        return int(np.random.SeedSequence([self.settings.seed, index, purpose]).generate_state(1)[0])

    def refresh(self, values: Values, index: int) -> None:
        """Hand the kernels the current values, and now and then look for emitters again."""
        self.estimator.load(values)
        if index >= self._next_search and not (self.estimator.known_light or self.recipe.solved_light):
            self.estimator.find_emitters(values, self.photos.typical, self.openness, self.seed(index))
            self._next_search = index + int(np.clip(index // SEARCH_DIVISOR, *SEARCH_STEPS))

    def draw_termination(self, seed: int) -> Termination:
        """Appendix C. One depth serves the whole step: drawn for each ray, it would average back to the blend."""
        random = np.random.default_rng(seed)
        deepest = self.recipe.max_depth
        if not self.recipe.separated:
            return self.estimator.termination(deepest)
        if self.settings.termination == "throughput":
            return self.estimator.termination(2, random.uniform(), from_start=True)
        threshold = ALPHA_THRESHOLD if self.settings.termination == "alpha" else NEVER
        return self.estimator.termination(int(random.integers(2, deepest + 1)), threshold)

    def _rate(self, index: int, progress: float) -> float:
        """The factor on all learning rates."""
        config = self.config.fit
        decayed = max(progress - config.decay_begins, 0) / (1 - config.decay_begins)
        length = index / progress if index and progress else 1
        factor = config.final_rate + (1 - config.final_rate) * (0.5 + 0.5 * math.cos(math.pi * decayed))
        return factor * min(config.full_rate_steps / length, 1) ** 0.5

    def step(self, index: int, progress: float) -> None:
        factor = self._rate(index, progress)
        for group in self.optimizer.param_groups:
            group["lr"] = group["rate"] * factor * (progress >= group["begins"])
        values = self.model()
        self.refresh(values, index)
        self.model.zero_grad()
        if values.bumps.requires_grad:
            values.bumps.retain_grad()
        terms = self._terms(values, index, warming=progress < self.config.fit.warm_up)
        torch.stack(list(terms.values())).sum().backward()
        self.normal_gradient = (
            torch.zeros_like(values.bumps) if values.bumps.grad is None else values.bumps.grad
        )
        for limiter in self.limiters:
            limiter.limit()
        self.model.hold_finish()
        self.optimizer.step()

    def _batch(self, seed: int) -> tuple[torch.Tensor, Request, torch.Tensor]:
        """Pixels, their rays, and the weights of their errors."""
        photos = self.photos
        estimator = self.estimator
        random = torch.Generator().manual_seed(seed)
        pixels, wanted = (
            draw_tiles(photos, self.batch, random)
            if self.recipe.denoiser
            else (photos.draw(self.batch, random), 1)
        )
        request = Request(
            pixel_rays(photos, pixels, self.rays, seed), self.draw_termination(seed), sampling(seed)
        )
        request.state = pixel_states(photos, pixels, self.rays)
        if self.reservoirs and estimator.proposal:
            request.sampling.restir_sample = self.reservoirs.resample(
                estimator.scene, estimator.proposal, request.rays, pixels, seed
            )
        return pixels, request, (_at(photos.scale, pixels) ** -2 * wanted)[..., None]

    def _denoised(self, traced: Traced, rays: Rays) -> torch.Tensor:
        """What the a-trous filter adds to `reflected`. It has no gradient: the rays' own derivatives are unbiased."""
        reflected = traced.reflected.detach()
        position = hits(self.estimator.scene.geometry, rays).position.T
        rest = reflected - traced.radiance_by_albedo * traced.base_color
        reach = self.config.fit.denoiser_reach * self.estimator.extent
        by_albedo, rest = denoise_tiles(
            traced.radiance_by_albedo, rest, traced.normal, position / reach, self.rays
        )
        return by_albedo * traced.base_color + rest - reflected

    def _for_each_ray(self, pixels: torch.Tensor) -> torch.Tensor:
        return pixels.expand(-1, -1, self.rays).flatten(1)

    def _priors(self, values: Values, index: int) -> dict[str, torch.Tensor]:
        weights = self.weights
        model = self.model
        terms = {}
        metal_cost = weights.metal + weights.metal_by_error * torch.stack(
            self._errors[-RECENT_STEPS:]
        ).mean().clamp_min(0)
        if (self.recipe.smoothness or self.recipe.own_residual) and not model.all_metal:
            terms["metal"] = metal_cost * self.batch * values.metallic.mean()
        if self.pairs is not None and self.recipe.smoothness:
            random = torch.Generator().manual_seed(self.seed(index, 3))
            texels = self.pairs[(uniform(self.batch, random) * len(self.pairs)).long()].flatten()
            pairs = values.color_roughness.index_select(0, texels).view(-1, 2, 4)
            terms["smoothness"] = self.recipe.smoothness * losses.smoothness(pairs)
        if self.recipe.solved_light:
            share = self.batch / len(self.photos.training)
            textures = values.metallic.new_tensor([weights.color_detail] * 3 + [weights.finish_detail] * 2)
            terms["detail"] = share * (
                losses.detail(model.textures, textures)
                + losses.detail(model.world, textures.new_tensor(weights.sky_detail))
                + (losses.detail(model.bumps, textures.new_tensor(weights.bump_detail)) if model.bumps else 0)
            )
        return terms

    def _branches(
        self, request: Request, values: Values, target: torch.Tensor, weight: torch.Tensor, warming: bool
    ) -> Branches:
        """Traces the batch, with the terms that only the replay can see set in the request."""
        recipe = self.recipe
        if warming:
            request.termination = self.estimator.termination(2, NEVER)
        else:
            request.consistency = self._for_each_ray(recipe.inner_consistency * weight.sqrt() / self.rays)
        if self.settings.alpha_loss == "local-variance" and not warming:
            request.local = self._for_each_ray(target), self._for_each_ray(weight / (2 * self.rays))
        traced = self.estimator.differentiate(request, values)
        if recipe.monochrome:
            request.for_world = recipe.monochrome * losses.monochrome_pull(traced, target, weight)
        if recipe.denoiser:
            traced.reflected = traced.reflected + self._denoised(traced, request.rays)
        return Branches.of(traced, recipe, self.rays)

    def _terms(self, values: Values, index: int, warming: bool) -> dict[str, torch.Tensor]:
        """The objective of one step, by name."""
        photos = self.photos
        recipe = self.recipe
        settings = self.settings
        pixels, request, weight = self._batch(self.seed(index))
        target = _at(photos.color, pixels)[..., None]
        warming &= recipe.separated
        branches = self._branches(request, values, target, weight, warming)

        dark = DARK * photos.typical
        clipped = _at(photos.clipped, pixels)[..., None]
        learns_cache = recipe.uses_cache and not recipe.solved_light
        target, weight = losses.above_clipping(branches, target, weight, clipped, learns_cache)
        self._errors.append(losses.relative_error(branches.blended(recipe), target, weight))
        terms = {}
        if recipe.separated:
            terms["cache"] = self.weights.cache * losses.cache_loss(branches, target, dark, warming)
        if warming:  # the world too is light that the photos may show directly
            missed = 1 - branches.direct.amax(-1, True)
            return terms | {"photos": losses.image_loss(branches.seen, target, weight * missed)}
        estimate = branches.seen + branches.reflected if recipe.own_residual else branches.blended(recipe)
        share: torch.Tensor | float = 1.0
        if recipe.own_residual:  # what the cache holds above a clipped pixel is no evidence for a material
            share = ~(clipped & (branches.direct.amax(-1, True) > 0))
        if recipe.solved_light:
            share = clipped | ~clipped.any(0)  # one free channel alone would shift the hue
        terms |= {
            "photos": losses.image_loss(estimate, target, weight * share),
            **self._priors(values, index),
        }
        if recipe.fixed_alpha is None:
            terms["alpha"] = losses.alpha_loss(branches, recipe, target, weight, settings.alpha_loss, share)
        if recipe.cache_consistency:
            terms["cache_consistency"] = losses.cache_consistency(branches, dark)
        if recipe.cache_consistency or (
            settings.material_consistency and learns_cache and not recipe.additive
        ):
            terms["consistency"] = self._consistency(values, pixels, self.seed(index, 1), dark)
        if settings.radiosity and recipe.own_residual and recipe.uses_cache:
            terms["radiosity"] = self.weights.radiosity * self._radiosity(
                pixels, self.seed(index, 4), dark, values
            )
        return terms

    def _radiosity(self, pixels: torch.Tensor, seed: int, dark: float, values: Values) -> torch.Tensor:
        """The semi-gradient loss, two bounces away from the pixels. It moves the cache alone."""
        geometry = self.estimator.scene.geometry
        rays = pixel_rays(self.photos, pixels, 1, seed)
        rays = repeat_rays(bounce(geometry, bounce(geometry, rays, seed), seed + 1), self.rays)
        request = Request(rays, self.estimator.termination(2, NEVER), sampling(seed))
        b = Branches.of(self.estimator.differentiate(request, values), self.recipe, self.rays)
        left, right = ((x * b.direct).mean(-1)[None] for x in (b.cached, b.reflected))
        return semi_gradient(left, right, dark)

    def _consistency(self, values: Values, pixels: torch.Tensor, seed: int, dark: float) -> torch.Tensor:
        """Section 3.1's losses, one bounce away from the pixels, where the photos may not look."""
        rays = bounce(self.estimator.scene.geometry, pixel_rays(self.photos, pixels, 1, seed), seed)
        request = Request(repeat_rays(rays, self.rays), self.estimator.termination(2, NEVER), sampling(seed))
        traced = self.estimator.differentiate(request, values)
        branches = Branches.of(traced, self.recipe, self.rays)
        loss = self.settings.material_consistency * losses.material_consistency(
            branches, traced.reflected, dark
        )
        return loss + self.recipe.cache_consistency * losses.cache_consistency(branches, dark)

    @torch.no_grad()
    def preview(self, view: int | None = None) -> np.ndarray:
        """Photo, fit, base colour, cache and blending field, exposed for display: (5, height, width, 3)."""
        photos = self.photos
        grid = photos.grid(photos.most_varied if view is None else view, PREVIEW_WIDTH)
        pixels = grid.flatten()
        self.estimator.load(self.model())
        rays = pixel_rays(photos, pixels, self.rays, 0, stratify=True)
        state = pixel_states(photos, pixels, self.rays)
        found = self.estimator.trace(
            Request(rays, self.estimator.termination(2), sampling(0, self.rays), state=state)
        )
        seen, reflected, raw, reach = map(
            to_torch, (found.seen, found.reflected, found.raw_cache, found.reach)
        )
        alpha = self.recipe.alpha(raw)
        cached = raw[LOG_RADIANCE].exp() * reach * self.recipe.uses_cache
        layers = [
            seen + reflected + cached * self.recipe.additive,
            to_torch(found.base_color),
            seen + cached,
            (
                (raw[ALPHA_LOGIT].sigmoid() if self.recipe.solved_light else alpha) ** DISPLAY_GAMMA
                * (reach.amax(0) > 0)
            ).expand(3, -1),
            to_torch(found.normal),
        ]
        fit, color, cache, blend, normal = (
            x.view(3, *grid.shape, -1).mean(-1).permute(1, 2, 0).cpu().numpy() for x in layers
        )
        exposure = MIDDLE_GREY / photos.typical
        photo = photos.color[pixels].view(*grid.shape, 3).cpu().numpy()
        fit = denoise(fit * exposure, color, normal, fast=True)
        return np.stack([photo * exposure, fit, color, cache * exposure, blend])
