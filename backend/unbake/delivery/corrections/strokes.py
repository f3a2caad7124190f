"""How far a stroke spreads, and what it does there.

Colours are logarithms, so that a shadow is an offset, the same for all detail under it. A stroke shows which offsets
its material has. It floods the cells of a grid that have such an offset, and stops at other materials and where the
shadow ends. Within the flood, what is larger than the brush is taken out, and what is smaller is detail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .grid import Grid, Region

# Rows: brightness, red against green, and blue against both. Hue tells materials apart better, so it counts more.
OPPONENT_FROM_RGB = np.array([[1 / 3, 1 / 3, 1 / 3], [1.5, -1.5, 0], [-0.5, -0.5, 1]], np.float32)
RGB_FROM_OPPONENT = np.linalg.inv(OPPONENT_FROM_RGB)
FEWEST_TEXELS = 2.5  # across a cell; smaller cells would not touch one another
TOLERANCE = 0.15  # ln: how far from the stroke's colours its material may be; at twice this, it is another
TOLERANCE_BY_DEPTH = 0.12  # of an offset, added to that: the light in a shadow is not of one colour
DEEPER = 1.4  # a shadow may be this many times as deep, in stops, as where the stroke crossed it
FAINTEST = 0.03  # ln: the least offset worth taking out
MOST_ENDS = 3  # different offsets that one stroke can take out, such as a shadow, glare and a cast
SHADED = (0.1, 0.35)  # of the stroke's offset: between these, a cell goes from lit to shaded
FACING = (0.25, 0.6)  # cosine to the stroke's nearest normal: between these, a cell comes round the corner
FADE_CELLS = 4  # over which a correction fades where the shadow ends, or beyond a corner
LEVELS = 10  # steps between lit and shaded that the filter tells apart
FINEST_LEVEL = 0.05  # ln: finer steps would follow the texture
MASK_LEVEL = 0.2  # the same step, for whether a texel is of the material
METAL = (0.02, 0.1)  # metallic: between these, a cell becomes part of a patch of metal
METAL_RANGE = 0.7  # ln: how much brighter or darker than under the stroke such a patch may be


@dataclass(frozen=True)
class Surface:
    """Texels of all tiles."""

    position: np.ndarray  # (n, 3)
    normal: np.ndarray  # (n, 3)
    width: np.ndarray  # (n,) of a texel, in scene units


def _ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    t = np.clip((values - low) / (high - low), 0, 1)
    return t * t * (3 - 2 * t)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


@dataclass(frozen=True)
class Brush:
    """A stroke, laid on the surface."""

    grid: Grid
    dabs: list[np.ndarray]  # the texels under it, at even steps from its start
    cells: np.ndarray  # that it runs through
    facing: np.ndarray  # (cells of the grid,) 1 where they face as some part of it does

    @staticmethod
    def on(surface: Surface, points: np.ndarray, radius: float) -> "Brush | None":
        """None if it touches nothing."""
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
        grid = Grid(surface.position, surface.normal, radius)
        cells = np.unique(grid.cell[centres])
        apart = KDTree(grid.normal[cells]).query(grid.normal)[0]
        return Brush(grid, dabs, cells, _ramp(1 - apart**2 / 2, *FACING))

    def colors(self, color: np.ndarray) -> np.ndarray:
        """Of its dabs. A median is not swayed by another material at the brush's rim."""
        return np.array([np.median(color[dab], 0) for dab in self.dabs])

    def flood(self, alike: np.ndarray, affected: np.ndarray) -> tuple[Region, np.ndarray]:
        """Through the cells that are both. Returns how much of the correction reaches each of the region's texels."""
        tolls = (1 - alike) + (1 - affected * self.facing) / FADE_CELLS
        tolls[self.cells] = 0
        reach = 1 - _ramp(self.grid.costs_from(self.cells, tolls, 1), 0.25, 1)
        region = Region(self.grid, reach > 0)
        return region, region.at_texels(reach)


def _evenly(points: np.ndarray, step: float) -> np.ndarray:
    along = np.r_[0, np.cumsum(_lengths(np.diff(points, axis=0)))]
    places = np.linspace(0, along[-1], int(along[-1] / step) + 2)
    return np.stack([np.interp(places, along, column) for column in points.T], 1)


