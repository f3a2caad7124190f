"""What a stroke does where it spreads. What is larger than the brush is taken out, and what is smaller is detail."""

import numpy as np

from .brush import STRAY_WEIGHT, Brush
from .shading import DEEPER, OPPONENT_FROM_RGB, RGB_FROM_OPPONENT, Shading, lengths, ramp
from .texels import Surface

START_DABS = 16  # at most, that give the right colour: a single one may lie on a stain
STILL_LIT = 0.25  # of the stroke's largest offset; the start ends where the colour has gone further that way
SHADED = (0.1, 0.35)  # of that offset: between these, a cell goes from lit to shaded
MOST_VARIATION = 0.4  # of that offset: how far the right colour may be from the start's
LEVELS = 20  # steps between lit and shaded that the filter tells apart; fewer leave rings in a penumbra
EDGE_LEVELS = 6  # the same, for the unfiltered colour; more would flatten the grain in a penumbra
GRAIN_LEVEL = 0.3  # of the texture's standard deviation: finer steps would follow the texture
LIT = (0.05, 0.2)  # of that offset: between these, a cell ceases to show the right colour
HARD_EDGE = (0.2, 0.4)  # ln, across two texels: between these, a step of the gain becomes a hard edge
CROSS = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])
WINDOW = np.mgrid[-3:4, -3:4].reshape(2, -1).T  # over twice as wide as the line that a hard edge leaves
METAL = (0.02, 0.1)  # metallic: between these, a cell becomes part of a patch of metal
METAL_RANGE = 0.7  # ln: how much brighter or darker than under the stroke such a patch may be
WHOLLY = 0.9  # the share of a stroke from which no metal is left


def one_material(brush: Brush, log_color: np.ndarray) -> np.ndarray | None:
    """What to add to the texels' log colour. None if the stroke crosses no shading."""
    grid, color = brush.grid, log_color @ OPPONENT_FROM_RGB.T
    along = brush.trail.colors(color)
    count = _start_length(along)
    start, first = np.median(along[:count], 0), np.concatenate(brush.trail.dabs[:count])
    if not (shading := Shading.of(along - start)):
        return None
    grain, cells = float(color[first, 0].std()), grid.means(color) - start
    lit = (1 - ramp(shading.depths(cells).max(0), *LIT)) * shading.alike(cells / 2)
    right = brush.surroundings(cells, lit, first)
    right /= np.maximum(lengths(right) / (MOST_VARIATION * lengths(shading.ends)[0]), 1)[:, None]
    offsets = color - start - right[grid.cell]
    shading = Shading.of(brush.trail.colors(offsets)) or shading
    region, share = brush.spread(offsets, shading, ramp(shading.depths(cells - right).max(0), *SHADED))
    texels, depth = region.texels, float(np.linalg.norm(shading.ends[0]))
    offsets = color[texels] - start - region.average(right[grid.cell[texels]], np.ones(len(texels)))
    guided, alike = np.c_[offsets @ shading.ends[0] / depth, offsets], shading.alike(offsets)
    smooth = region.structure(guided, alike + STRAY_WEIGHT, max(depth / LEVELS, GRAIN_LEVEL * grain))
    # That filter rounds corners and sharpens soft edges, which would show. The colour itself has their true shape.
    light = region.following(
        smooth[:, 1:], alike + STRAY_WEIGHT, guided[:, 0], max(depth / EDGE_LEVELS, grain)
    )
    gain = np.zeros_like(log_color)
    gain[texels] = -shading.of_light(light) * share[:, None] @ RGB_FROM_OPPONENT.T
    _mend_edges(brush.surface, texels[alike > 0.5], log_color, gain)
    return gain


def _start_length(along: np.ndarray) -> int:
    """How many dabs lie on the part that looks right."""
    offsets = along - along[0]
    end = offsets[lengths(offsets).argmax()]
    lit = offsets[: min(START_DABS, len(along) // 2)] @ end <= STILL_LIT * (end @ end)
    return max(int(np.cumprod(lit).sum()), 1)


def _mend_edges(surface: Surface, texels: np.ndarray, log_color: np.ndarray, gain: np.ndarray) -> None:
    """The filter gives a texel on a hard shadow's edge to one side, though it is of both. That would leave a line."""
    beside = surface.around(texels, CROSS)
    hard = ramp(np.ptp(gain.mean(1)[beside], axis=1), *HARD_EDGE)
    texels, beside, hard = texels[hard > 0], gain[beside[hard > 0]], hard[hard > 0, None]
    window = surface.around(texels, WINDOW)
    wanted = np.median(log_color[window] + gain[window], 1) - log_color[texels]
    gain[texels] += hard * (np.clip(wanted, beside.min(1), beside.max(1)) - gain[texels])


def not_metal(brush: Brush, metallic: np.ndarray) -> np.ndarray:
    """The share of their (texels, 1) metallic that the texels keep."""
    color = brush.surface.log_color @ OPPONENT_FROM_RGB.T
    along = brush.trail.colors(color)
    middle = np.median(along, 0)
    ends = np.array([[METAL_RANGE, 0, 0], [-METAL_RANGE, 0, 0]], np.float32) / DEEPER
    if crossed := Shading.of(along - middle):
        ends = np.vstack([ends, crossed.ends])
    metal = ramp(brush.grid.means(metallic)[:, 0], *METAL)
    region, share = brush.spread(color - middle, Shading(ends), metal)
    kept = np.ones_like(metallic)
    kept[region.texels, 0] = 1 - ramp(share, 0, WHOLLY)
    return kept
