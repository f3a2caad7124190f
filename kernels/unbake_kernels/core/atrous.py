"""The edge-avoiding a-trous filter (Dammertz et al. 2010; MIRReS, equations 17 to 21), on square tiles.

Lanes run over tiles, rows, columns and a pixel's rays. A ray is mixed only with the same ray of other pixels,
so the rays of a pixel stay independent.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from .arrays import Float, UInt, Vec4, divide, mean, repeat, row, xyz

NORMAL_SIGMA = 0.25  # the distance between unit normals at which a tap's weight falls to 1 / e
# The same for their relative difference in brightness; wide, since single rays are very noisy.
COLOR_SIGMA = 2.0
TAPS = 5  # along each axis: those of the cubic B-spline
LARGEST_EXPONENT = 30  # of a tap's weight, so that the weights never add up to 0


@dataclass
class _Sum:
    tap: UInt
    first: Vec4
    second: Vec4
    weight: Float


def _spline(offset: Float) -> Float:
    return dr.select(offset == 0, 3 / 8, dr.select(dr.abs(offset) == 1, 1 / 4, 1 / 16))


def smooth(values: Float, guides: Float, lane: UInt, gap: UInt, side: int, rays: int) -> tuple[Vec4, Vec4]:
    """One level, with taps `gap` pixels apart.

    Each lane has two rows of `values`, and two of `guides`: its normal with 1 if it shows a surface, and its
    position in units of the distance at which a neighbour's weight falls to 1 / e.
    """
    normal, position = row(guides, 2 * lane), xyz(row(guides, 2 * lane + 1))
    x, y = mi.Float(lane // rays % side), mi.Float(lane // (rays * side) % side)
    own = row(values, 2 * lane)

    def add(total: _Sum) -> None:
        i, j = mi.Float(total.tap % TAPS) - TAPS // 2, mi.Float(total.tap // TAPS) - TAPS // 2
        dx, dy = i * mi.Float(gap), j * mi.Float(gap)
        inside = (dr.minimum(x + dx, y + dy) >= 0) & (dr.maximum(x + dx, y + dy) < side)
        other = 2 * dr.select(inside, mi.UInt32(mi.Int32(lane) + mi.Int32(dy * side + dx) * rays), lane)
        first = row(values, other)
        a, b = mean(xyz(own)), mean(xyz(first))
        distance = (
            dr.squared_norm(row(guides, other) - normal) / NORMAL_SIGMA**2
            + dr.squared_norm(xyz(row(guides, other + 1)) - position)
            + dr.square(divide(a - b, a + b) / COLOR_SIGMA)
        )
        weight = dr.select(
            inside, _spline(i) * _spline(j) * dr.exp(-dr.minimum(distance, LARGEST_EXPONENT)), 0
        )
        total.first = total.first + first * weight
        total.second = total.second + row(values, other + 1) * weight
        total.weight = total.weight + weight
        total.tap = total.tap + 1

    total = _Sum(lane * 0, mi.Vector4f(0), mi.Vector4f(0), mi.Float(0))
    repeat(total, lambda total: total.tap < TAPS**2, add)
    return total.first / total.weight, total.second / total.weight
