"""Worley's cellular texture (1996), with Quilez's smooth cells and exact distances to their edges.

Each cell of the lattice holds one site. Points are Dr.Jit's arrays of one to four Floats.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import drjit as dr
import mitsuba as mi

from ...core.arrays import FAR, Float, Vec3
from . import safe
from .hashes import pcg, random_color, random_point
from .interface import NodeFunction, Options, Sockets, Table, coordinates, is_on
from .loops import fold, fold_cells
from .noise import MOST_DETAIL

Point: TypeAlias = Any

SAME_SITE = 1e-4  # cells squared: two sites this close have no edge between them
FARTHEST_EDGE = 8.0  # cells: the distance before the first octave
LEAST_SMOOTHNESS = 1e-12  # cells: with it, smooth cells are the sharp ones


def _point(values: list[Float]) -> Point:
    return (mi.Vector1f, mi.Vector2f, mi.Vector3f, mi.Vector4f)[len(values) - 1](*values)


class Octave(NamedTuple):
    distance: Float
    color: Vec3
    position: Point


class Lattice:
    def __init__(self, inputs: Sockets, options: Options) -> None:
        self.dimensions = int(options["voronoi_dimensions"][0])
        self.metric = options.get("distance", "EUCLIDEAN") if self.dimensions > 1 else "MANHATTAN"
        self.uses_pcg = options["hash"] == "PCG" and self.dimensions > 1
        self.randomness = safe.saturate(inputs["Randomness"])
        self.inputs = inputs

    def site(self, cell: Point, offset: Point) -> Point:
        """That of a nearby cell, from this cell's corner."""
        return (
            offset + _point((pcg if self.uses_pcg else random_point)(list(cell + offset))) * self.randomness
        )

    def color(self, cell: Point) -> Vec3:
        if not self.uses_pcg:
            return mi.Vector3f(*random_color(list(cell)))
        return mi.Vector3f(*pcg([*cell, mi.Float(0)][: max(self.dimensions, 3)])[:3])

    def rank(self, arm: Point) -> Float:
        """It grows with `length`, and takes no root."""
        if self.metric == "EUCLIDEAN":
            return dr.squared_norm(arm)
        if self.metric == "MINKOWSKI":
            return dr.sum(_point([safe.power(dr.abs(x), self.inputs["Exponent"]) for x in arm]))
        return dr.max(dr.abs(arm)) if self.metric == "CHEBYCHEV" else dr.sum(dr.abs(arm))

    def length(self, arm: Point) -> Float:
        if self.metric == "MINKOWSKI":
            return safe.power(self.rank(arm), 1 / self.inputs["Exponent"])
        return dr.sqrt(self.rank(arm)) if self.metric == "EUCLIDEAN" else self.rank(arm)

    def _fold(self, reach: int, step: Any, *state: Any) -> tuple[Any, ...]:
        return fold_cells(self.dimensions, reach, lambda offset, *rest: step(_point(offset), *rest), *state)

    def _zero(self) -> Point:
        return _point([mi.Float(0)] * self.dimensions)

    def _nearest_offset(self, point: Point, second: bool = False) -> Point:
        """To the cell with the nearest site, or the second nearest."""
        cell = dr.floor(point)

        def step(offset: Point, least: Float, best: Point, *runner_up: Any) -> tuple[Any, ...]:
            rank = self.rank(self.site(cell, offset) - (point - cell))
            wins = rank < least
            if runner_up:
                beaten = dr.maximum(rank, least), dr.select(wins, best, offset)
                runner_up = dr.select(beaten[0] < runner_up[0], beaten, runner_up)
            return dr.minimum(rank, least), dr.select(wins, offset, best), *runner_up

        return self._fold(1, step, *(FAR, self._zero()) * (1 + second))[-1]

    def nearest(self, point: Point, second: bool) -> Octave:
        cell, offset = dr.floor(point), self._nearest_offset(point, second)
        site = self.site(cell, offset)
        return Octave(self.length(site - (point - cell)), self.color(cell + offset), cell + site)

    def smooth(self, point: Point) -> Octave:
        cell = dr.floor(point)
        width = safe.clamp(self.inputs["Smoothness"] / 2, LEAST_SMOOTHNESS, 0.5)

        def step(offset: Point, least: Float, color: Vec3, position: Point) -> tuple[Any, ...]:
            site = self.site(cell, offset)
            distance = self.length(site - (point - cell))
            share = safe.smoothstep(0.5 + 0.5 * (least - distance) / width)
            dip = width * share * (1 - share)
            lesser_dip = dip / (1 + 3 * width)
            return (
                least * (1 - share) + distance * share - dip,
                dr.lerp(color, self.color(cell + offset), share) - lesser_dip,
                dr.lerp(position, site, share) - lesser_dip,
            )

        distance, color, position = self._fold(2, step, FAR, mi.Vector3f(0), self._zero())
        return Octave(distance, color, cell + position)

    def to_edge(self, point: Point) -> Float:
        cell = dr.floor(point)
        # On a line, Cycles measures from the site of the point's own cell, which need not be the nearest.
        own = self.site(cell, self._nearest_offset(point) if self.dimensions > 1 else self._zero())

        def step(offset: Point, least: Float) -> tuple[Float]:
            other = self.site(cell, offset)
            gap = dr.squared_norm(other - own)
            distance = dr.dot((own + other) / 2 - (point - cell), other - own) * dr.rsqrt(gap)
            if self.dimensions == 1:
                return (dr.select(offset.x != 0, dr.fmin(least, dr.abs(distance)), least),)
            return (dr.select(gap > SAME_SITE, dr.minimum(least, distance), least),)

        return self._fold(1, step, FAR)[0]

    def radius(self, point: Point) -> Float:
        """Of the largest ball around the nearest site that stays in its region."""
        cell, centre = dr.floor(point), self._nearest_offset(point)
        own = self.site(cell, centre)

        def step(offset: Point, least: Float) -> tuple[Float]:
            gap = dr.squared_norm(self.site(cell, centre + offset) - own)
            return (dr.select(dr.any(offset != 0), dr.minimum(least, gap), least),)

        return dr.sqrt(self._fold(1, step, FAR)[0]) / 2


