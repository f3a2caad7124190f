"""Rounds of tracing and descent, until the light, the gloss and the cameras agree with the photos.

The radiance that a cell sends out is cache blending (Zhang et al. 2026, equation 3) with the cache read from the
photos, and alpha set by how well they show the cell:

    L = alpha * photographed + (1 - alpha) * (albedo * T L + emission)

Each step iterates this once, and its adjoint too, so both converge with the descent at one product a step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor

from unbake_kernels.distribution import Distribution
from unbake_kernels.environment import Environment, solid_angles
from unbake_kernels.focal import FocalGuide
from unbake_kernels.lamps import Lamps
from unbake_kernels.scene import Scene
from unbake_kernels.transport import Sources

from ...formats.bundle import Lamp
from ...scene import Triangles
from ..camera import CameraModel
from ..cells import Cells, mean_by
from ..config.light import LightConfig
from ..fill import Spreader
from ..likeness import Likeness, chroma
from ..photos import Photos
from ..sightings import Sightings, observe_cells
from . import objective
from .foci import place_foci
from .gloss import Finish, Refinement, choose_finish
from .model import Light, LightModel
from .objective import Evidence
from .sky import Backdrop
from .transport import Gatherer, Gloss, Matrix, Steadied


@dataclass(frozen=True)
class Solution:
    """Radiance is in the units of the corrected photos. The first arrays are for each cell."""

    radiance: Tensor  # all that it sends out
    white: Tensor  # what it would reflect if it were white
    emission: Tensor  # as far as the photos do not show it
    albedo: Tensor
    reflects: Tensor  # 1 where the photos show it and it is no lamp
    finish: Finish
    trust: Tensor  # in that albedo: 0 where it is clipped, glows, or is in no photo
    alpha: Tensor  # how far its radiance is the photos'
    observed: Sightings
    rounds: int
    world: Tensor  # (height, width, 3)
    lamps: list[Lamp]
    likeness: Likeness
    guide: FocalGuide
    sky_share: float  # of the light that surfaces receive
    terms: dict[str, float]  # of the objective


class LightSolve:
    def __init__(
        self,
        scene: Scene,
        triangles: Triangles,
        cells: Cells,
        camera: CameraModel,
        backdrop: Backdrop,
        lamps: Sequence[Lamp],
        extent: float,
        config: LightConfig,
        seed: int,
    ) -> None:
        self.scene, self.cells, self.camera, self.backdrop = scene, cells, camera, backdrop
        self.extent, self.config, self.seed, self.lamps = extent, config, seed, list(lamps)
        like, count = cells.position, len(cells)
        random = torch.rand(count, generator=torch.Generator().manual_seed(0)).to(like.device)
        self.sightings = self._choose_sightings()
        self._observe(camera.corrected())
        part, material = (
            like.new_tensor(x[cells.triangle.cpu()]).long() for x in (triangles.parts, triangles.materials)
        )
        self.material, self.seen = material, (self.observed.pixels >= config.cells.trusted_pixels)
        clipped = self.observed.cell_clipped.amax(1) > 0.01
        power = like.new_tensor([lamp.power for lamp in lamps]).view(-1, 3) / self.photos.typical
        self.model = LightModel(cells, part, clipped, power.clamp_min(1e-6), extent, config).to(like.device)
        self.optimizer = torch.optim.Adam(self.model.parameters(), betas=(0.8, 0.98), eps=1e-9, fused=True)
        self.likeness = Likeness(
            cells, self.seen.nonzero()[:, 0], self.observed.grain, material, extent, config.likeness
        )
        self.gatherer = Gatherer(cells, config.transport.lamp_rays)
        self.finish = Finish(torch.full_like(random, config.gloss.first), torch.zeros_like(self.seen))
        self.white, self.adjoint = torch.ones_like(like), torch.zeros_like(like)
        self.albedo = self.observed.radiance / self.observed.radiance.mean(1, True).clamp_min(1e-6) * 0.5
        self.guessed = torch.full_like(like, config.objective.usual_albedo)
        self.trust, self.reflects = self.alpha.amin(1) ** 4 * self.seen, self.seen.float()
        self.diffuse = Steadied(config.transport.newest)
        white_lamps = [replace(lamp, power=(1.0, 1.0, 1.0)) for lamp in lamps]
        self.scene = replace(scene, lamps=Lamps.build(white_lamps, np.ones(len(lamps))) if lamps else None)
        self.guide, self.sky_share = FocalGuide.build(np.zeros((0, 3)), np.zeros(0), np.zeros(0), 0), 0.0
        self.terms: dict[str, Tensor] = {}
        self.sky_gradient = like.new_zeros(())

    def _choose_sightings(self) -> Tensor:
        """Those whose gloss is traced: for each cell, a few at random, by preference close ones."""
        cells, random = self.cells, torch.Generator().manual_seed(0)
        chance = torch.rand(len(cells.cell), generator=random).to(cells.cell.device)
        merit = cells.sighted.count.sqrt() * chance
        order = (cells.cell + 1 / (2 + merit.double())).argsort()
        rank = torch.arange(len(order), device=order.device) - torch.searchsorted(cells.cell, cells.cell)
        within = rank.bincount().cumsum(0) <= self.config.transport.sightings_a_cell * len(cells)
        return order[within[rank]]

    def _observe(self, photos: Photos) -> None:
        config, chosen = self.config, self.sightings
        self.photos, self.observed = photos, (seen := observe_cells(self.cells, photos))
        self.alpha = (seen.pixels[:, None] / config.cells.trusted_pixels).clamp_max(1) * (
            1 - seen.cell_clipped
        )
        self.evidence = Evidence(
            self.cells.cell[chosen],
            seen.color[chosen],
            (1 - seen.clipped[chosen]) ** 8 + 1e-4,
            config.objective.view_noise**2 + seen.doubt[chosen],
            Evidence.scale_of(seen.radiance),
        )
        self.blown = seen.cell_clipped.amax(1) * (seen.pixels >= config.cells.trusted_pixels)
        self.shown_sky = self.backdrop.image(photos, config.sky_height)

    def _radiance(self, light: Light, white: Tensor) -> Tensor:
        """(sources, 3), in the order of the transport's columns."""
        seen = self.observed
        reflected = torch.maximum(self.guessed * white, seen.radiance * (seen.cell_clipped > 0))
        cells = torch.lerp(reflected + light.emission, seen.radiance, self.alpha)
        stray = cells.detach().median(0, keepdim=True).values / 2  # slivers that are in no cell
        return torch.cat([cells, stray, light.sky.flatten(0, 1), light.lamps])

    def _sources(self, light: Light) -> Sources:
        sky = light.sky.cpu().numpy()
        by_power = Distribution.build(sky.mean(2) * solid_angles(*sky.shape[:2]))
        scene = replace(
            self.scene, environment=replace(Environment.build(sky), distribution=by_power), guide=self.guide
        )
        firsts = (len(self.cells) + 1 + more for more in (0, light.sky[..., 0].numel()))
        sky, lamps = (dr.opaque(mi.UInt32, first) for first in firsts)
        return Sources(scene, self.cells.index, sky, lamps, dr.opaque(mi.Float, self.sky_share))

    def _glossy(self, sources: Sources, roughness: Tensor, rays: int, seed: int) -> Gloss:
        return self.gatherer.glossy(sources, self.cells.sighted[self.sightings], roughness, rays, seed)

    @torch.no_grad()
    def _aim(self, seed: int) -> Sources:
        light, config = self.model(), self.config.transport
        ones = torch.ones_like(self.trust)
        paths = self.gatherer.trace(
            self._sources(light), self.cells.runs, ones, config.focus_rays, seed, "paths"
        )
        radiance = self._radiance(light, self.white).mean(1)
        self.guide, self.sky_share = place_foci(
            paths, radiance, self.white.mean(1), self.cells, self.extent, config
        )
        return self._sources(light)

    @torch.no_grad()
    def _trace(self, seed: int, progress: float) -> None:
        config, sources = self.config.transport, self._aim(seed)
        radiance = self._radiance(self.model(), self.white)
        # Later rays were aimed better.
        ranks = torch.arange(1.0, len(self.diffuse.matrices) + 1, device=radiance.device)[:, None, None]
        self.diffuse.add(
            self.gatherer.diffuse(sources, self.cells.runs, config.diffuse_rays, seed + 2), radiance, ranks
        )
        self.white = self.diffuse(radiance)
        self.pairs = self.likeness.draw(self.albedo, self.trust, seed, progress)
        self._trace_gloss(sources, radiance, seed + 4)
        self._refine_gloss()
        with torch.enable_grad():
            share = self.diffuse(radiance.requires_grad_()).mean(1) / (self.white.mean(1) + 1e-3)
            self.importance = (
                3 * torch.autograd.grad(objective.weighted_mean(share, self.seen.float()), radiance)[0][:, 0]
            )

    def _trace_gloss(self, sources: Sources, radiance: Tensor, seed: int) -> None:
        """Twice, since earlier rays were for another roughness."""
        cell, self.glossy = self.evidence.cell, Steadied(self.config.transport.newest)
        self.is_metal = self.finish.metal[cell, None]
        for again in range(2):
            rays = self._glossy(
                sources, self.finish.roughness[cell], self.config.transport.glossy_rays, seed + 20 * again
            )
            weight = torch.where(self.is_metal, rays.metal, rays.dielectric)
            self.glossy.add(Matrix(rays.source, weight), radiance, radiance.new_ones(1, 1, 1))
        self.gloss_slope = Matrix(rays.source, weight * rays.slope)(radiance)
        self.uncoated, self.uncoated_slope = rays.uncoated[:, None], rays.uncoated_slope[:, None]

    def _refine_gloss(self) -> None:
        albedo = torch.where(self.trust[:, None] > 0.5, self.albedo, self.guessed).clamp(0, 1)
        others = (
            (albedo.mean(1) + 0.02).log() / 2,
            (self.observed.grain + 0.02).log() / 4,
            self.material,
            self.finish.metal,
        )
        looks = torch.cat([chroma(albedo), torch.stack(others, 1)], 1)
        self.refinement = Refinement(looks, self.cells.position / self.extent, self.config.gloss)
        self.exposure = torch.zeros_like(self.camera.calibration.balance).requires_grad_()
        groups = [
            {"params": self.refinement.parameters(), "lr": self.config.gloss.rate},
            {
                "params": [self.exposure],
                "lr": self.config.exposure_rate * ("exposure" in self.camera.calibration.used()),
            },
        ]
        self.gloss_optimizer = torch.optim.Adam(groups, betas=(0.8, 0.98))

    def _factors(self, white: Tensor, gloss: Tensor, rougher: Tensor) -> tuple[Tensor, Tensor]:
        cell = self.evidence.cell
        rougher = rougher.index_select(0, cell)[:, None]
        gloss = torch.maximum(gloss + rougher * self.gloss_slope, 0.1 * gloss)
        diffuse = white.index_select(0, cell) * (self.uncoated + rougher * self.uncoated_slope).clamp_min(
            0.05
        )
        return torch.where(self.is_metal, gloss, diffuse) + 1e-3, gloss * ~self.is_metal

    def _step(self, progress: float) -> None:
        weights, light, before = self.config.objective, self.model(), self.white.requires_grad_()
        radiance = self._radiance(light, before)
        white = self.diffuse(radiance)
        rougher = self.refinement()
        unusual = ((self.finish.roughness / self.config.gloss.first).log() + rougher).square()
        gloss = self.glossy(radiance)
        # Exposure and gloss can pass for each other, so the photos' gains give way until the cameras are fitted again.
        gain = (self.exposure - self.exposure.mean(0)).exp().index_select(0, self.cells.view[self.sightings])
        error = replace(self.evidence, color=self.evidence.color * gain).explain(
            *self._factors(white, gloss, rougher)
        )[1]
        # Only the views speak for roughness. It would otherwise stand in for texture.
        albedo = self.evidence.explain(*self._factors(white, gloss, rougher.detach()))[0]
        unit, pairs, contrast = self.evidence.scale / (white + 1e-3), self.pairs, self.observed.contrast
        noise = weights.likeness_noise[0] * (weights.likeness_noise[1] / weights.likeness_noise[0]) ** min(
            1.5 * progress, 1
        )
        variance = noise**2 + weights.texture_noise**2 * contrast[pairs.first] * contrast[pairs.second]
        emission = light.emission * (1 - self.alpha)
        self.terms = {
            "views": weights.views * objective.views(self.evidence, error, self.trust),
            "likeness": weights.likeness * objective.likeness(albedo, unit, pairs, variance),
            "usual_roughness": weights.usual_roughness * objective.weighted_mean(unusual, self.trust),
            "overexposed": weights.overexposed
            * objective.overexposed(albedo, self.guessed, self.blown * self.reflects, self.seen),
            "backdrop": weights.backdrop * objective.backdrop(light.sky, *self.shown_sky),
            **objective.albedo_priors(albedo, unit, self.trust, self.reflects, weights),
            **objective.light_priors(self.model, weights),
            "emitters": weights.emitters * objective.emitters(emission, white, self.importance[: len(white)]),
        }
        self.optimizer.param_groups[0]["lr"] = float(np.interp(progress, (0.5, 1), self.config.rate))
        self.optimizer.zero_grad()
        self.gloss_optimizer.zero_grad()
        radiance.retain_grad()
        (sum(self.terms.values()) + (self.adjoint * white).sum()).backward()
        for parameter in (*self.model.parameters(), *self.refinement.parameters(), self.exposure):
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)
        self.model.hold(progress * self.config.rounds, self.config)
        self.optimizer.step()
        self.gloss_optimizer.step()
        assert before.grad is not None and radiance.grad is not None
        on_sky = radiance.grad[len(white) + 1 :][: light.sky[..., 0].numel()].nan_to_num(0, 0, 0).sum(1)
        self.sky_gradient = 0.9 * self.sky_gradient + on_sky
        self.white, self.adjoint, self.albedo = (
            white.detach(),
            before.grad.nan_to_num(0, 0, 0),
            albedo.detach(),
        )

    def _guess_albedo(self) -> None:
        """From the trusted cells around. What is clipped is likelier one of the lighter materials there."""
        cells, config, known = self.cells, self.config.cells, self.trust > 0.5
        if not known.any():
            return
        places, albedo = (cells.position, cells.normal, self.material), self.albedo[known].clamp(0, 0.9)
        spreader = Spreader(*(x[known] for x in places), self.extent)
        around = spreader.at(*places)(albedo)
        weight = (albedo.mean(1, keepdim=True) + 0.01) ** config.lighter
        sums = spreader.at(*places, config.clipped_neighbours)(torch.cat([albedo * weight, weight], 1))
        self.guessed = around.lerp(
            sums[:, :3] / sums[:, 3:], self.observed.cell_clipped.amax(1, keepdim=True)
        )

    @torch.no_grad()
    def _review(self, index: int, seed: int) -> None:
        """What descent holds fixed: which cells are lamps, the albedo of those in no photo, gloss and the cameras."""
        config, cells = self.config, self.cells
        glow = self.albedo.mean(1) / config.objective.glowing
        self.reflects = self.seen / (1 + glow.clamp_min(0) ** 6)
        self.trust = self.alpha.amin(1) ** 4 * self.reflects
        self._guess_albedo()
        light = self.model()
        radiance = self._radiance(light, self.white)
        rougher, levels = self.refinement(), config.gloss.levels
        self.finish = replace(
            self.finish, roughness=(self.finish.roughness * rougher.exp()).clamp(levels[0], levels[-1])
        )
        if index in config.camera_rounds:
            slope, rest = self._factors(self.white, self.glossy(radiance), rougher)
            expected = self.albedo[self.evidence.cell].clamp_min(0) * slope + rest + 1e-3
            mean = mean_by(self.evidence.cell, expected, torch.ones_like(expected), len(cells))
            self.camera.fit(self.sightings, expected / mean[self.evidence.cell])
            self._observe(self.camera.corrected())
        if index in config.gloss_rounds:
            sources = self._sources(light)

            def trace(roughness: float, half: int) -> Gloss:
                everywhere = torch.full_like(self.evidence.variance, roughness)
                return self._glossy(sources, everywhere, config.gloss.rays // 2, seed + 6 + 2 * half)

            pairs = self.likeness.draw(self.albedo, self.trust, seed + 1)
            self.finish = choose_finish(
                trace, radiance, self.white, self.evidence, self.albedo, pairs, config.gloss
            )

    def run(self, report: Callable[[float], float]) -> Solution:
        """`report` is told the progress, and answers with the least progress that the next round may start from."""
        config, index, done = self.config, 0, 0
        while index < config.rounds:
            seed = int(np.random.SeedSequence([self.seed, index]).generate_state(1)[0])
            if index == config.gathering[0]:
                self.model.suns.gather(config.gathered_angle)
            if index in config.sun_rounds:
                self.model.suns.reseed(self.sky_gradient, config.new_sun * float(self.white.median()))
            self._trace(seed, index / config.rounds)
            for step in range(config.steps):
                self._step((index + step / config.steps) / config.rounds)
            self._review(index, seed)
            done += 1
            index = max(index + 1, int(report((index + 1) / config.rounds) * config.rounds))
        return self._solution(done)

    @torch.no_grad()
    def _solution(self, rounds: int) -> Solution:
        light, typical, count = self.model(), self.photos.typical, len(self.cells)
        self._aim(self.seed)
        radiance, powers = self._radiance(light, self.white), (light.lamps * typical).tolist()
        sky = slice(count + 1, len(radiance) - len(powers))
        return Solution(
            radiance[: count + 1] * typical,
            self.white * typical,
            light.emission * (1 - self.alpha) * typical,
            torch.where(self.trust[:, None] > 0.5, self.albedo, self.guessed),
            self.reflects,
            self.finish,
            self.trust,
            self.alpha.mean(1),
            self.observed,
            rounds,
            self.backdrop.sharpened(self.photos, light.sky) * typical,
            [replace(lamp, power=tuple(power)) for lamp, power in zip(self.lamps, powers, strict=True)],
            self.likeness,
            self.guide,
            float((self.importance * radiance.mean(1))[sky].sum()),
            {name: float(term.detach()) for name, term in self.terms.items()},
        )
