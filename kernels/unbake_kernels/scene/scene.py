"""Everything a path can meet, and the questions a path asks of it."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import Shading
from ..core.arrays import FAR, Bool, Float, UInt, Vec2, Vec3, Vec4, divide, if_any, repeat, row, unit, xyz
from ..core.sampler import mix_bits, to_unit
from ..fields.cache import Cache
from ..fields.cells import CellCache
from ..guiding.focal import FocalGuide
from ..lights.environment import Environment
from ..lights.lamps import Lamps
from ..lights.patches import Patches
from .camera import Rays
from .geometry import Geometry, Hit, Surface, intersect, occluded
from .materials import LearnedTextures, Materials, tangent_frame
from .media import Medium

RESERVOIR_GAIN = 3.0  # about how much denser than the world's own samples a reservoir's are where they count


@dataclass
class LightSample:
    """A direction towards a lamp, the world or a bright surface, whose radiance is left to the caller."""

    direction: Vec3
    distance: Float
    pdf: Float
    lamp_radiance: Vec3
    shared: Bool  # whether BSDF sampling finds this light too
    on_world: Bool
    on_surface: Bool
    surface: Surface | None
    lamp: UInt = None
    reservoir: Float = None  # where this is not negative, it takes the place of one over `pdf`


@dataclass
class _Search:
    hit: Hit
    start: Float
    bits: UInt
    active: Bool


def power_heuristic(pdf: Float, other: Float) -> Float:
    return dr.select(pdf > 0, dr.rcp(1 + dr.square(divide(other, pdf))), 0)


@dataclass
class Scene:
    geometry: Geometry
    materials: Materials
    lamps: Lamps | None
    patches: Patches | None
    environment: Environment | None
    shares: Float  # how often light sampling picks a lamp, a patch and the world
    learned: LearnedTextures | None = None
    cache: Cache | CellCache | None = None
    media: tuple[Medium, ...] = ()  # a path that is replayed, or that asks a cache, must meet none
    guide: FocalGuide | None = None  # takes a share of the rays that leave the first rough vertex

    def surface(self, hit: Hit, direction: Vec3) -> Surface:
        return self.geometry.surface(hit.triangle, hit.barycentric, direction)

    def shading(self, surface: Surface, jitter: Vec2) -> tuple[Shading, tuple[UInt, Bool]]:
        """The material's inputs, and the learned texel that they came from, if any."""
        shading, learned = self.materials.shading(surface), self.learned
        if learned is None:
            return shading, (mi.UInt32(0), mi.Bool(False))
        tile, has_tile = self.materials.tile(surface)
        texel = learned.texel(tile, surface.learned_uv, jitter, has_tile)
        values = row(learned.color_roughness, texel, has_tile)
        shading.base_color = dr.select(has_tile, xyz(values), shading.base_color)
        shading.roughness = dr.select(has_tile, values.w, shading.roughness)
        shading.metallic = dr.select(
            has_tile, dr.gather(mi.Float, learned.metallic, texel, has_tile), shading.metallic
        )
        if learned.bumps is not None:
            lean = row(learned.bumps, texel, has_tile)
            u, v = tangent_frame(surface, surface.learned_tangent, surface.learned_bitangent)
            offset_normal = shading.normal + u * lean.x + v * lean.y
            # Normalising shortens a step of the offset by this much, and so its gradient too.
            shrink = dr.rsqrt(dr.squared_norm(offset_normal))
            shading.bump_frame = u * shrink, v * shrink
            shading.normal, shading.unmapped_normal = unit(offset_normal), surface.normal
        return shading, (texel, has_tile)

    def next_hit(self, rays: Rays, bits: UInt, active: Bool, coherent: Bool = False) -> Hit:
        """The first surface along the rays. One that is partly transparent is passed at random."""
        hit = intersect(self.geometry.caster, rays, active, coherent)
        if not self.materials.has_cutouts:
            return hit

        def passes(search: _Search) -> Bool:
            opacity = self.materials.opacity(self.surface(search.hit, rays.direction))
            return search.hit.valid & (to_unit(search.bits) >= opacity)

        def go_on(search: _Search) -> None:
            here = rays.origin + rays.direction * search.hit.distance
            search.start = search.hit.distance + (1 + dr.max(dr.abs(here))) * 2e-5
            rest = Rays(
                rays.origin + rays.direction * search.start, rays.direction, rays.length - search.start
            )
            search.hit = intersect(self.geometry.caster, rest, rest.length > 0)
            search.hit.distance = search.hit.distance + search.start
            search.bits = mix_bits(search.bits + 1)
            search.active = passes(search)

        search = _Search(hit, mi.Float(0), mi.UInt32(bits), mi.Bool(False))
        search.active = passes(search)
        repeat(search, lambda search: search.active, go_on)
        return search.hit

    def is_blocked(self, rays: Rays, bits: UInt, active: Bool, coherent: bool = False) -> Bool:
        if self.materials.has_cutouts:
            return self.next_hit(rays, bits, active, coherent).valid
        return occluded(self.geometry.caster, rays, active, coherent)

    def share(self, kind: int) -> Float:
        return row(self.shares, mi.UInt32(0))[kind]

    def patch_pdf(self, patch: UInt, distance: Float, cosine: Float) -> Float:
        assert self.patches
        return self.share(1) * self.patches.density(patch) * divide(dr.square(distance), dr.abs(cosine))

    def world_pdf(self, direction: Vec3) -> Float:
        assert self.environment
        return self.share(2) * self.environment.pdf(direction)

    def sample_light(self, origin: Vec3, choice: Float, sample: Vec2) -> LightSample:
        no = mi.Bool(False)
        light = LightSample(
            mi.Vector3f(0, 0, 1), mi.Float(FAR), mi.Float(0), mi.Vector3f(0), ~no, no, no, None
        )

        def pick(kind: int) -> tuple[Bool, Float]:
            u = divide(choice - sum(self.share(i) for i in range(kind)), self.share(kind))
            return (self.share(kind) > 0) & (u >= 0) & (u < 1), dr.clip(u, 0, 1)

        def take(chosen: Bool, direction: Vec3, distance: Float, pdf: Float) -> None:
            light.direction = dr.select(chosen, direction, light.direction)
            light.distance = dr.select(chosen, distance, light.distance)
            light.pdf = dr.select(chosen, pdf, light.pdf)

        if self.lamps:
            chosen, u = pick(0)
            lamp = self.lamps.sample(origin, u, sample)
            light.lamp = lamp.index
            take(chosen, lamp.direction, lamp.distance, lamp.pdf * self.share(0))
            light.lamp_radiance, light.shared = dr.select(chosen, lamp.radiance, 0), lamp.reflected | ~chosen
        if self.patches:
            light.on_surface, u = pick(1)
            patch = self.patches.distribution.sample(u)
            triangle, barycentric = self.patches.point(patch, sample)
            offset = self.geometry.position(triangle, barycentric) - origin
            direction = unit(offset)
            light.surface = self.geometry.surface(triangle, barycentric, direction)
            pdf = self.patch_pdf(patch, dr.norm(offset), dr.dot(direction, light.surface.face_normal))
            take(light.on_surface, direction, dr.norm(offset), pdf)
        if self.environment:
            light.on_world, u = pick(2)
            environment = self.environment

            def towards_world() -> tuple[Vec3, Float]:
                direction = environment.sample(u, sample)
                return direction, self.world_pdf(direction)

            direction, pdf = if_any(light.on_world, towards_world, (mi.Vector3f(0), mi.Float(0)))
            take(light.on_world, direction, mi.Float(FAR), pdf)
        return light

    def take_reservoir(self, light: LightSample, aim: Vec4, active: Bool) -> None:
        """Where the world was chosen. MIS needs only a likeness of the density, and takes the world's own."""
        chosen = active & light.on_world
        light.direction = dr.select(chosen, xyz(aim), light.direction)
        light.pdf = dr.select(chosen, RESERVOIR_GAIN * self.world_pdf(xyz(aim)), light.pdf)
        light.reservoir = dr.select(chosen, divide(aim.w, self.share(2)), -1)

    def shadow_ray(self, surface: Surface, light: LightSample) -> Rays:
        return self.ray_to(surface.towards(light.direction), light)

    def ray_to(self, origin: Vec3, light: LightSample) -> Rays:
        if light.surface is None:
            return Rays(origin, light.direction, light.distance)
        offset = light.surface.towards(-light.direction) - origin
        direction = dr.select(light.on_surface, unit(offset), light.direction)
        return Rays(origin, direction, dr.select(light.on_surface, dr.norm(offset) * 0.9999, light.distance))
