"""Gabor noise (Lagae et al. 2009) as a sum of phasors (Tricard et al. 2019): each cell holds a few windowed waves."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float, Vec2, Vec3, if_any, unit
from . import safe
from .hashes import random, random_color
from .interface import NodeFunction, Options, Sockets, Table
from .loops import fold, fold_cells

IMPULSES = 8  # in each cell
LEAST_FREQUENCY = 1e-3  # waves per cell
KERNEL_ENERGY = {2: 1 / 4, 3: 1 / (4 * math.sqrt(2))}  # by dimensions: the integral of a kernel's square
DEVIATIONS = 6  # standard deviations of the sum that Value spans on each side


def _flat_directions(orientation: Float, isotropy: Float) -> Callable[..., Vec3]:
    def direction(*seed: Float) -> Vec3:
        sine, cosine = dr.sincos(orientation + (random(*seed) - 0.5) * dr.pi * isotropy)
        return mi.Vector3f(cosine, sine, 0)

    return direction


def _solid_directions(orientation: Vec3, isotropy: Float) -> Callable[..., Vec3]:
    inclination, azimuth = dr.safe_acos(orientation.z), safe.angle(orientation.y, orientation.x)

    def direction(x: Float, y: Float, z: Float, w: Float) -> Vec3:
        radius, height = dr.sincos(inclination + random(x, y, z, w) * dr.pi * isotropy)
        sine, cosine = dr.sincos(azimuth + random(z, x, w, y) * dr.pi * isotropy)
        return mi.Vector3f(radius * cosine, radius * sine, height)

    return direction


def _centre(seed: list[Float]) -> list[Float]:
    """Of an impulse, within its cell."""
    if len(seed) == 4:
        return random_color(seed)
    return [random(*seed), random(seed[2], seed[0], seed[1])]


def _phasor(point: list[Float], frequency: Float, direction: Callable[..., Vec3]) -> Vec2:
    def add_cell(offset: list[Float], total: Vec2) -> tuple[Any, ...]:
        cell = [dr.floor(x) + by for x, by in zip(point, offset, strict=True)]
        within = [safe.fraction(x) - by for x, by in zip(point, offset, strict=True)]

        def add_impulse(i: Float, total: Vec2) -> tuple[Vec2]:
            way = [x - centre for x, centre in zip(within, _centre([*cell, 3 * i + 1]), strict=True)]
            arm = mi.Vector3f(*[*way, mi.Float(0)][:3])
            reach = dr.squared_norm(arm)

            def wave() -> Vec2:
                window = dr.exp(-dr.pi * reach) * (0.5 + 0.5 * dr.cos(dr.pi * reach))
                sine, cosine = dr.sincos(dr.two_pi * frequency * dr.dot(arm, direction(*cell, 3 * i)))
                return mi.Vector2f(cosine, sine) * dr.select(random(*cell, 3 * i + 2) < 0.5, -window, window)

            return (total + if_any(reach < 1, wave, mi.Vector2f(0)),)

        return fold(IMPULSES, add_impulse, total)

    return fold_cells(len(point), 1, add_cell, mi.Vector2f(0))[0]


def gabor(inputs: Sockets, options: Options, _: Table) -> Sockets:
    dimensions = int(options["gabor_type"][0])
    isotropy = 1 - safe.saturate(inputs["Anisotropy"])
    if dimensions == 2:
        direction = _flat_directions(inputs["Orientation 2D"], isotropy)
    else:
        direction = _solid_directions(unit(inputs["Orientation 3D"]), isotropy)
    point = list(inputs["Vector"] * inputs["Scale"])[:dimensions]
    phasor = _phasor(point, dr.maximum(inputs["Frequency"], LEAST_FREQUENCY), direction)
    phasor = phasor / (DEVIATIONS * math.sqrt(IMPULSES * KERNEL_ENERGY[dimensions] / 2))
    phase = safe.angle(phasor.y, phasor.x) * dr.inv_two_pi + 0.5
    return {"Value": 0.5 + 0.5 * phasor.y, "Phase": phase, "Intensity": dr.norm(phasor)}


FUNCTIONS: dict[str, NodeFunction] = {"TEX_GABOR": gabor}
