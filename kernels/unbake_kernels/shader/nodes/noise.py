"""Noise, with Musgrave's fractals (Texturing and Modeling, chapter 16), and White Noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float, Scalar, Vec3
from . import safe
from .hashes import random, random_color
from .interface import Lazy, NodeFunction, Options, Sockets, Table, coordinates, is_on
from .loops import fold
from .perlin import perlin

MOST_DETAIL = 15  # octaves after the first
LEAST_WEIGHT = 1e-3  # at which a hybrid multifractal ends
SEED_SHIFT = 100.0  # cells: a seed moves the noise by between one and two of these


@dataclass
class Fractal:
    detail: Float
    roughness: Float
    lacunarity: Scalar
    offset: Scalar = 0.0
    gain: Scalar = 0.0
    normalize: bool = True

    def _octaves(self, point: Sequence[Float], step: Callable[..., Any], *state: Any) -> tuple[Any, ...]:
        """Folds `step(noise, amplitude, share, is_first, *state)`. Only the last octave's share is below 1."""
        detail = safe.clamp(self.detail, 0, MOST_DETAIL)

        def octave(i: Float, frequency: Float, amplitude: Float, *state: Any) -> tuple[Any, ...]:
            noise = perlin([x * frequency for x in point])
            state = step(noise, amplitude, dr.minimum(detail + 1 - i, 1), i == 0, *state)
            return frequency * self.lacunarity, amplitude * self.roughness, *state

        return fold(detail + 1, octave, 1, 1, *state)[2:]

    def brownian(self, point: Sequence[Float]) -> Float:
        def step(noise: Float, amplitude: Float, share: Float, _: Any, *state: Float) -> tuple[Float, ...]:
            value, total, most = state
            total, most = total + noise * amplitude, most + amplitude
            return dr.lerp(value, 0.5 * total / most + 0.5 if self.normalize else total, share), total, most

        return self._octaves(point, step, 0, 0, 0)[0]

    def multifractal(self, point: Sequence[Float]) -> Float:
        def step(noise: Float, amplitude: Float, share: Float, _: Any, value: Float) -> tuple[Float]:
            return (value * (1 + noise * amplitude * share),)

        return self._octaves(point, step, 1)[0]

    def terrain(self, point: Sequence[Float]) -> Float:
        def step(noise: Float, amplitude: Float, share: Float, is_first: Any, value: Float) -> tuple[Float]:
            return (value + (noise + self.offset) * dr.select(is_first, 1, amplitude * share * value),)

        return self._octaves(point, step, 0)[0]

    def hybrid(self, point: Sequence[Float]) -> Float:
        def step(noise: Float, amplitude: Float, share: Float, _: Any, *state: Float) -> tuple[Float, ...]:
            value, weight = state
            term = (
                (noise + self.offset) * amplitude * dr.select(weight > LEAST_WEIGHT, dr.minimum(weight, 1), 0)
            )
            return value + term * share, term * self.gain

        return self._octaves(point, step, 0, 1)[0]

    def ridged(self, point: Sequence[Float]) -> Float:
        """It has whole octaves only."""

        def step(noise: Float, amplitude: Float, share: Float, _: Any, *state: Float) -> tuple[Float, ...]:
            value, weight = state
            ridge = dr.square(self.offset - dr.abs(noise)) * weight
            return value + ridge * amplitude * dr.floor(share), safe.saturate(ridge * self.gain)

        return self._octaves(point, step, 0, 1)[0]


FRACTALS = {
    "FBM": Fractal.brownian,
    "MULTIFRACTAL": Fractal.multifractal,
    "HETERO_TERRAIN": Fractal.terrain,
    "HYBRID_MULTIFRACTAL": Fractal.hybrid,
    "RIDGED_MULTIFRACTAL": Fractal.ridged,
}


def _shift(seed: Float, dimensions: int) -> list[Float]:
    """The way to a part of the noise that has nothing to do with this one."""
    keys = [(seed,)] if dimensions == 1 else [(seed, float(axis)) for axis in range(dimensions)]
    return [SEED_SHIFT + random(*key) * SEED_SHIFT for key in keys]


def _several(count: int, function: Callable[[Float], Float]) -> list[Float]:
    """The function at 0, 1, 2 ..., with its code only once."""

    def step(i: Float, values: list[Float]) -> tuple[list[Float]]:
        return ([*values[1:], function(i)],)

    return list(fold(count, step, [0] * count)[0])


def _distorted(point: list[Float], distortion: Float) -> list[Float]:
    def along(axis: Float) -> Float:
        return perlin([x + by for x, by in zip(point, _shift(axis, len(point)), strict=True)])

    return [x + by * distortion for x, by in zip(point, _several(len(point), along), strict=True)]


def noise(inputs: Sockets, options: Options, _: Table) -> Sockets:
    point = [x * inputs["Scale"] for x in coordinates(inputs, options["noise_dimensions"])]
    if is_on(options, "distorted"):
        point = _distorted(point, inputs["Distortion"])
    fractal = Fractal(
        inputs["Detail"],
        dr.maximum(inputs["Roughness"], 0),
        inputs["Lacunarity"],
        inputs.get("Offset", 0.0),
        inputs.get("Gain", 0.0),
        is_on(options, "normalize"),
    )
    function = FRACTALS[options["noise_type"]]

    def channel(number: Float) -> Float:
        shift = _shift(number + (len(point) - 1), len(point))  # distortion has taken the first seeds
        return function(
            fractal, [dr.select(number > 0, x + by, x) for x, by in zip(point, shift, strict=True)]
        )

    def color() -> Vec3:
        return mi.Vector3f(*_several(3, channel))

    return Lazy(Fac=lambda: function(fractal, point), Color=color)


def white_noise(inputs: Sockets, options: Options, _: Table) -> Sockets:
    point = coordinates(inputs, options["noise_dimensions"])
    return Lazy(Value=lambda: random(*point), Color=lambda: mi.Vector3f(*random_color(point)))


FUNCTIONS: dict[str, NodeFunction] = {"TEX_NOISE": noise, "TEX_WHITE_NOISE": white_noise}
