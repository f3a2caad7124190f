"""One round of the light solve: its objective on fixed rays, and the unknowns that last only as long as those."""

from dataclasses import replace

import torch
from torch import Tensor

from ..likeness import Likeness, chroma
from . import objective
from .cache import BlendedCache
from .gloss import Finish, Refinement, sharing_weights
from .model import Light, LightModel
from .objective import BLACK, DARKNESS, OPEN_SKY_POWER, Evidence
from .transport import ControlVariate, Matrix, SpecularRays

BRIGHTNESS_SCALE = 0.5  # what a unit of ln albedo counts in a cell's looks, against one of chroma
GRAIN_SCALE = 0.25  # the same, of ln grain
LEAST_GLOSS = 0.1  # the share of the traced gloss that a first-order change of roughness must leave
LEAST_DIFFUSE = 0.05  # the share of the light that it must leave to the diffuse lobe


def looks(cache: BlendedCache, finish: Finish) -> Tensor:
    """(cells, k), scaled so that a difference of about 0.2 in any column sets two materials apart."""
    albedo = cache.best_albedo.clamp(0, 1)
    brightness = (albedo.mean(1) + BLACK).log() * BRIGHTNESS_SCALE
    grain = (cache.observed.grain + cache.config.likeness.plainest).log() * GRAIN_SCALE
    return torch.cat([chroma(albedo), torch.stack([brightness, grain, cache.material, finish.metal], 1)], 1)


class Round:
    def __init__(
        self,
        cache: BlendedCache,
        evidence: Evidence,
        finish: Finish,
        likeness: Likeness,
        diffuse: ControlVariate,
        glossy: list[SpecularRays],
        light: Light,
        gains: Tensor | None,
        seed: int,
        settled: float,
    ) -> None:
        """`light` is that at the start. `gains` is (photos, 3) zeros, if the exposures may give way."""
        self.cache = cache
        self.evidence = evidence
        self.finish = finish
        self.config = cache.config
        config = cache.config
        radiance = cache.radiance(light)
        self.close = likeness.close(cache.albedo, cache.confidence, seed, settled)
        self.loose = likeness.loose(cache.albedo, seed)
        self.diffuse = diffuse
        self.glossy = ControlVariate(config.transport.newest)
        self.is_metal = finish.metal[evidence.cell, None]
        for rays in glossy:
            weight = torch.where(self.is_metal, rays.metal, rays.dielectric)
            self.glossy.add(Matrix(rays.source, weight), radiance)
        self.gloss_by_roughness = Matrix(rays.source, weight * rays.by_roughness)(radiance)
        self.diffuse_share = rays.diffuse_share[:, None]
        self.diffuse_share_by_roughness = rays.diffuse_share_by_roughness[:, None]
        self.refinement = Refinement(looks(cache, finish), cache.cells.position / cache.extent, config.gloss)
        self.gains = None if gains is None else gains.requires_grad_()
        groups = [{"params": list(self.refinement.parameters()), "lr": config.gloss.rate}]
        groups += [] if gains is None else [{"params": [gains], "lr": config.exposure_rate}]
        self.optimizer = torch.optim.Adam(groups, betas=config.betas)
        self.importance, self.sky_share = cache.importance(diffuse, light)

    def factors(self, white: Tensor, gloss: Tensor, rougher: Tensor) -> tuple[Tensor, Tensor]:
        """Each sighting's radiance by albedo and its rest, to first order in the change of roughness."""
        cell = self.evidence.cell
        rougher = rougher.index_select(0, cell)[:, None]
        gloss = torch.maximum(gloss + rougher * self.gloss_by_roughness, LEAST_GLOSS * gloss)
        diffuse_share = (self.diffuse_share + rougher * self.diffuse_share_by_roughness).clamp_min(
            LEAST_DIFFUSE
        )
        by_albedo = torch.where(
            self.is_metal, gloss, white.index_select(0, self.evidence.row) * diffuse_share
        )
        return by_albedo + DARKNESS, gloss * ~self.is_metal

    def terms(
        self, model: LightModel, light: Light, radiance: Tensor, white: Tensor, progress: float
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The objective by name, and each cell's albedo."""
        cache = self.cache
        evidence = self.evidence
        weights = self.config.objective
        gloss = self.glossy(radiance)
        rougher = self.refinement()
        confidence = cache.confidence
        regained = evidence
        if self.gains is not None:  # exposure and gloss can pass for each other
            gains = (self.gains - self.gains.mean(0)).exp().index_select(0, evidence.view)
            regained = replace(evidence, color=evidence.color * gains)
        error = regained.explain(*self.factors(white, gloss, rougher))[1]
        # Only the views speak for roughness. It would otherwise stand in for texture.
        albedo = evidence.explain(*self.factors(white, gloss, rougher.detach()))[0]
        white = cache.by_cell(white)
        unit = evidence.scale / (white + DARKNESS)
        settled = min(progress / self.config.settled, 1)
        unusual = ((self.finish.roughness / self.config.gloss.first).log() + rougher).square()
        around = cache.around.mean(albedo.mean(1, True).clamp_min(0)) if cache.around else albedo
        terms = {
            "views": objective.views(evidence, error, confidence),
            "usual_roughness": objective.weighted_mean(unusual, confidence),
            "overexposed": objective.overexposed(albedo, around, cache.clipped * cache.reflects, cache.seen),
            **self._of_likeness(albedo, unit, white, settled),
            **objective.albedo_priors(albedo, unit, confidence, cache.reflects, weights),
            **model.own_terms(),
        }
        for part, its in zip(model.parts, light.parts or [light], strict=True):
            priors = self._of_emission(its.emission * (1 - cache.alpha), white, part.fixtures, settled)
            for name, term in (priors | objective.light_priors(part, its, weights)).items():
                terms[name] = terms.get(name, 0) + term / len(model.parts)
        return terms, albedo.detach()

    def _of_likeness(self, albedo: Tensor, unit: Tensor, white: Tensor, settled: float) -> dict[str, Tensor]:
        weights = self.config.objective
        observed = self.cache.observed
        widest = weights.first_likeness_noise
        narrowest = weights.last_likeness_noise
        pairs = self.close.pairs
        patches = self.close.patches
        variance = (widest * (narrowest / widest) ** settled) ** 2
        variance = (
            variance
            + weights.texture_noise**2 * observed.contrast[pairs.first] * observed.contrast[pairs.second]
        )
        steps = objective.steps_between(self.loose, observed.radiance, observed.cell_clipped, white)
        return {
            "likeness": objective.likeness(albedo, unit, pairs, variance),
            "patch_likeness": objective.likeness(patches.mean(albedo), patches.mean(unit), pairs, variance),
            "daylight": self.sky_share * objective.daylight(steps, weights.daylight_noise),
        }

    def _of_emission(
        self, emission: Tensor, white: Tensor, fixtures: Tensor, settled: float
    ) -> dict[str, Tensor]:
        weights = self.config.objective
        cache = self.cache
        unlikely = 1 - weights.clipped_lamps * cache.observed.cell_clipped.amin(1)
        # The cost is steepest at 0, so in full it would keep any lamp from starting.
        share = weights.first_emitters ** (1 - settled) * (
            1 + weights.outdoor_lamps * self.sky_share**OPEN_SKY_POWER
        )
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
