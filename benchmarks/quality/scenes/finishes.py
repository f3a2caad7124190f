"""Materials, and the tiling textures that they carry. Colours are linear."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.ndimage import gaussian_filter

TEXELS = 256  # along a tile's side; finer than any photo resolves

Color = tuple[float, float, float]
Pattern = Literal["plain", "mottled", "planks", "tiles", "bricks", "stripes", "patches"]


@dataclass(frozen=True)
class Finish:
    """The pattern blends each pair from its first value to its second."""

    name: str
    pattern: Pattern
    colors: tuple[Color, Color]
    roughness: tuple[float, float] = (0.7, 0.7)
    tile: float = 1.5  # metres after which the pattern repeats
    metallic: float = 0.0
    emission: Color = (0, 0, 0)  # radiance


def paint(name: str, color: Color, roughness: float = 0.8, metallic: float = 0.0) -> Finish:
    return Finish(name, "plain", (color, color), (roughness, roughness), metallic=metallic)


def glow(name: str, radiance: Color) -> Finish:
    return Finish(name, "plain", ((0.8, 0.8, 0.8), (0.8, 0.8, 0.8)), emission=radiance)


def noise(rng: np.random.Generator, shape: tuple[int, ...], sigma: float | tuple[float, ...]) -> np.ndarray:
    """Of unit variance, smooth over `sigma` cells, and periodic."""
    field = gaussian_filter(rng.standard_normal(shape, np.float32), sigma, mode="wrap")
    return (field - field.mean()) / field.std()


def _courses(
    rng: np.random.Generator, rows: int, columns: int, stagger: float
) -> tuple[np.ndarray, np.ndarray]:
    """A random value for each block of a bond, and where its joints are."""
    v, u = np.mgrid[:TEXELS, :TEXELS] / TEXELS
    row = (v * rows).astype(int)
    along = (u * columns + stagger * row) % columns
    joints = (v * rows % 1 < 2 * rows / TEXELS) | (along % 1 < 2 * columns / TEXELS)
    return rng.random((rows, columns))[row, along.astype(int)], joints


def _blend(pattern: Pattern, rng: np.random.Generator) -> np.ndarray:
    shape = TEXELS, TEXELS
    if pattern == "mottled":
        return 0.5 + 0.2 * noise(rng, shape, 12) + 0.15 * noise(rng, shape, 3)
    if pattern == "planks":
        boards, joints = _courses(rng, 8, 1, 0.37)
        return np.where(joints, 1, 0.1 + 0.6 * boards + 0.13 * noise(rng, shape, (1.5, 20)))
    if pattern == "tiles":
        v, u = np.mgrid[:TEXELS, :TEXELS] * 4 // TEXELS
        return 0.08 + 0.84 * ((u + v) % 2) + 0.05 * noise(rng, shape, 4)
    if pattern == "bricks":
        bricks, joints = _courses(rng, 10, 4, 0.5)
        return np.where(joints, 1, 0.45 * bricks + 0.06 * noise(rng, shape, 2))
    if pattern == "stripes":
        return np.resize(rng.permutation(8).repeat(TEXELS // 8) / 7, shape) + 0.05 * noise(rng, shape, 2)
    return 0.5 + 4 * noise(rng, shape, 14)


def textures(finish: Finish, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Base colour and roughness, each (TEXELS, TEXELS, 3)."""
    blend = np.clip(_blend(finish.pattern, rng), 0, 1)[..., None]
    color, roughness = (
        np.multiply(first, 1 - blend) + np.multiply(second, blend)
        for first, second in (finish.colors, finish.roughness)
    )
    if finish.pattern == "patches":  # a third colour, so that chromaticity does not lie on one line
        color = np.where(
            noise(rng, (TEXELS, TEXELS), 10)[..., None] > 0.7, np.roll(finish.colors[0], 1), color
        )
    return color, roughness.repeat(3, 2)


WHITE = paint("White paint", (0.78, 0.78, 0.76))
CREAM = paint("Cream paint", (0.72, 0.64, 0.5))
SAGE = paint("Sage paint", (0.3, 0.42, 0.3))
BLUE = paint("Blue paint", (0.16, 0.28, 0.48))
LACQUER = paint("Red lacquer", (0.5, 0.04, 0.03), 0.18)
PORCELAIN = paint("Porcelain", (0.75, 0.75, 0.7), 0.22)
CHARCOAL = paint("Charcoal plastic", (0.04, 0.04, 0.045), 0.35)
BRASS = paint("Brass", (0.85, 0.62, 0.25), 0.3, metallic=1)
STEEL = Finish("Steel", "mottled", ((0.62, 0.63, 0.65), (0.5, 0.5, 0.52)), (0.2, 0.45), 0.8, metallic=1)
COPPER = paint("Copper", (0.9, 0.5, 0.35), 0.18, metallic=1)
OAK = Finish("Oak", "planks", ((0.52, 0.33, 0.15), (0.2, 0.1, 0.04)), (0.35, 0.55))
WALNUT = Finish("Walnut", "planks", ((0.24, 0.11, 0.05), (0.07, 0.03, 0.015)), (0.28, 0.4), 1.1)
PINE = Finish("Pine", "planks", ((0.68, 0.52, 0.3), (0.36, 0.22, 0.1)), (0.6, 0.7), 1.2)
CHECKS = Finish("Floor tiles", "tiles", ((0.62, 0.6, 0.54), (0.14, 0.16, 0.19)), (0.25, 0.4), 1.8)
GLAZE = Finish("Glaze", "patches", ((0.05, 0.12, 0.45), (0.7, 0.7, 0.66)), (0.15, 0.3), 0.7)
BRICK = Finish("Brick", "bricks", ((0.38, 0.12, 0.07), (0.55, 0.5, 0.43)), (0.85, 0.95), 1.4)
PAVING = Finish("Paving", "bricks", ((0.42, 0.39, 0.34), (0.12, 0.12, 0.1)), (0.8, 0.9), 3.0)
STONE = Finish("Stone", "mottled", ((0.6, 0.55, 0.45), (0.38, 0.35, 0.3)), (0.8, 0.9))
SLATE = Finish("Slate", "bricks", ((0.08, 0.09, 0.11), (0.2, 0.21, 0.23)), (0.5, 0.7), 1.0)
GRASS = Finish("Grass", "mottled", ((0.08, 0.2, 0.04), (0.25, 0.24, 0.09)), (0.9, 0.9), 2.3)
CARPET = Finish("Carpet", "mottled", ((0.33, 0.3, 0.27), (0.22, 0.2, 0.2)), (0.95, 0.95), 1.0)
RUG = Finish("Rug", "patches", ((0.42, 0.07, 0.05), (0.6, 0.5, 0.32)), (0.95, 0.95), 1.6)
TEAL = Finish("Teal cloth", "mottled", ((0.05, 0.24, 0.27), (0.1, 0.33, 0.34)), (0.9, 0.9), 0.6)
OCHRE = Finish("Ochre cloth", "stripes", ((0.62, 0.38, 0.06), (0.68, 0.62, 0.48)), (0.9, 0.9), 0.8)
BOOKS = Finish("Books", "stripes", ((0.08, 0.1, 0.3), (0.62, 0.3, 0.12)), (0.5, 0.7), 0.5)
PICTURE = Finish("Picture", "patches", ((0.65, 0.2, 0.06), (0.1, 0.2, 0.4)), (0.5, 0.5), 1.2)
WALLPAPER = Finish("Wallpaper", "stripes", ((0.66, 0.6, 0.52), (0.45, 0.32, 0.3)), (0.8, 0.8), 1.3)
