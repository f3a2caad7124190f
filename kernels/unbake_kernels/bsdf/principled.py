"""The Principled BSDF, as Cycles layers it: metal, else glass, else a specular layer over diffuse.

This is the only file of the kernels that knows the lobes. The approximations beside it are built from
`reflectances`, `albedo`, `diffuse_albedo` and `Shading.opaque`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Floats, UInt, Vec2, Vec3, basis, divide, if_any, mean, unit
from . import microfacet as ggx
from .interface import BSDFEval
from .lambert import cosine_direction, cosine_pdf

MEAN_SCHLICK_WEIGHT = 1 / 21  # the cosine-weighted mean of `schlick_weight` over the hemisphere
LEAST_ALBEDO = 0.01  # callers divide by `albedo`

# A lobe is chosen by about its albedo. The floors keep every lobe sampled that a gradient step could raise.
METAL_FLOOR = 0.1  # albedo
DIELECTRIC_FLOOR = 0.02  # albedo, of the specular and of the diffuse lobe
DIFFUSE_FLOOR = 1e-3  # albedo, even on metal and glass
SPECULAR_PREFERENCE = 1.5  # samples of the specular layer, over what its albedo would get


@dataclass
class Shading:
    """A material's inputs at one point. The three normals face the viewer's side of the triangle."""

    base_color: Vec3
    roughness: Float
    metallic: Float
    specular: Float
    transmission: Float | None  # None where the scene has no glass, which leaves that lobe uncompiled
    ior: Float
    multiscatter: Float  # 0 or 1
    table: UInt
    normal: Vec3
    unmapped_normal: Vec3 | None  # None where the scene has no normal map
    face_normal: Vec3
    backfacing: Bool
    bump_frame: tuple[Vec3, Vec3] | None = None  # the axes of a learned normal map's offset

    def opaque(self, base_color: Vec3, roughness: Float, metallic: Float) -> Shading:
        """The same point with only the lobes that recovery fits: metal, specular and diffuse."""
        return Shading(
            base_color=base_color,
            roughness=roughness,
            metallic=metallic,
            specular=self.specular,
            transmission=None,
            ior=self.ior,
            multiscatter=self.multiscatter,
            table=self.table,
            normal=self.normal,
            unmapped_normal=self.unmapped_normal,
            face_normal=self.face_normal,
            backfacing=self.backfacing,
        )

    def blurred(self, least_alpha: Float) -> Shading:
        return replace(self, roughness=dr.maximum(self.roughness, dr.sqrt(least_alpha)))

    def without_reflection(self, where: Bool) -> Shading:
        """Of the glossy kind. What was metal turns black."""
        return replace(
            self,
            base_color=dr.select(where, self.base_color * (1 - self.metallic), self.base_color),
            metallic=dr.select(where, 0, self.metallic),
            specular=dr.select(where, 0, self.specular),
        )

    def without_refraction(self, where: Bool) -> Shading:
        """What was glass turns black."""
        if self.transmission is None:
            return self
        glass = dr.select(where, self.transmission, 0)
        return replace(self, base_color=self.base_color * (1 - glass), transmission=self.transmission - glass)


def _bend_above_face(normal: Vec3, face: Vec3, view: Vec3) -> Vec3:
    """Turn a shading normal just enough that its mirror reflection leaves the triangle."""
    reflected = ggx.reflect(view, normal)
    floor = dr.minimum(0.9 * dr.dot(view, face), 0.01)
    height = dr.dot(reflected, face)
    lifted = unit(reflected - height * face) * dr.safe_sqrt(1 - dr.square(floor)) + floor * face
    return dr.select(height < floor, unit(view + lifted), normal)


class Principled:
    """The BSDF for one view direction. Values are differentiable in base colour, roughness and metallic.

    `metal`, `specular`, `diffuse` and `glass` weigh the lobes, and `p_*` are the chances of sampling them.
    """

    def __init__(self, shading: Shading, view: Vec3, tables: Float) -> None:
        self.shading = s = shading
        self.normal = _bend_above_face(s.normal, s.face_normal, view)
        self.tangent, self.bitangent = basis(self.normal)
        local = self._local(view)
        self.view = mi.Vector3f(local.x, local.y, dr.maximum(local.z, 1e-5))
        self.alpha = dr.maximum(dr.square(s.roughness), ggx.MIN_ALPHA)
        self.masking = 1 + ggx.smith_lambda(self.view.z, self.alpha)
        albedos = ggx.read_albedo(tables, s.table, s.roughness, self.view.z)

        def regained(mean_fresnel: Floats, albedo: Float) -> Floats:
            """The factor that adds the light which bounces between microfacets (Turquin 2019)."""
            return 1 + s.multiscatter * (1 / albedo - 1) * mean_fresnel * albedos.mean_mirror / (
                1 - mean_fresnel * (1 - albedos.mean_mirror)
            )

        self.eta = ggx.specular_eta(s.ior, s.specular)
        self.tint = dr.minimum(s.base_color, 1)
        self.metal = s.metallic * regained(dr.lerp(self.tint, 1, MEAN_SCHLICK_WEIGHT), albedos.mirror)
        opaque = (1 - s.metallic) * (1 if s.transmission is None else 1 - s.transmission)
        self.specular = opaque * regained(ggx.mean_fresnel(self.eta), albedos.mirror)
        specular_albedo = dr.lerp(ggx.normal_reflectance(self.eta), 1, albedos.fresnel_rise)
        specular_albedo *= dr.select(self.eta == 1, 0, 1)
        darkening = self.specular * dr.lerp(1, albedos.mirror, s.multiscatter)
        self.diffuse = opaque - darkening * specular_albedo

        reflect = dr.detach(
            s.metallic * (mean(self.tint) + METAL_FLOOR)
            + opaque * (SPECULAR_PREFERENCE * specular_albedo + DIELECTRIC_FLOOR)
        )
        scatter = dr.detach(opaque * (mean(self.tint) + DIELECTRIC_FLOOR)) + DIFFUSE_FLOOR
        refract = mi.Float(0)
        if s.transmission is not None:
            weight = (1 - s.metallic) * s.transmission
            self.glass_eta = dr.select(s.backfacing, 1 / s.ior, s.ior)
            self.glass_tint = dr.sqrt(dr.maximum(self.tint, 1e-8))
            glass_albedo = dr.select(s.backfacing, albedos.glass_inside, albedos.glass_outside)
            self.glass = weight * regained(self.glass_tint, glass_albedo)
            refract = dr.detach(weight)
        total = reflect + scatter + refract
        self.p_reflect = reflect / total
        self.p_diffuse = scatter / total
        self.p_glass = refract / total

    def sample_reflection_only(self) -> None:
        """Give all samples to the GGX reflection from now on."""
        self.p_reflect = mi.Float(1)
        self.p_diffuse = mi.Float(0)
        self.p_glass = mi.Float(0)

    def reflectances(self) -> tuple[Vec3, Float]:
        """Of all glossy reflection together, at normal and at grazing incidence."""
        facing = self.metal * self.tint + self.specular * ggx.normal_reflectance(self.eta)
        grazing = self.metal + dr.select(self.eta == 1, 0, self.specular)
        if self.shading.transmission is not None:
            facing = facing + self.glass * ggx.normal_reflectance(self.glass_eta)
            grazing = grazing + self.glass
        return facing, mean(grazing)

    def diffuse_albedo(self) -> Vec3:
        return self.shading.base_color * self.diffuse

    def albedo(self) -> Vec3:
        """Roughly what it scatters of light from all around, and never quite zero."""
        s = self.shading
        glass = 0 if s.transmission is None else (1 - s.metallic) * s.transmission
        specular = 1 - s.metallic - glass - self.diffuse
        return dr.maximum(self.diffuse_albedo() + specular + self.tint * s.metallic + glass, LEAST_ALBEDO)

    def refracted_share(self) -> Float:
        """Of a smooth surface's samples. `sample` gives them the largest choices, and diffuse the smallest."""
        if self.shading.transmission is None:
            return mi.Float(0)
        return self.p_glass * (1 - ggx.fresnel(self.view.z, self.glass_eta)[0])

    def _local(self, v: Vec3) -> Vec3:
        return mi.Vector3f(dr.dot(v, self.tangent), dr.dot(v, self.bitangent), dr.dot(v, self.normal))

    def _white_diffuse(self, direction: Vec3) -> Float:
        above = dr.dot(direction, self.shading.face_normal) > 0
        lambert = cosine_pdf(self.shading.normal, direction)
        return dr.select(above, self.diffuse * lambert * self._softened(direction), 0)

    def evaluate_diffuse(self, direction: Vec3) -> Vec3:
        """The diffuse lobe's part of `evaluate`'s value."""
        return self.shading.base_color * self._white_diffuse(direction)

    def evaluate(self, direction: Vec3) -> BSDFEval:
        s = self.shading
        light = self._local(direction)
        above = dr.dot(direction, s.face_normal) > 0
        diffuse = self._white_diffuse(direction)

        h = unit(self.view + light)
        along = dr.clip(dr.dot(self.view, h), 0, 1)
        visible = dr.select(light.z > 0, ggx.distribution(h, self.alpha) / (4 * self.view.z), 0)
        shadowing = self.masking + ggx.smith_lambda(light.z, self.alpha)
        lobe = dr.select(above, visible / shadowing, 0)
        schlick = ggx.schlick_weight(along)
        reflectance = (
            self.metal * dr.lerp(self.tint, 1, schlick) + self.specular * ggx.fresnel(along, self.eta)[0]
        )
        value = s.base_color * diffuse + reflectance * lobe
        by_albedo = diffuse + self.metal * ((1 - schlick) * lobe)
        pdf = self.p_diffuse * cosine_pdf(s.normal, direction) + self.p_reflect * visible / self.masking
        if s.transmission is not None:
            mirrored, through = if_any(
                self.p_glass > 0,
                lambda: (ggx.fresnel(along, self.glass_eta)[0], self._refraction(light)),
                (mi.Float(0), mi.Float(0)),
            )
            value += self.glass * (
                mirrored * lobe + dr.select(above, 0, self.glass_tint * (through / shadowing))
            )
            pdf += self.p_glass * (mirrored * visible + through) / self.masking
        return BSDFEval(value, dr.detach(pdf), dr.detach(by_albedo), dr.detach(s.base_color * diffuse))

    def _softened(self, direction: Vec3) -> Float | float:
        """Cycles' fade of diffuse light towards the terminator of a normal-mapped surface."""
        smooth = self.shading.unmapped_normal
        if smooth is None:
            return 1.0
        tan2 = dr.rcp(dr.maximum(dr.square(dr.dot(smooth, self.shading.normal)), 1e-6)) - 1
        cosine = dr.dot(smooth, direction)
        return dr.select(
            cosine > 0, dr.rcp(1 + ggx.smith_lambda(cosine, dr.sqrt(dr.clip(tan2 / 8, 0, 1)))), 0
        )

    def _refraction(self, light: Vec3) -> Float:
        """The refracted lobe without its shadowing term. As in Cycles, radiance is not scaled by eta squared."""
        sum_ = self.view + light * self.glass_eta
        h = unit(sum_) * dr.sign(sum_.z)
        along = dr.dot(self.view, h)
        inner = -dr.dot(light, h)
        jacobian = dr.square(self.glass_eta) * inner / dr.maximum(dr.squared_norm(sum_), 1e-12)
        density = ggx.distribution(h, self.alpha) * along * jacobian / self.view.z
        passed = 1 - ggx.fresnel(along, self.glass_eta)[0]
        return dr.select((light.z < 0) & (along > 0) & (inner > 0), density * passed, 0)

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        """A direction with the density that `evaluate` reports, or the zero vector for a wasted sample."""
        h = ggx.sample_visible_normal(self.view, dr.detach(self.alpha), sample)
        light = ggx.reflect(self.view, h)
        valid = light.z > 0
        if self.shading.transmission is not None:
            along = dr.dot(self.view, h)
            mirrored, inner = ggx.fresnel(along, self.glass_eta)
            refract = divide(1 - choice, self.p_glass) <= 1 - mirrored
            refract &= (self.p_glass > 0) & (mirrored < 1)
            light = dr.select(
                refract, (along / self.glass_eta - inner) * h - self.view / self.glass_eta, light
            )
            valid = dr.select(refract, light.z < 0, valid)
        glossy = dr.select(
            valid, self.tangent * light.x + self.bitangent * light.y + self.normal * light.z, 0
        )
        return dr.select(choice < self.p_diffuse, cosine_direction(self.shading.normal, sample), glossy)