@dataclass(frozen=True)
class Shading:
    """The offsets from a stroke's first colour that light has made: those between none and one of the ends."""

    ends: np.ndarray  # (k, 3), the largest first

    @staticmethod
    def of(offsets: np.ndarray) -> "Shading | None":
        """None if there is hardly any."""
        if _lengths(offsets).max() < FAINTEST:
            return None
        shading = Shading(offsets[[_lengths(offsets).argmax()]])
        while len(shading.ends) < MOST_ENDS and (misses := shading.misses(offsets)).max() > 1:
            shading = Shading(np.vstack([shading.ends, offsets[misses.argmax()]]))
        return shading

    def depths(self, offsets: np.ndarray) -> np.ndarray:
        """(k, n): how far towards each end."""
        return self.ends @ offsets.T / np.square(self.ends).sum(1, keepdims=True)

    def misses(self, offsets: np.ndarray) -> np.ndarray:
        """In tolerances."""
        misses = []
        for end, depth in zip(self.ends, np.clip(self.depths(offsets), 0, DEEPER), strict=True):
            tolerance = TOLERANCE + TOLERANCE_BY_DEPTH * depth * float(np.linalg.norm(end))
            misses.append(_lengths(offsets - depth[:, None] * end) / tolerance)
        return np.min(misses, 0)

    def alike(self, offsets: np.ndarray) -> np.ndarray:
        return 1 - _ramp(self.misses(offsets), 1, 2)

    def of_light(self, offsets: np.ndarray) -> np.ndarray:
        """The part of the offsets that goes the way of an end."""
        lengths, reaches = np.maximum(_lengths(offsets), 1e-6), _lengths(self.ends)
        cosine = (self.depths(offsets) * reaches[:, None]).max(0) / lengths
        return offsets * (_ramp(cosine, 0, 0.7) * np.minimum(DEEPER * reaches[0] / lengths, 1))[:, None]


def one_material(brush: Brush, log_color: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The texels that change, and what to add to their log colour. None if the stroke crosses no shading."""
    color = log_color @ OPPONENT_FROM_RGB.T
    along = brush.colors(color)
    if not (shading := Shading.of(along - along[0])):
        return None
    offsets = color - along[0]
    of_cells = brush.grid.means(offsets)
    region, reach = brush.flood(shading.alike(of_cells), _ramp(shading.depths(of_cells).max(0), *SHADED))
    offsets = offsets[region.texels]
    alike = shading.alike(offsets)
    depth = float(np.linalg.norm(shading.ends[0]))
    guided = np.c_[offsets @ shading.ends[0] / depth, offsets]
    # Other materials must not colour the average, but where there are only those, it needs something.
    smooth = region.structure(guided, alike + 1e-3, max(depth / LEVELS, FINEST_LEVEL))[:, 1:]
    change = -shading.of_light(smooth) * (reach * _material(region, alike))[:, None]
    return region.texels, change @ RGB_FROM_OPPONENT.T


def not_metal(brush: Brush, log_color: np.ndarray, metallic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The texels that change, and the share of their metallic that they keep."""
    color = log_color @ OPPONENT_FROM_RGB.T
    along = brush.colors(color)
    offsets = color - np.median(along, 0)
    ends = np.array([[METAL_RANGE, 0, 0], [-METAL_RANGE, 0, 0]], np.float32) / DEEPER
    if crossed := Shading.of(along - np.median(along, 0)):
        ends = np.vstack([ends, crossed.ends])
    shading, of_cells = Shading(ends), brush.grid.means(np.c_[offsets, metallic])
    region, reach = brush.flood(shading.alike(of_cells[:, :3]), _ramp(of_cells[:, 3], *METAL))
    return region.texels, 1 - _ramp(reach * _material(region, shading.alike(offsets[region.texels])), 0, 0.9)


def _material(region: Region, alike: np.ndarray) -> np.ndarray:
    """1 on the stroke's material, along with its small marks of any colour."""
    return _ramp(region.structure(alike[:, None], np.ones_like(alike), MASK_LEVEL)[:, 0], 0.2, 0.6)
