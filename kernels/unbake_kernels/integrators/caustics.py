"""Caustic photons: a lamp's light on mirrors and glass, followed to the first rough surface.

A photon starts on a caster, where a shadow ray gives its flux:  E(x) / p(x).  The biases: each of a caster's
triangles has one colour, roughness and index, a mirror has no Fresnel term, and every other surface stops a photon.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf import microfacet as ggx
from ..core.arrays import FAR, Bool, Float, UInt, Vec2, Vec3, divide, repeat, unit
from ..core.distribution import Distribution
from ..core.records import load
from ..core.sampler import Sampler
from ..lights.lamps import LampView
from ..scene.camera import Rays
from ..scene.geometry import Hit, intersect
from ..scene.scene import Scene
from .direct import Ceilings, WhiteLamps, kept_by_clamp, tint_of
from .gbuffer import LONGEST_CHAIN
from .reflections import microfacet_normal
from .shadows import arriving


@dataclass
class Caster:
    """A record: one triangle of a mirror or glass. Stored proxies depend on it."""

    normal0: Vec3
    alpha: Float
    normal1: Vec3
    ior: Float  # 0 for a mirror
    normal2: Vec3
    color: Vec3


@dataclass
class Casters:
    table: Float  # of `Caster`
    triangles: UInt  # the scene's number for each
    numbers: UInt  # for each of the scene's triangles, one more than its place here, or 0
    by_area: Distribution
    areas: Float  # that a photon from each stands for: its own, over its probability


@dataclass
class _Photon:
    hit: Hit
    direction: Vec3
    flux: Vec3
    sampler: Sampler
    bounces: UInt
    caster: UInt  # as in `Casters.numbers`


def _scatter(scene: Scene, casters: Casters, photon: _Photon) -> None:
    caster = load(Caster, casters.table, photon.caster - 1)
    surface = scene.surface(photon.hit, photon.direction)
    u, v = photon.hit.barycentric
    normal = unit(caster.normal0 * (1 - u - v) + caster.normal1 * u + caster.normal2 * v)
    normal *= dr.sign(dr.dot(normal, surface.face_normal))
    view = -photon.direction
    facet = microfacet_normal(normal, view, caster.alpha, photon.sampler.next_2d())
    glass = caster.ior > 0
    eta = dr.select(glass, dr.select(surface.backfacing, dr.rcp(caster.ior), caster.ior), 1)
    passes = glass & (photon.sampler.next_2d().x >= ggx.fresnel(dr.dot(view, facet), eta)[0])
    direction = unit(dr.select(passes, ggx.refract(view, facet, eta), ggx.reflect(view, facet)))
    tint = dr.select(glass, dr.select(passes, dr.sqrt(caster.color), 1), caster.color)
    onward = (dr.dot(direction, surface.face_normal) < 0) == passes
    photon.hit = intersect(
        scene.geometry.caster, Rays(surface.towards(direction), direction, mi.Float(FAR)), onward
    )
    photon.direction = direction
    photon.flux = dr.select(photon.hit.valid, photon.flux * tint, 0)
    stored = photon.hit.valid
    if copies := scene.geometry.copies:
        stored = stored & (photon.hit.triangle < copies.stored)
    photon.caster = dr.gather(mi.UInt32, casters.numbers, photon.hit.triangle, stored)
    photon.bounces = photon.bounces + 1


def _in_triangle(sample: Vec2) -> Vec2:
    return dr.select(sample.x + sample.y > 1, 1 - sample, sample)


def trace_photons(
    scene: Scene, casters: Casters, lamps: WhiteLamps, lane: UInt, lamp: UInt
) -> tuple[Vec3, Vec3]:
    """Where each lands, and its flux times the number of lanes. Every lamp has the same random numbers."""
    sampler = Sampler.stratified(mi.UInt32(0), mi.UInt32(0), lane)
    caster = casters.by_area.sample(sampler.next_2d().x)
    triangle = dr.gather(mi.UInt32, casters.triangles, caster)
    hit = Hit(mi.Bool(True), mi.Float(0), triangle, _in_triangle(sampler.next_2d()))
    view = LampView(lamps.table, lamp, scene.geometry.position(triangle, hit.barycentric))
    to_lamp = view.sample_direction(sampler.next_2d())
    distance, radiance, pdf, _ = view.along(to_lamp)
    surface = scene.surface(hit, -to_lamp)
    lit: Bool = (distance > 0) & (radiance.x > 0)
    ceiling = load(Ceilings, lamps.ceilings, lamp).specular
    flux = tint_of(scene, view, to_lamp, distance, lit) * (radiance.x * kept_by_clamp(radiance.x, ceiling))
    flux *= divide(dr.dot(surface.face_normal, to_lamp), pdf) * dr.gather(mi.Float, casters.areas, caster)
    flux *= arriving(scene, Rays(surface.towards(to_lamp), to_lamp, distance), view.reach().blockers, lit)
    blurred = scene.limits is not None and scene.limits.sharpest_pdf is not None
    flux = dr.select(lit & (view.reflected | blurred), flux, 0)  # a sharp mirror shows only what rays can hit

    photon = _Photon(hit, -to_lamp, flux, sampler, lane * 0, dr.select(dr.max(flux) > 0, caster + 1, 0))
    repeat(
        photon, lambda p: (p.caster > 0) & (p.bounces < LONGEST_CHAIN), lambda p: _scatter(scene, casters, p)
    )
    landed = scene.geometry.position(photon.hit.triangle, photon.hit.barycentric)
    return landed, dr.select(photon.caster == 0, photon.flux, 0)
