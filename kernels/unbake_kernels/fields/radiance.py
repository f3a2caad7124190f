"""Reflected light as hash grids alone: each lobe's albedo times the exponential of a sum of levels.

Directions enter by moving the point that is looked up. A step along the normal keeps the two sides of a wall
apart and shades curved things, with no seams. A step along the mirror direction lands where the reflected thing
is, if that is as far away as the step is long, so levels with steps of several lengths hold gloss with parallax.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Float, UInt, Vec3, Vec4, row, xyz, xyzw
from ..integrators.cache_query import SurfaceInteractions
from ..scene.scene import Scene
from .hashgrid import HashGrid

# For each level of the coarse, the fine and the glossy grid: its cells across the scene, and its step in cells.
COARSE = ((0.5, 1.2), (3, 1.2), (6, 3.0), (18, 1.2))
FINE = ((60, 1.2), (150, 1.2), (380, 1.2))
GLOSSY = ((1, 1.5), (4, 4.0), (36, 4.0), (12, 10.0), (16, 26.0))
SHARPEST = 0.6  # a level fades out where its angular cell is finer than the lobe's width over this


@dataclass
class Radiance:
    grids: tuple[HashGrid, ...]  # coarse, fine, glossy; the fourth feature of the first two dims gloss
    keys: UInt  # for each part

    def _corners(self, scene: Scene, spots: SurfaceInteractions) -> Iterator[tuple[int, UInt, Float]]:
        """The grid, the row and the weight of everything that is summed."""
        surface = spots.surface(scene)
        bsdf, key = spots.bsdf(scene, surface), dr.gather(mi.UInt32, self.keys, surface.part)
        mirrored = spots.direction - 2 * dr.dot(spots.direction, bsdf.normal) * bsdf.normal
        ways = bsdf.shading.normal, surface.normal, mirrored
        for which, levels in enumerate((COARSE, FINE, GLOSSY)):
            for level, (_, step) in enumerate(levels):
                fade = (
                    dr.minimum(dr.square(dr.rcp(SHARPEST * step * bsdf.alpha)), 1) if levels is GLOSSY else 1
                )
                for index, weight in self.grids[which].corners(
                    level, surface.position, key, ways[which] * step
                ):
                    yield which, index, weight * fade

    def lookup(self, scene: Scene, spots: SurfaceInteractions) -> list[Vec3]:
        """What the diffuse and the glossy lobe reflect."""
        sums = [mi.Vector4f(0), mi.Vector4f(0)]
        for which, index, weight in self._corners(scene, spots):
            sums[which // 2] += row(self.grids[which].features, index, spots.valid) * weight
        bsdf = spots.bsdf(scene, spots.surface(scene))
        diffuse = bsdf.shading.base_color * bsdf.diffuse
        lobes = (diffuse, xyz(sums[0])), (dr.maximum(bsdf.albedo() - diffuse, 0), xyz(sums[1]) + sums[0].w)
        return [dr.select(spots.valid, albedo * dr.exp(dr.minimum(logs, 20)), 0) for albedo, logs in lobes]

    def backward(self, scene: Scene, spots: SurfaceInteractions, diffuse: Vec3, glossy: Vec3) -> list[Float]:
        """Each grid's gradient, from those by the logarithms of the two lobes."""
        targets = [dr.zeros(mi.Float, len(grid.features)) for grid in self.grids]
        gradients: list[Vec4] = [xyzw(diffuse, dr.sum(glossy)), xyzw(glossy, 0)]
        for which, index, weight in self._corners(scene, spots):
            dr.scatter_add(targets[which], gradients[which // 2] * weight, index, spots.valid)
        return targets
