"""Everything a path can meet, and the questions a path asks of it."""

from __future__ import annotations

import copy
import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import Principled, Shading
from ..core.arrays import FAR, Bool, Float, Mask, UInt, Vec2, Vec3, divide, if_any, row, unit, xyz
from ..core.rays import RayState
from ..guiding.focal import FocalGuide
from ..lights.by_state import Flashes, StateSkies
from ..lights.environment import Environment, Skies
from ..lights.lamps import LampLight, Lamps
from ..lights.patches import Patches
from ..lights.reach import Reach
from .camera import Rays
from .geometry import Geometry, Hit, Surface
from .limits import Limits
from .materials import LearnedTextures, Materials, tangent_frame
from .media import Medium
from .objects import Objects
from .passage import Obstacles

SHADOW_REACH = 0.9999  # of the way to a sampled surface, which must not shadow itself


class LightKind(enum.IntEnum):
    """The columns of `Scene.shares`."""

    LAMP = 0
    SURFACE = 1
    WORLD = 2


@dataclass
class LightSample:
    """A direction towards a lamp, the world or a bright surface. The last two's radiance is left to the caller."""

    direction: Vec3
    distance: Float
    pdf: Float  # per solid angle, with the choice of the light; for MIS
    inverse_pdf: Float  # for the estimate. Resampling gives an unbiased estimate of it, and no density.
    bsdf_finds_it: Bool  # if not, the sample's MIS weight is 1
    lamp: UInt
    lamp_radiance: Vec3
    on_world: Bool
    on_surface: Bool
    surface: Surface | None  # None where the scene samples no surfaces
    reach: Reach | None = None  # None where every light shines on everything

    def shadow_ray(self, origin: Vec3) -> Rays:
        if self.surface is None:
            return Rays(origin, self.direction, self.distance)
        offset = self.surface.towards(-self.direction) - origin
        direction = dr.select(self.on_surface, unit(offset), self.direction)
        length = dr.select(self.on_surface, dr.norm(offset) * SHADOW_REACH, self.distance)
        return Rays(origin, direction, length)


class LearnedTexel(NamedTuple):
    """Where a material's inputs came from, and so where their gradients go."""

    place: UInt
    valid: Bool


