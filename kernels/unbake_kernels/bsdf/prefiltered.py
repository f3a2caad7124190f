"""A BSDF whose parameters can be averaged over a pixel: Lambert plus one GGX lobe with Schlick's Fresnel term.

The deep G-buffer stores it. It has no refraction, and one roughness stands for all that were averaged.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec3, divide, mean, unit
from . import microfacet as ggx
from .coat import Coat
from .principled import Principled

LEAST_VIEW_COSINE = 1e-3  # an averaged normal may face away from the viewer


@dataclass
class PrefilteredBSDF:
    """The four colours include a weight, such as a share of a pixel. So do the others until `averaged`."""

    normal: Vec3
    diffuse: Vec3
    facing: Vec3  # specular reflectance at normal incidence,
    grazing: Float  # and at grazing incidence
    albedo: Vec3  # what indirect light is multiplied by
    alpha: Float  # GGX's

    @staticmethod
    def of(bsdf: Principled, weight: Vec3, highlights_only: Bool) -> PrefilteredBSDF:
        """One term of a sum. `highlights_only` is for a mirror or glass through which the caller goes on.

        A coat joins the specular lobe, by its share of the reflection. Other lobes' reflection counts as Lambertian.
        """
        facing, grazing = bsdf.reflectances()
        diffuse, alpha = bsdf.diffuse_albedo(), bsdf.alpha
        for one in bsdf.layers or ():
            if isinstance(coat := one.lobe, Coat):
                added = one.gain * ggx.normal_reflectance(coat.ior)
                alpha = dr.lerp(alpha, coat.alpha, divide(mean(added), mean(facing + added)))
                facing, grazing = facing + added, grazing + mean(one.gain)
            else:
                diffuse = diffuse + dr.select(one.lobe.is_diffuse(), -one.transmitted, one.reflected)
        return PrefilteredBSDF(
            normal=bsdf.normal * mean(weight),
            diffuse=dr.select(highlights_only, 0, weight * diffuse),
            facing=weight * facing,
            grazing=mean(weight) * grazing,
            albedo=dr.select(highlights_only, 0, weight * bsdf.albedo()),
            alpha=mean(weight) * alpha,
        )

    @staticmethod
    def black(lanes: int) -> PrefilteredBSDF:
        return PrefilteredBSDF(
            normal=dr.zeros(mi.Vector3f, lanes),
            diffuse=dr.zeros(mi.Vector3f, lanes),
            facing=dr.zeros(mi.Vector3f, lanes),
            grazing=dr.zeros(mi.Float, lanes),
            albedo=dr.zeros(mi.Vector3f, lanes),
            alpha=dr.zeros(mi.Float, lanes),
        )

    def add(self, term: PrefilteredBSDF, active: Bool) -> None:
        for name, value in vars(term).items():
            setattr(self, name, getattr(self, name) + dr.select(active, value, 0))

    def averaged(self, weight: Float, samples: Float) -> PrefilteredBSDF:
        """From a sum, given the total of its terms' mean weights, and how many samples the pixel had in all."""
        return PrefilteredBSDF(
            normal=unit(self.normal),
            diffuse=self.diffuse / samples,
            facing=self.facing / samples,
            grazing=self.grazing / samples,
            albedo=self.albedo / samples,
            alpha=divide(self.alpha, weight),
        )

    def evaluate(self, view: Vec3, direction: Vec3, solid_angle: Float) -> Vec3:
        """Times the cosine. The specular lobe is widened by the solid angle that `direction` stands for."""
        view_cosine = dr.maximum(dr.dot(self.normal, view), LEAST_VIEW_COSINE)
        cosine = dr.maximum(dr.dot(self.normal, direction), 0)
        widened = dr.sqrt(dr.minimum(dr.square(self.alpha) + solid_angle * (0.5 * dr.inv_four_pi), 1))
        h = unit(direction + view)
        height = dr.dot(h, self.normal)
        shadowing = 1 + ggx.smith_lambda(view_cosine, self.alpha) + ggx.smith_lambda(cosine, self.alpha)
        lobe = ggx.distribution(mi.Vector3f(dr.norm(h - self.normal * height), 0, height), widened)
        lobe /= 4 * view_cosine * shadowing
        reflectance = dr.lerp(self.facing, self.grazing, ggx.schlick_weight(dr.clip(dr.dot(h, view), 0, 1)))
        return dr.select(cosine > 0, self.diffuse * (cosine * dr.inv_pi) + reflectance * lobe, 0)
