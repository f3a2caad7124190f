"""Direct light on facets, without noise: an unshadowed sum over fixed points of the lamp, times visibility.

Visibility is a ratio of lit to all samples (Heitz et al. 2018). Neighbouring pixels aim at different parts of
the lamp, so one ray each and a small filter already give a smooth penumbra; more rays then sharpen it.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..bsdf import microfacet as ggx
from ..core.arrays import Bool, Float, UInt, Vec2, Vec3, divide, repeat, unit
from ..core.sampler import mix_bits
from ..lights.lamps import LampView
from ..scene.camera import Rays
from ..scene.media import phase, transmittance
from ..scene.scene import Scene
from .gbuffer import DeepGBuffer

TAPS = tuple(itertools.product(range(-2, 3), repeat=2))  # (down, across), in the order of a mask's bits


@dataclass
class _Sum:
    index: UInt
    total: Vec3 | Vec2


def fraction(x: Float | Vec2) -> Float | Vec2:
    return x - dr.floor(x)


def lattice(index: UInt, count: UInt) -> Vec2:
    """A Fibonacci lattice in the unit square."""
    turn = mi.Float(mi.Int32((index * 0x9E3779B9 + 0x80000000) >> 8)) * 2.0**-24
    return mi.Vector2f((mi.Float(index) + 0.5) / mi.Float(count), turn)


def _towards(f: DeepGBuffer, lamps: Float, lamp: UInt, sample: Vec2) -> tuple[Rays, Float, Float]:
    """A ray to one point of the lamp, the lamp's radiance along it, and the solid angle that it stands for."""
    origin = f.position + f.view * (f.extent * (fraction(sample.x + 3 * sample.y) - 0.5))
    view = LampView(lamps, lamp, origin)
    direction = view.aim(sample)
    distance, radiance, pdf, _ = view.along(direction)
    return Rays(origin, direction, distance), radiance.x, dr.select(distance > 0, divide(1, pdf), 0)


def unshadowed(f: DeepGBuffer, lamps: Float, lamp: UInt, samples: UInt) -> Vec3:
    """For a white lamp. Each point widens the specular lobe by the part of the lamp that it stands for."""
    view_cosine = dr.maximum(dr.dot(f.normal, f.view), 1e-3)
    flat = LampView(lamps, lamp, f.position).flat

    def add(s: _Sum) -> None:
        rays, radiance, angle = _towards(f, lamps, lamp, lattice(s.index, samples))
        angle /= mi.Float(samples)
        angle = dr.select(flat, angle / (1 + dr.square(angle * dr.inv_pi)), angle)  # no hot spots near it
        cosine, h = dr.maximum(dr.dot(f.normal, rays.direction), 0), unit(rays.direction + f.view)
        alpha = dr.sqrt(dr.minimum(dr.square(f.alpha) + angle * (0.5 * dr.inv_four_pi), 1))
        height = dr.dot(h, f.normal)
        lobe = ggx.distribution(mi.Vector3f(dr.norm(h - f.normal * height), 0, height), alpha)
        lobe /= (
            4 * view_cosine * (1 + ggx.smith_lambda(view_cosine, f.alpha) + ggx.smith_lambda(cosine, f.alpha))
        )
        slant = 1 - dr.clip(dr.dot(h, f.view), 0, 1)
        reflectance = dr.lerp(f.facing, f.grazing, dr.square(dr.square(slant)) * slant)
        value = dr.select(cosine > 0, f.diffuse * (cosine * dr.inv_pi) + reflectance * lobe, 0)
        value = dr.select(f.extent > 0, f.diffuse * phase(-dr.dot(f.view, rays.direction), f.alpha), value)
        s.index, s.total = s.index + 1, s.total + value * (radiance * angle)

    state = _Sum(dr.zeros(mi.UInt32, dr.width(f.position)), mi.Vector3f(0))
    repeat(state, lambda s: s.index < samples, add)
    return state.total


def interleaved(pixel: UInt, width: UInt) -> Vec2:
    """One of sixteen cells of the unit square, so that any 4 x 4 pixels cover it and any 2 x 2 its quarters."""
    y = pixel // width
    cell = (((c & 1) << 1) | ((c >> 1) & 1) for c in (pixel - y * width, y))
    return (mi.Vector2f(*map(mi.Float, cell)) + 0.5) / 4


def visibility(
    scene: Scene,
    f: DeepGBuffer,
    lamps: Float,
    lamp: UInt,
    shift: Vec2,
    first: UInt,
    count: UInt,
    active: Bool,
) -> Vec2:
    """Of `count` shadow rays, the weight of those that arrive and of all."""

    def add(s: _Sum) -> None:
        sample = fraction(shift + mi.Vector2f(0.7548776662, 0.5698402910) * mi.Float(s.index))
        rays, radiance, angle = _towards(f, lamps, lamp, sample)
        weight = (
            radiance * angle * dr.select(f.extent > 0, 1, dr.maximum(dr.dot(f.normal, rays.direction), 0))
        )
        bits = mix_bits(dr.reinterpret_array(mi.UInt32, sample.x + 3 * sample.y))
        arrives = (weight > 0) & ~scene.is_blocked(rays, bits, weight > 0, coherent=True)
        lit = dr.select(arrives, weight * transmittance(scene.media, rays, arrives), 0)
        s.index, s.total = s.index + 1, s.total + mi.Vector2f(lit, weight)

    state = _Sum(first + dr.zeros(mi.UInt32, dr.width(f.position)), mi.Vector2f(0))
    repeat(state, lambda s: active & (s.index < first + count), add)
    return state.total


def neighbour_masks(f: DeepGBuffer, pixel: UInt, width: int, height: int) -> UInt:
    """A bit for each of `TAPS`: whether that pixel's main facet, whose index is the pixel's, is on this surface."""
    y, mask = mi.Int32(pixel // width), mi.UInt32(0)
    x = mi.Int32(pixel) - y * width
    for bit, (down, across) in enumerate(TAPS):
        inside = (x + across >= 0) & (x + across < width) & (y + down >= 0) & (y + down < height)
        other = mi.UInt32(mi.Int32(pixel) + down * width + across)
        normal, position = (
            dr.gather(mi.Vector3f, values, other, inside) for values in (f.normal, f.position)
        )
        level = dr.abs(dr.dot(position - f.position, f.normal)) <= 0.25 * dr.norm(position - f.position)
        similar = (
            inside & level & (dr.dot(normal, f.normal) > 0.9) & (other != dr.arange(mi.UInt32, len(pixel)))
        )
        mask |= dr.select(similar, mi.UInt32(1 << bit), 0)
    return mask


def filtered(counts: Vec2, pixel: UInt, mask: UInt, width: UInt, kernel: Vec2) -> Float:
    """The lit share around each facet. `kernel` weighs the pixels that are one and two steps away."""
    total, weights = mi.Vector2f(counts), (1, kernel.x, kernel.y)
    for bit, (down, across) in enumerate(TAPS):
        weight = weights[abs(down)] * weights[abs(across)]
        other = mi.UInt32(mi.Int32(pixel) + down * mi.Int32(width) + across)
        total += dr.gather(mi.Vector2f, counts, other, ((mask >> bit) & 1 != 0) & (weight > 0)) * weight
    return divide(total.x, total.y)
