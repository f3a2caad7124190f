"""Gradients by path replay (Vicini et al. 2021): memory does not grow with the depth.

The replay draws the same random numbers as the first pass. What a path has yet to gather is that pass's
total less what the replay has gathered so far. Sampling decisions and MIS weights are detached, which leaves
the gradients unbiased. The end of a path is a step function of alpha, and that step has no gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import BSDFEval, Shading
from ..core.arrays import Bool, Float, UInt, Vec3, Vec4, divide, if_any, xyzw
from ..core.sampler import Sampler, mix_bits, to_unit
from ..fields.cache import Cache
from ..scene.camera import Rays
from ..scene.geometry import Surface
from ..scene.scene import LightSample, Scene
from .path import Answer, Blend, Path, PathIntegrator, Termination
from .tape import Tape

LEARNED_LAMPS = 4  # at most. Bounced rays must pass them by, since only light sampling gives them a gradient.


@dataclass
class Adjoint:
    """The loss's derivatives by the parts of an `Estimate`, for each ray."""

    seen: Vec3
    reflected: Vec3  # as the materials and the world should see it
    reflected_for_cache: Vec3
    reflected_for_alpha: Vec3
    raw_cache: Vec4
    consistency: Vec3  # the weight of the pull on an untrusted cache towards its own material branch
    local_target: Vec3 | None = None  # with `local_weight`, turns on Appendix B's loss at inner vertices
    local_weight: Vec3 | None = None
    reflected_for_world: Vec3 | None = None  # besides `reflected`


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


def _spare_random(path: Path, salt: int) -> Float:
    """A random number that leaves the path's own sequence as the first pass had it."""
    return to_unit(mix_bits(path.sampler.key ^ (0x68BC21EB * salt % 2**32)))


