"""A camera ray's random choices, taken one by one: each leaf of a mix, on each surface that it partly passes.

A picture from a cache has no noise but that of those choices. The layers of a ray have shares that add up to 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Mask
from ..core.rays import RayKind, RayState
from ..scene.camera import Rays
from ..scene.geometry import Hit, Surface
from ..scene.passage import Obstacles
from ..scene.scene import Scene
from .step import Path, PathStep, Vertex

SAME_SURFACE = 1 + 1e-6  # a ratio of distances along a ray
ALWAYS_PASSES = 1.0  # a random number that no opacity exceeds


@dataclass
class Layer:
    """The first is (0, 0, 1)."""

    behind: Float  # the distance up to which the ray passes all surfaces
    choice: Float  # where the leaf's interval of `Surface.choice` begins
    weight: Float  # the chance of getting so far


class Peeled(NamedTuple):
    hit: Hit
    share: Float
    next: Layer  # of weight 0 after the last


def has_layers(scene: Scene) -> bool:
    return scene.materials.has_mixes or scene.materials.has_cutouts


@dataclass
class _Peeling(Obstacles):
    behind: Float

    def luck(self, surface: Surface, choice: Float) -> Float:
        decided = dr.select(surface.ray_length <= self.behind * SAME_SURFACE, mi.Float(ALWAYS_PASSES), 0)
        return dr.select(surface.ray.has(RayKind.CAMERA), decided, super().luck(surface, choice))


class LayerStep(PathStep):
    """The path step, whose camera rays end on that layer."""

    def __init__(self, scene: Scene, layer: Layer) -> None:
        super().__init__(scene)
        self.layer = layer
        self.obstacles = _Peeling(**vars(scene.obstacles), behind=layer.behind)

    def next_surface(self, path: Path, coherent: Mask = False) -> Vertex:
        vertex = super().next_surface(path, coherent)
        if not self.scene.materials.has_mixes:
            return vertex
        choice = dr.select(path.bounces == 0, self.layer.choice, vertex.surface.choice)
        surface = replace(vertex.surface, choice=choice)
        specular: Bool = vertex.hit.valid & self.scene.materials.is_mirror_or_glass(surface)
        return replace(vertex, surface=surface, specular=specular)

    def peel(self, rays: Rays) -> Peeled:
        layer, materials = self.layer, self.scene.materials
        hit = self.obstacles.first(rays, RayState.first(), mi.UInt32(0), True, coherent=True).hit
        surface = replace(self.scene.surface(hit, rays.direction), choice=layer.choice)
        opacity, end = (
            dr.select(hit.valid, x, 1) for x in (materials.opacity(surface), materials.leaf_end(surface))
        )
        zero = dr.minimum(layer.weight, 0)  # a literal would leave a frozen function at its first length
        following = dr.select(
            end < 1,
            replace(layer, choice=end),
            Layer(hit.distance, zero, layer.weight * (1 - opacity)),
        )
        return Peeled(hit, layer.weight * opacity * (end - layer.choice), following)
