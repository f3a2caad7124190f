"""The BSDF as ReSTIR's target function sees it: a cosine, and a peak around the mirror direction.

It takes eight floats, so a neighbouring pixel or a later step can evaluate it too. It is positive everywhere,
so where it differs from the BSDF it costs variance but no bias.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr

from ..core.arrays import Float, Vec3, mean
from .microfacet import reflect
from .principled import Shading

DIELECTRIC_SPECULAR = 0.05  # about the albedo of a dielectric's specular layer
LEAST_ROUGHNESS = 0.25  # smoother surfaces get a peak this wide
FLOOR = 1e-3  # against 1 along the normal: keeps the target positive


@dataclass
class ResamplingLobe:
    normal: Vec3
    mirror: Vec3
    width: Float  # of the peak, as one minus the cosine
    specular_share: Float  # of the albedo

    @staticmethod
    def of(shading: Shading, view: Vec3) -> ResamplingLobe:
        specular = dr.lerp(DIELECTRIC_SPECULAR, 1, shading.metallic)
        alpha = dr.square(dr.maximum(shading.roughness, LEAST_ROUGHNESS))
        share = specular / (specular + (1 - specular) * mean(shading.base_color))
        return ResamplingLobe(shading.normal, reflect(view, shading.normal), 2 * dr.square(alpha), share)

    def __call__(self, direction: Vec3) -> Float:
        """About pi times the BSDF and its cosine, over the albedo."""
        cosine = dr.dot(self.normal, direction)
        peak = 0.5 * self.width / dr.square(self.width + dr.maximum(1 - dr.dot(self.mirror, direction), 0))
        return dr.select(cosine > 0, dr.lerp(cosine, peak, self.specular_share), 0) + FLOOR
