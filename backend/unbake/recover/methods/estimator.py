"""The cache blending integrator as a torch function of the model, whose backward pass is path replay."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unbake_kernels.core.arrays import Float, UInt, upload
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.fields.cache import Cache, decode
from unbake_kernels.fields.cells import BEAMS, CellCache
from unbake_kernels.fields.hashgrid import HashGrid
from unbake_kernels.fields.mlp import Mlp
from unbake_kernels.integrators.cache_blending import CacheBlendingIntegrator, CacheUse, Estimate, Termination
from unbake_kernels.integrators.prb import Adjoint, FirstPass, PathReplay
from unbake_kernels.integrators.tape import Tape
from unbake_kernels.lights.by_state import Flashes, StateSkies
from unbake_kernels.lights.environment import Environment, solid_angles
from unbake_kernels.lights.lamps import RADIANCE, ROWS, Lamps
from unbake_kernels.lights.restir import Reservoir, proposal_for
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.materials import LearnedTextures
from unbake_kernels.scene.scene import Scene

from ...device import to_kernel, to_torch, to_vectors
from ...formats.bundle import Lamp
from ...photos.lightings import Lightings
from ...scene import light_shares
from ..light.solution import Solution, States
from . import model
from .model import Values
from .recipes import Recipe

SPECULAR_BOUNCES = 6  # off mirrors and glass, which a path may take besides its rough ones
PAPER_THRESHOLD = 0.5  # of the product of (1 - alpha), below which a path ends: Appendix C's
EMITTER_THRESHOLD = 2.0  # times the photos' typical radiance: a surface is sampled by its excess over this
LEAST_WORLD_LIGHT = 0.05  # of the light from bright surfaces: a dimmer world is not sampled
LAMP_PREFERENCE = 2  # times all other light: the power that lamps count with, since no bounced ray finds them
LEAST_LAMP_POWER = 0.1  # of all light, for each lamp beside a solved sky; for the same reason
ALPHA_MARGIN = 1e-4  # from 0 and 1, so that a solved alpha has a logit
DARKEST = 1e-12  # radiance, so that a solved cache has a logarithm


@dataclass
class Sampling:
    seed: UInt
    group: UInt  # consecutive lanes that are stratified together; 1 keeps all independent
    restir_sample: Reservoir | None = None

    def sampler(self, rays: Rays) -> Sampler:
        lane = dr.arange(mi.UInt32, dr.width(rays.direction))
        return Sampler.stratified(self.seed, lane // self.group, lane % self.group)


@dataclass
class _Launch:
    """All that the first pass and its replay both read, as `dr.freeze` wants it among their inputs."""

    scene: Scene
    termination: Termination
    cache_use: CacheUse
    backdrop: bool
    rays: Rays
    sampling: Sampling
    state: UInt | None

    def options(self) -> tuple[Scene, Termination, CacheUse, bool, Reservoir | None]:
        scene, use = self.scene, self.cache_use
        if self.state is not None and isinstance(use.cache, CellCache):
            cache = replace(use.cache, first=self.state * (use.cache.index.count() + 1))
            scene, use = scene.under(self.state), replace(use, cache=cache)
        return scene, self.termination, use, self.backdrop, self.sampling.restir_sample

    def sampler(self) -> Sampler:
        return self.sampling.sampler(self.rays)


def _trace(launch: _Launch) -> Estimate:
    return CacheBlendingIntegrator(*launch.options()).trace(launch.rays, launch.sampler())


def _record(launch: _Launch, lanes: int, max_bounces: int) -> tuple[Estimate, Tape]:
    tape = Tape.blank(lanes, max_bounces)
    return CacheBlendingIntegrator(*launch.options(), tape).trace(launch.rays, launch.sampler()), tape


def _replay(launch: _Launch, first_pass: FirstPass, adjoint: Adjoint) -> tuple[Float | None, ...]:
    return tuple(PathReplay(*launch.options(), first_pass, adjoint).gradients(launch.rays, launch.sampler()))


def _patch_radiance(scene: Scene, cache: Cache | CellCache, seed: UInt) -> Float:
    """The cache on the brighter side of each patch."""
    assert scene.patches
    patch = dr.arange(mi.UInt32, scene.patches.count)
    triangle, barycentric = scene.patches.point(patch, Sampler.independent(seed, patch).next_2d())
    normal = scene.geometry.surface(triangle, barycentric, mi.Vector3f(0, 0, 1)).face_normal
    brightest = mi.Float(0)
    for direction in (normal, -normal):
        surface = scene.geometry.surface(triangle, barycentric, direction)
        specular = scene.materials.is_mirror_or_glass(surface)
        radiance, _ = decode(cache.lookup(surface, direction, ~specular))
        brightest = dr.maximum(brightest, dr.select(specular, 0, dr.mean(radiance)))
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
    termination: Termination
    sampling: Sampling
    consistency: Tensor | None = None  # (3, rays); see `Adjoint`
    local: tuple[Tensor, Tensor] | None = None  # the target and weight of Appendix B's losses
    for_world: Tensor | None = None  # (3, rays): a derivative by `reflected` that moves the world alone
    state: UInt | None = None  # of each ray's light, where that changes between photos


class _Trace(torch.autograd.Function):
    """Its outputs are the fields of `Traced`."""

    @staticmethod
    def forward(ctx: Any, estimator: Estimator, request: Request, *values: Tensor) -> tuple[Tensor, ...]:
        estimate, tape = estimator.record(request)
        ctx.replay = (
            estimator,
            request,
            FirstPass(estimate.reflected, tape),
            [value.shape for value in values],
        )
        outputs = estimate.seen, estimate.reflected, estimate.raw_cache, estimate.reach, estimate.direct
        guides = estimate.radiance_by_albedo, estimate.base_color, estimate.normal
        seen, reflected, raw, *fixed = (to_torch(x).nan_to_num(0, 0, 0) for x in (*outputs, *guides))
        ctx.mark_non_differentiable(*fixed)
        return seen, reflected, reflected.clone(), reflected.clone(), raw, *fixed

    @staticmethod
    def backward(ctx: Any, *derivatives: Tensor) -> tuple[Tensor | None, ...]:
        estimator, request, first_pass, shapes = ctx.replay
        seen, reflected, for_cache, for_alpha, raw_cache, *_ = derivatives
        consistency = torch.zeros_like(seen) if request.consistency is None else request.consistency
        adjoint = Adjoint(*map(to_vectors, (seen, reflected, for_cache, for_alpha, raw_cache, consistency)))
        if request.local:
            adjoint.local_target, adjoint.local_weight = map(to_vectors, request.local)
        if request.for_world is not None:
            adjoint.reflected_for_world = to_vectors(request.for_world)
        adjoint.learns_world = ctx.needs_input_grad[2 + Values._fields.index("world")]
        arrays = estimator.replay(request, first_pass, adjoint)
        gradients = (
            to_torch(array).view(shape) if wanted and array is not None else None
            for array, shape, wanted in zip(arrays, shapes, ctx.needs_input_grad[2:], strict=True)
        )
        return None, None, *gradients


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
        self.scene = scene
        self.recipe = recipe
        self.extent = extent
        self.known_light = known_light
        self.mlp = mlp
        self.backdrop = backdrop
        self.lamps = list(lamps)
        if lamps:
            scene.lamps = Lamps.build(lamps, np.ones(len(lamps)))
            self._lamp_table = to_torch(scene.lamps.table).view(-1, 4 * ROWS).clone()
        self.scales = upload(np.geomspace(*model.GRID_CELLS, model.GRID_LEVELS) / extent)
        self.tiles = tile_table(sides)
        self.proposal: Environment | None = None  # for ReSTIR
        self.cache_use = CacheUse(None, not known_light, recipe.additive, recipe.fixed_alpha)
        self._bounces = recipe.max_depth + SPECULAR_BOUNCES if recipe.bounces is None else recipe.bounces
        self._brightness: np.ndarray | None = None
        frozen = freeze(enabled=not mlp)  # Dr.Jit cannot record the packing of the decoder's matrices
        self._trace = frozen(_trace)
        self._record = frozen(_record)
        self._replay = frozen(_replay)
        self._patch_radiance = frozen(_patch_radiance)

    @property
    def tape_bytes(self) -> int:
        """For each ray."""
        return Tape.lane_bytes(self._bounces)

    def use_solution(self, solution: Solution) -> None:
        """Let paths end in the solved cache, and guide them as the solve did."""
        scene = self.scene
        cache = solution.cache
        alpha, reflects = (pad(x, (0, 1))[:, None] for x in (cache.alpha, cache.reflects))
        radiance = solution.states.radiance if solution.states else cache.radiance
        radiance = radiance * (1 - reflects if self.recipe.bounces == 0 else 1)
        logit = alpha.logit(ALPHA_MARGIN).expand(*radiance.shape[:-1], 1)
        raw = torch.cat([radiance.clamp_min(DARKEST).log(), logit], -1)
        first_beam = upload(np.append(cache.window.cpu().numpy(), 0) * BEAMS, mi.UInt32)
        beams = upload(pad(cache.beams.log(), (0, 1)).cpu().numpy())
        self.cache_use.cache = CellCache(cache.index, upload(raw.cpu().numpy()), first_beam, beams)
        scene.guide = solution.guide
        world = solution.world.cpu().numpy()
        scene.environment = Environment.build(world)
        self.proposal = proposal_for(world) if self.recipe.reservoirs else None
        lamps = len(self.lamps) * max(1 - solution.sky_share, LEAST_LAMP_POWER)
        scene.shares = upload(light_shares(lamps, 0, solution.sky_share))
        if solution.states:
            self._use_states(solution.states)

    def use_skies(self, worlds: Iterable[Tensor], lit: Lightings | None) -> None:
        skies = [Environment.build(world.cpu().numpy()) for world in worlds]
        self.scene.environment = StateSkies.join(skies, lit.sky, lit.sky_from_world) if lit else skies[0]

    def _use_states(self, states: States) -> None:
        lit = states.lightings
        self.use_skies(states.worlds, lit)
        if states.flashes:
            self.scene.lamps = Flashes.of(Lamps.build(states.flashes, np.ones(len(lit))))
        self.scene.shares = upload(light_shares(bool(states.flashes), 0, 1))
        self.proposal = None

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
            self.cache_use.cache = Cache(to_kernel(values.parts), grid, mlp)
        if not self.known_light:
            environment = scene.environment or Environment.build(_world_image(values))
            scene.environment = replace(environment, texels=to_kernel(values.world))
        if self.lamps and scene.lamps and not isinstance(scene.lamps, Flashes):
            table = self._lamp_table.clone()
            table[:, RADIANCE] *= self._lamp_gains(values)
            scene.lamps.table = to_kernel(table)

    def _lamp_gains(self, values: Values) -> Tensor:
        """(lamps, 3), on the power that each was found with."""
        return values.lamps.detach()[: len(self.lamps), :3].exp()

    def fitted_lamps(self, values: Values) -> list[Lamp]:
        gains = self._lamp_gains(values).cpu().numpy()
        return [
            replace(x, power=tuple((gain * x.power).tolist()))
            for x, gain in zip(self.lamps, gains, strict=True)
        ]

    def find_emitters(self, values: Values, typical: float, openness: float, seed: int) -> None:
        """Point next-event estimation at what is bright in the cache and the world as they are now."""
        scene = self.scene
        world = _world_image(values)
        assert scene.environment
        scene.environment = replace(Environment.build(world), texels=scene.environment.texels)
        self.proposal = proposal_for(world) if self.recipe.reservoirs else None
        if scene.patches is None:
            scene.shares = upload(light_shares(len(self.lamps), 0, not self.recipe.uses_cache))
            return
        radiance = self._patch_radiance(scene, self.cache_use.cache, dr.opaque(mi.UInt32, seed))
        radiance = np.nan_to_num(radiance.numpy())
        self._brightness = radiance if self._brightness is None else (self._brightness + radiance) / 2
        excess = scene.patches.weigh(np.maximum(self._brightness - EMITTER_THRESHOLD * typical, 0))
        # The mean radiance that each kind of light sends to a surface.
        surfaces = (1 - openness) * excess / float(dr.sum(scene.patches.area)[0])
        sky = openness * float((world.mean(2) * solid_angles(*world.shape[:2])).sum()) / (4 * np.pi)
        lamps = max(LAMP_PREFERENCE * (surfaces + sky), 1e-9) * bool(self.lamps)
        scene.shares = upload(light_shares(lamps, surfaces, sky if sky > LEAST_WORLD_LIGHT * surfaces else 0))

    def termination(
        self, min_depth: int, threshold: float = PAPER_THRESHOLD, from_start: bool = False
    ) -> Termination:
        return Termination(
            max_bounces=dr.opaque(mi.UInt32, self._bounces),
            min_depth=dr.opaque(mi.UInt32, min_depth),
            threshold=dr.opaque(mi.Float, threshold),
            max_depth=dr.opaque(mi.UInt32, self.recipe.max_depth),
            product_from_start=from_start,
        )

    def _launch(self, request: Request) -> _Launch:
        return _Launch(
            self.scene,
            request.termination,
            self.cache_use,
            self.backdrop,
            request.rays,
            request.sampling,
            request.state,
        )

    def trace(self, request: Request) -> Estimate:
        return self._trace(self._launch(request))

    def record(self, request: Request) -> tuple[Estimate, Tape]:
        """`trace`, with a tape for `replay`."""
        return self._record(self._launch(request), dr.width(request.rays.direction), self._bounces)

    def replay(self, request: Request, first_pass: FirstPass, adjoint: Adjoint) -> tuple[Float | None, ...]:
        """The fields of `Gradients`, which are in the order of `Values`."""
        return self._replay(self._launch(request), first_pass, adjoint)

    def differentiate(self, request: Request, values: Values) -> Traced:
        """Trace with gradients to `values`, which must be the ones loaded."""
        return Traced(*_Trace.apply(self, request, *values))


def sampling(seed: int, group: int = 1) -> Sampling:
    return Sampling(dr.opaque(mi.UInt32, seed), dr.opaque(mi.UInt32, group))


def tile_table(sides: np.ndarray) -> UInt:
    return upload(np.stack([np.cumsum(sides**2) - sides**2, sides], 1), mi.UInt32)


def _world_image(values: Values) -> np.ndarray:
    return values.world.detach()[:, :3].reshape(math.isqrt(len(values.world) // 2), -1, 3).cpu().numpy()
