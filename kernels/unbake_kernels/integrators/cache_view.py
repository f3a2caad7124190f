"""Camera rays for a picture from a radiance cache."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, UInt, Vec2
from ..core.rays import RayState
from ..core.sampler import Sampler, mix_bits
from ..scene.camera import Cameras, Rays
from ..scene.geometry import Hit
from ..scene.scene import Scene
from .cache_query import CacheQuery, CacheQueryIntegrator, SplittingIntegrator
from .layers import Layer, LayerStep
from .shadow_catcher import shadow_opacity
from .step import PathStep

REPEATS = 8  # rays for each branch of a pixel's sample that meets a mirror or glass, at most


@dataclass
class Stage:
    scene: Scene
    catchers: Scene | None  # the scene with its shadow catchers alone
    max_bounces: UInt


@dataclass
class CameraSample:
    """What all pixels share."""

    cameras: Cameras
    backdrop: Bool  # whether they see the world
    within: Vec2  # the sample of the pixel filter
    index: UInt
    seed: UInt


@dataclass
class Seen:
    query: CacheQuery  # whose coverage is the picture's alpha
    share: Float | None = None  # of the layer that was asked for
    next_layer: Layer | None = None


def look(stage: Stage, sample: CameraSample, pixel: UInt, variant: UInt | None, layer: Layer | None) -> Seen:
    """A ray's variants take other ways through mirrors and glass: `REPEATS` of them for each branch.

    Without a variant or a layer, those choices are random.
    """
    scene, cameras, seed, index = stage.scene, sample.cameras, sample.seed, sample.index
    lens = Sampler.stratified(seed + 2, pixel, index).next_2d() if cameras.has_apertures else None
    rays = cameras.rays(mi.UInt32(0), pixel, sample.within, lens)
    layered = LayerStep(scene, layer) if layer else None
    options = layered or PathStep(scene), stage.max_bounces, sample.backdrop
    if variant is None:
        query = CacheQueryIntegrator(*options).trace(rays, Sampler.stratified(seed, pixel, index))
    else:
        sampler = Sampler.stratified(seed + 1, pixel, index * REPEATS + variant % REPEATS)
        query = SplittingIntegrator(*options, variant // REPEATS).trace(rays, sampler)
    peeled = layered.peel(rays) if layered else None
    if stage.catchers:
        bits = mix_bits(mix_bits(seed + index) ^ pixel)
        hit = peeled.hit if peeled else scene.next_hit(rays, bits, True, coherent=True)
        _catch_shadows(query, stage, sample, rays, hit, pixel)
    query.coverage = dr.select(sample.backdrop, 1, query.coverage) - query.held_out
    return Seen(query, peeled.share, peeled.next) if peeled else Seen(query)


def _catch_shadows(
    query: CacheQuery, stage: Stage, sample: CameraSample, rays: Rays, hit: Hit, pixel: UInt
) -> None:
    """Where a ray ends on a catcher, it shows what lies behind the scene, under a black shadow."""
    scene, seed = stage.scene, mix_bits(sample.seed + sample.index)
    assert scene.objects and stage.catchers
    caught = hit.valid & scene.objects.is_shadow_catcher(scene.surface(hit, rays.direction).part)
    opacity = shadow_opacity(scene, stage.catchers, stage.max_bounces, rays, seed, pixel, caught)
    behind = mi.Vector3f(0)
    if scene.environment:
        behind = PathStep(scene).world_along(rays.direction, RayState.first(), caught & sample.backdrop)
    query.known = dr.select(caught, behind * (1 - opacity), query.known)
    query.coverage = dr.select(caught, opacity, query.coverage)
    query.bounces = dr.select(caught, 0, query.bounces)
    query.interactions.valid = query.interactions.valid & ~caught
    query.throughput = dr.select(caught, 0, query.throughput)
