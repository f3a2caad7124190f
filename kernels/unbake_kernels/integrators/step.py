"""The path step, of which every integrator is composed. It estimates the terms of

    L(x, wo) = Le(x, wo) + integral of  f(x, wo, wi) |cos| L(x', -wi)  over wi

    next_vertex                 x': the next surface, or a collision in a medium before it
    emission                    Le along that ray, MIS-weighted against next-event estimation
    beneath                     where subsurface scattering carries the path on from
    next_event                  one sample of the lights, MIS-weighted against the BSDF
    sample_bsdf, sample_phase   wi, with the weight f |cos| / p
    Path.extend, Path.roulette  move the path on, or end it

The step gathers nothing: each term is returned, for the integrator to add, store or differentiate. What a caller
leaves unread is never computed. Directions, densities, MIS weights and throughputs are detached.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..bsdf.interface import BSDF, BSDFEval
from ..bsdf.principled import Principled, Shading
from ..core.arrays import FAR, Bool, Float, Mask, Scalar, UInt, Vec2, Vec3, divide, if_any, mean, repeat
from ..core.rays import NO_PART, RayKind, RayState, bit, has
from ..core.sampler import hashed
from ..lights.lamps import SUN
from ..lights.reach import Reach
from ..scene.camera import Rays
from ..scene.geometry import Hit, Surface
from ..scene.media import collide, phase, sample_phase, transmittance
from ..scene.scene import LearnedTexel, LightKind, LightSample, Scene
from . import subsurface
from .state import Bounce, Path, Vertex, start

__all__ = [
    "ROULETTE_THROUGHPUT",
    "Bounce",
    "Emission",
    "NextEvent",
    "Path",
    "PathStep",
    "Vertex",
    "power_heuristic",
    "start",
]

ROULETTE_THROUGHPUT = 0.2  # below which a path that gathers light plays Russian roulette
SINGULAR_PDF = 2e4  # per solid angle: only a perfectly smooth surface has a higher density


def power_heuristic(pdf: Float, other: Float) -> Float:
    return dr.select(pdf > 0, dr.rcp(1 + dr.square(divide(other, pdf))), 0)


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
class _Lobes:
    """What scatters a light sample, by the kinds that ray visibility tells apart."""

    diffuse: Vec3  # its share of the value
    other_kind: UInt  # of the rest
    part: UInt

    @staticmethod
    def of(bsdf: BSDFEval, passes: Bool, part: UInt) -> _Lobes:
        diffuse = mi.Vector3f(1) if bsdf.diffuse is None else divide(bsdf.diffuse, dr.detach(bsdf.value))
        other_kind = dr.select(passes, mi.UInt32(int(RayKind.TRANSMISSION)), int(RayKind.GLOSSY))
        return _Lobes(dr.select(passes, 0, diffuse), other_kind, part)

    def share_of(self, rays: UInt) -> Vec3:
        other = dr.select((rays & self.other_kind) != 0, 1 - self.diffuse, 0)
        return other + dr.select(has(rays, RayKind.DIFFUSE), self.diffuse, 0)


@dataclass
class _LampSum:
    index: UInt
    radiance: Vec3


class PathStep:
    def __init__(self, scene: Scene, stratified_mixes: bool = False) -> None:
        """With `stratified_mixes` the sampler picks a mix's shader: less noise, but no caller can find it again."""
        self.scene = scene
        self.obstacles = scene.obstacles
        self.stratified_mixes = stratified_mixes and scene.materials.has_mixes
        self.stratified_cutouts = stratified_mixes and scene.materials.has_cutouts

    def closest_hit(self, path: Path, bits: UInt, coherent: Mask) -> Hit:
        """Every ray of every path is cast here. The path takes the tint of the surfaces that it passes."""
        hit, tint, path.ray.passed = self.obstacles.first(path.rays, path.ray, bits, path.active, coherent)
        if tint is not None:
            path.throughput = path.throughput * tint
        return hit

    def transmission(self, path: Path, shadow: Rays, blockers: UInt, bits: UInt, active: Bool) -> Vec3:
        return self.obstacles.transmission(shadow, path.ray, blockers, bits, active, dims=True)

    def may_scatter(self, path: Path, max_bounces: UInt | int) -> Bool:
        """Where its ray ends."""
        allowed = path.bounces <= max_bounces
        return allowed & self.scene.limits.may_scatter(path.ray) if self.scene.limits else allowed

    def next_surface(self, path: Path, coherent: Mask = False) -> Vertex:
        """`next_vertex` as if there were no media."""
        bits = path.sampler.next_stratified_bits() if self.stratified_cutouts else path.sampler.next_bits()
        hit = self.closest_hit(path, bits, coherent)
        rays, ray = dr.copy((path.rays, path.ray))  # a branch of the kernel changes the path's own in place
        surface = self.scene.surface(hit, rays.direction, ray)
        if self.stratified_mixes:
            surface.choice = path.sampler.next_2d().x
        specular = hit.valid & self.scene.materials.is_mirror_or_glass(surface)
        nothing = collide((), rays, path.sampler, path.active)
        return Vertex(rays, hit, surface, specular, nothing, self._hold_out(path, hit, surface))

    def _hold_out(self, path: Path, hit: Hit, surface: Surface) -> Float:
        objects, materials = self.scene.objects, self.scene.materials
        seen = hit.valid & surface.ray.has(RayKind.CAMERA)
        held = mi.Float(0)
        if materials.has_holdouts:
            held = if_any(seen, lambda: materials.holdout(surface), held)
        if objects and objects.has_holdouts:
            whole = seen & objects.is_holdout(surface.part)
            path.throughput = dr.select(whole, 0, path.throughput)
            held = dr.select(whole, 1, held)
        return held

    def free_flight(self, path: Path, vertex: Vertex) -> Vertex:
        """The vertex of `next_surface`, or a collision in a medium before it."""
        if not self.scene.media:
            return vertex
        segment = replace(vertex.rays, length=vertex.hit.distance)
        collision = collide(self.scene.media, segment, path.sampler, path.active)
        hit = replace(vertex.hit, valid=vertex.hit.valid & ~collision.valid, distance=collision.distance)
        held_out = dr.select(hit.valid, vertex.held_out, 0)
        return Vertex(vertex.rays, hit, vertex.surface, vertex.specular & hit.valid, collision, held_out)

    def next_vertex(self, path: Path, coherent: Mask = False) -> Vertex:
        """`coherent` says that neighbouring lanes go much the same way, as camera rays do."""
        return self.free_flight(path, self.next_surface(path, coherent))

    def shading(self, path: Path, vertex: Vertex) -> tuple[Shading, LearnedTexel]:
        jitter = mi.Vector2f(path.sampler.next_1d(), path.sampler.next_1d())
        shading, texel = self.scene.shading(vertex.surface, jitter)
        return self._restrained(shading, vertex), texel

    def bsdf(self, vertex: Vertex, shading: Shading | None = None) -> Principled:
        """Without `shading`, that of the material as it was given, with nothing learned."""
        shading = shading or self._restrained(self.scene.materials.shading(vertex.surface), vertex)
        return self.scene.bsdf(shading, vertex.rays.direction)

    def beneath(
        self, path: Path, vertex: Vertex, shading: Shading, choice: Float | None = None
    ) -> tuple[Vertex, Shading, Bool]:
        """Call it before `bsdf`, and go on with the vertex and the shading that it gives. Third is whether it walked.

        By `choice` the path stays, without the subsurface lobe, or walks to a white diffuse lobe where it comes out.
        Its throughput takes the weight. For a caller that leaves this out, subsurface scattering is diffuse.
        """
        if shading.subsurface is None:
            return vertex, shading, mi.Bool(False)
        choice = path.sampler.next_2d().x if choice is None else choice
        return subsurface.stay_or_walk(self.scene, path, vertex, shading, choice)

    def _restrained(self, shading: Shading, vertex: Vertex) -> Shading:
        return self.scene.limits.restrained(shading, vertex.surface.ray) if self.scene.limits else shading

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
        if scene.objects and scene.objects.links:
            reach = scene.objects.reach(vertex.surface.part)
            only_sampled = (reach.blockers != 0) & (path.pdf < FAR)
            dark = only_sampled | scene.objects.is_excluded(path.ray.sender, reach.receivers)
            surface_mis_weight = dr.select(dark, 0, surface_mis_weight)
        radiance = dr.select(vertex.hit.valid, emitted * surface_mis_weight, 0)
        escaped = ~vertex.valid & (backdrop | (path.bounces > 0))
        world_mis_weight = mi.Float(0)
        if scene.environment:
            pdf = if_any(escaped, lambda: scene.world_pdf(vertex.rays.direction), mi.Float(0))
            world_mis_weight = power_heuristic(path.pdf, world_pdf_gain * pdf)
            radiance += self.world_along(vertex.rays.direction, path.ray, escaped) * world_mis_weight
        if scene.lamps:
            radiance += self._lamps_along(path, vertex, escaped)
        return Emission(radiance * path.throughput, surface_mis_weight, world_mis_weight, escaped)

    def world_along(self, direction: Vec3, ray: RayState, active: Bool) -> Vec3:
        """As that kind of ray sees it."""
        world, skies = self.scene.environment, self.scene.skies
        assert world
        radiance = mi.Vector3f(0)
        kinds = RayKind.CAMERA, RayKind.GLOSSY, RayKind.TRANSMISSION
        for kind, sky in (
            zip(kinds, (skies.camera, skies.glossy, skies.transmission), strict=True) if skies else ()
        ):
            if sky:
                sees = active & has(ray.visibility(), kind)
                radiance += sky.radiance(direction, sees)
                active = active & ~sees
        return radiance + world.radiance(direction, active)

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

    def _lamps_along(self, path: Path, vertex: Vertex, escaped: Bool) -> Vec3:
        """Lamps stop no ray, so it may pass several."""
        lamps = self.scene.lamps
        rays = vertex.rays
        assert lamps
        from_camera = path.bounces == 0
        distance = dr.select(vertex.valid | from_camera, vertex.hit.distance, FAR)

        def add_lamp(total: _LampSum) -> None:
            lamp, hit = lamps.intersect(total.index, rays.origin, rays.direction)
            hit &= dr.select(lamp.point.shape == SUN, escaped, lamp.distance < distance)
            hit &= dr.select(from_camera, lamp.camera_visible, lamp.reflected)
            if lamps.selective or self.scene.objects:
                takes = (lamp.reach.rays & path.ray.visibility()) != 0
                hit &= from_camera | (takes & self._reaches(lamp.reach, path.ray.sender, path.bounces - 1))
            mis_weight = power_heuristic(path.pdf, lamp.pdf * self.scene.share(LightKind.LAMP))
            total.radiance = total.radiance + dr.select(
                hit, self.scene.lamp_radiance(lamp, hit) * mis_weight, 0
            )
            total.index = total.index + 1

        total = _LampSum(dr.zeros(mi.UInt32, dr.width(distance)), mi.Vector3f(0))
        repeat(total, lambda total: total.index < lamps.count, add_lamp)
        return total.radiance

    def _reaches(self, reach: Reach, part: UInt, bounces: UInt) -> Bool:
        """A point of that part, which a path has found after so many bounces."""
        objects = self.scene.objects
        near = bounces <= reach.max_bounces
        return near & ~objects.is_excluded(part, reach.receivers) if objects and objects.links else near

    def next_event(
        self, path: Path, surface: Surface, bsdf: BSDF, light: LightSample, active: Mask = True
    ) -> NextEvent:
        evaluated = bsdf.evaluate(light.direction)
        if evaluated.spurious is not None:
            on_lamp = mi.Float(~(light.on_world | light.on_surface))
            value, pdf = evaluated.spurious
            evaluated = replace(
                evaluated, value=evaluated.value + value * on_lamp, pdf=evaluated.pdf + pdf * on_lamp
            )
        if evaluated.unlit is not None:
            active = ~evaluated.unlit & active
        lobes = _Lobes.of(evaluated, dr.dot(light.direction, surface.face_normal) < 0, surface.part)
        return self._connect(path, surface.towards(light.direction), evaluated, lobes, light, active)

    def next_event_in_medium(self, path: Path, vertex: Vertex, light: LightSample) -> NextEvent:
        lobes = _Lobes(mi.Vector3f(0), mi.UInt32(int(RayKind.SCATTER)), mi.UInt32(NO_PART))
        evaluated = _evaluate_phase(vertex, light.direction)
        return self._connect(path, vertex.medium_position, evaluated, lobes, light, True)

    def _connect(
        self, path: Path, origin: Vec3, bsdf: BSDFEval, lobes: _Lobes, light: LightSample, active: Mask
    ) -> NextEvent:
        scene = self.scene
        shadow = light.shadow_ray(origin)
        lit = (light.pdf > 0) & (dr.max(dr.detach(bsdf.value)) > 0) & active
        weight, cast, blockers = path.throughput, lit, mi.UInt32(0)
        if reach := light.reach:
            weight = weight * lobes.share_of(reach.rays)
            lit = lit & self._reaches(reach, lobes.part, path.bounces) & (dr.max(weight) > 0)
            cast, blockers = lit & has(reach.rays, RayKind.SHADOW), reach.blockers
        arrives = dr.select(
            cast, self.transmission(path, shadow, blockers, path.sampler.next_bits(), cast), 1
        )
        visible = lit & (dr.max(arrives) > 0)
        mis_weight = dr.select(light.bsdf_finds_it, power_heuristic(light.pdf, bsdf.pdf), 1)
        weight = (
            weight * (mis_weight * light.inverse_pdf) * transmittance(scene.media, shadow, visible & cast)
        )
        radiance = mi.Vector3f(light.lamp_radiance)
        if scene.environment:
            radiance += self._sampled_world(light.direction, lobes, visible & light.on_world)
        if light.surface:
            radiance += scene.materials.sampled_emission(light.surface, visible & light.on_surface)
        return NextEvent(light, bsdf, visible, dr.select(visible, weight * arrives, 0), radiance)

    def _sampled_world(self, direction: Vec3, lobes: _Lobes, active: Bool) -> Vec3:
        """The mean over the lobes of what each one's rays would see."""
        world, skies = self.scene.environment, self.scene.skies
        assert world
        radiance = world.radiance(direction, active)
        if not (skies and (skies.glossy or skies.transmission)):
            return radiance
        other = self.world_along(direction, replace(RayState.first(), kind=lobes.other_kind), active)
        return dr.lerp(other, radiance, lobes.diffuse)

    @staticmethod
    def sample_bsdf(surface: Surface, bsdf: BSDF, choice: Float, sample: Vec2) -> Bounce:
        """`choice` picks the lobe. The ray is of each kind as often as that kind's lobes have a share in its weight."""
        direction = dr.detach(bsdf.sample(choice, sample))
        evaluated = bsdf.evaluate(direction)
        value = dr.detach(evaluated.value)
        weight = dr.select(dr.squared_norm(direction) > 0, divide(value, evaluated.pdf), 0)
        diffuse = value if evaluated.diffuse is None else evaluated.diffuse
        glossy = int(RayKind.GLOSSY) | bit(evaluated.pdf > SINGULAR_PDF, RayKind.SINGULAR)
        kind = dr.select(hashed(choice) * mean(value) < mean(diffuse), int(RayKind.DIFFUSE), glossy)
        passes = dr.dot(direction, surface.face_normal) < 0
        if evaluated.passing is not None:
            passes = hashed(sample.x, choice) < evaluated.passing
        kind |= dr.select(passes, mi.UInt32(int(RayKind.TRANSMISSION)), int(RayKind.REFLECTION))
        rays = Rays(surface.towards(direction), direction, mi.Float(FAR))
        evaluated = replace(evaluated, passing=None, unlit=None, spurious=None)  # like a phase function's
        return Bounce(rays, weight, evaluated, kind, surface.part)

    @staticmethod
    def sample_phase(vertex: Vertex, sample: Vec2) -> Bounce:
        direction = sample_phase(vertex.rays.direction, vertex.collision.anisotropy, sample)
        rays = Rays(vertex.medium_position, direction, mi.Float(FAR))
        kind, sender = mi.UInt32(int(RayKind.SCATTER)), mi.UInt32(NO_PART)
        return Bounce(rays, vertex.collision.albedo, _evaluate_phase(vertex, direction), kind, sender)


def _evaluate_phase(vertex: Vertex, direction: Vec3) -> BSDFEval:
    pdf = phase(dr.dot(vertex.rays.direction, direction), vertex.collision.anisotropy)
    value = vertex.collision.albedo * pdf
    return BSDFEval(value, pdf, mi.Vector3f(0), value)
