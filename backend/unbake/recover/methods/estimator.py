"""The path tracer as a torch function of the model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor

from unbake_kernels.core.arrays import Float, UInt, Vec3, Vec4, upload
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.fields.cache import Cache, decode
from unbake_kernels.fields.cells import BEAMS, CellCache
from unbake_kernels.fields.hashgrid import HashGrid
from unbake_kernels.fields.mlp import Mlp
from unbake_kernels.integrators.path import Estimate, PathIntegrator, Termination
from unbake_kernels.integrators.prb import Adjoint, PathReplay
from unbake_kernels.integrators.tape import Recorder, Tape
from unbake_kernels.lights.environment import Environment, solid_angles
from unbake_kernels.lights.lamps import ROWS, Lamps
from unbake_kernels.lights.restir import proposal_for
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.materials import LearnedTextures
from unbake_kernels.scene.scene import Scene

from ...device import to_kernel, to_torch, to_vectors
from ...formats.bundle import Lamp
from ...scene import light_shares
from ..light.solve import Solution
from . import model
from .model import Values
from .recipes import Recipe

# Bounces off mirrors and glass that a path may take besides its rough ones.
SPECULAR_BOUNCES = 6
# A surface is aimed at by how far it outshines this multiple of the photos' typical radiance.
EMITTER_THRESHOLD = 2.0


@dataclass
class Sampling:
    seed: UInt
    group: UInt  # consecutive lanes that are stratified together; 1 keeps all independent
    restir_sample: Vec4 | None = None  # from reservoirs

    def sampler(self, rays: Rays) -> Sampler:
        lane = dr.arange(mi.UInt32, dr.width(rays.direction))
        return Sampler.stratified(self.seed, lane // self.group, lane % self.group)


def _trace(scene: Scene, rules: Termination, backdrop: bool, rays: Rays, sampling: Sampling) -> Estimate:
    return PathIntegrator(scene, rules, backdrop).trace(rays, sampling.sampler(rays), sampling.restir_sample)


def _record(
    scene: Scene, rules: Termination, backdrop: bool, rays: Rays, sampling: Sampling, lanes: int, bounces: int
) -> tuple[Estimate, Tape]:
    tape = Tape.blank(lanes, bounces)
    return Recorder(scene, rules, backdrop, tape).trace(
        rays, sampling.sampler(rays), sampling.restir_sample
    ), tape


def _replay(
    scene: Scene, rules: Termination, backdrop: bool, rays: Rays, sampling: Sampling, *first_pass: Any
) -> tuple[Float | None, ...]:
    return tuple(
        PathReplay(scene, rules, backdrop, *first_pass).gradients(
            rays, sampling.sampler(rays), sampling.restir_sample
        )
    )


def _patch_radiance(scene: Scene, seed: UInt) -> Float:
    """The cache on the brighter side of each patch."""
    assert scene.patches and scene.cache
    patch = dr.arange(mi.UInt32, scene.patches.count)
    triangle, barycentric = scene.patches.point(patch, Sampler.independent(seed, patch).next_2d())
    normal = scene.geometry.surface(triangle, barycentric, mi.Vector3f(0, 0, 1)).face_normal
    brightest = mi.Float(0)
    for direction in (normal, -normal):
        surface = scene.geometry.surface(triangle, barycentric, direction)
        radiance, _ = decode(
            scene.cache.lookup(surface, direction, ~scene.materials.is_mirror_or_glass(surface))
        )
        brightest = dr.maximum(
            brightest, dr.select(scene.materials.is_mirror_or_glass(surface), 0, dr.mean(radiance))
        )
    return brightest


@dataclass
class Traced:
    """An `Estimate` in torch: (3, rays) colours and (rays,) numbers.

    `reflected` comes three times, so that a loss can choose which unknowns it moves.
    """

    seen: Tensor
    reflected: Tensor
    reflected_for_cache: Tensor
    reflected_for_alpha: Tensor
    raw_cache: Tensor  # (4, rays)
    reach: Tensor
    direct: Tensor
    radiance_by_albedo: Tensor = field(default_factory=Tensor)
    base_color: Tensor = field(default_factory=Tensor)
    normal: Tensor = field(default_factory=Tensor)


@dataclass
class Request:
    rays: Rays
    rules: Termination
    sampling: Sampling
    consistency: Tensor | None = None  # (3, rays); see `Adjoint`
    local: tuple[Tensor, Tensor] | None = None  # the target and weight of Appendix B's losses
    for_world: Tensor | None = None  # (3, rays): a derivative by `reflected` that moves the world alone


class _Trace(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, estimator: Estimator, request: Request, *values: Tensor) -> tuple[Tensor, ...]:
        estimate, tape = estimator.record(request)
        ctx.replay = estimator, request, estimate.reflected, tape, [value.shape for value in values]
        outputs = estimate.seen, estimate.reflected, estimate.raw_cache, estimate.reach, estimate.direct
        guides = estimate.radiance_by_albedo, estimate.base_color, estimate.normal
        seen, reflected, raw, *fixed = (to_torch(x).nan_to_num(0, 0, 0) for x in (*outputs, *guides))
        ctx.mark_non_differentiable(*fixed)
        return seen, reflected, reflected.clone(), reflected.clone(), raw, *fixed

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        estimator, request, total, tape, shapes = ctx.replay
        consistency = torch.zeros_like(adjoints[0]) if request.consistency is None else request.consistency
        adjoint = Adjoint(*map(to_vectors, (*adjoints[:5], consistency, *(request.local or ()))))
        if request.for_world is not None:
            adjoint.reflected_for_world = to_vectors(request.for_world)
        arrays = estimator.replay(request, total, adjoint, tape)
        arrays = [a if wanted else None for a, wanted in zip(arrays, ctx.needs_input_grad[2:], strict=True)]
        return (
            None,
            None,
            *(a if a is None else to_torch(a).view(s) for a, s in zip(arrays, shapes, strict=True)),
        )


class Estimator:
    """Holds the scene whose unknown parts `load` fills in."""

    def __init__(
        self,
        scene: Scene,
        recipe: Recipe,
        sides: np.ndarray,
        extent: float,
        *,
        known_light: bool,
        mlp: bool,
        backdrop: bool,
        lamps: Sequence[Lamp] = (),
    ) -> None:
        """`lamps` were found in the photos, and their power is learned."""
        self.lamps, self.extent = list(lamps), extent
        if lamps:
            scene.lamps = Lamps.build(lamps, np.ones(len(lamps)))
            self._lamp_rows = to_torch(scene.lamps.table).view(-1, ROWS, 4).clone()
        self.scene, self.recipe, self.known_light, self.mlp, self.backdrop = (
            scene,
            recipe,
            known_light,
            mlp,
            backdrop,
        )
        self.scales = upload(np.geomspace(*model.GRID_CELLS, model.GRID_LEVELS) / extent)
        self.tiles = tile_table(sides)
        freeze = dr.freeze(enabled=not mlp)  # Dr.Jit cannot record the packing of the decoder's matrices
        self._trace, self._replay, self._patch_radiance = map(freeze, (_trace, _replay, _patch_radiance))
        self._record = freeze(_record)
        self._bounces = recipe.max_depth + SPECULAR_BOUNCES if recipe.bounces is None else recipe.bounces
        self._brightness: np.ndarray | None = None
        self.proposal: Environment | None = None  # for the reservoirs

    def use_solution(self, solution: Solution) -> None:
        """Let paths end in the solved cache, and aim them as the solve did."""
        scene, world = self.scene, solution.world.cpu().numpy()
        alpha, reflects = (
            torch.nn.functional.pad(x, (0, 1))[:, None]
            for x in (solution.cache.alpha, solution.cache.reflects)
        )
        radiance = solution.cache.radiance * (1 - reflects if self.recipe.bounces == 0 else 1)
        raw = torch.cat([radiance.clamp_min(1e-12).log(), alpha.logit(1e-4)], 1)
        first_beam = upload(np.append(solution.cache.window.cpu().numpy(), 0) * BEAMS, mi.UInt32)
        beams = upload(torch.nn.functional.pad(solution.cache.beams.log(), (0, 1)).cpu().numpy())
        scene.cache = CellCache(solution.cache.index, upload(raw.cpu().numpy()), first_beam, beams)
        scene.guide = solution.guide
        scene.environment = Environment.build(world)
        self.proposal = proposal_for(world) if self.recipe.reservoirs else None
        # No bounced ray finds a lamp, so lamps always get their share.
        scene.shares = upload(
            light_shares(len(self.lamps) * max(1 - solution.sky_share, 0.1), 0, solution.sky_share)
        )

    def load(self, values: Values) -> None:
        """The kernels share memory with these tensors, so call this again after they change."""
        scene = self.scene
        scene.learned = LearnedTextures(
            to_kernel(values.color_roughness),
            to_kernel(values.metallic),
            self.tiles,
            to_kernel(values.bumps) if len(values.bumps) else None,
        )
        if self.recipe.uses_cache and not self.recipe.solved_light:
            grid = HashGrid(
                to_kernel(values.features),
                self.scales,
                model.GRID_LEVELS,
                len(values.features) // model.GRID_LEVELS,
            )
            mlp = Mlp.build(to_kernel(values.weights), model.MLP_SIZES) if self.mlp else None
            scene.cache = Cache(to_kernel(values.parts), grid, mlp)
        if not self.known_light:
            environment = scene.environment or Environment.build(_world_image(values))
            scene.environment = replace(environment, texels=to_kernel(values.world))
        if self.lamps and scene.lamps:
            rows = self._lamp_rows.clone()
            rows[:, 1, :3] *= values.lamps.detach()[: len(rows), :3].exp()  # the radiance
            scene.lamps.table = to_kernel(rows)

    def fitted_lamps(self, values: Values) -> list[Lamp]:
        gains = values.lamps.detach()[: len(self.lamps), :3].exp().cpu().numpy()
        return [
            replace(x, power=tuple((gain * x.power).tolist()))
            for x, gain in zip(self.lamps, gains, strict=True)
        ]

    def find_emitters(self, values: Values, typical: float, openness: float, seed: int) -> None:
        """Aim light sampling at what is bright in the cache and the world as they are now."""
        scene, world = self.scene, _world_image(values)
        assert scene.environment
        scene.environment = replace(Environment.build(world), texels=scene.environment.texels)
        self.proposal = proposal_for(world) if self.recipe.reservoirs else None
        if scene.patches is None:
            scene.shares = upload(light_shares(len(self.lamps), 0, not self.recipe.uses_cache))
            return
        radiance = np.nan_to_num(self._patch_radiance(scene, dr.opaque(mi.UInt32, seed)).numpy())
        self._brightness = radiance if self._brightness is None else (self._brightness + radiance) / 2
        excess = scene.patches.weigh(np.maximum(self._brightness - EMITTER_THRESHOLD * typical, 0))
        # The mean radiance that each kind of light sends to a surface.
        surfaces = (1 - openness) * excess / float(dr.sum(scene.patches.area)[0])
        sky = openness * float((world.mean(2) * solid_angles(*world.shape[:2])).sum()) / (4 * np.pi)
        lamps = max(2 * (surfaces + sky), 1e-9) * bool(self.lamps)  # no bounced ray finds them
        scene.shares = upload(light_shares(lamps, surfaces, sky if sky > 0.05 * surfaces else 0))

    def rules(self, min_depth: int, threshold: float = 0.5, from_start: bool = False) -> Termination:
        recipe = self.recipe
        return Termination(
            max_bounces=dr.opaque(mi.UInt32, self._bounces),
            min_depth=dr.opaque(mi.UInt32, min_depth),
            threshold=dr.opaque(mi.Float, threshold),
            max_depth=dr.opaque(mi.UInt32, recipe.max_depth),
            cache_emits=not self.known_light,
            additive=recipe.additive,
            fixed_alpha=recipe.fixed_alpha,
            trust_from_start=from_start,
        )

    def trace(self, request: Request) -> Estimate:
        return self._trace(self.scene, request.rules, self.backdrop, request.rays, request.sampling)

    def record(self, request: Request) -> tuple[Estimate, Tape]:
        """`trace`, with a tape for `replay`."""
        sizes = dr.width(request.rays.direction), self._bounces
        return self._record(self.scene, request.rules, self.backdrop, request.rays, request.sampling, *sizes)

    def replay(
        self, request: Request, total: Vec3, adjoint: Adjoint, tape: Tape | None = None
    ) -> tuple[Float | None, ...]:
        return self._replay(
            self.scene, request.rules, self.backdrop, request.rays, request.sampling, total, adjoint, tape
        )

    def differentiate(self, request: Request, values: Values) -> Traced:
        """Trace with gradients to `values`, which must be the ones loaded."""
        return Traced(*_Trace.apply(self, request, *values))


def sampling(seed: int, group: int = 1) -> Sampling:
    return Sampling(dr.opaque(mi.UInt32, seed), dr.opaque(mi.UInt32, group))


def tile_table(sides: np.ndarray) -> UInt:
    return upload(np.stack([np.cumsum(sides**2) - sides**2, sides], 1), mi.UInt32)


def _world_image(values: Values) -> np.ndarray:
    return values.world.detach()[:, :3].reshape(math.isqrt(len(values.world) // 2), -1, 3).cpu().numpy()
