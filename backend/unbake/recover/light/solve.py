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

from unbake_kernels.environment import Environment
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
from ..likeness import Likeness
from ..photos import Photos
from ..sightings import Sightings, observe_cells
from . import objective
from .foci import place_foci
from .gloss import Finish, choose_finish
from .model import Light, LightModel
from .objective import Evidence
from .sky import Backdrop
from .transport import Gatherer, Gloss, Matrix


@dataclass(frozen=True)
class Solution:
    """Radiance is in the units of the corrected photos. The first arrays are for each cell."""

    radiance: Tensor  # all that it sends out
    white: Tensor  # what it would reflect if it were white
    emission: Tensor  # as far as the photos do not show it
    albedo: Tensor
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
        self.earlier: list[Matrix] = []
        self.earlier_gloss: list[tuple[Matrix, Tensor]] = []
        white_lamps = [replace(lamp, power=(1.0, 1.0, 1.0)) for lamp in lamps]
        self.scene = replace(scene, lamps=Lamps.build(white_lamps, np.ones(len(lamps))) if lamps else None)
        self.guide, self.sky_share = FocalGuide.build(np.zeros((0, 3)), np.zeros(0), np.zeros(0), 0), 0.0
        self.terms: dict[str, Tensor] = {}

    def _choose_sightings(self) -> Tensor:
        """Those whose gloss is traced: for each cell, the few that show most of it, with a little chance."""
        cells, random = self.cells, torch.Generator().manual_seed(0)
        merit = cells.sighted.count * (
            0.2 + torch.rand(len(cells.cell), generator=random).to(cells.cell.device)
        )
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
        self.shown_sky = self.backdrop.image(photos, config.sky_height)

    def _radiance(self, light: Light, white: Tensor) -> Tensor:
        """(sources, 3), in the order of the transport's columns."""
        seen = self.observed
        reflected = torch.maximum(self.guessed * white, seen.radiance * (seen.cell_clipped > 0))
        cells = torch.lerp(reflected + light.emission, seen.radiance, self.alpha)
        stray = cells.detach().median(0, keepdim=True).values / 2  # slivers that are in no cell
        return torch.cat([cells, stray, light.sky.flatten(0, 1), light.lamps])

    def _sources(self, light: Light) -> Sources:
        scene = replace(self.scene, environment=Environment.build(light.sky.cpu().numpy()), guide=self.guide)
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
    def _trace(self, seed: int) -> None:
        config, sources, cell = self.config.transport, self._aim(seed), self.evidence.cell
        self.diffuse = self.gatherer.diffuse(sources, self.cells.runs, config.diffuse_rays, seed + 2)
        gloss = self._glossy(sources, self.finish.roughness[cell], config.glossy_rays, seed + 4)
        self.is_metal, self.uncoated = self.finish.metal[cell, None], gloss.uncoated[:, None]
        self.glossy = Matrix(gloss.source, torch.where(self.is_metal, gloss.metal, gloss.dielectric))
        radiance = self._radiance(self.model(), self.white)
        # The rays of all rounds give the light's level, and later ones were aimed better. The newest give its changes.
        self.earlier.append(self.diffuse)
        estimates = torch.stack([matrix(radiance) for matrix in self.earlier])
        ranks = torch.arange(1.0, len(estimates) + 1, device=estimates.device)[:, None, None]
        self.white = (estimates * ranks).sum(0) / ranks.sum()
        self._steady_gloss(radiance)
        self.correction = ((self.white + 1e-3) / (estimates[-1] + 1e-3)).clamp_max(4)
        with torch.enable_grad():
            share = self.diffuse(radiance.requires_grad_()).mean(1) / (self.white.mean(1) + 1e-3)
            self.importance = (
                3 * torch.autograd.grad(objective.weighted_mean(share, self.seen.float()), radiance)[0][:, 0]
            )
        self.pairs = self.likeness.draw(self.albedo, self.trust, seed)

    def _steady_gloss(self, radiance: Tensor) -> None:
        """The same for gloss, from the rounds in which a sighting had about its present roughness."""
        finish = (self.finish.roughness + self.finish.metal)[self.evidence.cell, None]
        self.earlier_gloss.append((self.glossy, finish))
        estimates = torch.stack([matrix(radiance) for matrix, _ in self.earlier_gloss])
        alike = torch.stack([(then / finish).log().abs() < self.config.gloss.alike for _, then in self.earlier_gloss])
        self.gloss_correction = (((estimates * alike).sum(0) / alike.sum(0) + 1e-4) / (estimates[-1] + 1e-4)).clamp_max(4)

    def _factors(self, white: Tensor, gloss: Tensor) -> tuple[Tensor, Tensor]:
        gloss = gloss * self.gloss_correction
        slope = torch.where(self.is_metal, gloss, white.index_select(0, self.evidence.cell) * self.uncoated)
        return slope + 1e-3, gloss * ~self.is_metal

    def _step(self, progress: float) -> None:
        weights, light, before = self.config.objective, self.model(), self.white.requires_grad_()
        radiance = self._radiance(light, before)
        white = self.diffuse(radiance) * self.correction
        albedo, error = self.evidence.explain(*self._factors(white, self.glossy(radiance)))
        unit, pairs, contrast = self.evidence.scale / (white + 1e-3), self.pairs, self.observed.contrast
        noise = weights.likeness_noise[0] * (weights.likeness_noise[1] / weights.likeness_noise[0]) ** min(
            1.5 * progress, 1
        )
        variance = noise**2 + weights.texture_noise**2 * contrast[pairs.first] * contrast[pairs.second]
        emission = light.emission * (1 - self.alpha)
        self.terms = {
            "views": weights.views * objective.views(self.evidence, error, self.trust),
            "likeness": weights.likeness * objective.likeness(albedo, unit, pairs, variance),
            "backdrop": weights.backdrop * objective.backdrop(light.sky, *self.shown_sky),
            **objective.albedo_priors(albedo, unit, self.trust, self.reflects, weights),
            **objective.light_priors(self.model, weights),
            "emitters": weights.emitters * objective.emitters(emission, white, self.importance[: len(white)]),
        }
        self.optimizer.param_groups[0]["lr"] = float(np.interp(progress, (0.5, 1), self.config.rate))
        self.optimizer.zero_grad()
        (sum(self.terms.values()) + (self.adjoint * white).sum()).backward()
        for parameter in self.model.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)
        self.optimizer.step()
        assert before.grad is not None
        self.white, self.adjoint, self.albedo = (
            white.detach(),
            before.grad.nan_to_num(0, 0, 0),
            albedo.detach(),
        )

    @torch.no_grad()
    def _review(self, index: int, seed: int) -> None:
        """What descent holds fixed: which cells are lamps, the albedo of those in no photo, gloss and the cameras."""
        config, cells = self.config, self.cells
        glow = self.albedo.mean(1) / config.objective.glowing
        self.reflects = self.seen / (1 + glow.clamp_min(0) ** 6)
        self.trust = self.alpha.amin(1) ** 4 * self.reflects
        if (known := self.trust > 0.5).any():
            around = Spreader(cells.position[known], cells.normal[known], self.material[known], self.extent)
            self.guessed = around.at(cells.position, cells.normal, self.material)(
                self.albedo[known].clamp(0, 0.9)
            )
        light = self.model()
        radiance = self._radiance(light, self.white)
        if index in config.camera_rounds:
            slope, rest = self._factors(self.white, self.glossy(radiance))
            expected = self.albedo[self.evidence.cell].clamp_min(0) * slope + rest + 1e-3
            mean = mean_by(self.evidence.cell, expected, torch.ones_like(expected), len(cells))
            self.camera.fit(self.sightings, expected / mean[self.evidence.cell])
            self._observe(self.camera.corrected())
        if index in config.gloss_rounds:
            sources = self._sources(light)

            def trace(roughness: float) -> Gloss:
                levels = torch.full_like(self.evidence.variance, roughness)
                return self._glossy(sources, levels, config.gloss.rays, seed + 6)

            pairs = self.likeness.draw(self.albedo, self.trust, seed + 1)
            self.finish = choose_finish(
                trace, radiance, self.white, self.evidence, self.albedo, pairs, config.gloss
            )

    def run(self, report: Callable[[float], float]) -> Solution:
        """`report` is told the progress, and answers with the least progress that the next round may start from."""
        config, index, done = self.config, 0, 0
        while index < config.rounds:
            seed = int(np.random.SeedSequence([self.seed, index]).generate_state(1)[0])
            self._trace(seed)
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