class PathReplay(PathIntegrator):
    def __init__(
        self,
        scene: Scene,
        rules: Termination,
        backdrop: bool,
        total: Vec3,
        adjoint: Adjoint,
        tape: Tape | None = None,
    ) -> None:
        """`total` is the first pass's `reflected`. The world is learned where the light is unknown.

        With the first pass's `tape`, no ray is cast and the cache is not read.
        """
        super().__init__(scene, rules, backdrop)
        assert scene.learned
        self.total, self.adjoint, self.tape = total, adjoint, tape
        self.color_roughness = dr.zeros(mi.Float, len(scene.learned.color_roughness))
        self.metallic = dr.zeros(mi.Float, len(scene.learned.metallic))
        self.bumps = None if scene.learned.bumps is None else dr.zeros(mi.Float, len(scene.learned.bumps))
        self.world = (
            dr.zeros(mi.Float, len(scene.environment.texels))
            if scene.environment and rules.cache_emits
            else None
        )
        self.lamps = dr.zeros(mi.Float, 4 * LEARNED_LAMPS) if scene.lamps and rules.cache_emits else None
        self.cache = scene.cache.zero_gradients() if isinstance(scene.cache, Cache) else None

    def gradients(self, rays: Rays, sampler: Sampler, aim: Vec4 | None = None) -> Gradients:
        self.trace(rays, sampler, aim)
        parts, features = (self.cache.parts, self.cache.features) if self.cache else (None, None)
        weights = dr.grad(self.cache.mlp.weights) if self.cache and self.cache.mlp else None
        return Gradients(
            self.color_roughness, self.metallic, self.world, parts, features, weights, self.lamps, self.bumps
        )

    def ask(self, path: Path, answer: Answer, find: Callable[[], Vec4], active: Bool) -> Vec4:
        return self.tape.read(path, answer, active) if self.tape else find()

    def _remaining(self, path: Path) -> Vec3:
        rest = self.total - path.estimate.reflected
        return dr.select(rest > 1e-5 * self.total, rest, 0)  # what is below that is rounding

    def _add_to_cache(
        self, path: Path, surface: Surface, direction: Vec3, gradient: Vec4, active: Bool
    ) -> None:
        cache, target, u = self.scene.cache, self.cache, _spare_random(path, 1)
        if not (isinstance(cache, Cache) and target):  # one that was solved beforehand is not learned
            return
        if cache.mlp:  # its weights' gradient cannot leave a branch
            cache.backward(target, surface, direction, gradient, u, active)
        else:
            if_any(active, lambda: cache.backward(target, surface, direction, gradient, u, active), None)

    def on_cache(
        self, path: Path, surface: Surface, blend: Blend, arriving: Vec3, rough: Bool, first: Bool
    ) -> None:
        adjoint, alpha, rest = self.adjoint, blend.alpha, self._remaining(path)
        logit = dr.dot(adjoint.reflected_for_alpha, alpha * ((1 - alpha) * arriving - rest))
        if adjoint.local_target is not None:
            # Equation 15, with the light that earlier vertices gathered taken off the pixel.
            wanted = adjoint.local_target - (path.estimate.reflected - arriving * blend.cache_weight)
            excess = dr.square(wanted - arriving) - dr.square(wanted - divide(rest, 1 - alpha))
            logit = dr.dot(adjoint.local_weight, excess) * alpha * (1 - alpha)
        # (1 - alpha) times the difference of the branches: nothing on a lamp, equation 4 where alpha is 0.
        pull = dr.select(
            blend.blends, adjoint.consistency * ((1 - alpha) * path.throughput * blend.radiance - rest), 0
        )
        radiance = adjoint.reflected_for_cache * arriving * blend.cache_weight + pull
        inner = xyzw(radiance, dr.select(blend.blends, logit, 0))
        self._add_to_cache(
            path, surface, path.rays.direction, dr.select(first, adjoint.raw_cache, inner), rough
        )

    def on_sampled_cache(
        self, path: Path, light: LightSample, blend: Blend, gathered: Vec3, active: Bool
    ) -> None:
        assert light.surface
        logit = dr.select(
            blend.blends, dr.dot(self.adjoint.reflected_for_alpha, gathered) * (1 - blend.alpha), 0
        )
        gradient = xyzw(self.adjoint.reflected_for_cache * gathered, logit)
        self._add_to_cache(path, light.surface, light.direction, gradient, active)

    def on_world(self, path: Path, direction: Vec3, weight: Vec3, active: Bool) -> None:
        if self.world is not None and self.scene.environment:
            more = 0 if self.adjoint.reflected_for_world is None else self.adjoint.reflected_for_world
            gradient = weight * dr.select(path.depth == 0, self.adjoint.seen, self.adjoint.reflected + more)
            jitter, world = mi.Vector2f(*(_spare_random(path, i) for i in (2, 3))), self.scene.environment
            if_any(
                active & dr.all(dr.isfinite(gradient)),
                lambda: dr.scatter_add(self.world, xyzw(gradient, 0), world.texel(direction, jitter)),
                None,
            )

    def on_lamp(self, path: Path, light: LightSample, gathered: Vec3) -> None:
        if self.lamps is not None:
            gradient = gathered * dr.select(path.depth == 0, self.adjoint.seen, self.adjoint.reflected)
            dr.scatter_add(self.lamps, xyzw(gradient, 0), light.lamp, dr.all(dr.isfinite(gradient)))

    def on_shading(self, shading: Shading) -> None:
        dr.enable_grad(shading.base_color, shading.roughness, shading.metallic)
        if shading.bump_frame:
            dr.enable_grad(shading.normal)

    def on_scatter(
        self,
        path: Path,
        shading: Shading,
        texel: tuple[UInt, Bool],
        arriving: Vec3,
        lit: BSDFEval,
        bounce: BSDFEval,
    ) -> None:
        onward = divide(self._remaining(path), dr.detach(bounce.value))
        dr.backward_from(dr.dot(self.adjoint.reflected, arriving * lit.value + onward * bounce.value))
        gradient, metallic = (
            xyzw(dr.grad(shading.base_color), dr.grad(shading.roughness)),
            dr.grad(shading.metallic),
        )
        index, active = texel
        active = active & dr.all(dr.isfinite(gradient)) & dr.isfinite(metallic)
        dr.scatter_add(self.color_roughness, gradient, index, active)
        dr.scatter_add(self.metallic, metallic, index, active)
        if shading.bump_frame:
            normal, turn = dr.detach(shading.normal), dr.grad(shading.normal)
            u, v = (dr.dot(turn - normal * dr.dot(normal, turn), axis) for axis in shading.bump_frame)
            dr.scatter_add(self.bumps, mi.Vector4f(u, v, 0, 0), index, active & dr.isfinite(u + v))
