"""The inputs of subsurface scattering, and the medium that they stand for. `integrators/subsurface.py` walks in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3, polynomial
from . import microfacet as ggx
from .lambert import cosine_direction
from .lobe import Frame

BISECTIONS = 12  # of the dipole's albedo
MOST_ALBEDO = 0.999999  # of one collision, as in Cycles


class _AlbedoFit(NamedTuple):
    """scale * atan((least + growth * exp(rise)) * colour) ^ power. The tuples are polynomials in the anisotropy."""

    scale: tuple[float, ...]
    least: float
    growth: float
    rise: tuple[float, ...]
    power: tuple[float, ...]

    def at(self, color: Vec3, g: Float) -> Vec3:
        slope = self.least + self.growth * dr.exp(polynomial(self.rise, g))
        angle = dr.maximum(dr.atan(slope * color), 1e-12)
        return polynomial(self.scale, g) * dr.exp(dr.log(angle) * polynomial(self.power, g))


# The fit that Cycles inverts the albedo with. Van de Hulst's relation is truer to the colour that the artist has set,
# but up to a quarter darker than the artist's picture where bright colours scatter forward.
DARK_FIT = _AlbedoFit(
    scale=(1.826052, -1.284511, -1.799046, 9.193933, -22.821559, 32.023487, -23.62648, 7.21067),
    least=4.985112,
    growth=0.127356,
    rise=(0, 31.14916, -201.84702, 841.57602, -2018.09289, 2731.7156, -1935.41424, 559.00905),
    power=(1.096861, -0.394704, 1.052581, -8.839637, 28.864323, -46.880291, 38.540284, -12.718104),
)
BRIGHT_FIT = _AlbedoFit(
    scale=(0.49631, 0.360147, -2.151393, 17.88969, -55.298401, 82.065982, -58.510601, 15.84783),
    least=4.231903,
    growth=0.00310604,
    rise=(0, 76.73163, -594.35677, 2448.88342, -5576.68529, 7116.60172, -4763.54468, 1303.53181),
    power=(2.40603, -2.518148, 9.184949, -79.219171, 259.082868, -403.613805, 302.857124, -87.437047),
)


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
        """With which a half-space reflects about `color`."""
        g = self.anisotropy
        dark, bright = (fit.at(color, g) for fit in (DARK_FIT, BRIGHT_FIT))
        return dr.clip(dr.lerp(dark, bright, dr.sqrt(dr.sqrt(color))), 0, MOST_ALBEDO)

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
