"""The light solve where the light changes between photos: on a turntable, with a flash, or under several skies.

Each cell then has a row of the transport, and a radiance, in every state of the light (`photos/lightings.py`), and
still one albedo. The sources are each state's cells with its slivers, then each sky's texels, then the flashes.
Windows have no beams here, and no sun is searched for: cells that are seen under many lights pull it into place.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor, nn

from unbake_kernels.fields.cells import BEAMS
from unbake_kernels.integrators.transport_matrix import Sources
from unbake_kernels.lights.by_state import Flashes, StateSkies
from unbake_kernels.lights.lamps import Lamps

from ...device import to_kernel
from ...formats.bundle import Lamp
from ...formats.lights import placement
from ...photos.lightings import Lightings
from ...photos.loading import Photos
from ..cells import Cells, Runs, mean_by, sum_by
from ..config.light import LightConfig
from ..sightings import sighting_weights
from .cache import SLIVER_RADIANCE, BlendedCache
from .model import Light, LightModel
from .objective import DARKNESS, Evidence
from .refined import RefinedCache
from .solution import Solution, States
from .solve import LightSolve, by_power
from .transport import Matrix, SpecularRays

FLASH_RADIUS = 0.01  # of its distance from the scene
WATTS_FOR_WHITE = 4 * np.pi**2  # of a point lamp, under which white has a radiance of 1 at a distance of 1
LAST_BOUNCES = 3  # that settle the light of states which no photo of the solve shows


def sized_for(config: LightConfig, states: int, minutes: float) -> LightConfig:
    """With fewer cells and rays for each state, and more sightings for each cell."""
    changing = config.changing
    rays = np.clip(changing.rays_a_minute * minutes, *changing.ray_limits)
    cells = int(np.clip(changing.rows // states, config.cells.fewest_cells, changing.most_cells))
    transport = replace(
        config.transport,
        diffuse_rays=int(
            np.clip(rays // (states * cells), changing.fewest_rays, config.transport.diffuse_rays)
        ),
        sightings_a_cell=changing.sightings // cells,
    )
    return replace(
        config,
        cells=replace(config.cells, most_cells=cells),
        transport=transport,
        objective=replace(config.objective, smooth_sky=changing.smooth_sky),
        search_rounds=(),
        rounds=changing.rounds,
        gloss_rounds=changing.gloss_rounds,
        sun_rounds=changing.sun_rounds if config.sun_rounds else (),
    )


class ChangingModel(LightModel):
    """It is the first sky's model, and holds those of the others. Its lamps are the flashes, which have one colour,
    but may meter their own power.
    """

    def add(self, others: list[LightModel], flashes: int, config: LightConfig) -> None:
        self.others = nn.ModuleList(others)
        self.metering_rate = config.changing.metering_rate
        self.flash = nn.Parameter(torch.full((3,), np.log(config.changing.first_flash)))
        self.metering = nn.Parameter(torch.zeros(flashes, 1))

    @property
    def parts(self) -> list[LightModel]:
        return [self, *(part for part in self.others if isinstance(part, LightModel))]

    @torch.no_grad()
    def brighten(self, logarithm: float) -> None:
        super().brighten(logarithm)
        self.flash.add_(logarithm)

    def own_terms(self) -> dict[str, Tensor]:
        tint = (self.flash - self.flash.mean()).square().mean()
        return {"steady_flash": self.metering.square().sum() / max(len(self.metering), 1) + tint}

    def forward(self) -> Light:
        parts = [LightModel.forward(part) for part in self.parts]
        power = self.flash + self.metering * self.metering_rate
        return replace(parts[0], lamps=power.clamp_max(self.ceiling).exp(), parts=parts)


class ChangingCache(BlendedCache):
    """`white` has a row for each state and cell. All else of the plain cache is the mean over the photos."""

    def __init__(
        self, cells: Cells, photos: Photos, material: Tensor, extent: float, config: LightConfig
    ) -> None:
        assert photos.lightings
        self.states = len(photos.lightings)
        self.state = cells.view.new_tensor(photos.lightings.state)[cells.view]  # of each sighting
        self.row = self.state * len(cells) + cells.cell
        self.sky = cells.view.new_tensor(photos.lightings.sky)
        super().__init__(cells, photos, material, extent, config)
        self.white = self.white.repeat(self.states, 1)

    def observe(self, photos: Photos) -> None:
        super().observe(photos)
        observed, rows = self.observed, self.states * len(self.cells)
        pixels = self.cells.sighted.count[:, None].float()
        weight = sighting_weights(pixels, observed.clipped)
        self.photographed, self.row_clipped = (
            mean_by(self.row, x, weight, rows).unflatten(0, (self.states, -1))
            for x in (observed.color, observed.clipped)
        )
        shown = (sum_by(self.row, pixels, rows) / self.config.cells.enough_pixels).clamp_max(1)
        self.row_alpha = shown.unflatten(0, (self.states, -1)) * (1 - self.row_clipped)
        shares = sum_by(self.row, weight, rows).unflatten(0, (self.states, -1)) + 1e-9
        self.shares = shares / shares.sum(0)

    def by_cell(self, rows: Tensor) -> Tensor:
        """As the photos weigh the states in a cell's radiance."""
        return (rows.view_as(self.shares) * self.shares).sum(0)

    def by_state(self, light: Light) -> Tensor:
        """(states, cells + 1, 3)."""
        photographed = self.photographed * (1 - self.glare)
        reflected = torch.maximum(
            self.guessed * self.white.view_as(photographed), photographed * (self.row_clipped > 0)
        )
        # What one photo shows to be no lamp is none behind the camera's back either.
        emission = torch.stack([part.emission for part in light.parts]) * (1 - self.alpha)
        emission = emission.index_select(0, self.sky) if len(light.parts) > 1 else emission
        cells = torch.lerp(reflected + emission, photographed, self.row_alpha)
        return torch.cat([cells, cells.detach().mean(1, keepdim=True) * SLIVER_RADIANCE], 1)

    def radiance(self, light: Light) -> Tensor:
        skies = (part.sky.flatten(0, 1) for part in light.parts)
        return torch.cat([self.by_state(light).flatten(0, 1), *skies, light.lamps])

    @property
    def first_texel(self) -> int:
        return self.states * (len(self.cells) + 1)

    @torch.enable_grad()
    def importance(self, diffuse: Callable[[Tensor], Tensor], light: Light) -> tuple[Tensor, float]:
        """Flashes count as sky."""
        sent = self.radiance(light).detach().requires_grad_()
        white = diffuse(sent)
        seen = self.seen / (self.usual_white.mean(1) + DARKNESS) / (3 * self.seen.sum().clamp_min(1))
        adjoint = shares = self.shares * seen[:, None]
        for _ in range(self.config.transport.hidden_bounces + 1):
            by_source = torch.autograd.grad(white, sent, adjoint.view_as(white), retain_graph=True)[0]
            by_row = by_source[: self.first_texel].view(self.states, -1, 3)[:, :-1]
            adjoint = shares + (1 - self.row_alpha) * self.guessed * by_row
        return by_row.sum((0, 2)), min(float((by_source * sent.detach())[self.first_texel :].sum()), 1)


