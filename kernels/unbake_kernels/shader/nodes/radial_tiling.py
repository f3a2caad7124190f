"""Radial Tiling: coordinates in the segments of a polygon with rounded corners, whose sides are 1 from its centre.

A fraction in the count of sides makes a last, shorter side. A corner is rounded by the circle that touches both sides.
"""

from __future__ import annotations

from typing import NamedTuple

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float
from . import safe
from .interface import NodeFunction, Options, Sockets, Table, is_on

MOST_HALF_ANGLE = 1.5707960  # radians: just short of a right angle, so that two sides have a finite tangent


class _HalfSide(NamedTuple):
    """From the middle of a side to a corner, in units of that side's distance from the centre."""

    flat: Float  # the length of its straight part
    bend: Float  # radians, as seen from the centre: the rest
    easing: Float  # radians: the first of those, in which the coordinate turns from a length into an angle
    radius: Float  # of the corner

    @staticmethod
    def build(half_angle: Float, next_half_angle: Float, roundness: Float) -> _HalfSide:
        length = dr.tan(half_angle)
        rounded = roundness * dr.sin(dr.minimum(half_angle, next_half_angle)) / dr.sin(half_angle)
        flat = length * (1 - rounded)
        bend = dr.select(roundness > 0, half_angle - dr.atan(flat), 0)
        return _HalfSide(
            flat, bend, bend * (1 - rounded), length * rounded / dr.tan((half_angle + next_half_angle) / 2)
        )

    def extent(self, level: Float) -> Float:
        """The coordinate along the side, at the corner of the polygon of that size."""
        return level * self.flat + self.easing * (level - 1) / 2 + self.bend

    def locate(self, distance: Float, angle: Float) -> tuple[Float, Float, Float]:
        """The size of the polygon through a point, the way along its side, and the way to the corner."""
        sine, cosine = dr.sincos(angle)
        ahead = (1 - self.radius) * cosine + self.flat * sine
        to_circle = ahead + dr.safe_sqrt(ahead * ahead + 2 * self.radius - 1 - dr.square(self.flat))
        past = angle - dr.atan(self.flat)
        bent = (past > 0) & (self.bend > 0)
        level = dr.select(bent, distance / to_circle, distance * cosine)

        start = distance * dr.rsqrt(
            1 + dr.square(self.flat)
        )  # the level at which the bend begins this far out
        eased = dr.minimum(past, self.easing)
        around = start * self.flat + past + (start - 1) * eased * (1 - safe.quotient(eased, 2 * self.easing))
        extent = self.extent(dr.select(bent, dr.lerp(level, start, past / self.bend), level))
        return level, dr.select(bent, around, distance * sine), extent


def radial_tiling(inputs: Sockets, options: Options, _: Table) -> Sockets:
    x, y = inputs["Vector"].x, inputs["Vector"].y
    sides, roundness = dr.maximum(inputs["Sides"], 2), safe.saturate(inputs["Roundness"])
    whole = dr.floor(sides)
    regular = dr.minimum(dr.pi / sides, MOST_HALF_ANGLE)
    last = regular * (sides - whole)
    turn = safe.angle(y, x) + dr.select(y < 0, dr.two_pi, 0.0)
    segment = dr.minimum(dr.floor(turn / (2 * regular)), dr.ceil(sides) - 1)
    is_last = segment == whole
    half_angle = dr.select(is_last, last, regular)
    middle = segment * 2 * regular + half_angle
    beside_last = (sides > whole) & (segment == dr.select(turn < middle, 0, whole - 1))
    side = _HalfSide.build(half_angle, dr.select(beside_last, last, regular), roundness)

    level, along, extent = side.locate(dr.sqrt(x * x + y * y), dr.abs(turn - middle))
    scale = dr.select(is_last, dr.cos(regular) / dr.cos(last), 1)
    endless = (sides == 2) & (roundness == 0)
    along = dr.mulsign(along, turn - middle)
    if is_on(options, "normalize"):
        place = 0.5 + 0.5 * dr.select(endless, along, safe.quotient(along, extent)), level * scale
    else:
        place = along * scale, level * scale - 1
    usual = _HalfSide.build(half_angle, regular, roundness)
    width = usual.flat + usual.bend * scale + usual.easing * (1 - scale) / 2
    return {
        "Segment Coordinates": mi.Vector3f(*place, 0),
        "Segment ID": segment,
        "Segment Width": dr.select(endless, 0, width),
        "Segment Rotation": middle,
    }


FUNCTIONS: dict[str, NodeFunction] = {"ShaderNodeRadialTiling": radial_tiling}
