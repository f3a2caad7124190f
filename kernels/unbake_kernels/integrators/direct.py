"""Direct light on a deep G-buffer, without noise, by the ratio estimator of Heitz et al. 2018:

    L = (sum over fixed points of the lamp of  f cos Le / p)  *  (weight of shadow rays that arrive / weight of all)

Neighbouring pixels sample different parts of the lamp, so one ray each and a small filter already give a smooth
penumbra; more rays then sharpen it. The shadow rays' weights leave out the BSDF, so a highlight is shadowed as
diffuse light is.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Generic, NamedTuple

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Floats, UInt, Vec2, Vec3, divide, repeat
from ..core.sampler import mix_bits
from ..lights.lamps import LampView
from ..scene.camera import Rays
from ..scene.media import transmittance
from ..scene.scene import Scene
from .gbuffer import DeepGBuffer

TAPS = tuple(itertools.product(range(-2, 3), repeat=2))  # (down, across), in the order of a mask's bits
R2_STEP = (0.7548776662, 0.5698402910)  # of the R2 sequence, which is even however many points are taken
NEIGHBOUR_COSINE = 0.9  # between the normals of fragments that share shadow rays, at least
NEIGHBOUR_SINE = 0.25  # of the angle by which one lies off the other's plane, at most


@dataclass
class _Sum(Generic[Floats]):
    index: UInt
    total: Floats


class _LampSample(NamedTuple):
    rays: Rays
    radiance: Float  # of the first channel
    solid_angle: Float  # one over the density


def fraction(x: Floats) -> Floats:
    return x - dr.floor(x)


def lattice(index: UInt, count: UInt) -> Vec2:
    """A Fibonacci lattice in the unit square."""
    turn = mi.Float(mi.Int32((index * 0x9E3779B9 + 0x80000000) >> 8)) * 2.0**-24
    return mi.Vector2f((mi.Float(index) + 0.5) / mi.Float(count), turn)


def _sample_lamp(fragments: DeepGBuffer, lamps: Float, lamp: UInt, sample: Vec2) -> _LampSample:
    origin = fragments.point(fraction(sample.x + 3 * sample.y))
    view = LampView(lamps, lamp, origin)
    direction = view.sample_direction(sample)
    distance, radiance, pdf, _ = view.along(direction)
    return _LampSample(
        Rays(origin, direction, distance), radiance.x, dr.select(distance > 0, divide(1, pdf), 0)
    )


def unshadowed(fragments: DeepGBuffer, lamps: Float, lamp: UInt, samples: UInt) -> Vec3:
    """For a white lamp."""
    flat = LampView(lamps, lamp, fragments.position).flat

    def add(s: _Sum[Vec3]) -> None:
        rays, radiance, angle = _sample_lamp(fragments, lamps, lamp, lattice(s.index, samples))
        angle /= mi.Float(samples)
        angle = dr.select(flat, angle / (1 + dr.square(angle * dr.inv_pi)), angle)  # no hot spots near it
        s.total = s.total + fragments.evaluate(rays.direction, angle) * (radiance * angle)
        s.index = s.index + 1

    state = _Sum(dr.zeros(mi.UInt32, dr.width(fragments.position)), mi.Vector3f(0))
    repeat(state, lambda s: s.index < samples, add)
    return state.total


def interleaved(pixel: UInt, width: UInt) -> Vec2:
    """One of sixteen cells of the unit square, so that any 4 x 4 pixels cover it and any 2 x 2 its quarters."""
    y = pixel // width
    cell = (((c & 1) << 1) | ((c >> 1) & 1) for c in (pixel - y * width, y))
    return (mi.Vector2f(*map(mi.Float, cell)) + 0.5) / 4


def visibility(
    scene: Scene,
    fragments: DeepGBuffer,
    lamps: Float,
    lamp: UInt,
    shift: Vec2,
    first: UInt,
    count: UInt,
    active: Bool,
) -> Vec2:
    """Of `count` shadow rays, the weight of those that arrive and of all."""

    def add(s: _Sum[Vec2]) -> None:
        sample = fraction(shift + mi.Vector2f(*R2_STEP) * mi.Float(s.index))
        rays, radiance, angle = _sample_lamp(fragments, lamps, lamp, sample)
        cosine = dr.select(
            fragments.in_medium, 1, dr.maximum(dr.dot(fragments.bsdf.normal, rays.direction), 0)
        )
        weight = radiance * angle * cosine
        bits = mix_bits(dr.reinterpret_array(mi.UInt32, sample.x + 3 * sample.y))
        arrives = (weight > 0) & ~scene.is_blocked(rays, bits, weight > 0, coherent=True)
        lit = dr.select(arrives, weight * transmittance(scene.media, rays, arrives), 0)
        s.total = s.total + mi.Vector2f(lit, weight)
        s.index = s.index + 1

    state = _Sum(first + dr.zeros(mi.UInt32, dr.width(fragments.position)), mi.Vector2f(0))
    repeat(state, lambda s: active & (s.index < first + count), add)
    return state.total


def neighbour_masks(fragments: DeepGBuffer, pixel: UInt, width: int, height: int) -> UInt:
    """A bit for each of `TAPS`: whether that pixel's main fragment, whose index is the pixel's, is on this surface."""
    own_normal = fragments.bsdf.normal
    y = mi.Int32(pixel // width)
    x = mi.Int32(pixel) - y * width
    mask = mi.UInt32(0)
    for bit, (down, across) in enumerate(TAPS):
        inside = (x + across >= 0) & (x + across < width) & (y + down >= 0) & (y + down < height)
        other = mi.UInt32(mi.Int32(pixel) + down * width + across)
        normal = dr.gather(mi.Vector3f, own_normal, other, inside)
        apart = dr.gather(mi.Vector3f, fragments.position, other, inside) - fragments.position
        level = dr.abs(dr.dot(apart, own_normal)) <= NEIGHBOUR_SINE * dr.norm(apart)
        similar = inside & level & (dr.dot(normal, own_normal) > NEIGHBOUR_COSINE)
        mask |= dr.select(similar & (other != dr.arange(mi.UInt32, len(pixel))), mi.UInt32(1 << bit), 0)
    return mask


def filtered(counts: Vec2, pixel: UInt, mask: UInt, width: UInt, kernel: Vec2) -> Float:
    """The lit share around each fragment. `kernel` weighs the pixels that are one and two steps away."""
    total = mi.Vector2f(counts)
    weights = mi.Float(1), kernel.x, kernel.y
    for bit, (down, across) in enumerate(TAPS):
        weight = weights[abs(down)] * weights[abs(across)]
        other = mi.UInt32(mi.Int32(pixel) + down * mi.Int32(width) + across)
        total += dr.gather(mi.Vector2f, counts, other, ((mask >> bit) & 1 != 0) & (weight > 0)) * weight
    lit, cast = total
    return divide(lit, cast)
