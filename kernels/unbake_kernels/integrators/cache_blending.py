"""The separated, blended estimator of Zhang et al. 2026, with a radiance cache C and a blending field alpha:

    L_j = alpha_j C_j + (1 - alpha_j) f_j cos / p_j L_(j+1),   and L_k = C_k where the path ends   (eq. 6)

Mirrors and glass are passed without asking the cache or counting towards the depth. The first rough vertex is left
unblended: its cache value and its material branch are returned apart, for the losses to combine. Beyond the paper,
each vertex has next-event estimation, which may sample the cache as a light. With no cache this is path tracing.

The estimate is biased as far as the cache is wrong, and it knows no media. Nothing here has a gradient: `prb.py`
differentiates it.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf.guided import GuidedBSDF
from ..bsdf.interface import BSDF
from ..bsdf.principled import Shading
from ..core.arrays import FAR, Bool, Float, Mask, Scalar, UInt, Vec3, Vec4, divide, if_any, repeat, when
from ..core.sampler import Sampler
from ..fields.cache import Cache, decode
from ..fields.cells import CellCache
from ..lights.restir import Reservoir
from ..scene.camera import Rays
from ..scene.geometry import Surface
from ..scene.scene import LearnedTexel, LightKind, LightSample, Scene
from .step import ROULETTE_THROUGHPUT, Bounce, Emission, NextEvent, Path, Vertex, start
from .tape import Query, Tape, TapedStep

RESTIR_PDF_GAIN = 3.0  # about how much denser than the world's own samples ReSTIR's are where they count


@dataclass
class Termination:
    """Where paths end in the cache (Appendix C). The arrays may change from step to step at no cost."""

    max_bounces: UInt
    min_depth: UInt  # a path may end in the cache from this rough vertex on ...
    threshold: Float  # ... once the product of (1 - alpha) is below this,
    max_depth: UInt  # and it must end there at this one
    product_from_start: bool = False  # whether that product begins at the first vertex or at `min_depth`


@dataclass
class CacheUse:
    """The cache, and what it stands for. The baselines differ from the paper's method in the last two."""

    cache: Cache | CellCache | None = None
    emits: bool = False  # it includes emission, so next-event estimation samples it
    additive: bool = False  # it is learned emission, added to the material branch (plain PRB)
    fixed_alpha: float | None = None


@dataclass
class Estimate:
    """A ray's radiance is `seen + alpha * cached + (1 - alpha) * reflected`; without a cache alpha is 0."""

    seen: Vec3  # known lights and the world, up to and including the first rough vertex
    reflected: Vec3
    radiance_by_albedo: Vec3  # the derivative of `reflected` by the base colour at that vertex
    raw_cache: Vec4
    reach: Vec3  # the throughput to that vertex, which `reflected` includes and `raw_cache` does not
    base_color: Vec3
    normal: Vec3
    direct: Float  # 1 where the ray itself hits the first rough vertex

    @staticmethod
    def black(lanes: int) -> Estimate:
        return Estimate(
            seen=dr.zeros(mi.Vector3f, lanes),
            reflected=dr.zeros(mi.Vector3f, lanes),
            radiance_by_albedo=dr.zeros(mi.Vector3f, lanes),
            raw_cache=dr.zeros(mi.Vector4f, lanes),
            reach=dr.zeros(mi.Vector3f, lanes),
            base_color=dr.zeros(mi.Vector3f, lanes),
            normal=dr.zeros(mi.Vector3f, lanes),
            direct=dr.zeros(mi.Float, lanes),
        )


@dataclass(kw_only=True)
class BlendedPath(Path):
    estimate: Estimate
    depth: UInt  # rough vertices so far: j
    one_minus_alpha_product: Float
    log_throughput_by_albedo: Vec3  # the derivative of its logarithm by the first base colour

    def add(self, radiance: Vec3) -> None:
        self.estimate.seen = self.estimate.seen + dr.select(self.depth == 0, radiance, 0)
        self.add_reflected(dr.select(self.depth == 0, 0, radiance))

    def add_reflected(self, radiance: Vec3) -> None:
        estimate = self.estimate
        estimate.reflected = estimate.reflected + radiance
        estimate.radiance_by_albedo = estimate.radiance_by_albedo + radiance * self.log_throughput_by_albedo

    def is_first_rough(self, vertex: Vertex) -> Bool:
        return vertex.rough & (self.depth == 1)


