"""The inputs of subsurface scattering, and the medium that they stand for. `integrators/subsurface.py` walks in it."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3
from . import microfacet as ggx
from .lambert import cosine_direction
from .lobe import Frame

BISECTIONS = 12  # of the dipole's albedo


@dataclass
class Subsurface:
    share: Vec3  # of the diffuse lobe that scatters beneath the surface. The base colour is its albedo.
    radius: Vec3
    anisotropy: Float
    ior: Float  # of the refraction on the way in
    alpha: Float  # GGX's, likewise
    skin: Bool  # Cycles' Random Walk (Skin)
    walked: Bool  # whether the BSDF leaves its share to a walk

    @staticmethod
    def absent() -> Subsurface:
        numbers = mi.Float(0), mi.Float(1), mi.Float(1)
        return Subsurface(mi.Vector3f(0), mi.Vector3f(0), *numbers, mi.Bool(False), mi.Bool(False))

    def free_path(self, color: Vec3) -> Vec3:
        """The mean distance between collisions."""
        scale = dr.select(self.skin, _dipole_decay(color, self.ior), dr.inv_four_pi)
        return self.radius * scale * (1 - self.anisotropy)

    def single_albedo(self, color: Vec3) -> Vec3:
        """With which a half-space reflects `color`: van de Hulst's relation, inverted (Kulla and Conty 2017)."""
        s2 = dr.square(
            4.09712 + 4.20863 * color - dr.sqrt(9.59217 + 41.6808 * color + 17.7126 * dr.square(color))
        )
        return dr.clip((1 - s2) / (1 - self.anisotropy * s2), 0, 1)

    def sample_entry(self, normal: Vec3, view: Vec3, choice: Float, sample: Vec2) -> Vec3:
        """A rough refraction without loss. Half of the light enters skin diffusely."""
        frame = Frame.about(normal)
        local = ggx.above_horizon(frame.local(view))
        h = ggx.sample_visible_normal(local, dr.maximum(self.alpha, ggx.MIN_ALPHA), sample)
        refracted = frame.world(ggx.refract(local, h, self.ior))
        return dr.select(self.skin & (choice < 0.5), cosine_direction(-normal, sample), refracted)


def _dipole_decay(color: Vec3, ior: Float) -> Vec3:
    """The diffuse light's decay over a free path, in the medium whose dipole reflects `color` (Jensen et al. 2001)."""
    internal = -1.44 / dr.square(ior) + 0.71 / ior + 0.668 + 0.0636 * ior
    boundary = 4 / 3 * (1 + internal) / (1 - internal)
    step = 3**0.5 / 2
    decay = mi.Vector3f(step)
    for _ in range(BISECTIONS):
        reflected = (1 - dr.square(decay) / 3) / 2 * (1 + dr.exp(-boundary * decay)) * dr.exp(-decay)
        step /= 2
        decay = dr.select(reflected > color, decay + step, decay - step)
    return decay
