"""How dark the shadow on a catcher is: its light in the whole scene, against its light if nothing else were there."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, UInt, Vec3, divide, mean, repeat
from ..core.sampler import Sampler
from ..scene.camera import Rays
from ..scene.scene import Scene
from .path import PathIntegrator

PATHS = 8  # for each ray. Both scenes get the same, so that there is no noise where there is no shadow.


@dataclass
class _Sums:
    index: UInt
    caught: Vec3
    unshadowed: Vec3


def shadow_opacity(
    scene: Scene, catchers: Scene, max_bounces: UInt, rays: Rays, seed: UInt, pixel: UInt, active: Bool
) -> Float:
    """Along camera rays that end on a shadow catcher. `catchers` is the scene with them alone."""

    def add(sums: _Sums) -> None:
        sampler = Sampler.stratified(seed, pixel, sums.index)
        caught, unshadowed = (
            PathIntegrator(one, max_bounces, False).trace(rays, sampler).radiance for one in (scene, catchers)
        )
        sums.caught, sums.unshadowed = sums.caught + caught, sums.unshadowed + unshadowed
        sums.index = sums.index + 1

    sums = _Sums(dr.zeros(mi.UInt32, dr.width(rays.direction)), mi.Vector3f(0), mi.Vector3f(0))
    repeat(sums, lambda sums: active & (sums.index < PATHS), add)
    ratio = dr.select(sums.unshadowed > 0, divide(sums.caught, sums.unshadowed), 1)
    return 1 - dr.clip(mean(ratio), 0, 1)
