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

from ..core.arrays import Float, UInt, Vec3, Vec4, row, xyz, xyzw
from ..scene.interactions import SurfaceInteractions
from ..scene.scene import Scene
from .cache import LARGEST_LOG
from .hashgrid import HashGrid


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
DIFFUSE_LOBE, GLOSSY_LOBE = range(2)
LOBE_OF_GRID = (DIFFUSE_LOBE, DIFFUSE_LOBE, GLOSSY_LOBE)


@dataclass
class Radiance:
    grids: tuple[HashGrid, ...]  # coarse, fine, glossy; the fourth feature of the first two dims gloss
    keys: UInt  # for each part

    def _corners(self, scene: Scene, points: SurfaceInteractions) -> Iterator[tuple[int, UInt, Float]]:
        """The grid, the row and the weight of everything that is summed."""
        surface = points.surface(scene)
        bsdf = points.bsdf(scene, surface)
        key = dr.gather(mi.UInt32, self.keys, surface.part)
        mirrored = points.direction - 2 * dr.dot(points.direction, bsdf.normal) * bsdf.normal
        directions = bsdf.shading.normal, surface.normal, mirrored
        for which, levels in enumerate((COARSE, FINE, GLOSSY)):
            for level, (_, step) in enumerate(levels):
                fade = (
                    dr.minimum(dr.square(dr.rcp(SHARPEST * step * bsdf.alpha)), 1) if levels is GLOSSY else 1
                )
                for index, weight in self.grids[which].corners(
                    level, surface.position, key, directions[which] * step
                ):
                    yield which, index, weight * fade

    def lookup(self, scene: Scene, points: SurfaceInteractions) -> list[Vec3]:
        """What the diffuse and the glossy lobe reflect."""
        sums = [mi.Vector4f(0), mi.Vector4f(0)]
        for which, index, weight in self._corners(scene, points):
            sums[LOBE_OF_GRID[which]] += row(self.grids[which].features, index, points.valid) * weight
        bsdf = points.bsdf(scene, points.surface(scene))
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
        for which, index, weight in self._corners(scene, points):
            dr.scatter_add(targets[which], gradients[LOBE_OF_GRID[which]] * weight, index, points.valid)
        return targets
