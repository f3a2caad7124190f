"""A furnished room, whose furniture a seed arranges. Lengths are metres."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from . import finishes as f
from . import furniture
from .finishes import Finish
from .recipe import Phone, Recipe
from .solids import Point, Solid, box, placed

WALL = 0.24  # metres thick; deep enough for window reveals to cast shadows
SILL = 0.95  # metres; above the sofa and the sideboard
WINDOW = (1.1, 1.25)  # width and height in metres


@dataclass(frozen=True)
class Room:
    """Walls are numbered anticlockwise from the one at +Y. The bookcase stands at wall 2."""

    size: Point
    floor: Finish
    walls: tuple[Finish, Finish]  # of most walls, and of wall 0
    wood: Finish
    cloth: Finish
    ceiling: Finish | None = f.WHITE
    windows: Sequence[tuple[int, float]] = ()  # a wall, and a place along it from its middle

    def against(self, wall: int, solids: list[Solid], along: float, gap: float) -> list[Solid]:
        """With their origin `gap` in front of the wall, and facing the room."""
        return placed(placed(solids, (along, self.size[1 - wall % 2] / 2 - gap, 0)), (0, 0, 0), 90 * wall)

    def shell(self) -> list[Solid]:
        width, depth, height = self.size
        slab = width + 2 * WALL + 0.02, depth + 2 * WALL + 0.02, WALL
        solids = [box(self.floor, (0, 0, -WALL), slab)]
        if self.ceiling:
            solids.append(box(self.ceiling, (0, 0, height), slab))
        for wall in range(4):
            finish, length = self.walls[wall == 0], self.size[wall % 2] + 2 * WALL * (wall % 2)
            places = [along for index, along in self.windows if index == wall]
            cuts = tuple(box(finish, (x, 0, SILL), (WINDOW[0], 3 * WALL, WINDOW[1])) for x in places)
            solid = replace(box(finish, (0, 0, 0), (length, WALL, height)), cuts=cuts)
            solids += self.against(wall, [solid], 0, -WALL / 2)
        return solids

    def furnish(self, rng: np.random.Generator) -> list[Solid]:
        shift = rng.uniform(-0.35, 0.35, 6).tolist()
        solids = [
            *self.against(0, furniture.sofa(self.cloth, f.OCHRE), shift[0], 0.5),
            *self.against(1, furniture.sideboard(f.WHITE, self.wood), shift[1], 0.3),
            *self.against(2, furniture.bookcase(self.wood, rng), 0.9 + shift[2], 0.2),
            *self.against(3, furniture.crates(f.PINE), shift[3], 0.45),
        ]
        dining = [*furniture.table(self.wood), box(f.RUG, (0, 0, -0.01), (2.1, 1.5, 0.025))]
        dining += placed(furniture.chair(self.wood, self.cloth), (-0.95, 0, 0), 100)
        dining += placed(furniture.chair(self.wood, f.OCHRE), (0.2, -0.7, 0), 170)
        solids += placed(dining, (shift[4], -0.15, 0), 60 * shift[5])
        for wall in sorted({0, 1, 2, 3} - {wall for wall, _ in self.windows}):
            along = -0.8 if wall == 2 else shift[wall]
            solids += self.against(wall, furniture.picture(rng.uniform(0.7, 1.2)), along, 0.02)
        bars = [
            box(f.WHITE, (0, 0, SILL - 0.01), (0.07, 0.07, WINDOW[1] + 0.02)),
            box(f.WHITE, (0, 0, SILL + 0.75), (WINDOW[0] + 0.02, 0.06, 0.07)),
        ]
        for wall, along in self.windows:
            solids += self.against(wall, bars, along, -0.06)
        return solids

    def recipe(self, seed: int, phone: Phone, lamps: Sequence[Solid] = ()) -> Recipe:
        width, depth, height = self.size
        bounds = (-width / 2, -depth / 2, 0), (width / 2, depth / 2, height)
        return Recipe(seed, self.shell(), [*self.furnish(np.random.default_rng(seed)), *lamps], bounds, phone)
