"""A stroke on the surface, and how far it spreads.

It spreads by diffusion over the cells of a grid, as in Grady's random walker (2006). A flood would pour through any
gap into all that has the shadow's colour, while diffusion fills a shadow and dies away beyond a narrow neck.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from .grid import Grid, Region, diffused
from .shading import Shading, lengths, ramp
from .texels import Surface

FEWEST_TEXELS = 2.5  # across a cell; smaller cells would not touch one another
MOST_DABS = 20_000  # of a stroke, even if a point of it lies far astray
CROSSING_DABS = 7  # a mark under fewer than half as many was only crossed on the way
RANGE = 4.0  # stroke lengths, over which its hold on an endless shadow falls to a third
SHORTEST_RANGE = 12  # cells: the same for a short stroke
FARTHEST = 3  # ranges, beyond which nothing is solved for
EDGE = 0.25  # ln: a step of colour between two cells that lets about a third through
CREASE = 0.6  # the same, for the difference of their normals
FACING = (0.25, 0.6)  # cosine to the stroke's nearest normal: between these, a cell comes round the corner
FIRMLY = 10.0  # conductances between cells: how a source of diffusion is tied to 1
HOLD = (0.1, 0.35)  # between these, a cell goes from left alone to wholly corrected
CONTESTED = (0.35, 0.65)  # a protecting stroke's part of the hold on a cell: between these, it takes over
FADE_CELLS = 4  # over which a correction fades beyond what it holds
STAIN_CELLS = 3  # how far a correction soaks into a patch of another colour that has no sharp edge
SOAKED = (0.2, 0.7)  # between these, such a patch goes from another material to a stain on this one
LIT_TRUST = 0.25  # conductances between cells: how a lit cell's colour counts, so that a few are averaged
STRAY_WEIGHT = 1e-3  # of the wrong material in an average, for where there is nothing else
SURROUNDINGS = 16  # cells, into a shadow, over which the colour around it gives way to the start's
MASK_LEVEL = 0.2  # the step in whether texels are of the material, that the filter tells apart
OWN = (0.0, 0.8)  # the filtered share of such texels: between these, a place becomes the material
STAINED = (0.4, 1.0)  # the same for soaked cells. Those that straddle a border must not count.


@dataclass(frozen=True)
class Trail:
    """The texels under a stroke, at even steps from its start."""

    centres: np.ndarray
    dabs: list[np.ndarray]
    radius: float  # scene units; never much less than a texel

    @classmethod
    def on(cls, surface: Surface, points: np.ndarray, radius: float) -> Self | None:
        """None if it touches nothing."""
        if not len(points):
            return None
        margin = radius + FEWEST_TEXELS * surface.width[:, None]
        inside = (surface.position > points.min(0) - margin) & (surface.position < points.max(0) + margin)
        if not len(near := np.flatnonzero(inside.all(1))):
            return None
        tree = KDTree(surface.position[near], balanced_tree=False, compact_nodes=False)
        radius = max(radius, FEWEST_TEXELS * float(np.median(surface.width[near[tree.query(points)[1]]])))
        path = _evenly(points, radius / 2)
        distances, nearest = tree.query(path, distance_upper_bound=radius)
        if not (touches := np.isfinite(distances)).any():
            return None
        centres, dabs = near[nearest[touches]], []
        for centre, ball in zip(centres, tree.query_ball_point(path[touches], radius), strict=True):
            texels = near[ball]
            dabs.append(texels[surface.normal[texels] @ surface.normal[centre] >= 0])
        return cls(centres, dabs, radius)

    def colors(self, color: np.ndarray) -> np.ndarray:
        """Of its dabs. A median is not swayed by another material at the brush's rim."""
        medians = np.array([np.median(color[dab], 0) for dab in self.dabs])
        return ndimage.median_filter(medians, (CROSSING_DABS, 1), mode="nearest")


def _evenly(points: np.ndarray, step: float) -> np.ndarray:
    along = np.r_[0, np.cumsum(lengths(np.diff(points, axis=0)))]
    places = np.linspace(0, along[-1], min(int(along[-1] / step) + 2, MOST_DABS))
    return np.stack([np.interp(places, along, column) for column in points.T], 1)


