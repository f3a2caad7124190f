"""Guiding rays towards the places that light comes from or through, after Rath et al. 2023, "Focal Path Guiding".

A focus is a sphere around a lamp, a patch of sun or a window. A guided ray is traced like any other, so one
technique serves surfaces that glow, the sky behind an opening, and either of them behind glass.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Float, Mask, UInt, Vec2, Vec3, divide, repeat, unit, upload
from ..core.records import fill, load, pack
from ..lights.lamps import CONE_SLACK, cone

DEEPEST_CONE = 1.0  # one minus the cosine of its half angle: from inside a focus, a hemisphere
SHALLOWEST_CONE = 1e-6  # likewise


@dataclass
class _Focus:
    """A record."""

    centre: Vec3
    radius: Float
    radiance: Float  # its mean
    share: Float  # of all rays, that the guide takes: the same in every record


@dataclass
class FocalGuide:
    table: Float  # of `_Focus`, and at least one
    count: UInt

    @staticmethod
    def build(centres: np.ndarray, radii: np.ndarray, radiance: np.ndarray, share: float) -> FocalGuide:
        table = pack(_Focus, max(len(radii), 1), share=share)
        fill(_Focus, table[: len(radii)], centre=centres, radius=radii, radiance=radiance)
        return FocalGuide(upload(table), dr.opaque(mi.UInt32, len(radii)))

    @staticmethod
    def empty() -> FocalGuide:
        return FocalGuide.build(np.zeros((0, 3)), np.zeros(0), np.zeros(0), 0)

    def at(self, position: Vec3, normal: Vec3, active: Mask = True) -> Guided:
        return Guided(self, position, normal, active)


@dataclass
class _Sum:
    index: UInt
    total: Float
    chosen: UInt


class Guided:
    """The guide's density at one point: each focus by the light that it would bring if nothing were in the way."""

    def __init__(self, guide: FocalGuide, position: Vec3, normal: Vec3, active: Mask) -> None:
        self.guide = guide
        self.position = position
        self.normal = normal
        self.total = self._sum(None, mi.Float(0)).total
        self.share = dr.select(active & (self.total > 0), load(_Focus, guide.table, mi.UInt32(0)).share, 0)

    def _focus(self, index: UInt) -> tuple[Vec3, Float, Float]:
        """The axis and depth of its cone, and the light in it per unit of solid angle."""
        focus = load(_Focus, self.guide.table, index)
        offset = focus.centre - self.position
        axis = unit(offset)
        sine2 = dr.minimum(dr.square(focus.radius) / dr.maximum(dr.squared_norm(offset), 1e-20), 1)
        depth = dr.clip(sine2 / (1 + dr.safe_sqrt(1 - sine2)), SHALLOWEST_CONE, DEEPEST_CONE)
        facing = dr.clip(dr.dot(axis, self.normal) + 0.5 * dr.sqrt(sine2), 0, 1)
        return axis, depth, focus.radiance * facing

    def _sum(self, direction: Vec3 | None, until: Float) -> _Sum:
        """Of the light along a direction, or of all of it. `chosen` is the focus at which that passes `until`."""

        def add(state: _Sum) -> None:
            axis, depth, light = self._focus(state.index)
            state.chosen = dr.select((state.total <= until) & (light > 0), state.index, state.chosen)
            if direction is None:
                state.total = state.total + light * depth * dr.two_pi
            else:
                inside = dr.squared_norm(direction - axis) <= 2 * CONE_SLACK * depth
                state.total = state.total + dr.select(inside, light, 0)
            state.index = state.index + 1

        state = _Sum(dr.zeros(mi.UInt32, dr.width(self.position)), mi.Float(0), mi.UInt32(0))
        repeat(state, lambda state: state.index < self.guide.count, add)
        return state

    def sample(self, choice: Float, sample: Vec2) -> Vec3:
        axis, depth, _ = self._focus(self._sum(None, choice * self.total).chosen)
        return cone(axis, depth, sample)

    def pdf(self, direction: Vec3) -> Float:
        return divide(self._sum(direction, mi.Float(0)).total, self.total)
