"""The solved light as emission textures. The cells say how much a lamp emits, and the photos where it ends.

Whatever is decided about a lamp is decided for all of it, so its outline is one that the photos show.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from ..cells import mean_by, sum_by
from ..config.finish import EmissionConfig
from ..fill import blurred, blurred_ratio
from ..light.cache import CONFIDENT
from ..light.objective import OPEN_SKY_POWER
from ..light.surface import LocatedTexels
from ..problem import Problem

SPACING_SAMPLES = 2000  # points from which the usual gap between texels is taken ...
SPACING_NEIGHBOUR = 4  # ... as the distance to this nearest one, counting itself
ADJACENT = 1.8  # voxels: just over the root of 3, so that those which share a corner touch


@dataclass(frozen=True)
class PhotoSums:
    """The photos' sums on each texel of all tiles, without pixels at an edge: those mix a lamp with its frame."""

    pixels: Tensor  # (texels,)
    color: Tensor  # (texels, 3)
    clipped: Tensor  # (texels, 3): how many of the pixels are


@dataclass(frozen=True)
class Lamps:
    """For each covered texel."""

    emission: Tensor  # (n, 3)
    color: Tensor  # (n, 3): the base colour, which is grey where a glow hides it
    black: Tensor  # whether it reflects nothing
    measured: Tensor  # whether the photos give its emission: it is neither hidden nor clipped
    importance: Tensor  # its share of the light on what the photos show, for each unit of radiance
    kept: float = 1.0  # the share of the solved light that they and the sky give


