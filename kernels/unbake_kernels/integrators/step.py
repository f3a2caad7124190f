"""The path step, of which every integrator is composed. It estimates the terms of

    L(x, wo) = Le(x, wo) + integral of  f(x, wo, wi) |cos| L(x', -wi)  over wi

    next_vertex                 x': the next surface, or a collision in a medium before it
    emission                    Le along that ray, MIS-weighted against next-event estimation
    next_event                  one sample of the lights, MIS-weighted against the BSDF
    sample_bsdf, sample_phase   wi, with the weight f |cos| / p
    Path.extend, Path.roulette  move the path on, or end it

The step gathers nothing: each term is returned, for the integrator to add, store or differentiate. What a caller
leaves unread is never computed. Directions, densities, MIS weights and throughputs are detached.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import drjit as dr
import mitsuba as mi

from ..bsdf.interface import BSDF, BSDFEval
from ..bsdf.principled import Principled, Shading
from ..core.arrays import FAR, Bool, Float, Mask, Scalar, UInt, Vec2, Vec3, divide, if_any, repeat
from ..core.sampler import Sampler
from ..scene.camera import Rays
from ..scene.geometry import Hit, Surface
from ..scene.media import Collision, collide, phase, sample_phase, transmittance
from ..scene.scene import LearnedTexel, LightKind, LightSample, Scene

ROULETTE_THROUGHPUT = 0.2  # below which a path that gathers light plays Russian roulette


def power_heuristic(pdf: Float, other: Float) -> Float:
    return dr.select(pdf > 0, dr.rcp(1 + dr.square(divide(other, pdf))), 0)


@dataclass
class Bounce:
    """A sampled direction."""

    rays: Rays  # whose direction is zero for a wasted sample
    weight: Vec3  # f |cos| / p
    bsdf: BSDFEval  # of the BSDF or the phase function; its value is not detached

    @property
    def valid(self) -> Bool:
        return dr.squared_norm(self.rays.direction) > 0


@dataclass
class Path:
    """What every path carries from one step to the next. An integrator adds its own state in a subclass."""

    rays: Rays
    sampler: Sampler
    active: Bool
    throughput: Vec3 = field(default_factory=lambda: mi.Vector3f(1))
    # Of the last bounce, for MIS. FAR where next-event estimation could not have drawn that ray.
    pdf: Float = field(default_factory=lambda: mi.Float(FAR))
    bounces: UInt = field(default_factory=lambda: mi.UInt32(0))

    def extend(self, bounce: Bounce) -> None:
        self.rays = bounce.rays
        self.throughput = self.throughput * bounce.weight
        self.pdf = bounce.bsdf.pdf
        self.bounces = self.bounces + 1
        self.active = dr.max(self.throughput) > 0

    def roulette(self, threshold: float, plays: Mask = True) -> None:
        """Russian roulette, after `extend`: a path darker than the threshold ends, or is raised to it."""
        survival = dr.select(plays, dr.minimum(dr.max(self.throughput) / threshold, 1), mi.Float(1))
        self.active = self.active & (self.sampler.next_1d() < survival) & dr.all(dr.isfinite(self.throughput))
        self.throughput = dr.select(self.active, divide(self.throughput, survival), 0)

    def regenerate(self, rays: Rays) -> None:
        """Begin a new path along `rays` in the lanes where this one has ended."""
        self.rays = dr.select(self.active, self.rays, rays)
        self.throughput = dr.select(self.active, self.throughput, 1)
        self.pdf = dr.select(self.active, self.pdf, FAR)
        self.bounces = dr.select(self.active, self.bounces, 0)
        self.active = mi.Bool(True)


def start(rays: Rays, sampler: Sampler, active: Mask = True) -> tuple[Rays, Sampler, Bool]:
    """A path's first three fields. They are copies, so that the caller can walk the same path again."""
    return dr.copy(rays), dr.copy(sampler), dr.full(mi.Bool, True, dr.width(rays.direction)) & active


@dataclass
class Vertex:
    """Where a ray ends: on a surface, in a medium or, if neither, nowhere."""

    rays: Rays  # that led here
    hit: Hit  # valid only on a surface; its distance is also that of a collision
    surface: Surface
    specular: Bool  # on a mirror or glass
    collision: Collision

    @property
    def valid(self) -> Bool:
        return self.hit.valid | self.collision.valid

    @property
    def rough(self) -> Bool:
        return self.hit.valid & ~self.specular

    @property
    def medium_position(self) -> Vec3:
        return self.rays.origin + self.rays.direction * dr.select(self.collision.valid, self.hit.distance, 0)


