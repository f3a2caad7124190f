"""The optional lobes of one point, stacked: each gets the light that those above it leave."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi

from ..core.arrays import Bool, Float, Vec2, Vec3, divide, if_any, mean
from .lobe import Incidence, Layer, Lobe, LobeEval
from .shading import Shading

PREFERENCE = 1.5  # samples of such a lobe, over what its albedo would get: most are peaked
FLOOR = 0.02  # albedo, added to that of each one that scatters at all


@dataclass
class Stacked:
    lobe: Lobe
    gain: Vec3  # these three are its `Layer`'s, times the light that reaches it
    reflected: Vec3
    transmitted: Vec3
    importance: Float  # to which its chance of being sampled is proportional


class Layers:
    """Each lobe's code is skipped where it is absent."""

    def __init__(self, shading: Shading, at: Incidence) -> None:
        self.at = at
        self.stack: dict[str, Stacked] = {}
        self.below = mi.Vector3f(1) if shading.weight is None else shading.weight  # for the plain lobes
        for name, lobe in shading.lobes().items():
            layer = if_any(lobe.is_present(), partial(lobe.layer, at), Layer.clear())
            gain, reflected, transmitted = (
                self.below * x for x in (layer.gain, layer.reflected, layer.transmitted)
            )
            importance = PREFERENCE * mean(reflected + transmitted) + dr.minimum(mean(gain), 1) * FLOOR
            self.stack[name] = Stacked(lobe, gain, reflected, transmitted, importance)
            self.below = self.below * layer.below
        if shading.bare is not None:
            self.below = dr.select(shading.bare, 0, self.below)
        self.importance = sum((one.importance for one in self), mi.Float(0))

    def __iter__(self) -> Iterator[Stacked]:
        return iter(self.stack.values())

    def evaluate(self, direction: Vec3) -> Iterator[tuple[Lobe, Bool, LobeEval]]:
        """Each lobe, where it is present, and its value with its gain. Its density is times its importance."""
        for one in self:
            present = one.importance > 0
            nothing = LobeEval.grey(mi.Float(0), mi.Float(0))
            found = if_any(present, partial(one.lobe.evaluate, self.at, direction), nothing)
            found.value, found.pdf = found.value * one.gain, found.pdf * one.importance
            yield one.lobe, present, found

    def sample(self, place: Float, sample: Vec2, otherwise: Vec3) -> Vec3:
        """Of the lobe that `place` falls on, when their importances lie end to end from 0."""
        direction = otherwise
        for one in self:
            chosen = (place >= 0) & (place < one.importance)
            draw = partial(one.lobe.sample, self.at, divide(place, one.importance), sample)
            direction = dr.select(chosen, if_any(chosen, draw, mi.Vector3f(0)), direction)
            place = place - one.importance
        return direction
