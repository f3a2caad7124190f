"""The path tracer. With a cache in the scene it is the separated, blended estimator of Zhang et al. 2026:

    L_j = alpha_j C_j + (1 - alpha_j) f_j cos / p_j L_(j+1),   and L_k = C_k where the path ends   (eq. 6)

Mirrors and glass are passed without asking the cache or counting towards the depth. The first rough vertex
is left unblended: its cache value and its material branch are returned apart, for the losses to combine.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import BSDFEval, Principled, Shading
from ..core.arrays import FAR, Bool, Float, UInt, Vec3, Vec4, divide, if_any, repeat, when
from ..core.sampler import Sampler
from ..fields.cache import decode
from ..scene.camera import Rays
from ..scene.geometry import Hit, Surface
from ..scene.media import Collision, collide, phase, sample_phase, transmittance
from ..scene.scene import RESERVOIR_GAIN, LightSample, Scene, power_heuristic
from .random_walk import roulette

ROULETTE_THROUGHPUT = 0.2


class Answer(enum.Enum):
    """The costly questions that a path asks at a vertex."""

    HIT, CACHE, SHADOW, SAMPLED_CACHE = range(4)


@dataclass
class Termination:
    """Where paths end and how they use the cache. The arrays may change from step to step at no cost."""

    max_bounces: UInt
    min_depth: UInt  # a path may end in the cache from this rough vertex on ...
    threshold: Float  # ... once the product of (1 - alpha) is below this,
    max_depth: UInt  # and it must end there at this one
    cache_emits: bool = False  # the cache includes emission, so light sampling aims at it
    additive: bool = False  # the cache is learned emission, added to the material branch (plain PRB)
    fixed_alpha: float | None = None
    trust_from_start: bool = False  # whether the product begins at the first vertex or at `min_depth`

    @staticmethod
    def plain(max_bounces: int) -> Termination:
        never = dr.opaque(mi.UInt32, 1 << 30)
        return Termination(dr.opaque(mi.UInt32, max_bounces), never, dr.opaque(mi.Float, 0), mi.UInt32(never))


@dataclass
class Estimate:
    """A ray's radiance is `seen + alpha * cached + (1 - alpha) * reflected`; without a cache alpha is 0."""

    seen: Vec3  # known lights and the world, up to and including the first rough vertex
    reflected: Vec3
    radiance_by_albedo: Vec3  # of `reflected`, by the base colour at that vertex
    raw_cache: Vec4
    reach: Vec3  # the throughput to that vertex, which `reflected` includes and `raw_cache` does not
    base_color: Vec3
    normal: Vec3
    covered: Float  # 1 where the ray itself hits a surface
    direct: Float  # 1 where that surface is the first rough vertex


@dataclass
class Path:
    rays: Rays
    sampler: Sampler
    active: Bool
    throughput: Vec3
    pdf: Float  # of the last bounce; FAR where light sampling had no part in it
    bounces: UInt
    depth: UInt  # rough vertices so far
    trust: Float
    tint: Vec3  # the share of the throughput that grows with the first base colour
    estimate: Estimate


@dataclass
class Blend:
    """The cache at a vertex, with the weights of both branches."""

    radiance: Vec3
    alpha: Float
    cache_weight: Float
    material_weight: Float
    blends: Bool  # whether the weights follow alpha
    trust: Float


@dataclass
class _LampSum:
    index: UInt
    radiance: Vec3


