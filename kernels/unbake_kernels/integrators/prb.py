"""Path replay backpropagation (PRB, Vicini et al. 2021) of the cache blending estimator.

The replay draws the same random numbers as the first pass. What a path has yet to gather, L_rest, is that pass's
total less what the replay has gathered so far, so no graph of the path is kept. With the loss's derivative dL:

    material at j     dL * (incident light * df_light + L_rest * df_bounce / f_bounce)
    ln C_j            dL * throughput * alpha_j C_j
    logit of alpha_j  dL * alpha_j * ((1 - alpha_j) * throughput * C_j - L_rest)
    world, lamps      dL * their sample's weight

Sampled directions, densities and MIS weights are detached, which leaves these unbiased. Left out are the step
by which alpha ends a path, all derivatives by geometry, and those of `Estimate.seen` by a material.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ..bsdf.interface import BSDF
from ..bsdf.principled import Shading
from ..core.arrays import Bool, Float, Mask, Vec3, Vec4, divide, if_any, xyzw
from ..core.sampler import Sampler, mix_bits, to_unit
from ..fields.cache import Cache
from ..lights.by_state import Flashes
from ..lights.restir import Reservoir
from ..scene.camera import Rays
from ..scene.geometry import Surface
from ..scene.scene import LearnedTexel, LightSample, Scene
from .cache_blending import BlendedPath, CacheBlendingIntegrator, CacheTerm, CacheUse, Termination
from .step import Bounce, Emission, NextEvent, Vertex
from .tape import Tape, TapedStep

# Bounced rays must pass learned lamps by, since only next-event estimation gives them a gradient.
LEARNED_LAMPS = 4  # at most
ROUNDING = 1e-5  # of a path's total: an L_rest below this is the rounding of the subtraction


@dataclass
class Adjoint:
    """The loss's derivatives by the parts of an `Estimate`, for each ray."""

    seen: Vec3
    reflected: Vec3  # as the materials and the world should see it
    reflected_for_cache: Vec3
    reflected_for_alpha: Vec3
    raw_cache: Vec4
    consistency: Vec3  # the weight of the pull on a cache of low alpha towards its own material branch
    local_target: Vec3 | None = None  # with `local_weight`, turns on Appendix B's loss at inner vertices
    local_weight: Vec3 | None = None
    reflected_for_world: Vec3 | None = None  # besides `reflected`
    learns_world: bool = True


@dataclass
class FirstPass:
    """What a replay needs of `CacheBlendingIntegrator.trace`. With the tape, it casts no ray and reads no cache."""

    reflected: Vec3
    tape: Tape


class Gradients(NamedTuple):
    """None for what the scene does not learn."""

    color_roughness: Float
    metallic: Float
    world: Float | None
    parts: Float | None
    features: Float | None
    weights: Float | None
    lamps: Float | None = None  # by the logarithm of their power
    bumps: Float | None = None


def _spare_random(path: BlendedPath, salt: int) -> Float:
    """A random number that leaves the path's own sequence as the first pass had it."""
    return to_unit(mix_bits(path.sampler.key ^ (0x68BC21EB * salt % 2**32)))