@dataclass
class Scene:
    geometry: Geometry
    materials: Materials
    lamps: Lamps | None = None
    patches: Patches | None = None
    environment: Environment | None = None
    shares: Float | None = None  # how often next-event estimation picks each `LightKind`
    learned: LearnedTextures | None = None
    media: tuple[Medium, ...] = ()
    guide: FocalGuide | None = None
    objects: Objects | None = None
    limits: Limits | None = None
    skies: Skies | None = None
    owners: UInt | None = None  # each part's instance. Without it, each part is an object of its own.

    def __post_init__(self) -> None:
        self.materials = self.materials.among(self.geometry)

    def under(self, state: UInt) -> Scene:
        """With each lane's own light, where that changes between photos."""
        scene = copy.copy(self)
        if isinstance(self.environment, StateSkies):
            scene.environment = replace(self.environment, state=state)
        if isinstance(self.lamps, Flashes):
            scene.lamps = replace(self.lamps, state=state)
        return scene

    @property
    def obstacles(self) -> Obstacles:
        return Obstacles(self.geometry, self.materials, self.objects, self.limits)

    def surface(self, hit: Hit, direction: Vec3, ray: RayState | None = None) -> Surface:
        return self.geometry.surface(hit.triangle, hit.barycentric, direction, ray, hit.distance)

    def is_one_object(self, part: UInt, other: UInt) -> Bool:
        if self.owners is None:
            return part == other
        return dr.gather(mi.UInt32, self.owners, part) == dr.gather(mi.UInt32, self.owners, other)

    def bsdf(self, shading: Shading, direction: Vec3) -> Principled:
        """For a ray that arrives along `direction`."""
        return Principled(shading, -direction, self.materials.albedo_tables)

    def shading(self, surface: Surface, jitter: Vec2) -> tuple[Shading, LearnedTexel]:
        """The material's inputs, with learned ones in their place. `jitter` filters those stochastically."""
        shading = self.materials.shading(surface)
        learned = self.learned
        if learned is None:
            return shading, LearnedTexel(mi.UInt32(0), mi.Bool(False))
        tile, has_tile = self.materials.tile(surface)
        shading = shading.plain(has_tile)
        texel = learned.texel(tile, surface.learned_uv, jitter, has_tile)
        color_roughness = row(learned.color_roughness, texel, has_tile)
        metallic = dr.gather(mi.Float, learned.metallic, texel, has_tile)
        shading.base_color = dr.select(has_tile, xyz(color_roughness), shading.base_color)
        shading.roughness = dr.select(has_tile, color_roughness.w, shading.roughness)
        shading.metallic = dr.select(has_tile, metallic, shading.metallic)
        if learned.bumps is not None:
            normal_offset = row(learned.bumps, texel, has_tile)
            u, v = tangent_frame(surface, surface.learned_tangent, surface.learned_bitangent)
            offset_normal = shading.normal + u * normal_offset.x + v * normal_offset.y
            # Normalising shortens a step of the offset by this much, and so its gradient too.
            shrink = dr.rsqrt(dr.squared_norm(offset_normal))
            shading.bump_frame = u * shrink, v * shrink
            shading.normal = unit(offset_normal)
            shading.unmapped_normal = surface.normal
        return shading, LearnedTexel(texel, has_tile)

    def next_hit(self, rays: Rays, bits: UInt, active: Mask, coherent: Mask = False) -> Hit:
        """The surface that stops camera rays, without the tint of those before it."""
        return self.obstacles.first(rays, RayState.first(), bits, active, coherent).hit

    def is_blocked(self, rays: Rays, bits: UInt, active: Mask, coherent: bool = False) -> Bool:
        """For a grey estimate of light that is linked to nothing."""
        arrives = self.obstacles.transmission(rays, RayState.first(), mi.UInt32(0), bits, active, coherent)
        return dr.max(arrives) == 0

    def lamp_radiance(self, lamp: LampLight, active: Bool) -> Vec3:
        if not self.materials.has_lamp_shaders:
            return lamp.radiance
        return lamp.radiance * self.materials.lamp_tint(lamp.point, active)

    def share(self, kind: LightKind) -> Float:
        assert self.shares is not None
        return row(self.shares, mi.UInt32(0))[kind.value]

    def patch_pdf(self, patch: UInt, distance: Float, cosine: Float) -> Float:
        assert self.patches
        per_area = self.share(LightKind.SURFACE) * self.patches.density(patch)
        return per_area * divide(dr.square(distance), dr.abs(cosine))

    def world_pdf(self, direction: Vec3) -> Float:
        assert self.environment
        return self.share(LightKind.WORLD) * self.environment.pdf(direction)

    def _choose(self, kind: LightKind, choice: Float) -> tuple[Bool, Float]:
        """Whether `choice` falls on that kind of light, and where within its share."""
        u = divide(choice - sum(self.share(other) for other in LightKind if other < kind), self.share(kind))
        return (self.share(kind) > 0) & (u >= 0) & (u < 1), dr.clip(u, 0, 1)

    def sample_light(
        self, origin: Vec3, choice: Float, sample: Vec2, ray: RayState | None = None
    ) -> LightSample:
        """`ray` has led to the origin."""
        light = _no_light()
        if self.objects or (self.lamps and self.lamps.selective):
            light.reach = Reach.everything()

        def take(chosen: Bool, direction: Vec3, distance: Float, pdf: Float) -> None:
            light.direction = dr.select(chosen, direction, light.direction)
            light.distance = dr.select(chosen, distance, light.distance)
            light.pdf = dr.select(chosen, pdf, light.pdf)

        if self.lamps:
            on_lamp, u = self._choose(LightKind.LAMP, choice)
            lamp = self.lamps.sample(origin, u, sample)
            take(on_lamp, lamp.direction, lamp.distance, lamp.pdf * self.share(LightKind.LAMP))
            light.lamp = lamp.index
            light.lamp_radiance = dr.select(on_lamp, self.lamp_radiance(lamp, on_lamp), 0)
            light.bsdf_finds_it = lamp.reflected | ~on_lamp
            if light.reach:
                light.reach = dr.select(on_lamp, lamp.reach, light.reach)
        if self.patches:
            light.on_surface, u = self._choose(LightKind.SURFACE, choice)
            patch = self.patches.distribution.sample(u)
            triangle, barycentric = self.patches.point(patch, sample)
            offset = self.geometry.position(triangle, barycentric) - origin
            direction = unit(offset)
            sampled = (ray or RayState.first()).towards_light(0)
            light.surface = self.geometry.surface(triangle, barycentric, direction, sampled, dr.norm(offset))
            pdf = self.patch_pdf(patch, dr.norm(offset), dr.dot(direction, light.surface.face_normal))
            take(light.on_surface, direction, dr.norm(offset), pdf)
            if self.objects and light.reach:
                reach = self.objects.reach(light.surface.part)
                light.reach = dr.select(light.on_surface, reach, light.reach)
                light.bsdf_finds_it &= ~light.on_surface | (reach.blockers == 0)
        if environment := self.environment:
            light.on_world, u = self._choose(LightKind.WORLD, choice)

            def towards_world() -> tuple[Vec3, Float]:
                direction = environment.sample(u, sample)
                return direction, self.world_pdf(direction)

            direction, pdf = if_any(light.on_world, towards_world, (mi.Vector3f(0), mi.Float(0)))
            take(light.on_world, direction, mi.Float(FAR), pdf)
        light.inverse_pdf = divide(1, light.pdf)
        return light


def _no_light() -> LightSample:
    return LightSample(
        direction=mi.Vector3f(0, 0, 1),
        distance=mi.Float(FAR),
        pdf=mi.Float(0),
        inverse_pdf=mi.Float(0),
        bsdf_finds_it=mi.Bool(True),
        lamp=mi.UInt32(0),
        lamp_radiance=mi.Vector3f(0),
        on_world=mi.Bool(False),
        on_surface=mi.Bool(False),
        surface=None,
    )
