"""Things made of solids. Each stands at the origin and faces -Y; the numbers are its measures in metres."""

import itertools
from dataclasses import replace

import numpy as np

from . import finishes as f
from .finishes import Finish
from .solids import Solid, ball, box, cylinder


def _legs(finish: Finish, x: float, y: float, height: float) -> list[Solid]:
    return [box(finish, (a, b, 0), (0.07, 0.07, height)) for a, b in itertools.product((-x, x), (-y, y))]


def vase(finish: Finish, x: float, y: float, z: float, radius: float) -> list[Solid]:
    neck = cylinder(finish, (x, y, z + 1.7 * radius), 0.45 * radius, 1.2 * radius)
    return [ball(finish, (x, y, z - 0.1 * radius), radius), neck]


def table(wood: Finish) -> list[Solid]:
    top = box(wood, (0, 0, 0.69), (1.3, 0.8, 0.07))
    things = [*vase(f.GLAZE, -0.3, 0.05, 0.76, 0.12), box(f.BOOKS, (0.3, -0.1, 0.76), (0.32, 0.24, 0.09), 20)]
    return [top, *_legs(wood, 0.56, 0.31, 0.7), *things]


def chair(wood: Finish, cloth: Finish) -> list[Solid]:
    seat, back = box(cloth, (0, 0, 0.4), (0.46, 0.46, 0.08)), box(wood, (0, 0.21, 0.45), (0.43, 0.07, 0.48))
    return [seat, back, *_legs(wood, 0.18, 0.18, 0.41)]


def sofa(cloth: Finish, cushion: Finish) -> list[Solid]:
    body = [box(cloth, (0, 0, 0.12), (1.7, 0.8, 0.32)), box(cloth, (0, 0.32, 0.3), (1.68, 0.2, 0.6))]
    arms = [box(cloth, (x, 0, 0.1), (0.2, 0.86, 0.55)) for x in (-0.9, 0.9)]
    cushions = [box(cushion, (x, 0.1, 0.43), (0.42, 0.15, 0.36), -25 * x) for x in (-0.5, 0.45)]
    return [*body, *arms, *cushions, *_legs(f.WALNUT, 0.88, 0.33, 0.13)]


def bookcase(wood: Finish, rng: np.random.Generator) -> list[Solid]:
    levels = (0.08, 0.52, 0.96, 1.4)
    gaps = tuple(box(wood, (0, -0.07, z), (0.96, 0.38, 0.37)) for z in levels)
    solids = [replace(box(wood, (0, 0, 0), (1.1, 0.36, 1.85)), cuts=gaps)]
    for z in levels:
        side, width, height = float(rng.choice([-1, 1])), rng.uniform(0.25, 0.5), rng.uniform(0.2, 0.3)
        solids.append(box(f.BOOKS, (side * (0.47 - width / 2), 0, z), (width, 0.22, height)))
        solids.append(ball((f.PORCELAIN, f.LACQUER, f.SAGE)[rng.integers(3)], (-0.25 * side, -0.03, z), 0.09))
    return solids


def sideboard(body: Finish, top: Finish) -> list[Solid]:
    doors = [box(top, (x, -0.22, 0.22), (0.52, 0.04, 0.52)) for x in (-0.3, 0.3)]
    case = [box(body, (0, 0, 0.15), (1.25, 0.44, 0.66)), box(top, (0, 0, 0.8), (1.33, 0.5, 0.06))]
    things = [*vase(f.LACQUER, 0.35, 0, 0.86, 0.11), cylinder(f.PORCELAIN, (-0.3, 0, 0.86), 0.1, 0.25)]
    return [*case, *doors, *things, *_legs(top, 0.55, 0.15, 0.16)]


def picture(width: float) -> list[Solid]:
    frame = box(f.CHARCOAL, (0, 0, 1.25), (width, 0.06, 0.75))
    return [frame, box(f.PICTURE, (0, -0.01, 1.31), (width - 0.12, 0.06, 0.63))]


def pendant(lamp: Finish, height: float, ceiling: float, radius: float) -> list[Solid]:
    top = height + 2 * radius - 0.01
    return [ball(lamp, (0, 0, height), radius), cylinder(f.CHARCOAL, (0, 0, top), 0.02, ceiling - top + 0.01)]


def standing_lamp(shade: Finish) -> list[Solid]:
    stand = [cylinder(f.BRASS, (0, 0, 0), 0.16, 0.05), cylinder(f.BRASS, (0, 0, 0.04), 0.03, 1.3)]
    return [*stand, cylinder(shade, (0, 0, 1.3), 0.16, 0.28)]


def shrine(wall: Finish, roof: Finish) -> list[Solid]:
    """A hut with a porch, whose roof and columns cast shadows on its own walls."""
    door = box(wall, (0, -0.2, 0.19), (0.45, 0.5, 0.8))
    steps = [box(f.STONE, (0, -0.1, 0), (1.9, 2.0, 0.1)), box(f.STONE, (0, -0.05, 0.09), (1.6, 1.7, 0.11))]
    hut = [replace(box(wall, (0, 0.25, 0.19), (1.2, 0.9, 1.12)), cuts=(door,))]
    columns = [cylinder(f.WHITE, (x, -0.68, 0.19), 0.08, 1.12) for x in (-0.6, 0.6)]
    tiers = [box(roof, (0, -0.03, 1.3 + 0.11 * i), (1.7 - 0.45 * i, 1.8 - 0.45 * i, 0.12)) for i in range(3)]
    return [*steps, *hut, *columns, *tiers, ball(f.LACQUER, (0, -0.03, 1.62), 0.13)]


def crates(wood: Finish) -> list[Solid]:
    pile = [box(wood, (0, 0, 0), (0.6, 0.6, 0.5)), box(f.BLUE, (0.03, 0, 0.5), (0.4, 0.4, 0.35), 30)]
    return [*pile, cylinder(f.OCHRE, (0.62, -0.1, 0), 0.22, 0.6)]