class ChangingSolve(LightSolve):
    cache: ChangingCache
    cache_kind = ChangingCache

    @property
    def lit(self) -> Lightings:
        assert self.photos.lightings
        return self.photos.lightings

    def _new_model(self, part: Tensor) -> LightModel:
        lit, cells = self.lit, self.cells
        self.flashes: list[Lamp] = []
        if lit.flash is not None:
            distance = float(
                (cells.position[cells.cell] - cells.position.new_tensor(lit.flash)[cells.view])
                .norm(dim=1)
                .median()
            )
            power = (WATTS_FOR_WHITE * distance**2,) * 3
            places = (placement(place, np.eye(3)) for place in lit.flash)
            self.flashes = [
                Lamp("Flash", "POINT", x, power, FLASH_RADIUS * distance, reflected=False) for x in places
            ]
        # A photo shows a part of a cell, and under a flash it is the lit part.
        first, count = (x.repeat(len(lit)) for x in (cells.runs.first, cells.runs.count))
        if lit.by_photo:
            first[self.cache.row], count[self.cache.row] = cells.sighted.first, cells.sighted.count
        self.runs = Runs(first, count)
        self.row_state = torch.arange(len(lit), device=first.device).repeat_interleave(len(cells))
        model = self._model_of(ChangingModel, part)
        model.add(
            [self._model_of(LightModel, part) for _ in range(1, lit.skies)],
            len(self.flashes),
            self.config,
        )
        return model

    def _evidence(self) -> Evidence:
        return replace(super()._evidence(), row=self.cache.row[self.sightings])

    def _aim(self, light: Light, seed: int) -> Sources:
        """The guide serves all states, and is placed for their mean."""
        cells = self.cache.by_state(light).mean(0)
        plain = replace(light, windows=light.windows[:0], lamps=light.lamps[:0])
        self._place_foci(super()._sources(plain), torch.cat([cells, light.sky.flatten(0, 1)]), light, seed)
        self.sky_share = max(self.sky_share, self.config.changing.least_sky_share)
        return self._sources(light)

    def _sources(self, light: Light) -> Sources:
        lit, first_texel = self.lit, self.cache.first_texel
        skies = StateSkies.join([by_power(part.sky) for part in light.parts], lit.sky, lit.sky_from_world)
        flashes = Flashes.of(Lamps.build(self.flashes, np.ones(len(lit)))) if self.flashes else None
        first_lamp = first_texel + lit.skies * skies.width * skies.height
        return Sources(
            replace(self.scene, environment=skies, lamps=flashes, guide=self.guide),
            self.cells.index,
            to_kernel(self.row_state.new_zeros(len(self.cells) + 1).int()),
            dr.opaque(mi.UInt32, first_texel),
            dr.opaque(mi.UInt32, first_lamp),
            dr.opaque(mi.Float, self.sky_share),
        )

    def _diffuse(self, sources: Sources, seed: int) -> Matrix:
        return self.gatherer.diffuse(
            sources, self.runs, self.config.transport.diffuse_rays, seed, self.row_state
        )

    def _glossy(self, sources: Sources, roughness: Tensor, rays: int, seed: int) -> SpecularRays:
        chosen = self.sightings
        return self.gatherer.glossy(
            sources, self.cells.sighted[chosen], roughness, rays, seed, self.cache.state[chosen]
        )

    @torch.no_grad()
    def _solution(self, fine: Cells) -> Solution:
        cache, cells, typical = self.cache, self.cells, self.photos.typical
        light = self.model()
        sources = self._aim(light, self.seed)
        if not self.diffuse.matrices:
            self.diffuse.add(self._diffuse(sources, self.seed), cache.radiance(light))
        for _ in range(LAST_BOUNCES):
            cache.white = self.diffuse(cache.radiance(light))
        radiance = cache.by_state(light) * typical
        mean = torch.cat([cache.by_cell(radiance[:, :-1].flatten(0, 1)), radiance[0, -1:]])
        no_beams = torch.zeros_like(cells.triangle), mean.new_ones(1, BEAMS, 3)
        refined = RefinedCache(cells.index, mean, cache.alpha.mean(1), cache.reflects, *no_beams)
        worlds = [
            self.backdrop.sharpened(self.photos, part.sky, sky) * typical
            for sky, part in enumerate(light.parts)
        ]
        flashes = _with_power(self.flashes, light.lamps * typical)
        found = self._solved(light, mean, refined, torch.zeros_like(cells.size))
        return replace(
            found, world=worlds[0], lamps=flashes[:1], states=States(self.lit, radiance, worlds, flashes)
        )


def _with_power(lamps: Sequence[Lamp], factors: Tensor) -> list[Lamp]:
    return [
        replace(x, power=tuple((k * x.power).tolist()))
        for x, k in zip(lamps, factors.cpu().numpy(), strict=True)
    ]
