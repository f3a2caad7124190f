"""Whether a mesh's own UVs can hold recovered textures, in one image or in UDIM tiles, and if not, why."""

from dataclasses import dataclass

import numpy as np

from ..formats.triangles import triangle_areas
from ..formats.udim import FIRST_UDIM, UDIM_COLUMNS, UDIM_ROWS, udim_corners, udim_numbers
from .raster import overlap_shares

MOST_OVERLAP = 0.01  # of the area that they cover
UV_SLACK = 1e-3  # by which they may leave their tile
MOST_UV_AREA = 1.01  # of a tile: more must overlap
LEAST_UV_AREA = 0.05  # of the fullest tile, or most of the image would be empty
FULL_TILE = 0.99  # of its area; several such tiles under a plain image are that image's repeats
SQUEEZED = 0.02  # of the mean texel density: a triangle with less has no room
MOST_SQUEEZED = 0.05  # of the surface may be such triangles

# The reasons, each of which follows "they".
BROKEN = "are not all finite numbers"
OUTSIDE = "repeat, or cross the border of a UDIM tile"
OVERLAP = "overlap"
NO_ROOM = "give parts of the surface no room"
SPARSE = f"fill less than {LEAST_UV_AREA:.0%} of their material's image"


def udim_of(uv: np.ndarray) -> np.ndarray:
    """The tile of each triangle, or the nearest."""
    return udim_numbers(np.floor(uv.max(1) - UV_SLACK).clip(0, (UDIM_COLUMNS - 1, UDIM_ROWS - 1)))


def within_tiles(uv: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return uv - udim_corners(numbers)[:, None].astype(np.float32)


def _tile_areas(uv: np.ndarray) -> np.ndarray:
    areas = np.bincount(udim_of(uv) - FIRST_UDIM, triangle_areas(uv))
    return areas[areas > 0]


def _flaw(uv: np.ndarray, areas: np.ndarray, repeats: bool) -> str:
    """Empty if they have none. Overlap within a tile that is not overfull is tested apart."""
    if not np.isfinite(uv).all():
        return BROKEN
    local, flat, filled = within_tiles(uv, udim_of(uv)), triangle_areas(uv), _tile_areas(uv)
    if local.min() <= -UV_SLACK or local.max() >= 1 + UV_SLACK:
        return OUTSIDE
    squeezed = flat / areas < SQUEEZED * flat.sum() / areas.sum()
    if not flat.any() or areas[squeezed].sum() >= MOST_SQUEEZED * areas.sum():
        return NO_ROOM
    if filled.max() >= MOST_UV_AREA:
        return OVERLAP
    return OUTSIDE if repeats and (filled > FULL_TILE).sum() > 1 else ""


def _overlaps(layouts: list[np.ndarray]) -> np.ndarray:
    """For each, whether any of its tiles has too much."""
    tiles, owners = [], []
    for index, uv in enumerate(layouts):
        numbers = udim_of(uv)
        for number in np.unique(numbers):
            tiles.append(within_tiles(uv[numbers == number], numbers[numbers == number]))
            owners.append(index)
    shares = overlap_shares(tiles) if tiles else np.zeros(0)
    return np.isin(np.arange(len(layouts)), np.array(owners)[shares > MOST_OVERLAP])


@dataclass(frozen=True)
class Groups:
    """Sets of triangles, each of which becomes one material."""

    kept: list[np.ndarray]
    new: list[np.ndarray]  # to be unwrapped
    flaws: list[tuple[int, str]]  # a mesh, and why some of its UVs are not kept


def group(
    materials: np.ndarray, meshes: np.ndarray, own: np.ndarray, areas: np.ndarray, repeats: list[bool]
) -> Groups:
    """The arrays run over triangles. `repeats` says for each material whether it has an image that repeats."""
    keys = materials * (meshes.max() + 1) + meshes
    order = np.argsort(keys, kind="stable")
    pieces = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    flaws: list[tuple[int, str]] = []

    def without(sets: list[np.ndarray], reasons: list[str]) -> list[np.ndarray]:
        pairs = list(zip(sets, reasons, strict=True))
        flaws.extend((int(mesh), why) for s, why in pairs if why for mesh in np.unique(meshes[s]))
        return [s for s, why in pairs if not why]

    def by_material(sets: list[np.ndarray]) -> list[np.ndarray]:
        joined = np.concatenate([np.zeros(0, np.int64), *sets])
        return [joined[materials[joined] == material] for material in np.unique(materials[joined])]

    good = without(pieces, [_flaw(own[s], areas[s], repeats[materials[s[0]]]) for s in pieces])
    good = without(good, [OVERLAP if found else "" for found in _overlaps([own[s] for s in good])])
    whole = by_material(good)  # meshes that were unwrapped into one image stay in one
    kept = [s for s, found in zip(whole, _overlaps([own[s] for s in whole]), strict=True) if not found]
    together = {materials[s[0]] for s in kept}
    kept += [piece for piece in good if materials[piece[0]] not in together]
    kept = without(kept, ["" if _tile_areas(own[s]).max() > LEAST_UV_AREA else SPARSE for s in kept])
    rest = np.setdiff1d(order, np.concatenate([np.zeros(0, np.int64), *kept]))
    return Groups(kept, by_material([rest]), flaws)
