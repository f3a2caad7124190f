"""The hashes behind Blender's procedural textures. A pattern is the same only if these are, bit for bit."""

from __future__ import annotations

from collections.abc import Sequence

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float, UInt

WORD = 0xFFFFFFFF
LOOKUP3_SEED = 0xDEADBEEF + 13  # Jenkins's constant, and Blender's initial value
LOOKUP3_MIX = (4, 6, 8, 16, 19, 4)  # bits, by which each round rotates
LOOKUP3_FINAL = (14, 11, 25, 16, 4, 14, 24)  # likewise
LCG_FACTOR = 1664525  # of Numerical Recipes' generator, with which PCG's hashes begin
LCG_STEP = 1013904223


def _rotated(x: UInt, bits: int) -> UInt:
    return (x << bits) | (x >> (32 - bits))


def lookup3(keys: Sequence[UInt]) -> UInt:
    """Jenkins 2006, of one to four words."""
    state = [mi.UInt32(LOOKUP3_SEED + 4 * len(keys))] * 3
    for i, key in enumerate(keys[:3]):
        state[i] = state[i] + key
    a, b, c = state
    if len(keys) == 4:
        for bits in LOOKUP3_MIX:
            a, b, c = b, c + b, (a - c) ^ _rotated(c, bits)
        a = a + keys[3]
    for bits in LOOKUP3_FINAL:
        a, b, c = b, (c ^ b) - _rotated(b, bits), a
    return b


def word(whole: Float) -> UInt:
    """A whole number in two's complement."""
    return dr.reinterpret_array(mi.UInt32, mi.Int32(whole))


def random(*keys: Float | float) -> Float:
    """From 0 to 1, by the bits of one to four floats."""
    return mi.Float(lookup3([dr.reinterpret_array(mi.UInt32, mi.Float(key)) for key in keys])) * (1 / WORD)


def random_color(keys: Sequence[Float]) -> list[Float]:
    if len(keys) < 4:
        return [random(*keys), random(*keys, 1.0), random(*keys, 2.0)]
    x, y, z, w = keys
    return [random(x, y, z, w), random(z, x, w, y), random(w, z, y, x)]


def random_point(keys: Sequence[Float]) -> list[Float]:
    """With as many coordinates as there are keys."""
    if len(keys) < 4:
        return [random(*keys, *more) for more in ((), (1.0,), (2.0,))[: len(keys)]]
    return [random(*keys[4 - shift :], *keys[: 4 - shift]) for shift in range(4)]


def pcg(cell: Sequence[Float]) -> list[Float]:
    """Jarzynski and Olano 2020's pcg2d to pcg4d, on signed words as in Blender 5. Each is from 0 to 1."""
    v = [word(x) * LCG_FACTOR + LCG_STEP for x in cell]

    def stir() -> None:
        for i in range(len(v)):
            if len(v) == 2:
                v[i] = v[i] + v[1 - i] * LCG_FACTOR
            else:
                v[i] = v[i] + v[(1, 2, 0, 1)[i]] * v[i - 1]

    stir()
    v[:] = [x ^ dr.reinterpret_array(mi.UInt32, dr.reinterpret_array(mi.Int32, x) >> 16) for x in v]
    stir()
    return [mi.Float(dr.reinterpret_array(mi.Int32, x & (WORD >> 1))) * (1 / (WORD >> 1)) for x in v]
