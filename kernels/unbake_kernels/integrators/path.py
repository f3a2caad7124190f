"""The path integrator: a volumetric path tracer with next-event estimation, MIS and Russian roulette.

    L = sum over vertices j of  throughput_j * (w_bsdf Le_j + w_light f_j |cos| Le' / p_light)

It is not differentiated. Its biases are those that the scene asks of Cycles: paths end after `max_bounces`, where 0
leaves direct light, and keep to the scene's `Limits`.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Mask, UInt, Vec3, repeat, when
from ..core.sampler import Sampler
from ..scene.camera import Rays
from ..scene.scene import Scene
from .step import ROULETTE_THROUGHPUT, Path, PathStep, Vertex, start


@dataclass
class PixelSample:
    """Radiance, and the denoiser's guides from the first rough surface, which may lie behind mirrors and glass."""

    radiance: Vec3
    seen: Vec3  # the part of it that no rough surface or medium has scattered
    albedo: Vec3
    normal: Vec3
    coverage: Float  # 1 where the camera ray meets anything
    held_out: Float
    caught: Bool  # whether that is a shadow catcher


@dataclass(kw_only=True)
class _CameraPath(Path):
    result: PixelSample
    only_specular: Bool  # it has met nothing but mirrors and glass


class PathIntegrator:
    def __init__(self, scene: Scene, max_bounces: UInt, backdrop: Mask) -> None:
        """`backdrop` says whether camera rays see the world."""
        self.scene = scene
        self.step = PathStep(scene, stratified_mixes=True)
        self.max_bounces = max_bounces
        self.backdrop = backdrop

    def trace(self, rays: Rays, sampler: Sampler, active: Mask = True) -> PixelSample:
        lanes = dr.width(rays.direction)
        black = PixelSample(
            radiance=dr.zeros(mi.Vector3f, lanes),
            seen=dr.zeros(mi.Vector3f, lanes),
            albedo=dr.zeros(mi.Vector3f, lanes),
            normal=dr.zeros(mi.Vector3f, lanes),
            coverage=dr.zeros(mi.Float, lanes),
            held_out=dr.zeros(mi.Float, lanes),
            caught=dr.zeros(mi.Bool, lanes),
        )
        path = _CameraPath(*start(rays, sampler, active), result=black, only_specular=mi.Bool(True))
        repeat(path, lambda path: path.active, self._advance)
        return path.result

    def _advance(self, path: _CameraPath) -> None:
        result = path.result
        from_camera = path.bounces == 0
        vertex = self.step.next_vertex(path, coherent=from_camera)
        result.coverage = dr.select(from_camera, mi.Float(vertex.valid), result.coverage)
        result.held_out = result.held_out + vertex.held_out
        if objects := self.scene.objects:
            result.caught |= from_camera & vertex.hit.valid & objects.is_shadow_catcher(vertex.surface.part)
        self._add(path, self.step.emission(path, vertex, self.backdrop).radiance, path.bounces)

        first_rough = path.only_specular & vertex.rough
        path.only_specular = path.only_specular & vertex.specular
        scatters = self.step.may_scatter(path, self.max_bounces)
        path.active = scatters & vertex.hit.valid
        when(path.active, path, lambda path: self._scatter_on_surface(path, vertex, first_rough))
        if self.scene.media:
            when(scatters & vertex.collision.valid, path, lambda path: self._scatter_in_medium(path, vertex))

    def _scatter_on_surface(self, path: _CameraPath, vertex: Vertex, first_rough: Bool) -> None:
        step = self.step
        sampler = path.sampler
        result = path.result
        shading, _ = step.shading(path, vertex)
        result.albedo = dr.select(first_rough, path.throughput * shading.base_color, result.albedo)
        result.normal = dr.select(first_rough, shading.normal, result.normal)

        light_choice, lobe_choice = sampler.next_2d()
        if shading.subsurface:  # a walk's channel, stratified against the light, leaves less coloured noise
            vertex, shading, _ = step.beneath(path, vertex, shading, lobe_choice)
            lobe_choice = sampler.next_2d().x
        bsdf = step.bsdf(vertex, shading)
        light = self.scene.sample_light(vertex.surface.position, light_choice, sampler.next_2d(), path.ray)
        self._add(path, step.next_event(path, vertex.surface, bsdf, light).contribution, path.bounces + 1)

        path.extend(step.sample_bsdf(vertex.surface, bsdf, lobe_choice, sampler.next_2d()))
        path.roulette(ROULETTE_THROUGHPUT, plays=path.bounces > 1)

    def _scatter_in_medium(self, path: _CameraPath, vertex: Vertex) -> None:
        step = self.step
        sampler = path.sampler
        light = self.scene.sample_light(
            vertex.medium_position, sampler.next_1d(), sampler.next_2d(), path.ray
        )
        self._add(path, step.next_event_in_medium(path, vertex, light).contribution, path.bounces + 1)

        path.extend(step.sample_phase(vertex, sampler.next_2d()))
        path.roulette(ROULETTE_THROUGHPUT)

    def _add(self, path: _CameraPath, radiance: Vec3, scatterings: UInt) -> None:
        if self.scene.limits:
            radiance = self.scene.limits.clamped(radiance, scatterings)
        path.result.radiance = path.result.radiance + radiance
        path.result.seen = path.result.seen + dr.select(path.only_specular, radiance, 0)
