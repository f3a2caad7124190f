"""Paths that know of no light: BSDF sampling and Russian roulette alone (Sancho et al. 2026, section 4.1)."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import Principled
from ..core.arrays import FAR, Bool, Float, UInt, Vec3, divide
from ..core.sampler import Sampler
from ..scene.camera import Rays
from ..scene.geometry import Hit
from ..scene.media import collide, sample_phase
from ..scene.scene import Scene


@dataclass
class Vertex:
    """Where a ray ends: on a surface, in a medium or, if neither, nowhere."""

    hit: Hit
    in_medium: Bool
    medium: UInt
    distance: Float
    position: Vec3
    normal: Vec3  # of the face, on the side that matters to a lamp; zero in a medium
    backfacing: Bool  # whether that is the back
    clear: Bool  # a mirror or glass

    @property
    def valid(self) -> Bool:
        return self.hit.valid | self.in_medium


@dataclass
class Bounce:
    rays: Rays
    weight: Vec3  # zero where the path ends
    albedo: Vec3


def surface_vertex(scene: Scene, hit: Hit, direction: Vec3) -> Vertex:
    surface = scene.surface(hit, direction)
    clear = hit.valid & scene.materials.is_mirror_or_glass(surface)
    place = surface.position, surface.face_normal, surface.backfacing
    return Vertex(hit, mi.Bool(False), mi.UInt32(0), hit.distance, *place, clear)


def medium_vertex(medium: UInt, position: Vec3, distance: Float) -> Vertex:
    no = mi.Bool(False)
    miss = Hit(no, distance, mi.UInt32(0), mi.Vector2f(0))
    return Vertex(miss, mi.Bool(True), medium, distance, position, mi.Vector3f(0), mi.Bool(no), mi.Bool(no))


def advance(scene: Scene, rays: Rays, sampler: Sampler, active: Bool) -> tuple[Vertex, Bounce]:
    """The next vertex, and a ray onwards from it. What a caller leaves unread is never computed."""
    hit = scene.next_hit(rays, sampler.next_bits(), active)
    vertex, surface = surface_vertex(scene, hit, rays.direction), scene.surface(hit, rays.direction)
    bsdf = Principled(scene.materials.shading(surface), -rays.direction, scene.materials.albedo_tables)
    sample = sampler.next_2d()
    direction = bsdf.sample(sampler.next_1d(), sample)
    response = bsdf.evaluate(direction)
    weight = dr.select(hit.valid & (dr.squared_norm(direction) > 0), divide(response.value, response.pdf), 0)
    bounce = Bounce(Rays(surface.towards(direction), direction, mi.Float(FAR)), weight, bsdf.albedo())
    if scene.media:
        found = collide(scene.media, Rays(rays.origin, rays.direction, hit.distance), sampler, active)
        position = rays.origin + rays.direction * dr.select(found.valid, found.distance, 0)
        onwards = Rays(position, sample_phase(rays.direction, found.anisotropy, sample), mi.Float(FAR))
        vertex = dr.select(found.valid, medium_vertex(found.medium, position, found.distance), vertex)
        bounce = dr.select(found.valid, Bounce(onwards, found.albedo, found.albedo), bounce)
    return vertex, bounce


def roulette(throughput: Vec3, threshold: Float, sampler: Sampler) -> tuple[Vec3, Bool]:
    """Paths darker than the threshold end or are raised to it. Returns the throughput, and who goes on."""
    survival = dr.minimum(dr.max(throughput) / threshold, 1)
    survives = (sampler.next_1d() < survival) & dr.all(dr.isfinite(throughput))
    return dr.select(survives, divide(throughput, survival), 0), survives
