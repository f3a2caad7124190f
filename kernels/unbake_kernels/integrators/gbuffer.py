"""What each pixel sees, as a few facets: surface points with their lobes, weighted by their share of the pixel.

Many camera rays are merged into each facet, so that shading it once gives smooth edges and filtered textures.
Rays go on through smooth mirrors and glass, which keep a facet of their own for the lamps' reflections.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf.principled import Principled
from ..core.arrays import FAR, Bool, Float, UInt, Vec3, divide, mean, repeat, unit
from ..core.sampler import Sampler
from ..scene.camera import Cameras, Rays
from ..scene.media import Medium, transmittance
from ..scene.scene import Scene

SLOTS, STRATA = 5, 4  # facets a pixel, on surfaces and in each medium
SMOOTH, LONGEST_CHAIN = 0.1, 8


@dataclass
class DeepGBuffer:
    position: Vec3  # lifted off the surface
    normal: Vec3  # zero in a medium
    view: Vec3
    diffuse: Vec3  # the four colours include the facet's share of its pixel
    facing: Vec3  # specular reflectance at normal incidence,
    grazing: Float  # and at grazing incidence
    albedo: Vec3  # what bounced light is multiplied by
    alpha: Float  # GGX's; in a medium, the anisotropy
    extent: Float  # in a medium, the length of view ray that it stands for; otherwise 0


@dataclass
class _Slot:
    sums: DeepGBuffer  # position and view are those of the sample nearest to the pixel's centre
    weight: Float
    offset: Float
    key: UInt


@dataclass
class _Pixel:
    slots: list[_Slot]
    rays: Rays
    sampler: Sampler
    throughput: Vec3
    offset: Float
    sample: UInt
    chain: UInt
    coverage: Float


def _merge(slots: list[_Slot], new: _Slot, reach: Float, active: Bool) -> None:
    """Into the most similar slot, or into a free one if none is similar. `reach` is a pixel's width there."""
    costs = []
    for slot in slots:
        normal, apart = unit(slot.sums.normal), new.sums.position - slot.sums.position
        cost = 12 * (1 - dr.dot(normal, unit(new.sums.normal))) + dr.select(slot.key == new.key, 0, 1.5)
        cost += (dr.abs(dr.dot(apart, normal)) * 0.5 + dr.norm(apart) * 0.02) / reach
        costs.append(dr.select(slot.weight > 0, cost, 1))
    best = dr.min(costs)
    for slot, cost in zip(slots, costs, strict=True):
        chosen = active & (cost == best)
        active = active & ~chosen
        leads = chosen & ((slot.weight == 0) | ((new.offset < slot.offset) & (best < 1)))
        for name in ("position", "view"):
            setattr(slot.sums, name, dr.select(leads, getattr(new.sums, name), getattr(slot.sums, name)))
        for name in ("normal", "diffuse", "facing", "grazing", "albedo", "alpha"):
            setattr(slot.sums, name, getattr(slot.sums, name) + dr.select(chosen, getattr(new.sums, name), 0))
        slot.offset, slot.key = dr.select(leads, new.offset, slot.offset), dr.select(leads, new.key, slot.key)
        slot.weight = slot.weight + dr.select(chosen, new.weight, 0)


