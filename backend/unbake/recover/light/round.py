"""One round of the light solve: its objective on fixed rays, and the unknowns that last only as long as those."""

from dataclasses import replace

import torch
from torch import Tensor

from ..config.light import LightConfig
from ..likeness import Pairs, chroma
from . import objective
from .cache import BlendedCache
from .gloss import Finish, Refinement, sharing_weights
from .model import Light, LightModel
from .objective import Evidence
from .transport import Gloss, Matrix, Steadied


def _looks(cache: BlendedCache, finish: Finish) -> Tensor:
    """(cells, k), scaled so that a difference of about 0.2 in any column sets two materials apart."""
    albedo = cache.best_albedo.clamp(0, 1)
    brightness, grain = (albedo.mean(1) + 0.02).log() / 2, (cache.observed.grain + 0.02).log() / 4
    return torch.cat([chroma(albedo), torch.stack([brightness, grain, cache.material, finish.metal], 1)], 1)


class Round:
    def __init__(
        self,
        cache: BlendedCache,
        evidence: Evidence,
        finish: Finish,
        pairs: Pairs,
        diffuse: Steadied,
        glossy: list[Gloss],
        radiance: Tensor,
        gains: Tensor | None,
        config: LightConfig,
    ) -> None:
        """`radiance` is the sources' at the start. `gains` is (photos, 3) zeros, if the exposures may give way."""
        self.cache, self.evidence, self.finish, self.pairs, self.config = (
            cache,
            evidence,
            finish,
            pairs,
            config,
        )
        self.diffuse, self.glossy = diffuse, Steadied(config.transport.newest)
        self.is_metal = finish.metal[evidence.cell, None]
        for rays in glossy:
            weight = torch.where(self.is_metal, rays.metal, rays.dielectric)
            self.glossy.add(Matrix(rays.source, weight), radiance)
        self.gloss_slope = Matrix(rays.source, weight * rays.slope)(radiance)
        self.uncoated, self.uncoated_slope = rays.uncoated[:, None], rays.uncoated_slope[:, None]
        self.refinement = Refinement(_looks(cache, finish), cache.cells.position / cache.extent, config.gloss)
        self.gains = None if gains is None else gains.requires_grad_()
        groups = [{"params": list(self.refinement.parameters()), "lr": config.gloss.rate}]
        groups += [] if gains is None else [{"params": [gains], "lr": config.exposure_rate}]
        self.optimizer = torch.optim.Adam(groups, betas=config.betas)
        with torch.enable_grad():
            share = diffuse(probe := radiance.clone().requires_grad_()).mean(1) / (cache.white.mean(1) + 1e-3)
            # Each source's share of the light on what the photos show, for each unit of its radiance.
            self.importance = torch.autograd.grad(objective.weighted_mean(share, cache.seen), probe)[0].sum(1)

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
        cache, evidence, pairs, weights = self.cache, self.evidence, self.pairs, self.config.objective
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
        (widest, narrowest), contrast = weights.likeness_noise, cache.observed.contrast
        noise = widest * (narrowest / widest) ** min(progress / self.config.settled, 1)
        variance = noise**2 + weights.texture_noise**2 * contrast[pairs.first] * contrast[pairs.second]
        unusual = ((self.finish.roughness / self.config.gloss.first).log() + rougher).square()
        emission, importance = light.emission * (1 - cache.alpha), self.importance[: len(white)]
        unlikely = 1 - weights.clipped_lamps * cache.observed.cell_clipped.amin(1)
        terms = {
            "views": objective.views(evidence, error, trust),
            "likeness": objective.likeness(albedo, unit, pairs, variance),
            "usual_roughness": objective.weighted_mean(unusual, trust),
            "overexposed": objective.overexposed(
                albedo, cache.guessed, cache.clipped * cache.reflects, cache.seen
            ),
            "emitters": objective.emitters(emission, white, importance * unlikely),
            "hidden_light": objective.hidden_light(emission, importance * ~cache.seen),
            **objective.albedo_priors(albedo, unit, trust, cache.reflects, weights),
            **objective.light_priors(model, light, weights),
        }
        return terms, albedo.detach()

    @torch.no_grad()
    def refined(self) -> Finish:
        config = self.config.gloss
        logs = (self.finish.roughness.log() + self.refinement())[:, None]
        logs = self.pairs.pooled(
            logs, sharing_weights(self.cache.albedo, self.pairs, config)
        )  # across the groups
        return replace(self.finish, roughness=logs[:, 0].exp().clamp(config.levels[0], config.levels[-1]))
