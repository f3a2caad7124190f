"""How much a lamp's nodes change its power, so that light samples go where the light is."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi
import numpy as np

from ..core.arrays import Bool, Vec3, divide, mean
from ..core.sampler import Sampler
from .lamps import LampPoint, Lamps, LampView

SAMPLES = 1024  # for each lamp


def mean_tints(
    lamps: Lamps, count: int, distance: float, tint: Callable[[LampPoint, Bool], Vec3]
) -> np.ndarray:
    """For each of the `count` lamps, the mean of `tint` over its beam, as points at that distance receive it."""
    lane = dr.arange(mi.UInt32, count * SAMPLES)
    index = lane // SAMPLES
    sampler = Sampler.stratified(mi.UInt32(0), index, lane % SAMPLES)
    lamp = LampView(lamps.table, index, mi.Vector3f(0))
    lamp.radiance = mi.Vector3f(1)
    outward = lamp.emit(sampler.next_2d())
    weight = dr.select(lamp.sun, 1, divide(*lamp.intensity(outward)))
    seen = LampView(
        lamps.table, index, lamp.point(sampler.next_2d()) + outward * dr.opaque(mi.Float, distance)
    )
    direction = dr.select(lamp.flat, -outward, seen.sample_direction(sampler.next_2d()))
    factor = mean(dr.abs(tint(seen.met(direction, seen.along(direction)[0]), mi.Bool(True))))
    weighted, weights = (
        mi.Vector2f(factor * weight, weight).numpy().astype(float).reshape(2, count, -1).sum(2)
    )
    return weighted / np.maximum(weights, 1e-30)
