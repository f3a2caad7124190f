"""The rays that the Ambient Occlusion and the Bevel node cast. The same point always gets the same ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf.lambert import cosine_direction
from ..core.arrays import Bool, Float, UInt, Vec2, Vec3, basis, divide, repeat, unit
from ..core.sampler import Sampler, hashed
from .attributes import Attributes
from .camera import Rays
from .geometry import RAY_OFFSET, Geometry, Hit, Surface, intersect

AXIS_SHARES = (0.5, 0.25, 0.25)  # of a bevel's probes, that run along the normal and along the two tangents
NEWTON_STEPS = 5  # to invert the distribution of their distances


@dataclass
class _Probing:
    sample: UInt
    start: Float  # how far along its ray the search has come
    total: Vec3


def _sample(surface: Surface, index: UInt) -> Vec2:
    seed = dr.reinterpret_array(mi.UInt32, hashed(*surface.barycentric))
    return Sampler.stratified(seed, surface.triangle, index).next_2d()


def _probe(
    geometry: Geometry,
    samples: UInt,
    ray_of: Callable[[UInt], Rays],
    meet: Callable[[Rays, Hit], tuple[Vec3, Bool]],
) -> Vec3:
    """The sum of what `meet` gives for each surface along each ray. It also says whether the ray ends there."""

    def advance(state: _Probing) -> None:
        rays = ray_of(state.sample)
        rest = Rays(rays.origin + rays.direction * state.start, rays.direction, rays.length - state.start)
        hit = intersect(geometry.caster, rest, rest.length > 0)
        value, ends = meet(rays, hit)
        goes_on = hit.valid & ~ends
        state.total = state.total + dr.select(hit.valid, value, 0)
        beyond = state.start + hit.distance + (1 + dr.max(dr.abs(rest.origin)) + hit.distance) * RAY_OFFSET
        state.start = dr.select(goes_on, beyond, 0)
        state.sample = state.sample + mi.UInt32(~goes_on)

    state = _Probing(dr.zeros(mi.UInt32, dr.width(samples)), mi.Float(0), mi.Vector3f(0))
    repeat(state, lambda state: state.sample < samples, advance)
    return state.total


def openness(
    geometry: Geometry,
    attributes: Attributes,
    surface: Surface,
    hemisphere: Rays,
    samples: UInt,
    local: bool,
) -> Float:
    """`hemisphere` is the ray along its axis. Transparent surfaces stop these rays too, as in Cycles."""

    def ray_of(index: UInt) -> Rays:
        direction = cosine_direction(hemisphere.direction, _sample(surface, index))
        return Rays(surface.towards(direction), direction, hemisphere.length)

    def meet(rays: Rays, hit: Hit) -> tuple[Vec3, Bool]:
        met = attributes.source(hit.triangle)
        stops = (
            met.instance == attributes.source(surface.triangle).instance
            if local
            else attributes.casts_shadow(met)
        )
        return mi.Vector3f(mi.Float(stops)), stops

    return 1 - divide(_probe(geometry, samples, ray_of, meet).x, mi.Float(samples))


def _falloff(distance: Float) -> Float:
    """Per unit of area, at that share of the radius."""
    rest = dr.maximum(1 - distance, 0)
    return rest * rest * rest


def _distance_by_falloff(share: Float) -> Float:
    """Within which that share of the falloff over a disk lies: 1 - (1 - r)^4 (1 + 4 r)."""
    r = dr.clip(dr.sqrt(share) / 2, 1e-3, 0.5)
    for _ in range(NEWTON_STEPS):
        error = 1 - _falloff(r) * (1 - r) * (1 + 4 * r) - share
        r = dr.clip(r - error / (20 * r * _falloff(r)), 1e-3, 0.95)
    return r


def rounded_normal(
    geometry: Geometry, attributes: Attributes, surface: Surface, radius: Float, samples: UInt
) -> Vec3:
    """Probes along three axes find the object's surface nearby, and are combined by MIS (King et al. 2013)."""
    axes = (surface.face_normal, *basis(surface.face_normal))

    def ray_of(index: UInt) -> Rays:
        turn, share = _sample(surface, index)
        along_normal, along_first = turn < AXIS_SHARES[0], turn < AXIS_SHARES[0] + AXIS_SHARES[1]
        axis = dr.select(along_normal, axes[0], dr.select(along_first, axes[1], axes[2]))
        sine, cosine = dr.sincos(
            dr.two_pi * turn / dr.select(along_normal, mi.Float(AXIS_SHARES[0]), AXIS_SHARES[1])
        )
        first, second = basis(axis)
        distance = _distance_by_falloff(share)
        height = dr.safe_sqrt(1 - dr.square(distance))
        offset = (first * cosine + second * sine) * distance + axis * height
        return Rays(surface.position + offset * radius, -axis, 2 * height * radius)

    def meet(rays: Rays, hit: Hit) -> tuple[Vec3, Bool]:
        found = geometry.surface(hit.triangle, hit.barycentric, rays.direction)
        densities = [s * dr.abs(dr.dot(a, found.face_normal)) for s, a in zip(AXIS_SHARES, axes, strict=True)]
        along_normal = dr.abs(dr.dot(rays.direction, axes[0])) > 0.5
        own = dr.select(along_normal, mi.Float(AXIS_SHARES[0]), AXIS_SHARES[1])
        own = own * dr.abs(dr.dot(rays.direction, found.face_normal))
        offset = divide(found.position - surface.position, radius)
        drawn = _falloff(dr.norm(dr.cross(offset, rays.direction)))
        weight = divide(own * _falloff(dr.norm(offset)), drawn * dr.squared_norm(mi.Vector3f(*densities)))
        same = attributes.source(hit.triangle).instance == attributes.source(surface.triangle).instance
        turned = dr.select(found.backfacing == surface.backfacing, found.normal, -found.normal)
        return dr.select(same, turned * weight, 0), mi.Bool(False)

    total = _probe(geometry, dr.select(radius > 0, samples, 0), ray_of, meet)
    return dr.select(dr.squared_norm(total) > 0, unit(total), surface.normal)