def surface_facets(
    scene: Scene, cameras: Cameras, pixel: UInt, samples: UInt, shown: Float | None
) -> tuple[list[DeepGBuffer], Float]:
    """`SLOTS` facets for each pixel, some of them black, and its alpha. `shown` is 0 for parts held out."""
    view = mi.UInt32(0)
    centre, corner = cameras.rays(view, pixel, None), cameras.rays(view, pixel, mi.Vector2f(0.9, 0))

    def step(p: _Pixel) -> None:
        hit = scene.next_hit(p.rays, p.sampler.next_bits(), mi.Bool(True), coherent=True)
        surface, direction = scene.surface(hit, p.rays.direction), p.rays.direction
        valid = hit.valid
        if shown is not None:
            valid = valid & ((p.chain > 0) | (dr.gather(mi.Float, shown, surface.part) > 0))
        p.coverage = p.coverage + dr.select(valid & (p.chain == 0), mi.Float(1), 0)
        throughput = p.throughput * transmittance(
            scene.media, Rays(p.rays.origin, direction, hit.distance), valid
        )
        shading = scene.materials.shading(surface)
        bsdf = Principled(shading, -direction, scene.materials.albedo_tables)
        smooth = scene.materials.is_mirror_or_glass(surface) & (shading.roughness < SMOOTH)
        (facing, grazing), weight = bsdf.reflectances(), mean(throughput)
        sums = DeepGBuffer(
            surface.position + (surface.towards(-direction) - surface.position) * 4,
            bsdf.normal * weight,
            -direction,
            dr.select(smooth, 0, throughput * shading.base_color * bsdf.diffuse),
            throughput * facing,
            weight * grazing,
            dr.select(smooth, 0, throughput * bsdf.albedo()),
            weight * bsdf.alpha,
            mi.Float(0),
        )
        distance = dr.norm(surface.position - centre.origin)
        reach = dr.norm(corner.origin - centre.origin + (corner.direction - centre.direction) * distance)
        new = _Slot(sums, weight, p.offset, surface.material)
        _merge(p.slots, new, reach + 1e-9, valid & (weight > 0) & (~smooth | (p.chain == 0)))

        choices = p.sampler.next_2d()
        onwards = bsdf.sample(choices.x, mi.Vector2f(choices.y, 0.5))
        response = bsdf.evaluate(onwards)
        goes_on = valid & smooth & (p.chain < LONGEST_CHAIN) & (dr.squared_norm(onwards) > 0)
        p.sample = dr.select(goes_on, p.sample, p.sample + 1)
        fresh = Sampler.stratified(mi.UInt32(0), mi.UInt32(0), p.sample)  # one pattern for all: no grain
        jitter = fresh.next_2d()
        p.rays = dr.select(
            goes_on, Rays(surface.towards(onwards), onwards, mi.Float(FAR)), cameras.rays(view, pixel, jitter)
        )
        p.sampler, p.offset = dr.select(goes_on, p.sampler, fresh), dr.select(goes_on, p.offset, jitter.x)
        p.throughput = dr.select(goes_on, throughput * divide(response.value, response.pdf), 1)
        p.chain = dr.select(goes_on, p.chain + 1, 0)

    lanes = dr.width(pixel)
    zero = dr.zeros(mi.UInt32, lanes)
    slots = [
        _Slot(black(lanes), *(dr.zeros(k, lanes) for k in (mi.Float, mi.Float, mi.UInt32)))
        for _ in range(SLOTS)
    ]
    sampler = Sampler.stratified(mi.UInt32(0), zero, zero)
    state = _Pixel(
        slots, dr.copy(centre), sampler, mi.Vector3f(1), mi.Float(0), zero, mi.UInt32(0), mi.Float(0)
    )
    repeat(state, lambda p: p.sample < samples, step)
    count = mi.Float(samples)
    for slot in state.slots:
        f = slot.sums
        f.normal, f.alpha = unit(f.normal), divide(f.alpha, slot.weight)
        f.diffuse, f.facing, f.grazing, f.albedo = (
            x / count for x in (f.diffuse, f.facing, f.grazing, f.albedo)
        )
    return [slot.sums for slot in state.slots], state.coverage / count


def black(lanes: int) -> DeepGBuffer:
    v, f = mi.Vector3f, mi.Float
    return DeepGBuffer(*(dr.zeros(kind, lanes) for kind in (v, v, v, v, v, f, v, f, f)))


def medium_facets(scene: Scene, cameras: Cameras, pixel: UInt, medium: Medium) -> list[DeepGBuffer]:
    """Stretches of the ray through each pixel's centre, which scatter equal shares of it."""
    rays, yes = cameras.rays(mi.UInt32(0), pixel, None), mi.Bool(True)
    rays.length = scene.next_hit(rays, pixel, yes, coherent=True).distance
    scattered = 1 - dr.exp(-medium.march(rays, mi.Float(80), yes)[1])
    shares = [min(max(i / STRATA, 0.002), 0.998) for i in range(STRATA + 1)]
    ends = [medium.march(rays, 1e-9 - dr.log(1 - scattered * share), yes)[0] for share in shares]
    (albedo, anisotropy), others, facets = medium.optics(), [m for m in scene.media if m is not medium], []
    for near, far in itertools.pairwise(ends):
        f, middle = black(dr.width(pixel)), dr.select(scattered > 0, (near + far) / 2, 0)
        weight = scattered / STRATA * transmittance(others, Rays(rays.origin, rays.direction, middle), yes)
        f.position, f.view = rays.origin + rays.direction * middle, -rays.direction
        f.diffuse, f.albedo = albedo * weight, albedo * weight
        f.alpha, f.extent = f.alpha + anisotropy, dr.maximum(far - near, 1e-4)
        facets.append(f)
    return facets