class PathIntegrator:
    """Walks paths. `replay.PathReplay` walks the same ones again, and overrides the hooks at the end."""

    faint = ROULETTE_THROUGHPUT

    def __init__(self, scene: Scene, rules: Termination, backdrop: Bool) -> None:
        """`backdrop` says whether rays that hit nothing at all see the world."""
        self.scene, self.rules, self.backdrop = scene, rules, backdrop
        self.aim: Vec4 | None = None

    def trace(self, rays: Rays, sampler: Sampler, aim: Vec4 | None = None) -> Estimate:
        """`aim` is a reservoir's direction and weight, which stand in for the first sample of the world."""
        self.aim, path = aim, self.begin(rays, sampler)
        repeat(path, lambda path: path.active, self._advance)
        return path.estimate

    @staticmethod
    def begin(rays: Rays, sampler: Sampler) -> Path:
        lanes, vector = dr.width(rays.direction), mi.Vector3f
        kinds = vector, vector, vector, mi.Vector4f, vector, vector, vector, mi.Float, mi.Float
        estimate = Estimate(*(dr.zeros(kind, lanes) for kind in kinds))
        return Path(
            rays=dr.copy(rays),
            sampler=dr.copy(sampler),
            active=dr.full(mi.Bool, True, lanes),
            throughput=vector(1),
            pdf=mi.Float(FAR),
            bounces=mi.UInt32(0),
            depth=mi.UInt32(0),
            trust=mi.Float(1),
            tint=vector(0),
            estimate=estimate,
        )

    def ask(self, path: Path, answer: Answer, find: Callable[[], Vec4], active: Bool) -> Vec4:
        """A recorder keeps the answer on a tape, and a replay takes it from there."""
        return find()

    def _hit(self, path: Path, coherent: Bool) -> Hit:
        bits = path.sampler.next_bits()

        def cast() -> Vec4:
            hit = self.scene.next_hit(path.rays, bits, path.active, coherent)
            number = dr.reinterpret_array(mi.Float, dr.select(hit.valid, hit.triangle + 1, 0))
            return mi.Vector4f(*hit.barycentric, hit.distance, number)

        u, v, distance, packed = self.ask(path, Answer.HIT, cast, path.active)
        number = dr.reinterpret_array(mi.UInt32, packed)
        return Hit(number > 0, distance, dr.maximum(number, 1) - 1, mi.Vector2f(u, v))

    def _meet(self, path: Path, coherent: Bool = False) -> tuple[Hit, Surface, Collision, Float]:
        """Follow the path's ray and gather the known light on it. The last is the MIS weight of emission there."""
        scene, direction = self.scene, mi.Vector3f(path.rays.direction)
        hit = self._hit(path, coherent)
        collision = collide(
            scene.media, Rays(path.rays.origin, direction, hit.distance), path.sampler, path.active
        )
        hit.valid, hit.distance = hit.valid & ~collision.valid, collision.distance
        surface = scene.surface(hit, direction)
        found = mi.Float(1)
        if scene.patches:
            patches, cosine = scene.patches, dr.dot(direction, surface.face_normal)

            def against_light_sampling() -> Float:
                patch = patches.locate(hit.triangle, hit.barycentric)
                return power_heuristic(path.pdf, scene.patch_pdf(patch, hit.distance, cosine))

            shines = self.rules.cache_emits or dr.max(scene.materials.emission(surface)) > 0
            found = if_any(hit.valid & (path.pdf < FAR) & shines, against_light_sampling, found)
        self._collect_known_light(path, hit, surface, found, hit.valid | collision.valid)
        return hit, surface, collision, found

    def _advance(self, path: Path) -> None:
        scene, direction = self.scene, mi.Vector3f(path.rays.direction)
        hit, surface, collision, found = self._meet(path, path.bounces == 0)
        rough = hit.valid & ~scene.materials.is_mirror_or_glass(surface)
        path.depth = path.depth + dr.select(rough, mi.UInt32(1), 0)
        first = rough & (path.depth == 1)
        estimate = path.estimate
        estimate.reach = dr.select(first, path.throughput, estimate.reach)
        estimate.covered = dr.select(
            path.bounces == 0, mi.Float(hit.valid | collision.valid), estimate.covered
        )
        estimate.direct = dr.select(first & (path.bounces == 0), 1, estimate.direct)
        if scene.cache:
            raw = self._cached(path, Answer.CACHE, surface, direction, rough)
            estimate.raw_cache = dr.select(first, raw, estimate.raw_cache)
            blend = self.blend(raw, rough, path.depth, path.trust)
            arriving = path.throughput * blend.radiance * (found if self.rules.cache_emits else 1)
            self._gather(path, arriving * blend.cache_weight)
            self.on_cache(path, surface, blend, arriving, rough, first)
            path.throughput, path.trust = path.throughput * blend.material_weight, blend.trust
        path.active = hit.valid & (path.bounces <= self.rules.max_bounces) & (dr.max(path.throughput) > 0)
        when(path.active, path, lambda path: self._scatter(path, surface, rough, first))
        if scene.media:
            scatters = collision.valid & (path.bounces <= self.rules.max_bounces)
            when(scatters, path, lambda path: self._scatter_in_medium(path, collision))

    def _cached(self, path: Path, answer: Answer, surface: Surface, direction: Vec3, active: Bool) -> Vec4:
        cache = self.scene.cache
        assert cache
        return self.ask(
            path,
            answer,
            lambda: if_any(active, lambda: cache.lookup(surface, direction, active), mi.Vector4f(0)),
            active,
        )

    def blend(self, raw: Vec4, rough: Bool, depth: UInt, trust: Float) -> Blend:
        rules = self.rules
        radiance, alpha = decode(raw)
        if rules.fixed_alpha is not None:
            alpha = mi.Float(rules.fixed_alpha)
        counts = rough & ((depth >= rules.min_depth) | rules.trust_from_start)
        trust = dr.select(counts, trust * (1 - alpha), trust)
        inner = rough & (depth > 1)
        ends = inner & ((depth >= rules.max_depth) | ((depth >= rules.min_depth) & (trust < rules.threshold)))
        if rules.additive:
            return Blend(radiance, alpha, mi.Float(inner), mi.Float(~ends), mi.Bool(False), trust)
        weight = dr.select(ends, 1, dr.select(inner, alpha, 0))
        return Blend(radiance, alpha, weight, 1 - weight, inner & ~ends & (rules.fixed_alpha is None), trust)

    def _gather(self, path: Path, radiance: Vec3) -> None:
        """Add light that has come along the path's current ray."""
        path.estimate.reflected = path.estimate.reflected + radiance
        path.estimate.radiance_by_albedo = path.estimate.radiance_by_albedo + radiance * path.tint

    def _collect_known_light(
        self, path: Path, hit: Hit, surface: Surface, found: Float, stopped: Bool
    ) -> None:
        scene, direction = self.scene, path.rays.direction
        radiance = dr.select(hit.valid, scene.materials.emission(surface) * found, 0)
        if scene.environment:
            escaped = ~stopped & (self.backdrop | (path.bounces > 0))
            gain = 1 if self.aim is None else dr.select(path.bounces == 1, mi.Float(RESERVOIR_GAIN), 1)
            pdf = if_any(escaped, lambda: scene.world_pdf(direction), mi.Float(0))
            weight = power_heuristic(path.pdf, gain * pdf)
            radiance += scene.environment.radiance(direction, escaped) * weight
            self.on_world(path, direction, path.throughput * weight, escaped)
        if scene.lamps:
            radiance += self._lamps_along(path, dr.select(stopped | (path.bounces == 0), hit.distance, FAR))
        radiance *= path.throughput
        path.estimate.seen = path.estimate.seen + dr.select(path.depth == 0, radiance, 0)
        self._gather(path, dr.select(path.depth == 0, 0, radiance))

    def _lamps_along(self, path: Path, distance: Float) -> Vec3:
        lamps = self.scene.lamps
        assert lamps

        def add_lamp(total: _LampSum) -> None:
            light, hit = lamps.intersect(total.index, path.rays.origin, path.rays.direction)
            hit &= (light.distance < distance) & dr.select(
                path.bounces == 0, light.camera_visible, light.reflected
            )
            weight = power_heuristic(path.pdf, light.pdf * self.scene.share(0))
            total.radiance = total.radiance + dr.select(hit, light.radiance * weight, 0)
            total.index = total.index + 1

        total = _LampSum(dr.zeros(mi.UInt32, dr.width(distance)), mi.Vector3f(0))
        repeat(total, lambda total: total.index < lamps.count, add_lamp)
        return total.radiance

    def _scatter(self, path: Path, surface: Surface, rough: Bool, first: Bool) -> None:
        """Sample a light and the BSDF, and move the path on to its next ray."""
        scene, sampler, estimate = self.scene, path.sampler, path.estimate
        shading, texel = scene.shading(surface, mi.Vector2f(sampler.next_1d(), sampler.next_1d()))
        if scene.learned:
            self.on_shading(shading)
        estimate.base_color = dr.select(first, dr.detach(shading.base_color), estimate.base_color)
        estimate.normal = dr.select(first, dr.detach(shading.normal), estimate.normal)
        bsdf = Principled(shading, -path.rays.direction, scene.materials.albedo_tables)
        choices = sampler.next_2d()

        light = scene.sample_light(surface.position, choices.x, sampler.next_2d())
        if self.aim is not None:
            scene.take_reservoir(light, self.aim, path.bounces == 0)
        # Before the first rough vertex, a sampled cache value would skip the branch that is reported apart.
        samples_light = (path.depth > 0) | (scene.cache is None)
        guided = scene.guide.at(surface.position, surface.face_normal, first) if scene.guide else None

        def evaluate(direction: Vec3) -> BSDFEval:
            response = bsdf.evaluate(direction)
            if guided:
                response.pdf = dr.lerp(response.pdf, guided.pdf(direction), guided.share)
            return response

        lit = evaluate(light.direction)
        arriving = self._light_arriving(path, scene.shadow_ray(surface, light), light, lit, samples_light)
        light_value = arriving * dr.detach(lit.value)
        estimate.seen = estimate.seen + dr.select(path.depth == 0, light_value, 0)
        self._gather(path, dr.select(path.depth == 0, 0, light_value))
        estimate.radiance_by_albedo = estimate.radiance_by_albedo + dr.select(first, arriving * lit.slope, 0)

        choice, sample = choices.y, sampler.next_2d()
        lobe = divide(choice - guided.share, 1 - guided.share) if guided else choice
        direction = dr.detach(bsdf.sample(self._choose_lobe(path, bsdf, lobe), sample))
        if guided:
            direction = dr.select(lobe < 0, guided.sample(divide(choice, guided.share), sample), direction)
        bounce = evaluate(direction)
        self.on_scatter(path, shading, texel, arriving, lit, bounce)
        value = dr.detach(bounce.value)
        path.tint = dr.select(first, divide(bounce.slope, value), path.tint)
        throughput = path.throughput * divide(value, bounce.pdf)
        survival = dr.select(path.bounces > 0, dr.minimum(dr.max(throughput) / self.faint, 1), 1)
        path.active = (
            (sampler.next_1d() < survival) & (dr.max(throughput) > 0) & (dr.squared_norm(direction) > 0)
        )
        path.throughput = divide(throughput, survival)
        path.rays = Rays(surface.towards(direction), direction, mi.Float(FAR))
        path.pdf, path.bounces = dr.select(samples_light, bounce.pdf, FAR), path.bounces + 1

    def _choose_lobe(self, path: Path, bsdf: Principled, choice: Float) -> Float:
        return choice

    def _scatter_in_medium(self, path: Path, collision: Collision) -> None:
        sampler, incoming, g = path.sampler, path.rays.direction, collision.anisotropy
        position = path.rays.origin + incoming * collision.distance
        light = self.scene.sample_light(position, sampler.next_1d(), sampler.next_2d())
        density = phase(dr.dot(incoming, light.direction), g)
        lit = BSDFEval(collision.albedo * density, density, mi.Vector3f(0))
        shadow = self.scene.ray_to(position, light)
        self._gather(path, self._light_arriving(path, shadow, light, lit, mi.Bool(True)) * lit.value)
        direction = sample_phase(incoming, g, sampler.next_2d())
        path.throughput, path.active = roulette(
            path.throughput * collision.albedo, ROULETTE_THROUGHPUT, sampler
        )
        path.pdf, path.bounces = phase(dr.dot(incoming, direction), g), path.bounces + 1
        path.rays, path.depth = Rays(position, direction, mi.Float(FAR)), path.depth + 1

    def _light_arriving(
        self, path: Path, shadow: Rays, light: LightSample, lit: BSDFEval, active: Bool
    ) -> Vec3:
        """The sampled light's contribution, all but the BSDF's value."""
        scene, value = self.scene, dr.detach(lit.value)
        active = active & (light.pdf > 0) & (dr.max(value) > 0)
        bits, cast = path.sampler.next_bits(), active
        blocked = self.ask(
            path, Answer.SHADOW, lambda: mi.Vector4f(mi.Float(scene.is_blocked(shadow, bits, cast))), cast
        )
        active = cast & (blocked.x == 0)
        weight = divide(dr.select(light.shared, power_heuristic(light.pdf, lit.pdf), 1), light.pdf)
        if light.reservoir is not None:
            weight = dr.select(
                light.reservoir >= 0, power_heuristic(light.pdf, lit.pdf) * light.reservoir, weight
            )
        weight = dr.select(active, path.throughput * weight * transmittance(scene.media, shadow, active), 0)
        radiance = mi.Vector3f(light.lamp_radiance)
        self.on_lamp(path, light, weight * value * radiance)
        if scene.environment:
            radiance += scene.environment.radiance(light.direction, active & light.on_world)
            self.on_world(path, light.direction, weight * value, active & light.on_world)
        if light.surface:
            opacity = dr.select(light.on_surface, scene.materials.opacity(light.surface), 0)
            radiance += scene.materials.emission(light.surface) * opacity
            if scene.cache and self.rules.cache_emits:
                rough = active & light.on_surface & ~scene.materials.is_mirror_or_glass(light.surface)
                raw = self._cached(path, Answer.SAMPLED_CACHE, light.surface, light.direction, rough)
                blend = self.blend(raw, rough, path.depth + 1, path.trust)
                cached = blend.radiance * (blend.cache_weight * opacity)
                self.on_sampled_cache(path, light, blend, weight * value * cached, rough)
                radiance += cached
        return weight * radiance

    def on_cache(
        self, path: Path, surface: Surface, blend: Blend, arriving: Vec3, rough: Bool, first: Bool
    ) -> None:
        """The path met the cache, and has gathered `arriving` times the cache's weight."""

    def on_sampled_cache(
        self, path: Path, light: LightSample, blend: Blend, gathered: Vec3, active: Bool
    ) -> None:
        """Light sampling met the cache."""

    def on_lamp(self, path: Path, light: LightSample, gathered: Vec3) -> None:
        """Light sampling is about to gather this much from a lamp, if it chose one."""

    def on_world(self, path: Path, direction: Vec3, weight: Vec3, active: Bool) -> None:
        """The world's radiance along `direction` is about to be gathered with this weight."""

    def on_shading(self, shading: Shading) -> None:
        """Learned values are about to enter the BSDF."""

    def on_scatter(
        self,
        path: Path,
        shading: Shading,
        texel: tuple[UInt, Bool],
        arriving: Vec3,
        lit: BSDFEval,
        bounce: BSDFEval,
    ) -> None:
        """The BSDF was evaluated for the light, which has been gathered, and for the next ray."""