def _octaves(inputs: Sockets, options: Options, step: Any, *state: Any) -> tuple[Any, ...]:
    """Folds `step(frequency, weight, *state)`."""
    if not is_on(options, "fractal"):
        return tuple(step(mi.Float(1), mi.Float(1), *state))
    roughness = safe.saturate(inputs["Roughness"])
    detail = dr.select(roughness > 0, safe.clamp(inputs["Detail"], 0, MOST_DETAIL), 0)

    def octave(i: Float, frequency: Float, amplitude: Float, *state: Any) -> tuple[Any, ...]:
        state = step(frequency, amplitude * dr.minimum(detail + 1 - i, 1), *state)
        return frequency * inputs["Lacunarity"], amplitude * roughness, *state

    return fold(detail + 1, octave, 1, 1, *state)[2:]


def _edges(lattice: Lattice, point: Point, inputs: Sockets, options: Options) -> Sockets:
    farthest = 0.5 + 0.5 * lattice.randomness

    def step(frequency: Float, weight: Float, distance: Float, most: Float) -> tuple[Float, Float]:
        nearer = dr.minimum(distance, lattice.to_edge(point * frequency) / frequency)
        return dr.lerp(distance, nearer, weight), dr.lerp(most, farthest / frequency, weight)

    distance, most = _octaves(inputs, options, step, mi.Float(FARTHEST_EDGE), farthest)
    return {"Distance": distance / most if is_on(options, "normalize") else distance}


def _cells(lattice: Lattice, point: Point, inputs: Sockets, options: Options) -> Sockets:
    second = options["feature"] == "F2"

    def step(frequency: Float, weight: Float, total: Float, *sums: Any) -> tuple[Any, ...]:
        at = point * frequency
        octave = lattice.smooth(at) if options["feature"] == "SMOOTH_F1" else lattice.nearest(at, second)
        distance, color, position = sums
        return (
            total + weight,
            distance + octave.distance * weight,
            color + octave.color * weight,
            dr.lerp(position, octave.position / frequency, weight),
        )

    zero = mi.Float(0)
    total, distance, color, position = _octaves(
        inputs, options, step, zero, zero, mi.Vector3f(0), _point([zero] * len(point))
    )
    if is_on(options, "normalize"):
        farthest = lattice.length(_point([0.5 + 0.5 * lattice.randomness] * len(point))) * (1 + second)
        distance, color = distance / (total * farthest), color / total
    place = [safe.quotient(x, inputs["Scale"]) for x in position]
    x, y, z, w = [zero, zero, zero, *place] if len(place) == 1 else [*place, zero, zero][:4]
    return {"Distance": distance, "Color": color, "Position": mi.Vector3f(x, y, z), "W": w}


def voronoi(inputs: Sockets, options: Options, _: Table) -> Sockets:
    lattice = Lattice(inputs, options)
    point = _point(coordinates(inputs, options["voronoi_dimensions"])) * inputs["Scale"]
    if options["feature"] == "N_SPHERE_RADIUS":
        return {"Radius": lattice.radius(point)}
    return (_edges if options["feature"] == "DISTANCE_TO_EDGE" else _cells)(lattice, point, inputs, options)


FUNCTIONS: dict[str, NodeFunction] = {"TEX_VORONOI": voronoi}
