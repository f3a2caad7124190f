"""One round of the light solve: its objective on fixed rays, and the unknowns that last only as long as those."""

from dataclasses import replace

import torch
from torch import Tensor

from ..likeness import Likeness, chroma
from . import objective
from .cache import BlendedCache
from .gloss import Finish, Refinement, sharing_weights
from .model import Light, LightModel
from .objective import Evidence
from .transport import Gloss, Matrix, Steadied


def looks(cache: BlendedCache, finish: Finish) -> Tensor:
    """(cells, k), scaled so that a difference of about 0.2 in any column sets two materials apart."""
    albedo = cache.best_albedo.clamp(0, 1)
    brightness, grain = (albedo.mean(1) + 0.02).log() / 2, (cache.observed.grain + 0.02).log() / 4
    return torch.cat([chroma(albedo), torch.stack([brightness, grain, cache.material, finish.metal], 1)], 1)


@torch.enable_grad()
def _importance(cache: BlendedCache, diffuse: Steadied, light: Light) -> tuple[Tensor, float]:
    """Each cell's share of the light on what the photos show, for each unit that it emits; and the sky's share.

    Light that comes by way of surfaces in no photo counts too, or it would be free of all priors.
    """
    emission, sky = (x.clone().requires_grad_() for x in (light.emission, light.sky))
    sent = cache.radiance(replace(light, emission=emission, sky=sky))
    white, carried = diffuse(sent), (1 - cache.alpha) * cache.guessed
    shares = (cache.seen / (cache.white.mean(1) + 1e-3) / (3 * cache.seen.sum().clamp_min(1)))[
        :, None
    ].expand(-1, 3)
    adjoint = shares
    for _ in range(cache.config.transport.hidden_bounces):
        adjoint = (
            shares + carried * torch.autograd.grad(white, sent, adjoint, retain_graph=True)[0][: len(white)]
        )
    by_emission, by_radiance, by_texel = torch.autograd.grad(white, (emission, sent, sky), adjoint)
    importance = (by_emission + by_radiance[: len(white)] * cache.alpha).sum(1)
    return importance, min(float((by_texel * light.sky).sum()), 1)


