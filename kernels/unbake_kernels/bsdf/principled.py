"""The Principled BSDF, as Cycles layers it: metal, else glass, else a specular coat over diffuse."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, UInt, Vec2, Vec3, basis, divide, if_any, mean, unit
from . import microfacet as ggx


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
    bump_frame: tuple[Vec3, Vec3] | None = None  # where a learned normal map has leant `normal`


@dataclass
class BSDFEval:
    value: Vec3  # the BSDF times the cosine
    pdf: Float
    slope: Vec3  # the derivative of each channel by its base colour, with multiple scattering held fixed


def _bend_above_face(normal: Vec3, face: Vec3, view: Vec3) -> Vec3:
    """Turn a shading normal just enough that its mirror reflection leaves the triangle."""
    reflected = 2 * dr.dot(normal, view) * normal - view
    floor, height = dr.minimum(0.9 * dr.dot(view, face), 0.01), dr.dot(reflected, face)
    lifted = unit(reflected - height * face) * dr.safe_sqrt(1 - dr.square(floor)) + floor * face
    return dr.select(height < floor, unit(view + lifted), normal)


class Principled:
    """The BSDF for one view direction. Values are differentiable in base colour, roughness and metallic."""

    def __init__(self, shading: Shading, view: Vec3, tables: Float) -> None:
        self.shading = s = shading
        self.normal = _bend_above_face(s.normal, s.face_normal, view)
        self.tangent, self.bitangent = basis(self.normal)
        local = self._local(view)
        self.view = mi.Vector3f(local.x, local.y, dr.maximum(local.z, 1e-5))
        self.alpha = dr.maximum(dr.square(s.roughness), ggx.MIN_ALPHA)
        self.masking = 1 + ggx.smith_lambda(self.view.z, self.alpha)
        (albedo, mean_albedo, rise), glass = ggx.read_albedo(tables, s.table, s.roughness, self.view.z)

        def regained(fresnel: Vec3, albedo: Float) -> Vec3:
            """The factor that adds the light which bounces between microfacets (Turquin 2019)."""
            return 1 + s.multiscatter * (1 / albedo - 1) * fresnel * mean_albedo / (
                1 - fresnel * (1 - mean_albedo)
            )

        self.eta = ggx.specular_eta(s.ior, s.specular)
        self.tint = dr.minimum(s.base_color, 1)
        self.metal = s.metallic * regained(dr.lerp(self.tint, 1, 1 / 21), albedo)
        opaque = (1 - s.metallic) * (1 if s.transmission is None else 1 - s.transmission)
        self.coat = opaque * regained(dr.abs(self.eta - 1) / (4.08567 + 1.00071 * self.eta), albedo)
        coat_albedo = dr.lerp(ggx.normal_reflectance(self.eta), 1, rise) * dr.select(self.eta == 1, 0, 1)
        darkening = self.coat * dr.lerp(1, albedo, s.multiscatter)
        self.diffuse = opaque - darkening * coat_albedo

        # The floors keep every lobe sampled whose weight a gradient step could raise.
        reflect = dr.detach(s.metallic * (mean(self.tint) + 0.1) + opaque * (1.5 * coat_albedo + 0.02))
        scatter = dr.detach(opaque * (mean(self.tint) + 0.02)) + 1e-3
        refract = mi.Float(0)
        if s.transmission is not None:
            weight = (1 - s.metallic) * s.transmission
            self.glass_eta = dr.select(s.backfacing, 1 / s.ior, s.ior)
            self.glass_tint = dr.sqrt(dr.maximum(self.tint, 1e-8))
            self.glass = weight * regained(self.glass_tint, dr.select(s.backfacing, glass.y, glass.x))
            refract = dr.detach(weight)
        total = reflect + scatter + refract
        self.p_reflect, self.p_diffuse, self.p_glass = reflect / total, scatter / total, refract / total

    def reflectances(self) -> tuple[Vec3, Float]:
        """Of all glossy reflection together, at normal and at grazing incidence."""
        facing, grazing = self.metal * self.tint + self.coat * ggx.normal_reflectance(self.eta), self.metal
        grazing = grazing + dr.select(self.eta == 1, 0, self.coat)
        if self.shading.transmission is not None:
            facing, grazing = (
                facing + self.glass * ggx.normal_reflectance(self.glass_eta),
                grazing + self.glass,
            )
        return facing, mean(grazing)

    def albedo(self) -> Vec3:
        """Roughly what it scatters of light from all around, and never quite zero."""
        s = self.shading
        glass = 0 if s.transmission is None else (1 - s.metallic) * s.transmission
        coat = 1 - s.metallic - glass - self.diffuse
        return dr.maximum(s.base_color * self.diffuse + coat + self.tint * s.metallic + glass, 0.01)

    def refracted_share(self) -> Float:
        """Of a smooth surface's samples. `sample` gives them the largest choices."""
        if self.shading.transmission is None:
            return mi.Float(0)
        return self.p_glass * (1 - ggx.fresnel(self.view.z, self.glass_eta)[0])

    def _local(self, v: Vec3) -> Vec3:
        return mi.Vector3f(dr.dot(v, self.tangent), dr.dot(v, self.bitangent), dr.dot(v, self.normal))

    def _cosine(self, direction: Vec3) -> Float:
        return dr.maximum(dr.dot(direction, self.shading.normal), 0) * dr.inv_pi

    def diffuse_lobe(self, direction: Vec3) -> Float:
        """With its cosine, for a white base colour."""
        above = dr.dot(direction, self.shading.face_normal) > 0
        return dr.select(above, self.diffuse * self._cosine(direction) * self._softened(direction), 0)

    def evaluate(self, direction: Vec3) -> BSDFEval:
        s, light = self.shading, self._local(direction)
        above = dr.dot(direction, s.face_normal) > 0
        cosine, diffuse = self._cosine(direction), self.diffuse_lobe(direction)

        h = unit(self.view + light)
        along = dr.clip(dr.dot(self.view, h), 0, 1)
        visible = dr.select(light.z > 0, ggx.distribution(h, self.alpha) / (4 * self.view.z), 0)
        shadowing = self.masking + ggx.smith_lambda(light.z, self.alpha)
        lobe = dr.select(above, visible / shadowing, 0)
        schlick = dr.square(dr.square(1 - along)) * (1 - along)
        reflectance = (
            self.metal * dr.lerp(self.tint, 1, schlick) + self.coat * ggx.fresnel(along, self.eta)[0]
        )
        value = s.base_color * diffuse + reflectance * lobe
        slope = diffuse + self.metal * ((1 - schlick) * lobe)
        pdf = self.p_diffuse * cosine + self.p_reflect * visible / self.masking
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
        return BSDFEval(value, dr.detach(pdf), dr.detach(slope))

    def _softened(self, direction: Vec3) -> Float:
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
        along, inner = dr.dot(self.view, h), -dr.dot(light, h)
        jacobian = dr.square(self.glass_eta) * inner / dr.maximum(dr.squared_norm(sum_), 1e-12)
        density = ggx.distribution(h, self.alpha) * along * jacobian / self.view.z
        passed = 1 - ggx.fresnel(along, self.glass_eta)[0]
        return dr.select((light.z < 0) & (along > 0) & (inner > 0), density * passed, 0)

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        """A direction with the density that `evaluate` reports, or the zero vector for a wasted sample."""
        s = self.shading
        h = ggx.sample_visible_normal(self.view, dr.detach(self.alpha), sample)
        along = dr.dot(self.view, h)
        light = 2 * along * h - self.view
        valid = light.z > 0
        if s.transmission is not None:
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
        spread = mi.warp.square_to_cosine_hemisphere(mi.Point2f(sample))
        tangent, bitangent = basis(s.normal)
        diffuse = tangent * spread.x + bitangent * spread.y + s.normal * spread.z
        return dr.select(choice < self.p_diffuse, diffuse, glossy)
