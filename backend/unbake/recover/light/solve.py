"""Rounds of tracing and descent, until the light, the gloss and the cameras agree with the photos.

Each step iterates the cache's equation once, and its adjoint too, so both converge with the descent at one product
a step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor

from unbake_kernels.core.distribution import Distribution
from unbake_kernels.fields.cells import BEAMS
from unbake_kernels.guiding.focal import FocalGuide
from unbake_kernels.integrators.transport_matrix import Sources
from unbake_kernels.lights.environment import Environment, solid_angles
from unbake_kernels.lights.lamps import Lamps
from unbake_kernels.scene.scene import Scene

from ...device import to_kernel
from ...formats.bundle import Lamp
from ...triangles import Triangles
from ..calibration.camera import CameraModel
from ..cells import Cells, mean_by
from ..config.light import LightConfig
from ..likeness import Likeness
from . import objective
from .alloy import alloy_of, set_level
from .cache import BlendedCache
from .foci import place_foci
from .gloss import Finish, choose_finish
from .model import Light, LightModel
from .objective import DARKNESS, Evidence
from .refined import RefinedCache, refine
from .round import Round, looks
from .sky import Backdrop
from .solution import Solution
from .sun import find_sun, without_sun
from .surroundings import Shown, shown_around
from .transport import ControlVariate, Gatherer, Matrix, SpecularRays

LEAST_CLIPPED = 0.01  # the share of a cell's radiance that makes it a lamp or a window, with a direction
CLIPPED_POWER = 8  # a sighting counts by this power of its unclipped share ...
CLIPPED_WEIGHT = 1e-4  # ... plus this, so that a cell which is always clipped has an albedo too
ROUNDS_TRACED_AGAIN = 3  # on a resume: each aims the guide better, and quietens the next round
Model = TypeVar("Model", bound=LightModel)


@dataclass
class Progress:
    next_round: int = 0
    rounds_done: int = 0  # fewer, where a slow machine has skipped some
    sky_light: float = 0.0  # the sky's share of the light on what the photos show
    all_metal: bool = False  # whether a cell is metal unless the photos clearly say otherwise
    way: int = 0  # of those in which the light may have changed


def _choose_sightings(cells: Cells, each: int) -> Tensor:
    """Those whose gloss is traced: about that many for each cell, at random and by preference close ones."""
    chance = torch.rand(len(cells.cell), generator=torch.Generator().manual_seed(0)).to(cells.cell.device)
    order = (cells.cell + 1 / (2 + (cells.sighted.count.sqrt() * chance).double())).argsort()
    rank = torch.arange(len(order), device=order.device) - torch.searchsorted(cells.cell, cells.cell)
    return order[(rank.bincount().cumsum(0) <= each * len(cells))[rank]]


def by_power(sky: Tensor) -> Environment:
    """To be sampled texel by texel."""
    image = sky.cpu().numpy()
    distribution = Distribution.build(image.mean(2) * solid_angles(*image.shape[:2]))
    return replace(Environment.build(image), distribution=distribution)


class LightSolve:
    cache_kind = BlendedCache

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
        self.cells = cells
        self.camera = camera
        self.backdrop = backdrop
        self.lamps = list(lamps)
        self.extent = extent
        self.config = config
        self.seed = seed
        like = cells.position
        white_lamps = [replace(lamp, power=(1.0, 1.0, 1.0)) for lamp in lamps]
        self.scene = replace(scene, lamps=Lamps.build(white_lamps, np.ones(len(lamps))) if lamps else None)
        self.gatherer = Gatherer(cells, config.transport.lamp_rays)
        self.diffuse = ControlVariate(config.transport.newest)
        self.guide = FocalGuide.empty()
        self.sky_share = 0.0
        self.misfit = 1.0
        self.disagreement = 0.0  # the views' loss after the last round, against the noise of good photos
        self.sightings = _choose_sightings(cells, config.transport.sightings_a_cell)

        triangle = cells.triangle.cpu().numpy()
        self.photos = camera.corrected()
        part, material = (
            torch.from_numpy(x[triangle]).to(like.device) for x in (triangles.parts, triangles.materials)
        )
        self.cache = cache = self.cache_kind(cells, self.photos, material, extent, config)
        self.likeness = Likeness(
            cells, cache.seen.nonzero()[:, 0], cache.observed.grain, material, extent, config.likeness
        )
        self.finish = Finish(torch.full_like(cells.size, config.gloss.first), torch.zeros_like(cache.seen))
        self.model = self._new_model(part).to(like.device)
        for model, around in zip(self.model.parts, self._around(), strict=True):
            if around:
                model.start_from(around.filled(config.first_sky), config.first_sky)
        self.optimizer = torch.optim.Adam(self.model.parameters(), betas=config.betas, eps=1e-9, fused=True)
        self.adjoint = torch.zeros_like(cache.white)
        self.sky_gradient = like.new_zeros(())
        self.importance = torch.zeros_like(cells.size)  # of each cell's emission, in the last round
        self.progress = Progress()

    def _model_of(self, kind: type[Model], part: Tensor) -> Model:
        """`part` is for each cell."""
        power = self.cells.position.new_tensor([lamp.power for lamp in self.lamps]).view(-1, 3)
        lamps = (power / self.photos.typical).clamp_min(1e-6)
        return kind(self.cells, part, self.cache.clipped > LEAST_CLIPPED, lamps, self.extent, self.config)

    def _new_model(self, part: Tensor) -> LightModel:
        return self._model_of(LightModel, part)

    def _around(self) -> list[Shown | None]:
        return [
            shown_around(self.camera, self.cells, self.photos.typical, sky)
            for sky in range(len(self.model.parts))
        ]

    def _evidence(self) -> Evidence:
        observed = self.cache.observed
        chosen = self.sightings
        return Evidence(
            self.cells.cell[chosen],
            self.cells.view[chosen],
            observed.color[chosen],
            (1 - observed.clipped[chosen]) ** CLIPPED_POWER + CLIPPED_WEIGHT,
            (self.config.objective.view_noise**2 + observed.variance[chosen]) * self.misfit,
            Evidence.scale_of(observed.radiance),
            self.cells.cell[chosen],
        )

    def _sources(self, light: Light) -> Sources:
        scene = replace(self.scene, environment=by_power(light.sky), guide=self.guide)
        first_texel = len(self.cells) + 1
        first_lamp = first_texel + light.sky[..., 0].numel()
        first_beam = light.windows.new_zeros(first_texel)
        first_beam[light.windows] = (
            first_lamp + len(light.lamps) + BEAMS * torch.arange(len(light.windows), device=first_beam.device)
        )
        return Sources(
            scene,
            self.cells.index,
            to_kernel(first_beam.int()),
            dr.opaque(mi.UInt32, first_texel),
            dr.opaque(mi.UInt32, first_lamp),
            dr.opaque(mi.Float, self.sky_share),
        )

    def _glossy(self, sources: Sources, roughness: Tensor, rays: int, seed: int) -> SpecularRays:
        if self.config.gloss.matte:
            return SpecularRays.none(roughness)
        return self.gatherer.glossy(sources, self.cells.sighted[self.sightings], roughness, rays, seed)

    def _diffuse(self, sources: Sources, seed: int) -> Matrix:
        return self.gatherer.diffuse(sources, self.cells.runs, self.config.transport.diffuse_rays, seed)

    def _place_foci(self, sources: Sources, radiance: Tensor, light: Light, seed: int) -> None:
        config = self.config.transport
        paths = self.gatherer.segments(sources, self.cells.runs, config.focus_rays, seed)
        white, texels = self.cache.usual_white.mean(1), light.sky[..., 0].numel()
        self.guide, self.sky_share = place_foci(
            paths, radiance.mean(1), white, texels, self.cells, self.extent, config
        )

    def _aim(self, light: Light, seed: int) -> Sources:
        self._place_foci(self._sources(light), self.cache.radiance(light), light, seed)
        return self._sources(light)

    @torch.no_grad()
    def _trace(self, seed: int, progress: float) -> Round:
        config = self.config
        cache = self.cache
        light = self.model()
        evidence = self._evidence()
        sources = self._aim(light, seed)
        radiance = cache.radiance(light)
        self.diffuse.add(self._diffuse(sources, seed + 2), radiance)
        cache.white = self.diffuse(radiance)
        roughness = self.finish.roughness[evidence.cell]
        # Two sets, since earlier rays were for another roughness.
        glossy = [
            self._glossy(sources, roughness, config.transport.glossy_rays, seed + more) for more in (4, 6)
        ]
        calibration = self.camera.calibration
        settled = progress / config.settled
        gains = torch.zeros_like(calibration.balance) if "exposure" in calibration.used() else None
        self.shown = [
            self.backdrop.image(self.photos, config.sky_height, sky) for sky in range(len(self.model.parts))
        ]
        self.around = self._around()
        return Round(
            cache, evidence, self.finish, self.likeness, self.diffuse, glossy, light, gains, seed, settled
        )

    @torch.no_grad()
    def _search_sun(self, seed: int) -> None:
        cache = self.cache
        cells = self.cells
        config = self.config.sun
        sources = self._sources(self.model())

        def light_of(lamps: list[Lamp]) -> Tensor:
            scene = replace(sources.scene, lamps=Lamps.build(lamps, np.ones(len(lamps))))
            lit = replace(sources, scene=scene)
            return self.gatherer.lamp_weights(lit, cells.runs, config.rays, seed)

        if sun := find_sun(light_of, cache, self.likeness.loose(cache.albedo, seed), config):
            self.model.suns.place(self.model.suns.power.argmin(), *sun)

    @torch.no_grad()
    def _level(self, round_: Round) -> None:
        radiance = self.cache.radiance(self.model())
        self.diffuse.level(radiance)
        round_.glossy.level(radiance)

    def _against_photos(self, skies: list[Tensor]) -> dict[str, Tensor]:
        behind = [objective.backdrop(sky, *shown) for sky, shown in zip(skies, self.shown, strict=True)]
        around = [
            objective.backdrop(sky, x.radiance, x.clipped)
            for sky, x in zip(skies, self.around, strict=True)
            if x
        ]
        return {
            name: torch.stack(x).mean() for name, x in (("backdrop", behind), ("surroundings", around)) if x
        }

    def _step(self, round_: Round, progress: float) -> None:
        config = self.config
        cache = self.cache
        light = self.model()
        before = self.cache.white.requires_grad_()
        radiance = cache.radiance(light)
        white = self.diffuse(radiance)
        terms, cache.albedo = round_.terms(self.model, light, radiance, white, progress)
        terms |= self._against_photos([part.sky for part in light.parts or [light]])
        total = sum(getattr(config.objective, name) * term for name, term in terms.items())
        radiance.retain_grad()
        (total + (self.adjoint * white).sum()).backward()
        self.optimizer.param_groups[0]["lr"] = float(
            np.interp(progress, (config.decay_begins, 1), (config.first_rate, config.last_rate))
        )
        for optimizer in (self.optimizer, round_.optimizer):
            for parameter in (
                x for group in optimizer.param_groups for x in group["params"] if x.grad is not None
            ):
                parameter.grad.nan_to_num_(0, 0, 0)
            optimizer.step()
            optimizer.zero_grad()
        for part in self.model.parts:
            part.project()
        assert before.grad is not None and radiance.grad is not None
        on_sky = (
            radiance.grad[cache.first_texel :][: len(self.shown) * light.sky[..., 0].numel()]
            .nan_to_num(0, 0, 0)
            .sum(1)
        )
        self.sky_gradient = config.gradient_memory * self.sky_gradient + on_sky
        cache.white = white.detach()
        self.adjoint = before.grad.nan_to_num(0, 0, 0)

    @torch.no_grad()
    def _review(self, round_: Round, index: int, seed: int) -> None:
        """What descent holds fixed: which cells are lamps, the cameras, and the choice of gloss."""
        config = self.config
        cache = self.cache
        light = self.model()
        cell = round_.evidence.cell
        cache.review()
        radiance = cache.radiance(light)
        self.finish = round_.refined()
        by_albedo, rest = round_.factors(cache.white, round_.glossy(radiance), round_.refinement())
        cache.take_glare_off(cell, round_.evidence.color, rest, round_.evidence.weight)
        usual = round_.evidence.usual_error(by_albedo, rest)
        plain = replace(round_.evidence, variance=round_.evidence.variance / self.misfit)
        self.disagreement = float(
            objective.views(plain, plain.explain(by_albedo, rest)[1], cache.seen.float())
        )
        self.misfit = max(self.misfit * usual / config.objective.usual_error, 1)
        if index in config.camera_rounds:
            expected = cache.albedo[cell].clamp_min(0) * by_albedo + rest + DARKNESS
            place = self.camera.place_of(self.sightings)
            mean = mean_by(place, expected, torch.ones_like(expected), int(place.max()) + 1)
            self.camera.fit(self.sightings, expected / mean[place])
            self.photos = self.camera.corrected()
            cache.observe(self.photos)
        if index in config.gloss_rounds:
            sources = self._sources(light)
            pairs = self.likeness.draw(cache.albedo, cache.confidence, seed + 1)

            def trace(roughness: float, half: int) -> SpecularRays:
                everywhere = torch.full_like(round_.evidence.variance, roughness)
                return self._glossy(sources, everywhere, config.gloss.rays // 2, seed + 8 + 2 * half)

            self.finish = choose_finish(
                trace,
                radiance,
                cache.white,
                self._evidence(),
                cache.albedo,
                looks(cache, self.finish),
                pairs,
                config.gloss,
                self.progress.all_metal,
            )

    def as_metal(self) -> Self:
        self.progress.all_metal = True
        self.finish = replace(self.finish, metal=torch.ones_like(self.finish.metal))
        return self

    def take_round(self, index: int) -> None:
        config = self.config
        progress = self.progress
        seed = self._seed_of(index)
        if index in config.search_rounds and progress.sky_light > config.sun.least_sky:
            self._search_sun(seed)
        if index in config.sun_rounds and progress.rounds_done:
            parts = self.model.parts
            for part, gradient in zip(parts, self.sky_gradient.view(len(parts), -1), strict=True):
                part.suns.reseed(gradient, config.new_sun * float(self.cache.white.median()))
        round_ = self._trace(seed, index / config.rounds)
        for step in range(config.steps):
            if step and step % config.transport.levelling == 0:
                self._level(round_)
            self._step(round_, (index + step / config.steps) / config.rounds)
        self._review(round_, index, seed)
        if progress.all_metal:
            set_level(self.model, self.cache, self.around)
        self.importance = round_.importance
        progress.next_round = index + 1
        progress.rounds_done += 1
        progress.sky_light = round_.sky_share

    def run(self, report: Callable[[float], float], fine: Cells) -> Solution:
        """`report` is told the progress, and answers with the least progress that the next round may start from."""
        rounds = self.config.rounds
        index = self.progress.next_round
        while index < (min(self.config.gloss.metal_rounds, rounds) if self.progress.all_metal else rounds):
            self.take_round(index)
            index = max(index + 1, int(report((index + 1) / rounds) * rounds))
        return self._solution(fine)

    def _seed_of(self, index: int) -> int:
        return int(np.random.SeedSequence([self.seed, index]).generate_state(1)[0])

    @torch.no_grad()
    def trace_again(self) -> None:
        """After `state.restore`: the guide and the earlier rays that the next round builds on."""
        light = self.model()
        for index in range(self.progress.next_round)[-ROUNDS_TRACED_AGAIN:]:
            seed = self._seed_of(index)
            sources = self._aim(light, seed)
            if self.progress.next_round < self.config.rounds:
                self.diffuse.add(self._diffuse(sources, seed + 2), self.cache.radiance(light))

    def _sunlit(self, sources: Sources, light: Light) -> Tensor:
        diffuse = self._diffuse(sources, self.seed + 1)
        sunless = replace(light, sky=without_sun(light.sky, self.config.sun))
        with_sun, without = (diffuse(self.cache.radiance(x)).mean(1) + DARKNESS for x in (light, sunless))
        return (1 - without / with_sun).clamp(0, 1)

    @torch.no_grad()
    def _solution(self, fine: Cells) -> Solution:
        light = self.model()
        sources = self._aim(light, self.seed)
        radiance = self.cache.radiance(light)[: self.cache.first_texel] * self.photos.typical
        refined = refine(self.cache, fine, self.photos, sources, light, self.seed)
        return self._solved(light, radiance, refined, self._sunlit(sources, light))

    def _solved(self, light: Light, radiance: Tensor, refined: RefinedCache, sunlit: Tensor) -> Solution:
        cache = self.cache
        typical = self.photos.typical
        powers = (light.lamps * typical)[: len(self.lamps)].tolist()
        return Solution(
            radiance,
            refined,
            cache.usual_white * typical,
            sunlit,
            light.emission * (1 - cache.alpha) * typical,
            self.importance / self.cells.size.square(),
            cache.best_albedo,
            cache.reflects,
            self.finish,
            cache.confidence,
            cache.alpha.mean(1),
            cache.observed,
            self.progress.rounds_done,
            self.backdrop.sharpened(self.photos, light.sky) * typical,
            [replace(lamp, power=tuple(power)) for lamp, power in zip(self.lamps, powers, strict=True)],
            self.likeness,
            self.guide,
            self.progress.sky_light,
            self.misfit,
            alloy_of(cache) if self.progress.all_metal else None,
        )
