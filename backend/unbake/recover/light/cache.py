"""What each cell sends out. It is cache blending (Zhang et al. 2026, equation 3), with the cached branch read from
the photos, and alpha set by how well they show the cell:

    L = alpha * photographed + (1 - alpha) * (albedo * T L + emission)

Radiance is in units of the photos' typical one.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...photos.loading import DARK, Photos
from ..cells import Cells, mean_by
from ..config.light import LightConfig
from ..fill import Interpolator
from ..likeness import Neighbourhoods
from ..sightings import observe_cells
from .model import Light
from .objective import DARKNESS

CONFIDENT = 0.5  # the confidence above which a cell's albedo counts as known
CONFIDENCE_POWER = 4  # of alpha, so that a cell which is partly clipped counts for little
GLOWING_STEEPNESS = 6  # the power of the soft threshold on albedo that makes a cell a lamp
TOO_DARK_STEEPNESS = 4  # the same, of the one that makes a neighbour too dark to clip there
DARKEST = 0.01  # an albedo: added before two are compared
SLIVER_RADIANCE = 0.5  # of the cells' median


class BlendedCache:
    """Its arrays are for each cell."""

    def __init__(
        self, cells: Cells, photos: Photos, material: Tensor, extent: float, config: LightConfig
    ) -> None:
        self.cells = cells
        self.material = material
        self.extent = extent
        self.config = config
        self.observe(photos)
        self.seen = self.observed.pixels >= config.cells.enough_pixels
        self.white = torch.ones_like(cells.position)  # `T L`: what it would reflect if it were white
        self.guessed = self.white * config.objective.usual_albedo  # its albedo, from the cells around
        color = self.observed.radiance
        self.albedo = self.guessed * color / color.mean(1, True).clamp_min(1e-6)  # from its own sightings
        self.around: Neighbourhoods | None = None  # the cells that say what a clipped one is made of
        self.glare = torch.zeros_like(color)  # the share of that colour which goes only towards the cameras
        self.reflects = self.seen.float()  # 1 where the photos show it and it is no lamp

    def observe(self, photos: Photos) -> None:
        self.observed = observe_cells(self.cells, photos)
        shown = (self.observed.pixels[:, None] / self.config.cells.enough_pixels).clamp_max(1)
        self.alpha = shown * (1 - self.observed.cell_clipped)
        self.clipped = self.observed.cell_clipped.amax(1)

    @property
    def confidence(self) -> Tensor:
        """In `albedo`: 0 where a cell is clipped, glows, or is in no photo."""
        return self.alpha.amin(1) ** CONFIDENCE_POWER * self.reflects

    @property
    def best_albedo(self) -> Tensor:
        return torch.where(self.confidence[:, None] > CONFIDENT, self.albedo, self.guessed)

    def by_cell(self, rows: Tensor) -> Tensor:
        """From the rows of the transport, of which each cell has one."""
        return rows

    @property
    def usual_white(self) -> Tensor:
        return self.by_cell(self.white)

    @property
    def first_texel(self) -> int:
        """Among the sources."""
        return len(self.cells) + 1

    def radiance(self, light: Light) -> Tensor:
        """(sources, 3), in the order of the transport's columns."""
        photographed = self.observed.radiance * (1 - self.glare)
        reflected = torch.maximum(self.guessed * self.white, photographed * (self.observed.cell_clipped > 0))
        cells = torch.lerp(reflected + light.emission, photographed, self.alpha)
        # Slivers are in no cell, and mostly in crevices.
        slivers = cells.detach().median(0, keepdim=True).values * SLIVER_RADIANCE
        emitted = (light.emission * (1 - self.alpha))[light.windows, None]
        beams = cells[light.windows, None] + emitted * (light.beams - 1)
        return torch.cat([cells, slivers, light.sky.flatten(0, 1), light.lamps, beams.flatten(0, 1)])

    @torch.enable_grad()
    def importance(self, diffuse: Callable[[Tensor], Tensor], light: Light) -> tuple[Tensor, float]:
        """Each cell's share of the light on what the photos show, for each unit that it emits; and the sky's share.

        Light that comes by way of surfaces in no photo counts too, or it would be free of all priors.
        """
        emission, sky = (x.clone().requires_grad_() for x in (light.emission, light.sky))
        sent = self.radiance(replace(light, emission=emission, sky=sky))
        white = diffuse(sent)
        carried = (1 - self.alpha) * self.guessed
        shares = self.seen / (self.white.mean(1) + DARKNESS) / (3 * self.seen.sum().clamp_min(1))
        shares = shares[:, None].expand(-1, 3)
        adjoint = shares
        for _ in range(self.config.transport.hidden_bounces):
            adjoint = (
                shares
                + carried * torch.autograd.grad(white, sent, adjoint, retain_graph=True)[0][: len(white)]
            )
        by_emission, by_radiance, by_texel = torch.autograd.grad(white, (emission, sent, sky), adjoint)
        importance = (by_emission + by_radiance[: len(white)] * self.alpha).sum(1)
        return importance, min(float((by_texel * light.sky).sum()), 1)

    def take_glare_off(self, cell: Tensor, color: Tensor, gloss: Tensor, weight: Tensor) -> None:
        """From sightings. Cameras that face a window see more of its gloss on the floor than the walls get."""
        config = self.config.cells
        shown, gloss = (mean_by(cell, x, weight, len(self.cells)) for x in (color, gloss))
        glare = (gloss - config.specular_albedo * self.usual_white).clamp_min(0) / (shown + DARK)
        self.glare = glare.clamp_max(config.most_glare) * self.confidence[:, None]

    def review(self) -> None:
        """Decide again which cells are lamps, and guess the albedo of those that the photos do not give."""
        cells = self.cells
        config = self.config.cells
        self.reflects = self.seen / (
            1 + (self.albedo.mean(1).clamp_min(0) / self.config.objective.glowing) ** GLOWING_STEEPNESS
        )
        if not (known := self.confidence > CONFIDENT).any():
            return
        places = (cells.position, cells.normal, self.material)
        albedo = self.albedo[known]
        albedo = albedo.clamp(0, self.config.objective.whitest)
        interpolator = Interpolator(
            cells.position[known], cells.normal[known], self.material[known], self.extent
        )
        # A clipped cell is of a material around it, and likelier of one that is light enough to clip there.
        near = interpolator.at(*places, config.clipped_neighbours)
        nearest = near.members
        weight = near.weight
        lightness = albedo.mean(1)[nearest] + DARKEST
        least = self.albedo.mean(1, True).clamp_min(0) + DARKEST
        weight = (
            weight
            * lightness**config.lighter
            * (1 / (1 + (least / lightness) ** TOO_DARK_STEEPNESS) + config.missed_light)
        )
        self.around = Neighbourhoods(known.nonzero()[:, 0][nearest], weight / weight.sum(1, keepdim=True))
        around = self.around.mean(self.albedo.clamp(0, self.config.objective.whitest))
        guessed = interpolator.at(*places).mean(albedo).lerp(around, self.clipped[:, None])
        # Lighter hidden surfaces make the seen ones darker, so a full step would swing back and forth.
        self.guessed = self.guessed.lerp(guessed, config.newest_guess)
