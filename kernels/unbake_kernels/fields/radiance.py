"""Reflected light as hash grids alone: each lobe's albedo times the exponential of a sum of levels.

Directions enter by moving the point that is looked up. A step along the normal keeps the two sides of a wall
apart and shades curved things, with no seams. A step along the mirror direction lands where the reflected thing
is, if that is as far away as the step is long, so levels with steps of several lengths hold gloss with parallax.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import Principled
from ..core.arrays import Float, UInt, Vec3, Vec4, add_up, row, xyz, xyzw
from ..scene.geometry import Surface
from ..scene.interactions import SurfaceInteractions
from ..scene.scene import Scene
from .cache import LARGEST_LOG
from .hashgrid import FEATURES, HashGrid


class Level(NamedTuple):
    cells: float  # across the scene
    step: float  # in cells: how far a direction moves the point


COARSE = (Level(0.5, 1.2), Level(3, 1.2), Level(6, 3.0), Level(18, 1.2))  # stepped along the shading normal
FINE = (Level(60, 1.2), Level(150, 1.2), Level(380, 1.2))  # along the normal without its map
GLOSSY = (
    Level(1, 1.5),
    Level(4, 4.0),
    Level(36, 4.0),
    Level(12, 10.0),
    Level(16, 26.0),
)  # along the reflection
SHARPEST = 0.6  # a level fades out where its angular cell is finer than the lobe's width over this
# Of its Newton step that each level takes, since the others take theirs too. The finest one's noise is grain.
SHARES = (0.25,) * len(COARSE), (0.24, 0.15, 0.06), (0.15,) * len(GLOSSY)
PRIOR = 0.1  # the evidence, in points, below which a feature moves slowly
DECAY = 0.001  # in a step, or levels would grow against each other, and their lattices would show
FADING = 0.04  # of itself, that a fine feature loses in a step, times the square of the rate ...
FAINT = 0.05  # ... up to this size, so that mottle goes and edges stay
FINE_GRID = 1
LEAST_FACTOR = 0.1  # by which one step may dim a feature's light
LEAF_STRIDE = 0x9E3779B1  # between the keys of a mix's leaves
DIFFUSE_LOBE, GLOSSY_LOBE = range(2)
LOBE_OF_GRID = (DIFFUSE_LOBE, DIFFUSE_LOBE, GLOSSY_LOBE)


@dataclass
class Radiance:
    grids: tuple[HashGrid, ...]  # coarse, fine, glossy; the fourth feature of the first two dims gloss
    keys: UInt  # for each part

    def _corners(self, scene: Scene, surface: Surface, bsdf: Principled) -> Iterator[tuple[int, UInt, Float]]:
        """The grid, the row and the weight of everything that is summed."""
        key = dr.gather(mi.UInt32, self.keys, surface.part)
        if scene.materials.has_mixes:  # each leaf has light of its own
            key = key + scene.materials.leaf(surface).number * LEAF_STRIDE
        mirrored = surface.direction - 2 * dr.dot(surface.direction, bsdf.normal) * bsdf.normal
        alpha = bsdf.sharpest_alpha()
        directions = bsdf.shading.normal, surface.normal, mirrored
        for which, levels in enumerate((COARSE, FINE, GLOSSY)):
            for level, (_, step) in enumerate(levels):
                fade = dr.minimum(dr.square(dr.rcp(SHARPEST * step * alpha)), 1) if levels is GLOSSY else 1
                for index, weight in self.grids[which].corners(
                    level, surface.position, key, directions[which] * step
                ):
                    yield which, index, weight * fade

    def lookup(self, scene: Scene, points: SurfaceInteractions) -> list[Vec3]:
        """What the diffuse and the glossy lobe reflect."""
        surface = points.surface(scene)
        bsdf = points.bsdf(scene, surface)
        sums = [mi.Vector4f(0), mi.Vector4f(0)]
        for which, index, weight in self._corners(scene, surface, bsdf):
            sums[LOBE_OF_GRID[which]] += row(self.grids[which].features, index, points.valid) * weight
        diffuse = bsdf.diffuse_albedo()
        glossy = dr.maximum(bsdf.albedo() - diffuse, 0)
        dimming = sums[DIFFUSE_LOBE].w
        lobes = (diffuse, xyz(sums[DIFFUSE_LOBE])), (glossy, xyz(sums[GLOSSY_LOBE]) + dimming)
        return [
            dr.select(points.valid, albedo * dr.exp(dr.minimum(logs, LARGEST_LOG)), 0)
            for albedo, logs in lobes
        ]

    def backward(self, scene: Scene, points: SurfaceInteractions, diffuse: Vec3, glossy: Vec3) -> list[Float]:
        """Each grid's gradient, from those by the logarithms of the two lobes."""
        targets = [dr.zeros(mi.Float, len(grid.features)) for grid in self.grids]
        gradients: list[Vec4] = [xyzw(diffuse, dr.sum(glossy)), xyzw(glossy, 0)]
        surface = points.surface(scene)
        for which, index, weight in self._corners(scene, surface, points.bsdf(scene, surface)):
            dr.scatter_add(targets[which], gradients[LOBE_OF_GRID[which]] * weight, index, points.valid)
        return targets

    def newton_steps(
        self,
        scene: Scene,
        points: SurfaceInteractions,
        curvatures: list[Vec3],
        gradients: list[Float],
        rate: Float,
    ) -> list[Float]:
        """Each feature's change: its share of the way to where its own points want it, in light and not in logarithms.

        `curvatures` are the loss's, by the logarithms of the two lobes.
        """
        steps, by_feature = [], self.backward(scene, points, *curvatures)
        for grid, gradient, curvature, shares in zip(self.grids, gradients, by_feature, SHARES, strict=True):
            level = dr.arange(mi.UInt32, len(gradient)) // (grid.entries * FEATURES)
            share = add_up(dr.select(level == index, mi.Float(x), 0) for index, x in enumerate(shares))
            step = share * dr.log(dr.fmax(1 - rate * gradient / (curvature + PRIOR), LEAST_FACTOR))
            steps.append(step - dr.select(level > 0, rate * DECAY, 0) * grid.features)
        steps[FINE_GRID] -= dr.square(rate) * FADING * dr.clip(self.grids[FINE_GRID].features, -FAINT, FAINT)
        return steps