@dataclass
class Blend:
    """The cache at a vertex, with the weights of both branches."""

    radiance: Vec3  # C
    alpha: Float
    cache_weight: Float  # alpha, or 1 where the path ends
    material_weight: Float
    follows_alpha: Bool  # whether those weights do
    one_minus_alpha_product: Float  # with this vertex's factor


@dataclass
class CacheTerm:
    """The cache where a ray has met it."""

    blend: Blend
    arriving: Vec3  # C times all factors but the cache's weight
    active: Bool

    @property
    def contribution(self) -> Vec3:
        return self.arriving * self.blend.cache_weight


class CacheBlendingIntegrator:
    """Each term of the estimate has a method that returns it, so that `PathReplay` can add its gradient."""

    def __init__(
        self,
        scene: Scene,
        termination: Termination,
        cache_use: CacheUse,
        backdrop: Mask,
        restir_sample: Reservoir | None = None,
        tape: Tape | None = None,
    ) -> None:
        """`restir_sample` stands in for the first sample of the world. `tape` is filled for a replay."""
        assert not scene.media
        self.scene = scene
        self.step = TapedStep(scene, tape)
        self.termination = termination
        self.cache_use = cache_use
        self.backdrop = backdrop
        self.restir_sample = restir_sample

    def trace(self, rays: Rays, sampler: Sampler) -> Estimate:
        path = BlendedPath(
            *start(rays, sampler),
            estimate=Estimate.black(dr.width(rays.direction)),
            depth=mi.UInt32(0),
            one_minus_alpha_product=mi.Float(1),
            log_throughput_by_albedo=mi.Vector3f(0),
        )
        repeat(path, lambda path: path.active, self._advance)
        return path.estimate

    def _advance(self, path: BlendedPath) -> None:
        estimate = path.estimate
        vertex = self.step.next_surface(path, coherent=path.bounces == 0)
        emission = self.add_emission(path, vertex)

        path.depth = path.depth + dr.select(vertex.rough, mi.UInt32(1), 0)
        first = path.is_first_rough(vertex)
        estimate.reach = dr.select(first, path.throughput, estimate.reach)
        estimate.direct = dr.select(first & (path.bounces == 0), 1, estimate.direct)
        if self.cache_use.cache:
            blend = self.add_cache(path, vertex, emission).blend
            path.throughput = path.throughput * blend.material_weight
            path.one_minus_alpha_product = blend.one_minus_alpha_product

        scatters = vertex.hit.valid & self.step.may_scatter(path, self.termination.max_bounces)
        path.active = scatters & (dr.max(path.throughput) > 0)
        when(path.active, path, lambda path: self._scatter(path, vertex))

    def _scatter(self, path: BlendedPath, vertex: Vertex) -> None:
        """The material branch."""
        scene = self.scene
        sampler = path.sampler
        estimate = path.estimate
        first = path.is_first_rough(vertex)
        shading, texel = self.shading(path, vertex)
        estimate.base_color = dr.select(first, dr.detach(shading.base_color), estimate.base_color)
        estimate.normal = dr.select(first, dr.detach(shading.normal), estimate.normal)
        vertex, scattering, _ = self.step.beneath(path, vertex, shading)
        bsdf: BSDF = self.step.bsdf(vertex, scattering)
        if scene.guide:
            guide = scene.guide.at(vertex.surface.position, vertex.surface.face_normal, first)
            bsdf = GuidedBSDF(bsdf, guide, guide.share)

        light_choice, lobe_choice = sampler.next_2d()
        light = scene.sample_light(vertex.surface.position, light_choice, sampler.next_2d(), path.ray)
        if self.restir_sample:
            self._take_restir_sample(light, self.restir_sample, path.bounces == 0)
        # Before the first rough vertex, a sampled cache value would skip the branch that is reported apart.
        samples_light = (path.depth > 0) | (self.cache_use.cache is None)
        event = self.next_event(path, vertex, bsdf, light, samples_light)
        path.add(event.contribution)
        direct_by_albedo = dr.select(first, event.incident * event.bsdf.by_albedo, 0)
        estimate.radiance_by_albedo = estimate.radiance_by_albedo + direct_by_albedo

        bounce = self.step.sample_bsdf(vertex.surface, bsdf, lobe_choice, sampler.next_2d())
        by_albedo = divide(bounce.bsdf.by_albedo, dr.detach(bounce.bsdf.value))
        path.log_throughput_by_albedo = dr.select(first, by_albedo, path.log_throughput_by_albedo)
        self.extend(path, bounce, event, shading, texel)
        path.pdf = dr.select(samples_light, path.pdf, FAR)
        path.roulette(ROULETTE_THROUGHPUT, plays=path.bounces > 1)

    def add_emission(self, path: BlendedPath, vertex: Vertex) -> Emission:
        """Known lights and the world, along the ray."""
        gain: Scalar = dr.select(path.bounces == 1, mi.Float(RESTIR_PDF_GAIN), 1) if self.restir_sample else 1
        emission = self.step.emission(
            path, vertex, self.backdrop, all_emit=self.cache_use.emits, world_pdf_gain=gain
        )
        path.add(emission.radiance)
        return emission

    def add_cache(self, path: BlendedPath, vertex: Vertex, emission: Emission) -> CacheTerm:
        """alpha_j C_j, or C_k."""
        raw = self._lookup(path, Query.CACHE, vertex.surface, vertex.rays.direction, vertex.rough)
        path.estimate.raw_cache = dr.select(path.is_first_rough(vertex), raw, path.estimate.raw_cache)
        blend = self._blend(raw, vertex.rough, path.depth, path.one_minus_alpha_product)
        mis_weight = emission.surface_mis_weight if self.cache_use.emits else 1
        term = CacheTerm(blend, path.throughput * blend.radiance * mis_weight, vertex.rough)
        path.add_reflected(term.contribution)
        return term

    def shading(self, path: BlendedPath, vertex: Vertex) -> tuple[Shading, LearnedTexel]:
        return self.step.shading(path, vertex)

    def next_event(
        self, path: BlendedPath, vertex: Vertex, bsdf: BSDF, light: LightSample, active: Bool
    ) -> NextEvent:
        event = self.step.next_event(path, vertex.surface, bsdf, light, active)
        if light.surface and self.cache_use.cache and self.cache_use.emits:
            event.radiance = event.radiance + self.cache_at_light(path, event, light.surface).contribution
        return event

    def cache_at_light(self, path: BlendedPath, event: NextEvent, surface: Surface) -> CacheTerm:
        """The next vertex's alpha C, as radiance that a sampled surface sends."""
        materials = self.scene.materials
        rough = event.visible & event.light.on_surface & ~materials.is_mirror_or_glass(surface)
        raw = self._lookup(path, Query.CACHE_AT_LIGHT, surface, event.light.direction, rough)
        blend = self._blend(raw, rough, path.depth + 1, path.one_minus_alpha_product)
        return CacheTerm(blend, blend.radiance * materials.opacity(surface), rough)

    def extend(
        self, path: BlendedPath, bounce: Bounce, event: NextEvent, shading: Shading, texel: LearnedTexel
    ) -> None:
        """f_j cos / p_j. The other arguments are the rest of what the material at this vertex had a part in."""
        path.extend(bounce)

    def _lookup(self, path: Path, query: Query, surface: Surface, direction: Vec3, active: Bool) -> Vec4:
        cache = self.cache_use.cache
        assert cache

        def lookup() -> Vec4:
            return if_any(active, lambda: cache.lookup(surface, direction, active), mi.Vector4f(0))

        return self.step.answer(path, query, lookup, active)

    def _blend(self, raw: Vec4, rough: Bool, depth: UInt, product: Float) -> Blend:
        termination = self.termination
        use = self.cache_use
        radiance, alpha = decode(raw)
        if use.fixed_alpha is not None:
            alpha = mi.Float(use.fixed_alpha)
        may_end = depth >= termination.min_depth
        product = dr.select(
            rough & (may_end | termination.product_from_start), product * (1 - alpha), product
        )
        inner = rough & (depth > 1)
        ends = inner & ((depth >= termination.max_depth) | (may_end & (product < termination.threshold)))
        if use.additive:
            return Blend(radiance, alpha, mi.Float(inner), mi.Float(~ends), mi.Bool(False), product)
        weight = dr.select(ends, 1, dr.select(inner, alpha, 0))
        return Blend(radiance, alpha, weight, 1 - weight, inner & ~ends & (use.fixed_alpha is None), product)

    def _take_restir_sample(self, light: LightSample, reservoir: Reservoir, active: Bool) -> None:
        """Where the world was chosen. MIS needs only a likeness of the density, and takes the world's own."""
        chosen = active & light.on_world
        inverse_pdf = divide(reservoir.weight, self.scene.share(LightKind.WORLD))
        light.direction = dr.select(chosen, reservoir.direction, light.direction)
        light.pdf = dr.select(chosen, RESTIR_PDF_GAIN * self.scene.world_pdf(reservoir.direction), light.pdf)
        light.inverse_pdf = dr.select(chosen, inverse_pdf, light.inverse_pdf)