class PathReplay(CacheBlendingIntegrator):
    """Each override takes a term of the estimate again, and backpropagates through it."""

    def __init__(
        self,
        scene: Scene,
        termination: Termination,
        cache_use: CacheUse,
        backdrop: Mask,
        restir_sample: Reservoir | None,
        first_pass: FirstPass,
        adjoint: Adjoint,
    ) -> None:
        """The world and the lamps are learned where the cache emits, since the light is unknown there."""
        super().__init__(scene, termination, cache_use, backdrop, restir_sample)
        self.step = TapedStep(scene, first_pass.tape, replays=True)
        self.total = first_pass.reflected
        self.adjoint = adjoint

        learned = scene.learned
        world = scene.environment
        assert learned
        self.d_color_roughness = dr.zeros(mi.Float, len(learned.color_roughness))
        self.d_metallic = dr.zeros(mi.Float, len(learned.metallic))
        self.d_bumps = None if learned.bumps is None else dr.zeros(mi.Float, len(learned.bumps))
        learns_world = cache_use.emits and adjoint.learns_world
        self.d_world = dr.zeros(mi.Float, len(world.texels)) if world and learns_world else None
        learns_lamps = scene.lamps and cache_use.emits and not isinstance(scene.lamps, Flashes)
        self.d_lamps = dr.zeros(mi.Float, 4 * LEARNED_LAMPS) if learns_lamps else None
        self.d_cache = cache_use.cache.zero_gradients() if isinstance(cache_use.cache, Cache) else None

    def gradients(self, rays: Rays, sampler: Sampler) -> Gradients:
        self.trace(rays, sampler)
        cache = self.d_cache
        return Gradients(
            color_roughness=self.d_color_roughness,
            metallic=self.d_metallic,
            world=self.d_world,
            parts=cache.parts if cache else None,
            features=cache.features if cache else None,
            weights=dr.grad(cache.mlp.weights) if cache and cache.mlp else None,
            lamps=self.d_lamps,
            bumps=self.d_bumps,
        )

    def _rest(self, path: BlendedPath) -> Vec3:
        rest = self.total - path.estimate.reflected
        return dr.select(rest > ROUNDING * self.total, rest, 0)

    def add_emission(self, path: BlendedPath, vertex: Vertex) -> Emission:
        emission = super().add_emission(path, vertex)
        weight = path.throughput * emission.world_mis_weight
        self._backward_world(path, vertex.rays.direction, weight, emission.escaped)
        return emission

    def add_cache(self, path: BlendedPath, vertex: Vertex, emission: Emission) -> CacheTerm:
        term = super().add_cache(path, vertex, emission)
        adjoint = self.adjoint
        blend = term.blend
        # (1 - alpha) times the difference of the branches: nothing on a lamp, equation 4 where alpha is 0.
        inconsistency = (1 - blend.alpha) * path.throughput * blend.radiance - self._rest(path)
        pull = dr.select(blend.follows_alpha, adjoint.consistency * inconsistency, 0)
        d_log_radiance = adjoint.reflected_for_cache * term.contribution + pull
        d_logit = dr.select(blend.follows_alpha, self._d_logit(path, term), 0)
        gradient = dr.select(path.is_first_rough(vertex), adjoint.raw_cache, xyzw(d_log_radiance, d_logit))
        self._backward_cache(path, vertex.surface, vertex.rays.direction, gradient, term.active)
        return term

    def _d_logit(self, path: BlendedPath, term: CacheTerm) -> Float:
        adjoint = self.adjoint
        alpha = term.blend.alpha
        rest = self._rest(path)
        if adjoint.local_target is None or adjoint.local_weight is None:
            return dr.dot(adjoint.reflected_for_alpha, alpha * ((1 - alpha) * term.arriving - rest))
        # Equation 15, with the light that earlier vertices gathered taken off the pixel.
        wanted = adjoint.local_target - (path.estimate.reflected - term.contribution)
        excess = dr.square(wanted - term.arriving) - dr.square(wanted - divide(rest, 1 - alpha))
        return dr.dot(adjoint.local_weight, excess) * alpha * (1 - alpha)

    def shading(self, path: BlendedPath, vertex: Vertex) -> tuple[Shading, LearnedTexel]:
        shading, texel = super().shading(path, vertex)
        dr.enable_grad(shading.base_color, shading.roughness, shading.metallic)
        if shading.bump_frame:
            dr.enable_grad(shading.normal)
        return shading, texel

    def next_event(
        self, path: BlendedPath, vertex: Vertex, bsdf: BSDF, light: LightSample, active: Bool
    ) -> NextEvent:
        event = super().next_event(path, vertex, bsdf, light, active)
        weight = event.weight * dr.detach(event.bsdf.value)
        self._backward_world(path, light.direction, weight, event.visible & light.on_world)
        if self.d_lamps is not None:
            d_radiance = dr.select(path.depth == 0, self.adjoint.seen, self.adjoint.reflected)
            gradient = weight * light.lamp_radiance * d_radiance
            dr.scatter_add(self.d_lamps, xyzw(gradient, 0), light.lamp, dr.all(dr.isfinite(gradient)))
        return event

    def cache_at_light(self, path: BlendedPath, event: NextEvent, surface: Surface) -> CacheTerm:
        term = super().cache_at_light(path, event, surface)
        gathered = event.weight * dr.detach(event.bsdf.value) * term.contribution
        d_logit = dr.dot(self.adjoint.reflected_for_alpha, gathered) * (1 - term.blend.alpha)
        gradient = xyzw(
            self.adjoint.reflected_for_cache * gathered, dr.select(term.blend.follows_alpha, d_logit, 0)
        )
        self._backward_cache(path, surface, event.light.direction, gradient, term.active)
        return term

    def extend(
        self, path: BlendedPath, bounce: Bounce, event: NextEvent, shading: Shading, texel: LearnedTexel
    ) -> None:
        onward = divide(self._rest(path), dr.detach(bounce.bsdf.value))
        reflected = event.incident * event.bsdf.value + onward * bounce.bsdf.value
        dr.backward_from(dr.dot(self.adjoint.reflected, reflected))
        self._backward_material(shading, texel)
        super().extend(path, bounce, event, shading, texel)

    def _backward_material(self, shading: Shading, texel: LearnedTexel) -> None:
        d_color_roughness = xyzw(dr.grad(shading.base_color), dr.grad(shading.roughness))
        d_metallic = dr.grad(shading.metallic)
        active = texel.valid & dr.all(dr.isfinite(d_color_roughness)) & dr.isfinite(d_metallic)
        dr.scatter_add(self.d_color_roughness, d_color_roughness, texel.place, active)
        dr.scatter_add(self.d_metallic, d_metallic, texel.place, active)
        if shading.bump_frame:
            normal = dr.detach(shading.normal)
            d_normal = dr.grad(shading.normal)
            u, v = (dr.dot(d_normal - normal * dr.dot(normal, d_normal), axis) for axis in shading.bump_frame)
            dr.scatter_add(self.d_bumps, mi.Vector4f(u, v, 0, 0), texel.place, active & dr.isfinite(u + v))

    def _backward_cache(
        self, path: BlendedPath, surface: Surface, direction: Vec3, gradient: Vec4, active: Bool
    ) -> None:
        cache = self.cache_use.cache
        target = self.d_cache
        if not (isinstance(cache, Cache) and target):  # one that was solved beforehand is not learned
            return
        u = _spare_random(path, 1)
        if cache.mlp:  # its weights' gradient cannot leave a branch
            cache.backward(target, surface, direction, gradient, u, active)
        else:
            if_any(active, lambda: cache.backward(target, surface, direction, gradient, u, active), None)

    def _backward_world(self, path: BlendedPath, direction: Vec3, weight: Vec3, active: Bool) -> None:
        """The world's radiance along `direction` was gathered with this weight."""
        world = self.scene.environment
        adjoint = self.adjoint
        if self.d_world is None or not world:
            return
        d_reflected = adjoint.reflected
        if adjoint.reflected_for_world is not None:
            d_reflected = d_reflected + adjoint.reflected_for_world
        gradient = weight * dr.select(path.depth == 0, adjoint.seen, d_reflected)
        jitter = mi.Vector2f(_spare_random(path, 2), _spare_random(path, 3))
        if_any(
            active & dr.all(dr.isfinite(gradient)),
            lambda: dr.scatter_add(self.d_world, xyzw(gradient, 0), world.texel(direction, jitter)),
            None,
        )