class Round:
    def __init__(
        self,
        cache: BlendedCache,
        evidence: Evidence,
        finish: Finish,
        likeness: Likeness,
        diffuse: Steadied,
        glossy: list[Gloss],
        light: Light,
        gains: Tensor | None,
        seed: int,
        settled: float,
    ) -> None:
        """`light` is that at the start. `gains` is (photos, 3) zeros, if the exposures may give way."""
        self.cache, self.evidence, self.finish, self.config = cache, evidence, finish, cache.config
        config, radiance = cache.config, cache.radiance(light)
        self.close = likeness.close(cache.albedo, cache.trust, seed, settled)
        self.loose = likeness.loose(cache.albedo, seed)
        self.diffuse, self.glossy = diffuse, Steadied(config.transport.newest)
        self.is_metal = finish.metal[evidence.cell, None]
        for rays in glossy:
            weight = torch.where(self.is_metal, rays.metal, rays.dielectric)
            self.glossy.add(Matrix(rays.source, weight), radiance)
        self.gloss_slope = Matrix(rays.source, weight * rays.slope)(radiance)
        self.uncoated, self.uncoated_slope = rays.uncoated[:, None], rays.uncoated_slope[:, None]
        self.refinement = Refinement(looks(cache, finish), cache.cells.position / cache.extent, config.gloss)
        self.gains = None if gains is None else gains.requires_grad_()
        groups = [{"params": list(self.refinement.parameters()), "lr": config.gloss.rate}]
        groups += [] if gains is None else [{"params": [gains], "lr": config.exposure_rate}]
        self.optimizer = torch.optim.Adam(groups, betas=config.betas)
        self.importance, self.sky_share = _importance(cache, diffuse, light)

    def factors(self, white: Tensor, gloss: Tensor, rougher: Tensor) -> tuple[Tensor, Tensor]:
        """Each sighting's slope and rest, to first order in the change of roughness."""
        cell = self.evidence.cell
        rougher = rougher.index_select(0, cell)[:, None]
        gloss = torch.maximum(gloss + rougher * self.gloss_slope, 0.1 * gloss)
        uncoated = (self.uncoated + rougher * self.uncoated_slope).clamp_min(0.05)
        slope = torch.where(self.is_metal, gloss, white.index_select(0, cell) * uncoated)
        return slope + 1e-3, gloss * ~self.is_metal

    def terms(
        self, model: LightModel, light: Light, radiance: Tensor, white: Tensor, progress: float
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The objective by name, and each cell's albedo."""
        cache, evidence, weights = self.cache, self.evidence, self.config.objective
        gloss, rougher, trust, regained = self.glossy(radiance), self.refinement(), cache.trust, evidence
        if self.gains is not None:  # exposure and gloss can pass for each other
            gains = (self.gains - self.gains.mean(0)).exp().index_select(0, evidence.view)
            regained = replace(evidence, color=evidence.color * gains)
        error = regained.explain(*self.factors(white, gloss, rougher))[1]
        # Only the views speak for roughness. It would otherwise stand in for texture.
        albedo, unit = (
            evidence.explain(*self.factors(white, gloss, rougher.detach()))[0],
            evidence.scale / (white + 1e-3),
        )
        settled = min(progress / self.config.settled, 1)
        unusual = ((self.finish.roughness / self.config.gloss.first).log() + rougher).square()
        around = cache.around.mean(albedo.mean(1, True).clamp_min(0)) if cache.around else albedo
        terms = {
            "views": objective.views(evidence, error, trust),
            "usual_roughness": objective.weighted_mean(unusual, trust),
            "overexposed": objective.overexposed(albedo, around, cache.clipped * cache.reflects, cache.seen),
            **self._of_likeness(albedo, unit, white, settled),
            **self._of_emission(light.emission * (1 - cache.alpha), white, model.fixtures, settled),
            **objective.albedo_priors(albedo, unit, trust, cache.reflects, weights),
            **objective.light_priors(model, light, weights),
        }
        return terms, albedo.detach()

    def _of_likeness(self, albedo: Tensor, unit: Tensor, white: Tensor, settled: float) -> dict[str, Tensor]:
        weights, seen = self.config.objective, self.cache.observed
        (widest, narrowest), pairs, patches = weights.likeness_noise, self.close.pairs, self.close.patches
        variance = (widest * (narrowest / widest) ** settled) ** 2
        variance = (
            variance + weights.texture_noise**2 * seen.contrast[pairs.first] * seen.contrast[pairs.second]
        )
        steps = objective.steps_between(self.loose, seen.radiance, seen.cell_clipped, white)
        return {
            "likeness": objective.likeness(albedo, unit, pairs, variance),
            "patch_likeness": objective.likeness(patches.mean(albedo), patches.mean(unit), pairs, variance),
            "daylight": self.sky_share * objective.daylight(steps, weights.daylight_noise),
        }

    def _of_emission(
        self, emission: Tensor, white: Tensor, fixtures: Tensor, settled: float
    ) -> dict[str, Tensor]:
        weights, cache = self.config.objective, self.cache
        unlikely = 1 - weights.clipped_lamps * cache.observed.cell_clipped.amin(1)
        # The cost is steepest at 0, so in full it would keep any lamp from starting.
        share = weights.first_emitters ** (1 - settled) * (1 + weights.outdoor_lamps * self.sky_share**4)
        return {
            "emitters": share * objective.emitters(emission, white, self.importance * unlikely, fixtures),
            "power": objective.power(emission, cache.observed.radiance, cache.cells.size.square()),
        }

    @torch.no_grad()
    def refined(self) -> Finish:
        config = self.config.gloss
        logs = (self.finish.roughness.log() + self.refinement())[:, None]
        pairs = self.close.pairs
        logs = pairs.pooled(logs, sharing_weights(self.cache.albedo, pairs, config))  # across the groups
        return replace(self.finish, roughness=logs[:, 0].exp().clamp(config.levels[0], config.levels[-1]))
