"""Perlin's improved noise (2002) in one to four dimensions, with Blender's hash and gradients."""

from __future__ import annotations

from collections.abc import Sequence

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float, UInt, add_up
from . import safe
from .hashes import lookup3, word

AMPLITUDES = (0.25, 0.6616, 0.982, 0.8344)  # by dimensions: they bring the noise to about -1 to 1
PERIOD = 1e5  # cells, after which it repeats, since single precision runs out
ALL_WHOLE = 1e6  # cells: from here on points are moved off the lattice, where the noise is zero


def _negated(x: Float, code: UInt, bit: int) -> Float:
    """-x where that bit of the code is set."""
    sign = (code << (31 - bit)) & 0x80000000
    return dr.reinterpret_array(mi.Float, dr.reinterpret_array(mi.UInt32, x) ^ sign)


def _slope(code: UInt, arm: Sequence[Float]) -> Float:
    """The product of the way from a corner with the gradient that its hash chooses."""
    if len(arm) == 1:
        return _negated(mi.Float((code & 7) + 1) * arm[0], code, 3)
    if len(arm) == 2:
        x, y = arm
        straight = (code & 4) == 0
        terms = [dr.select(straight, x, y), 2 * dr.select(straight, y, x)]
    elif len(arm) == 3:
        x, y, z = arm
        terms = [
            dr.select((code & 8) == 0, x, y),
            dr.select((code & 12) == 0, y, dr.select((code & 13) == 12, x, z)),
        ]
    else:
        terms = [dr.select((code & 31) < 24 - 8 * i, arm[i], arm[i + 1]) for i in range(3)]
    return add_up(_negated(term, code, bit) for bit, term in enumerate(terms))


def perlin(point: Sequence[Float]) -> Float:
    """From about -1 to 1."""
    point = [x - dr.trunc(x / PERIOD) * PERIOD + dr.select(dr.abs(x) >= ALL_WHOLE, 0.5, 0.0) for x in point]
    cell = [word(dr.floor(x)) for x in point]
    within = [safe.fraction(x) for x in point]
    weights = [safe.fade(x) for x in within]

    def blend(corner: tuple[int, ...]) -> Float:
        """Over the axes that `corner` leaves open."""
        if len(corner) < len(point):
            low, high = blend((*corner, 0)), blend((*corner, 1))
            return dr.fma(high - low, weights[len(corner)], low)
        code = lookup3([x + side for x, side in zip(cell, corner, strict=True)])
        return _slope(code, [x - side for x, side in zip(within, corner, strict=True)])

    return blend(()) * AMPLITUDES[len(point) - 1]