class Brush:
    """A trail in a grid of its own radius. `protected` are texels that it must leave alone."""

    def __init__(self, surface: Surface, trail: Trail, protected: np.ndarray) -> None:
        self.surface, self.trail = surface, trail
        self.grid = grid = Grid(surface.position, surface.normal, trail.radius)
        self.cells = np.unique(grid.cell[trail.centres])
        length = float(np.linalg.norm(np.ptp(surface.position[trail.centres], axis=0)))
        self.range = max(RANGE * length / grid.spacing, SHORTEST_RANGE)  # in cells
        places = grid.means(surface.position)
        distances = KDTree(places[self.cells]).query(places)[0]
        self.near = np.flatnonzero(distances <= FARTHEST * self.range * grid.spacing)
        # These run over the near cells.
        self.area = np.clip(
            np.bincount(grid.cell, np.square(surface.width / grid.spacing))[self.near], 1e-3, 1
        )
        self.protected = np.isin(self.near, grid.cell[protected])

    def surroundings(self, colors: np.ndarray, lit: np.ndarray, start: np.ndarray) -> np.ndarray:
        """For each cell, the colour of the lit ones around it that the `start` texels belong to; far from them, zero.

        No material is of one colour all over, and a shadow that got the start's would still show its outline.
        """
        loss, colors, lit = 2 * self.area / self.range**2, colors[self.near], lit[self.near]
        links = self._links(colors)
        links.data = links.data * np.minimum(lit[links.row], lit[links.col])
        joined = ramp(diffused(links, loss, FIRMLY * np.isin(self.near, self.grid.cell[start])), 0, HOLD[0])
        links, trust = self._links(0 * colors), LIT_TRUST * self.area * lit * joined
        right = diffused(links, 2 * self.area / SURROUNDINGS**2, trust, colors)
        return np.stack([self._everywhere(channel) for channel in right.T], 1).astype(np.float32)

    def spread(
        self, offsets: np.ndarray, shading: Shading, affected: np.ndarray
    ) -> tuple[Region, np.ndarray]:
        """Through the affected cells of its material. Returns the share of the correction that each texel gets."""
        grid, near = self.grid, self.near
        colors = grid.means(offsets)[near]
        links, sources = self._links(colors), FIRMLY * self.area * shading.alike(colors) ** 4
        soaked = self._everywhere(ramp(diffused(links, 2 * self.area / STAIN_CELLS**2, sources), *SOAKED))
        facing = ramp(1 - KDTree(grid.normal[self.cells]).query(grid.normal[near])[0] ** 2 / 2, *FACING)
        passable = (soaked * affected)[near] * facing
        links.data = links.data * np.minimum(passable[links.row], passable[links.col])
        held, protected = self._holds(links)
        reach = 1 - ramp(grid.costs(1 - held, 1 - soaked + protected + 1 / FADE_CELLS), 0, 1)
        reached = reach > 0
        reached[grid.nodes[self.cells]] = True  # never empty, even if all is protected
        region = Region(grid, reached)
        # Cells are too coarse for the border of another material, so there the texels decide.
        alike, cell = shading.alike(offsets[region.texels]), grid.cell[region.texels]
        own = ramp(region.structure(alike[:, None], np.ones_like(alike), MASK_LEVEL)[:, 0], *OWN)
        stain = ramp(region.average(soaked[cell, None], 1 - own + STRAY_WEIGHT)[:, 0], *STAINED)
        share = region.at_texels(reach) * (own + (1 - own) * stain)
        if protected.any():
            share *= 1 - region.average(protected[cell, None], own + STRAY_WEIGHT)[:, 0]
        return region, share

    def _holds(self, links: sparse.coo_array) -> tuple[np.ndarray, np.ndarray]:
        """For all cells, how far they are this stroke's, and how far a protecting one's."""
        loss, own = 2 * self.area / self.range**2, FIRMLY * (np.isin(self.near, self.cells) & ~self.protected)
        against = FIRMLY * self.protected
        hold, rival = diffused(links, loss + against, own), diffused(links, loss + own, against)
        protected = np.maximum(ramp(rival / np.maximum(hold + rival, HOLD[0]), *CONTESTED), self.protected)
        return self._everywhere(ramp(hold, *HOLD) * (1 - protected)), self._everywhere(protected)

    def _links(self, colors: np.ndarray) -> sparse.coo_array:
        """The conductance between the near cells, which is low across an edge or a crease."""
        links, normal = self.grid.neighbours(self.near), self.grid.normal[self.near]
        a, b = links.row, links.col
        steps = lengths(np.c_[(colors[a] - colors[b]) / EDGE, (normal[a] - normal[b]) / CREASE])
        links.data = links.data * np.minimum(self.area[a], self.area[b]) * np.exp(-np.square(steps))
        return links

    def _everywhere(self, values: np.ndarray) -> np.ndarray:
        """From the near cells to all, with zero at the others."""
        return np.bincount(self.near, values, len(self.grid.counts))
