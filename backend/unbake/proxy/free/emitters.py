"""A free view's emissive materials: all in one scene, each for a colour of 1."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbake_kernels.integrators.emitted_sources import light_from_emitters
from unbake_kernels.lights.patches import Patches
from unbake_kernels.scene.scene import Scene

from ...formats.bundle import Bundle, Sky
from ...formats.free_view import NO_LAYER
from ...formats.proxy import WORLD
from ...scene import emission_by_triangle
from ...triangles import Triangles
from ..layers import DARK, Layer
from ..transfer.bounce import LandedLight

RAYS = 1 << 21  # for all layers together ...
LEAST_RAYS = 1 << 17  # ... and at least for each


class Whitened(NamedTuple):
    """The fields of `FreeView` of those names."""

    scene: Bundle
    emitters: list[str]
    emitter_of: np.ndarray


def whitened(bundle: Bundle, layers: dict[str, Layer]) -> Whitened:
    emitters = [name for name in layers if name != WORLD]
    emitter_of = np.full(len(bundle.materials), NO_LAYER, np.int32)
    materials = [replace(material, emission=DARK) for material in bundle.materials]
    for number, name in enumerate(emitters):
        for index, material in enumerate(layers[name].bundle.materials):
            if not material.emission.is_zero():
                emitter_of[index], materials[index] = number, material
    scene = replace(bundle, materials=materials, lamps=[], world=None, sky=Sky(), points=None, warnings=[])
    return Whitened(scene, emitters, emitter_of)


class Emitters:
    """Which of a scene's triangles its light samples go to."""

    def __init__(self, scene: Scene, bundle: Bundle, triangles: Triangles, emitter_of: np.ndarray) -> None:
        self.scene = scene
        self._radiance = emission_by_triangle(bundle, triangles, scene)
        self._layer = emitter_of[triangles.materials]
        if self._radiance.any():
            scene.patches = Patches.build(triangles.areas, budget=0)

    def weigh(self, strengths: np.ndarray) -> float:
        """By those of the layers, from now on. Returns about the power of all."""
        if not self.scene.patches:
            return 0
        return np.pi * self.scene.patches.weigh(self._radiance * np.r_[strengths, 0][self._layer])

    def landed(self, bounce: LandedLight, count: int, rays: int) -> np.ndarray:
        """`FreeView.emitted`, for so many layers and at most about so many rays."""
        each = max(min(rays, RAYS) // max(count, 1), min(rays, LEAST_RAYS))
        found = np.zeros((3, bounce.clusters.count, count), np.float32)
        for number, alone in enumerate(np.eye(count)):
            if self.weigh(alone):
                light = light_from_emitters(self.scene, bounce.clusters, *bounce.counting(1, each))
                found[..., number] = bounce.sources(light)[..., 0].cpu().numpy()
        return found
