"""The sides of the delivered base colours, with the reason for any that is less than was asked or is possible."""

import math

import numpy as np

from ..formats.master import Master
from ..layout.unwrap import SMALLEST_SIDE
from ..memory import check_memory, fits_in_memory
from ..monitor import Monitor
from .config import DetailConfig

LARGEST_FIT = 2048  # texels a side; finer detail comes from the photos afterwards
LARGEST_DESCENT = 8192  # the same without the polish, where none does
TEXEL_BYTES = 20  # the most that a texel takes on its way into a .blend


def _texels(sides: np.ndarray) -> int:
    return int((sides.astype(np.int64) ** 2).sum())


def fit_size(texture_size: int, polish: bool = True) -> int:
    """The largest side that a fit works at."""
    return min(texture_size or LARGEST_FIT, LARGEST_FIT if polish else LARGEST_DESCENT)


def asked_side(texture_size: int) -> int:
    return 1 << int(math.log2(texture_size))


def scaled_sides(natural: np.ndarray, texture_size: int) -> np.ndarray:
    """The largest gets that size. Others grow with it, but shrink only where they would be larger."""
    side = asked_side(texture_size)
    return np.minimum(natural * max(side // natural.max(), 1), side)


def check_size(natural: np.ndarray, texture_size: int) -> None:
    if texture_size:
        check_memory(_texels(scaled_sides(natural, texture_size)), TEXEL_BYTES)


def fitted_sides(master: Master) -> np.ndarray:
    return np.array([len(tile.base_color) for tile in master.tiles])


def natural_sides(master: Master, densities: list[np.ndarray], config: DetailConfig) -> np.ndarray:
    """`densities` has, for some texels of each tile, the pixels of their best photo along one side of them."""
    wanted = [np.quantile(found, 1 - config.finest_share) if len(found) else 1 for found in densities]
    doublings = np.ceil(np.log2(np.maximum(np.multiply(wanted, config.rounding), 1))).astype(int)
    sides = fitted_sides(master) << doublings
    sets = np.array([index if tile.udim_of < 0 else tile.udim_of for index, tile in enumerate(master.tiles)])
    return np.array([sides[sets == own].max() for own in sets])  # the tiles of one UDIM image are alike


def choose_sides(
    natural: np.ndarray, texture_size: int, monitor: Monitor, config: DetailConfig
) -> np.ndarray:
    """`natural` are the sides that hold the photos' detail."""
    largest = int(natural.max())
    if texture_size:
        check_size(natural, texture_size)
        if (side := asked_side(texture_size)) != texture_size:
            monitor.warn(f"A texture's side is a power of two, so it is {side} instead of {texture_size}.")
        if side > 2 * largest:
            monitor.warn(
                f"The photos hold detail for {largest} texels a side, so {side} is no sharper than that."
            )
        return scaled_sides(natural, texture_size)
    sides = np.minimum(natural, config.largest_automatic)
    while _texels(sides) > config.automatic_texels and sides.max() > SMALLEST_SIDE:
        sides = np.minimum(sides, sides.max() // 2)
    reason = "to keep the file light. Set Texture Size for more, or UDIM Tiles"
    while not fits_in_memory(_texels(sides), TEXEL_BYTES) and sides.max() > SMALLEST_SIDE:
        sides = np.minimum(sides, sides.max() // 2)
        reason = "as this computer's memory holds no more"
    if sides.max() < largest:
        monitor.warn(
            f"The photos hold detail for {largest} texels a side. Textures stop at {sides.max()} {reason}."
        )
    return sides