@dataclass
class Emission:
    """What reaches a path along its ray, straight from emissive surfaces, lamps and the world."""

    radiance: Vec3  # times the throughput and the MIS weights
    surface_mis_weight: Float
    world_mis_weight: Float
    escaped: Bool


@dataclass
class NextEvent:
    """One sample of next-event estimation."""

    light: LightSample
    bsdf: BSDFEval  # towards the light; its value is not detached
    visible: Bool
    weight: Vec3  # throughput * transmittance * MIS weight / p, and zero in shadow
    radiance: Vec3  # that the light sends

    @property
    def incident(self) -> Vec3:
        """The contribution, all but the BSDF's value."""
        return self.weight * self.radiance

    @property
    def contribution(self) -> Vec3:
        return self.incident * dr.detach(self.bsdf.value)


@dataclass
class _LampSum:
    index: UInt
    radiance: Vec3


class PathStep:
    def __init__(self, scene: Scene) -> None:
        self.scene = scene

    def closest_hit(self, path: Path, bits: UInt, coherent: Mask) -> Hit:
        """Every ray of every path is cast here."""
        return self.scene.next_hit(path.rays, bits, path.active, coherent)

    def is_blocked(self, path: Path, shadow: Rays, bits: UInt, active: Bool) -> Bool:
        return self.scene.is_blocked(shadow, bits, active)

    def next_surface(self, path: Path, coherent: Mask = False) -> Vertex:
        """`next_vertex` as if there were no media."""
        rays = dr.copy(path.rays)  # a branch of the kernel changes the path's own in place
        hit = self.closest_hit(path, path.sampler.next_bits(), coherent)
        surface = self.scene.surface(hit, rays.direction)
        specular = hit.valid & self.scene.materials.is_mirror_or_glass(surface)
        return Vertex(rays, hit, surface, specular, collide((), rays, path.sampler, path.active))

    def free_flight(self, path: Path, vertex: Vertex) -> Vertex:
        """The vertex of `next_surface`, or a collision in a medium before it."""
        if not self.scene.media:
            return vertex
        segment = replace(vertex.rays, length=vertex.hit.distance)
        collision = collide(self.scene.media, segment, path.sampler, path.active)
        hit = replace(vertex.hit, valid=vertex.hit.valid & ~collision.valid, distance=collision.distance)
        return Vertex(vertex.rays, hit, vertex.surface, vertex.specular & hit.valid, collision)

    def next_vertex(self, path: Path, coherent: Mask = False) -> Vertex:
        """`coherent` says that neighbouring lanes go much the same way, as camera rays do."""
        return self.free_flight(path, self.next_surface(path, coherent))

    def shading(self, path: Path, vertex: Vertex) -> tuple[Shading, LearnedTexel]:
        jitter = mi.Vector2f(path.sampler.next_1d(), path.sampler.next_1d())
        return self.scene.shading(vertex.surface, jitter)

    def bsdf(self, vertex: Vertex, shading: Shading | None = None) -> Principled:
        """Without `shading`, that of the material as it was given, with nothing learned."""
        return self.scene.bsdf(shading or self.scene.materials.shading(vertex.surface), vertex.rays.direction)

    def emission(
        self,
        path: Path,
        vertex: Vertex,
        backdrop: Mask,
        *,
        all_emit: bool = False,
        world_pdf_gain: Scalar = 1,
    ) -> Emission:
        """`backdrop` says whether camera rays see the world.

        `all_emit` asks for the MIS weight also on surfaces without emission. `world_pdf_gain` is for a caller
        whose next-event estimation drew the world more densely than `Scene.sample_light` does.
        """
        scene = self.scene
        emitted = scene.materials.emission(vertex.surface)
        surface_mis_weight = self._surface_mis_weight(path, vertex, all_emit or dr.max(emitted) > 0)
        radiance = dr.select(vertex.hit.valid, emitted * surface_mis_weight, 0)
        escaped = ~vertex.valid & (backdrop | (path.bounces > 0))
        world_mis_weight = mi.Float(0)
        if scene.environment:
            pdf = if_any(escaped, lambda: scene.world_pdf(vertex.rays.direction), mi.Float(0))
            world_mis_weight = power_heuristic(path.pdf, world_pdf_gain * pdf)
            radiance += scene.environment.radiance(vertex.rays.direction, escaped) * world_mis_weight
        if scene.lamps:
            radiance += self._lamps_along(path, vertex)
        return Emission(radiance * path.throughput, surface_mis_weight, world_mis_weight, escaped)

    def _surface_mis_weight(self, path: Path, vertex: Vertex, emits: Mask) -> Float:
        patches = self.scene.patches
        hit = vertex.hit
        if not patches:
            return mi.Float(1)

        def against_next_event() -> Float:
            patch = patches.locate(hit.triangle, hit.barycentric)
            cosine = dr.dot(vertex.rays.direction, vertex.surface.face_normal)
            return power_heuristic(path.pdf, self.scene.patch_pdf(patch, hit.distance, cosine))

        return if_any(hit.valid & (path.pdf < FAR) & emits, against_next_event, mi.Float(1))

    def _lamps_along(self, path: Path, vertex: Vertex) -> Vec3:
        """Lamps stop no ray, so it may pass several."""
        lamps = self.scene.lamps
        rays = vertex.rays
        assert lamps
        from_camera = path.bounces == 0
        distance = dr.select(vertex.valid | from_camera, vertex.hit.distance, FAR)

        def add_lamp(total: _LampSum) -> None:
            lamp, hit = lamps.intersect(total.index, rays.origin, rays.direction)
            hit &= (lamp.distance < distance) & dr.select(from_camera, lamp.camera_visible, lamp.reflected)
            mis_weight = power_heuristic(path.pdf, lamp.pdf * self.scene.share(LightKind.LAMP))
            total.radiance = total.radiance + dr.select(hit, lamp.radiance * mis_weight, 0)
            total.index = total.index + 1

        total = _LampSum(dr.zeros(mi.UInt32, dr.width(distance)), mi.Vector3f(0))
        repeat(total, lambda total: total.index < lamps.count, add_lamp)
        return total.radiance

    def next_event(
        self, path: Path, surface: Surface, bsdf: BSDF, light: LightSample, active: Mask = True
    ) -> NextEvent:
        origin = surface.towards(light.direction)
        return self._connect(path, origin, bsdf.evaluate(light.direction), light, active)

    def next_event_in_medium(self, path: Path, vertex: Vertex, light: LightSample) -> NextEvent:
        return self._connect(
            path, vertex.medium_position, _evaluate_phase(vertex, light.direction), light, True
        )

    def _connect(
        self, path: Path, origin: Vec3, bsdf: BSDFEval, light: LightSample, active: Mask
    ) -> NextEvent:
        scene = self.scene
        shadow = light.shadow_ray(origin)
        cast = (light.pdf > 0) & (dr.max(dr.detach(bsdf.value)) > 0) & active
        visible = cast & ~self.is_blocked(path, shadow, path.sampler.next_bits(), cast)
        mis_weight = dr.select(light.bsdf_finds_it, power_heuristic(light.pdf, bsdf.pdf), 1)
        weight = (
            path.throughput * (mis_weight * light.inverse_pdf) * transmittance(scene.media, shadow, visible)
        )
        radiance = mi.Vector3f(light.lamp_radiance)
        if scene.environment:
            radiance += scene.environment.radiance(light.direction, visible & light.on_world)
        if light.surface:
            opacity = dr.select(light.on_surface, scene.materials.opacity(light.surface), 0)
            radiance += scene.materials.emission(light.surface) * opacity
        return NextEvent(light, bsdf, visible, dr.select(visible, weight, 0), radiance)

    @staticmethod
    def sample_bsdf(surface: Surface, bsdf: BSDF, choice: Float, sample: Vec2) -> Bounce:
        """`choice` picks the lobe."""
        direction = dr.detach(bsdf.sample(choice, sample))
        evaluated = bsdf.evaluate(direction)
        weight = dr.select(
            dr.squared_norm(direction) > 0, divide(dr.detach(evaluated.value), evaluated.pdf), 0
        )
        return Bounce(Rays(surface.towards(direction), direction, mi.Float(FAR)), weight, evaluated)

    @staticmethod
    def sample_phase(vertex: Vertex, sample: Vec2) -> Bounce:
        direction = sample_phase(vertex.rays.direction, vertex.collision.anisotropy, sample)
        rays = Rays(vertex.medium_position, direction, mi.Float(FAR))
        return Bounce(rays, vertex.collision.albedo, _evaluate_phase(vertex, direction))


def _evaluate_phase(vertex: Vertex, direction: Vec3) -> BSDFEval:
    pdf = phase(dr.dot(vertex.rays.direction, direction), vertex.collision.anisotropy)
    return BSDFEval(vertex.collision.albedo * pdf, pdf, mi.Vector3f(0))
