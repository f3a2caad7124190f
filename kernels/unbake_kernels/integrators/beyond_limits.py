"""The light that a radiance cache's fixed point would count, but the scene's limits on bounces cut off.

A cache that is fitted to L = D + T L holds paths of every length. Light of at most N bounces satisfies

    L = D + T L - X,    X = T^(N + 1) D

instead, since T L puts one more bounce before paths that had N already. Likewise for a limit by kind and for a lamp's
own: X is the light of the paths that are allowed from their second rough vertex on, but not from their first. It is
path-traced, without bias, and is smooth enough for one sample a point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, UInt, Vec3, divide, repeat, when
from ..core.sampler import Sampler
from ..scene.interactions import SurfaceInteractions
from ..scene.scene import Scene
from .cache_query import scatterer
from .step import ROULETTE_THROUGHPUT, Path, PathStep, Vertex, start


@dataclass
class Excess:
    lobes: list[Vec3]  # X, as the diffuse and the glossy lobe reflect it
    clamped: Vec3  # what the scene's clamp would take of the light that rough surfaces send on


@dataclass(kw_only=True)
class _ExcessPath(Path):
    """Its counts begin anew where the cache would answer, as the cache's own do."""

    in_cache: Bool
    earlier_bounces: UInt
    earlier_depths: UInt
    cut: Bool  # counted from its true start, it may not scatter where it last did
    excess: Vec3
    clamped: Vec3

    def from_start(self) -> Path:
        ray = replace(self.ray, depths=self.ray.depths + self.earlier_depths)
        bounces = self.bounces + self.earlier_bounces
        return Path(self.rays, self.sampler, self.active, self.throughput, self.pdf, bounces, ray)


class ExcessIntegrator:
    def __init__(self, scene: Scene, max_bounces: UInt, measures_clamp: Bool) -> None:
        """Without `measures_clamp`, no shadow ray is spent on light that the limits allow."""
        self.scene = scene
        self.step = PathStep(scene)
        self.max_bounces = max_bounces
        self.lamps_end = bool(scene.lamps and scene.lamps.selective)  # some may have a limit of their own
        self.lights_all = measures_clamp | self.lamps_end

    def trace(self, points: SurfaceInteractions, sampler: Sampler) -> Excess:
        surface, bsdf, entered = scatterer(self.step, points, sampler)
        bounce = self.step.sample_bsdf(surface, bsdf, sampler.next_1d(), sampler.next_2d())
        diffuse = divide(bsdf.evaluate_diffuse(bounce.rays.direction), bounce.bsdf.value)
        lanes = dr.width(points.direction)
        path = _ExcessPath(
            *start(bounce.rays, sampler),
            throughput=entered,
            in_cache=mi.Bool(False),
            earlier_bounces=mi.UInt32(0),
            earlier_depths=mi.UInt32(0),
            cut=mi.Bool(False),
            excess=dr.zeros(mi.Vector3f, lanes),
            clamped=dr.zeros(mi.Vector3f, lanes),
        )
        path.extend(bounce)
        path.active = path.active & points.valid
        repeat(path, lambda path: path.active, self._advance)
        return Excess([path.excess * diffuse, path.excess * (1 - diffuse)], path.clamped)

    def _advance(self, path: _ExcessPath) -> None:
        step = self.step
        vertex = step.next_surface(path)
        whole = path.from_start()
        found = step.emission(path, vertex, True).radiance
        allowed = step.emission(whole, vertex, True).radiance if self.lamps_end else found
        if limits := self.scene.limits:  # or it would take away caustics that the cache does not have
            found, allowed = (limits.clamped(x, path.bounces) for x in (found, allowed))
        path.excess = path.excess + found - dr.select(path.cut, 0, allowed)

        path.cut = ~step.may_scatter(whole, self.max_bounces)
        enters = vertex.rough & ~path.in_cache & ~path.cut
        path.earlier_bounces = dr.select(enters, path.bounces, path.earlier_bounces)
        path.earlier_depths = dr.select(enters, path.ray.depths, path.earlier_depths)
        path.bounces = dr.select(enters, 0, path.bounces)
        path.ray.depths = dr.select(enters, 0, path.ray.depths)
        path.in_cache = path.in_cache | enters
        path.active = vertex.hit.valid & step.may_scatter(path, self.max_bounces)
        when(path.active, path, lambda path: self._scatter(path, vertex))

    def _scatter(self, path: _ExcessPath, vertex: Vertex) -> None:
        step, sampler = self.step, path.sampler
        vertex, shading, _ = step.beneath(path, vertex, step.shading(path, vertex)[0])
        surface, bsdf = vertex.surface, step.bsdf(vertex, shading)
        light_choice, lobe_choice = sampler.next_2d()
        light = self.scene.sample_light(surface.position, light_choice, sampler.next_2d(), path.ray)
        found = step.next_event(path, surface, bsdf, light, path.cut | self.lights_all).contribution
        bounces = path.bounces + path.earlier_bounces
        allowed = dr.select(bounces <= light.reach.max_bounces, found, 0) if light.reach else found
        allowed = dr.select(path.cut, 0, allowed)
        path.excess = path.excess + found - allowed
        if limits := self.scene.limits:
            lost = allowed - limits.clamped(allowed, bounces + 1)
            path.clamped = path.clamped + dr.select(vertex.rough, lost, 0)

        path.extend(step.sample_bsdf(surface, bsdf, lobe_choice, sampler.next_2d()))
        path.roulette(ROULETTE_THROUGHPUT)