def connected(position: Tensor, part: Tensor, least_gap: float) -> Tensor:
    """A label for each point, shared by those of one part that touch in space. UV charts play no role."""
    points = position.cpu().numpy()
    some = points[:: max(len(points) // SPACING_SAMPLES, 1)]
    spacing = float(np.nan_to_num(np.median(KDTree(points).query(some, [SPACING_NEIGHBOUR])[0]), posinf=0))
    keys = np.c_[np.floor(points / max(least_gap, spacing)), 2 * part.cpu().numpy()]
    voxels, voxel = np.unique(keys, axis=0, return_inverse=True)
    first, second = KDTree(voxels).query_pairs(ADJACENT, output_type="ndarray").T
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(len(voxels),) * 2)
    labels = sparse.csgraph.connected_components(graph, directed=False)[1]
    return torch.from_numpy(labels[voxel.ravel()]).to(part.device).long()


class _Outliner:
    """Its arrays run over the covered texels."""

    def __init__(
        self, problem: Problem, located: LocatedTexels, covered: np.ndarray, shown: PhotoSums
    ) -> None:
        assert problem.surface
        self.config: EmissionConfig = problem.fit.config.emission
        self.located = located
        self.solution = located.solution
        self.cells = problem.surface.cells
        self.sides = problem.layout.sides
        self.extent = problem.surface.extent
        self.on = torch.from_numpy(covered).to(shown.pixels.device)
        self.cell = located.sides[0]
        self.typical = problem.fit.photos.typical
        self.cell_importance = problem.surface.cell_importance
        sunlit = 1 + self.config.sunlit * self.solution.sky_share**OPEN_SKY_POWER
        self.whitest = self.solution.white.mean(1) * sunlit  # the most that a cell can send without glowing
        self.shines, self.emitted = self._of_cells()
        self.all_light = self.solution.sky_share + (self.emitted.mean(1) * self.cell_importance).sum() + 1e-20
        self.radiance, self.clipped, self.photographed = self._of_photos(shown)

    def _of_cells(self) -> tuple[Tensor, Tensor]:
        """Which are lamps, and what each emits."""
        solution = self.solution
        config = self.config
        radiance = self.solution.radiance[:-1]
        least = config.glow * self.whitest
        emission = solution.emission.mean(1)
        shines = radiance.mean(1) > least.clamp_min(config.brightness * self.typical)
        # Gloss can outshine white too, but not once it has been taken off.
        shines &= (solution.confidence < CONFIDENT) | (solution.albedo.mean(1) > config.glow)
        # A lamp's radiance is not a lower bound that some noise in the light has lifted over white.
        shines &= (emission > least) | (solution.alpha > config.measured_alpha)
        faint = emission > config.faintest * self.whitest
        return shines, torch.where(shines[:, None], radiance, solution.emission * faint[:, None])

    def _of_photos(self, shown: PhotoSums) -> tuple[Tensor, Tensor, Tensor]:
        """Radiance, the share of it that is clipped, and whether any photo says so."""
        sums = torch.cat([shown.color, shown.clipped], 1)
        fine, weight = blurred_ratio(sums, shown.pixels, self.sides, self.config.photo_blur)
        coarse, around = blurred_ratio(sums, shown.pixels, self.sides, self.config.sparse_photo_blur)
        sparse_pixels = (weight < self.config.least_pixels)[:, None]
        radiance, clipped = torch.where(sparse_pixels, coarse, fine)[self.on].split(3, 1)
        return radiance, clipped.amax(1), (weight.maximum(around) > self.config.least_pixels)[self.on]

    def smooth(self, values: Tensor, texels: float, weight: Tensor | None = None) -> Tensor:
        """(n, k) values, blurred within their tiles."""
        everywhere = values.new_zeros(len(self.on), values.shape[1])
        everywhere[self.on] = values
        weights = values.new_zeros(len(self.on))
        weights[self.on] = 1 if weight is None else weight
        return blurred(everywhere, weights, self.sides, texels)[0][self.on]

    def by_cell(self, values: Tensor) -> Tensor:
        """From (cells,) values, without the cells' steps."""
        values = pad(values.float(), (0, 1))[self.cell, None]
        reached = self.cell < len(self.cells)
        return self.smooth(values, 2 * self.config.smoothing, reached.float())[:, 0]

    def hidden(self) -> tuple[Tensor, Tensor]:
        """Emission by the cells alone, and which texels they make lamps.

        Blender emits from both sides. Their mean, by what each lights, leaves the room as bright as it was.
        """
        weights = pad(self.solution.importance, (0, 1))[self.located.sides]
        sides = pad(torch.cat([self.emitted, self.shines[:, None]], 1), (0, 0, 0, 1))[self.located.sides]
        mean = (sides * (weights / weights.sum(0).clamp_min(1e-20))[..., None]).sum(0)
        emission, shining = self.smooth(mean, self.config.smoothing).split([3, 1], 1)
        return emission, shining[:, 0] > 0.5

    def importance(self) -> Tensor:
        """Each texel's share of the light on what the photos show, for each unit of its radiance."""
        of_cells = pad(self.cell_importance, (0, 1))
        texels = self.located.sides.flatten().bincount(minlength=len(of_cells))
        return (of_cells / texels.clamp_min(1))[self.located.sides].sum(0)

    def light_of(self, found: Lamps) -> Tensor:
        """As `all_light` is that of the cells."""
        return self.solution.sky_share + (found.emission.mean(1) * found.importance).sum() + 1e-20

    def beyond_clipping(self, overexposed: Tensor) -> Tensor:
        """(n, 3): what those texels send beyond the photos, so that together they give the light that was solved.

        The photos cannot say which part of a window gives it, so it is spread evenly over what lies near.
        """
        solution = self.solution
        cells = self.cells
        count = len(self.cells)
        share = mean_by(self.cell, overexposed.float(), self.photographed.float(), count + 1)[:count]
        chosen = (solution.observed.cell_clipped.amax(1) > 0) | (share > 0)
        importance = self.cell_importance[chosen, None]
        beyond = (solution.radiance[:-1] - solution.observed.radiance * self.typical).clamp_min(0)[chosen]
        places = cells.position[chosen] / (self.config.evenness * self.extent)
        near = (-0.5 * torch.cdist(places, places).square()).exp()
        room = importance * share[chosen, None]
        # Each cell hands its light to the overexposed ones near it. With hardly any there, it keeps it.
        taken = near @ room + self.config.least_room * importance + 1e-20
        level = beyond.new_zeros(count + 1, 3)
        level[:-1][chosen] = near @ (importance * beyond / taken)
        return self.smooth(level[self.cell], 2 * self.config.smoothing, overexposed.float())

    def glowing(self, white: Tensor) -> Tensor:
        """Which texels the photos show as brighter than white, and what goes on from those at the same level."""
        config = self.config
        level = self.radiance.mean(1)
        located = self.located
        bright = self.photographed & (level > config.brightness * self.typical)
        seeds = bright & (level > config.glow * white) & (self.by_cell(self.shines) > config.seed_shining)
        # The outline lies halfway up the blur of the lens, and a mean of the brightest stands for the top.
        seeds &= (
            level
            > config.outline_level * self.smooth(level[:, None], 2 * config.smoothing, seeds * level)[:, 0]
        )
        if not seeds.any():
            return seeds
        tree = KDTree(located.position[seeds].cpu().numpy())
        rest = bright & ~seeds
        nearest = tree.query(located.position[rest].cpu().numpy(), eps=1, workers=-1)[1]
        seed = seeds.nonzero()[torch.from_numpy(nearest).to(level.device), 0]
        alike = (level[rest] / level[seed]).log().abs() < config.same_level
        alike &= (located.normal[rest] * located.normal[seed]).sum(1) > config.same_facing
        return seeds.masked_scatter(rest, alike)

    def lamps(self, color: Tensor) -> Lamps:
        config = self.config
        white = self.by_cell(self.whitest)
        hidden, hidden_lamp = self.hidden()
        overexposed = self.photographed & (self.clipped > config.overexposed)
        lamp = torch.where(self.photographed, overexposed | self.glowing(white), hidden_lamp)
        lamp = self.smooth(lamp[:, None].float(), config.smoothing)[:, 0] > 0.5
        result = Lamps(
            hidden * ~self.photographed[:, None],
            color.clone(),
            torch.zeros_like(lamp),
            self.photographed & ~overexposed,
            self.importance(),
        )
        if not lamp.any():
            return self._without_specks(result, color)
        return self._without_specks(self._with_regions(result, lamp, overexposed, hidden, hidden_lamp), color)

    def _with_regions(
        self, result: Lamps, lamp: Tensor, overexposed: Tensor, hidden: Tensor, hidden_lamp: Tensor
    ) -> Lamps:
        """Keeps or drops each connected region of `lamp` as a whole, and writes it into `result`."""
        config = self.config
        located = self.located
        white = self.by_cell(self.whitest)
        color = result.color
        overexposed = overexposed & lamp
        beyond = self.beyond_clipping(overexposed) * overexposed[:, None]
        sent = torch.where(self.photographed[:, None], self.radiance + beyond, hidden)[lamp]
        region = connected(located.position[lamp], located.part[lamp], config.gap * self.extent)

        def mean(values: Tensor) -> Tensor:
            return mean_by(region, values, torch.ones_like(values[:, :1]), len(region))[region] + 1e-20

        # Clipping hides a lamp's colours, so it gets one.
        tint = mean(sent) / mean(sent).mean(1, True)
        ratio = mean(sent).mean(1, True) / mean(white[lamp, None])
        sent = torch.where(overexposed[lamp, None], sent.mean(1, keepdim=True) * tint, sent)
        grey = mean(color[lamp]).mean(1, keepdim=True)
        emission = sent * (1 - grey / ratio).clamp_min(0)
        # A bright speck is a lamp if the solve says so, or if the room would be darker without it.
        light = sum_by(region, emission.mean(1) * result.importance[lamp], len(region))[region, None]
        light = light / self.all_light
        # Paper and sunlit ground clip too, but far below what white would send there.
        least = torch.where(self.photographed[:, None], self.radiance, hidden)[lamp]
        light *= (mean(least).mean(1, True) / mean(white[lamp, None])).clamp_max(1)
        shines = mean(self.by_cell(self.shines).maximum(hidden_lamp.float())[lamp, None]) > config.shining
        kept = (ratio > config.least_glow) & (shines | (light > config.least_light))
        # Only where emission is nearly all of the radiance is the base colour unknown.
        whole = self._whole_objects(lamp.masked_scatter(lamp, (kept & shines)[:, 0]))
        shown = mean(self.photographed[lamp, None].float()) > config.shown
        black = kept & (shines & shown & (ratio > config.black) | whole[lamp, None])
        unknown = (kept & shown) * torch.where(overexposed, self.clipped, 1)[lamp, None]
        result.color[lamp] = color[lamp].lerp(grey, unknown)
        result.emission[lamp] = torch.where(black, sent, emission) * kept
        result.black[lamp] = black[:, 0]
        return self._to_their_edges(result, whole)

    def _without_specks(self, found: Lamps, color: Tensor) -> Lamps:
        """Of the regions that no photo shows glowing, the weakest go: they made up for errors in the light nearby."""
        config = self.config
        located = self.located
        glows = found.emission.amax(1) > 0
        if not glows.any():
            return found
        region = connected(located.position[glows], located.part[glows], config.gap * self.extent)
        light = (found.emission.mean(1) * found.importance)[glows, None]
        count = int(region.max()) + 1
        unseen = mean_by(region, self.photographed[glows, None].float(), light, count)[:, 0] < config.shown
        share, order = (sum_by(region, light[:, 0], count) * unseen / self.light_of(found)).sort()
        speck = unseen & (share.cumsum(0) < config.specks)[order.argsort()]
        kept = ~glows.masked_scatter(glows, speck[region])[:, None]
        return replace(
            found,
            emission=found.emission * kept,
            color=torch.where(kept, found.color, color),
            black=found.black & kept[:, 0],
        )

    def _by_object(self, values: Tensor, weight: Tensor) -> Tensor:
        """The mean of (n, k) values over each texel's material on its object."""
        part = self.located.part
        return mean_by(part, values.float(), weight[:, None].float(), int(part.max()) + 1)[part]

    def _whole_objects(self, lamp: Tensor) -> Tensor:
        """An object whose material is mostly lamp is one lamp."""
        return self._by_object(lamp[:, None], self.cell < len(self.cells))[:, 0] > self.config.majority

    def _to_their_edges(self, found: Lamps, whole: Tensor) -> Lamps:
        rest = (whole & ~found.black)[:, None]
        emission = torch.where(rest, self._by_object(found.emission, found.black), found.emission)
        measured = found.measured | whole & (
            self._by_object(found.measured[:, None], found.black)[:, 0] > 0.5
        )
        return replace(found, emission=emission, black=found.black | whole, measured=measured)


def outline_lamps(
    problem: Problem, located: LocatedTexels, covered: np.ndarray, shown: PhotoSums, color: Tensor
) -> Lamps | None:
    """`color` is the base colour of the covered texels. Without any emission there are none."""
    outliner = _Outliner(problem, located, covered, shown)
    if not outliner.emitted.any():
        return None
    found = outliner.lamps(color)
    return replace(found, kept=float(outliner.light_of(found) / outliner.all_light))
