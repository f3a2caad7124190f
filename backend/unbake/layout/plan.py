"""The texture sets of a recovery. Each becomes one material with one square tile of texels."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..scene import Triangles, mesh_starts, triangle_areas
from .raster import overlap_shares
from .unwrap import SMALLEST_SIDE, Coverage, power_of_two, unwrap

# What a mesh's own UVs must meet, to be kept.
MOST_OVERLAP = 0.01  # of the area that they cover
UV_SLACK = 1e-3  # by which they may leave the unit square
MOST_UV_AREA = 1.01  # of the unit square: more must overlap
LEAST_UV_AREA = 0.05  # likewise, or most of the image would be empty
SQUEEZED = 0.02  # of the mean texel density: a triangle with less has no room
MOST_SQUEEZED = 0.05  # of the surface may be such triangles

SMALLEST_OWN_SIDE = 32  # texels, of a tile that keeps its UVs
MOST_TEXELS = 12_000_000  # in all tiles, unless one of the largest size has more
CHEAP_TEXELS = 4_200_000  # a generous layout doubles its sides if it then stays below this


@dataclass(frozen=True)
class Tile:
    material: int  # in the bundle
    side: int
    own_uv: bool
    udim: int = 0  # its number, from 1001; 0 is a plain image
    udim_of: int = -1  # the first of the tiles that share its material and images, unless it is that one


@dataclass(frozen=True)
class Layout:
    """Its arrays run over the triangles of all the bundle's meshes, end to end. Instances share texels."""

    tiles: list[Tile]  # largest first
    tile: np.ndarray  # (triangles,), -1 where the material stays
    uv: np.ndarray  # (triangles, 3, 2)

    @property
    def sides(self) -> np.ndarray:
        return np.array([tile.side for tile in self.tiles])

    def tile_of(self, bundle: Bundle, triangles: Triangles) -> np.ndarray:
        """For each triangle in the world."""
        recovered = np.array([instance.recover for instance in bundle.instances])[triangles.instances]
        return np.where(recovered, self.tile[triangles.sources], -1)

    def representatives(self, bundle: Bundle, triangles: Triangles) -> np.ndarray:
        """One triangle in the world for each that has texels."""
        return _first_of_each_source(triangles, self.tile_of(bundle, triangles) >= 0)


def _first_of_each_source(triangles: Triangles, wanted: np.ndarray) -> np.ndarray:
    return np.flatnonzero(wanted)[np.unique(triangles.sources[wanted], return_index=True)[1]]


def _is_unique_map(uv: np.ndarray, areas: np.ndarray) -> bool:
    """Whether UVs stay in the unit square and give nearly all the surface room; overlap is tested apart."""
    flat = triangle_areas(uv)
    inside = np.isfinite(uv).all() and uv.min() > -UV_SLACK and uv.max() < 1 + UV_SLACK
    if not (inside and 0 < flat.sum() < MOST_UV_AREA):
        return False
    squeezed = flat / areas < SQUEEZED * flat.sum() / areas.sum()
    return bool(areas[squeezed].sum() < MOST_SQUEEZED * areas.sum())


def _group(
    materials: np.ndarray, meshes: np.ndarray, own: np.ndarray, areas: np.ndarray
) -> list[tuple[np.ndarray, bool]]:
    """Sets of triangles that share a tile, and whether each keeps its own UVs."""
    keys = materials * (meshes.max() + 1) + meshes
    order = np.argsort(keys, kind="stable")
    pieces = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)

    def without_overlap(sets: list[np.ndarray]) -> list[np.ndarray]:
        shares = overlap_shares([own[s] for s in sets]) if sets else np.zeros(0)
        return [s for s, share in zip(sets, shares, strict=True) if share <= MOST_OVERLAP]

    def by_material(sets: list[np.ndarray]) -> list[np.ndarray]:
        joined = np.concatenate([np.zeros(0, np.int64), *sets])
        return [joined[materials[joined] == material] for material in np.unique(materials[joined])]

    good = without_overlap([piece for piece in pieces if _is_unique_map(own[piece], areas[piece])])
    kept = without_overlap(by_material(good))  # meshes that were unwrapped into one image stay in one
    together = {materials[s[0]] for s in kept}
    kept += [piece for piece in good if materials[piece[0]] not in together]
    kept = [s for s in kept if triangle_areas(own[s]).sum() > LEAST_UV_AREA]
    rest = np.setdiff1d(order, np.concatenate([np.zeros(0, np.int64), *kept]))
    return [(s, True) for s in kept] + [(s, False) for s in by_material([rest])]


def _own_uv(bundle: Bundle) -> np.ndarray:
    """Of all meshes, end to end; zeros where one has none."""
    return np.concatenate(
        [
            np.zeros((len(m.triangles), 3, 2), np.float32) if m.own_uv is None else m.own_uv
            for m in bundle.meshes
        ]
    )


def _within_budget(tiles: list[Tile], largest: int, generous: bool) -> list[Tile]:
    """The largest tiles are halved until all fit."""
    if generous and 4 * sum(t.side**2 for t in tiles) <= CHEAP_TEXELS:
        tiles = [Tile(t.material, power_of_two(2 * t.side, largest), t.own_uv) for t in tiles]
    budget = max(MOST_TEXELS, largest**2)
    while sum(t.side**2 for t in tiles) > budget and (top := max(t.side for t in tiles)) > SMALLEST_SIDE:
        tiles = [Tile(t.material, min(t.side, top // 2), t.own_uv) for t in tiles]
    return tiles


def plan_layout(
    bundle: Bundle,
    triangles: Triangles,
    coverage: Coverage,
    fitted: list[bool],
    largest: int,
    report: Callable[[float], None],
    generous: bool = False,
    udim_tiles: int = 1,
) -> Layout:
    """`coverage` is by source triangle; `fitted` says for each material whether it is to be recovered.

    A `generous` layout doubles its sides if they are small: many photos of one place resolve more than each does.
    """
    wanted = (
        np.array(fitted)[triangles.materials]
        & np.array([i.recover for i in bundle.instances])[triangles.instances]
    )
    chosen = _first_of_each_source(triangles, wanted)
    if not len(chosen):
        raise UnbakeError(
            "Nothing to recover: mirrors, glass and linked objects stay as they are. Choose other objects."
        )
    sources = triangles.sources[chosen]
    starts = mesh_starts(bundle)
    meshes = np.searchsorted(starts, sources, "right") - 1
    # In the meshes' own corner order, which a negative scale reverses in the world.
    corners = triangles.corners[chosen]
    corners = np.where(triangles.mirrored[chosen, None, None], corners[:, ::-1], corners)
    own = _own_uv(bundle)
    faces = np.concatenate(
        [mesh.polygons + start for mesh, start in zip(bundle.meshes, starts, strict=False)]
    )
    areas, materials = triangles.areas[chosen], triangles.materials[chosen]

    tiles: list[Tile] = []
    tile = np.full(starts[-1], -1, np.int32)
    uv = own.copy()
    done = 0
    for members, keep in _group(materials, meshes, own[sources], areas):
        at = sources[members]
        if keep:
            texels = coverage[at].texels(np.zeros(len(at), np.int64), areas[members])[0]
            side = power_of_two(
                max(math.sqrt(texels / triangle_areas(own[at]).sum()), SMALLEST_OWN_SIDE), largest
            )
        else:
            uv[at], side = unwrap(corners[members], meshes[members], faces[at], coverage[at], largest)
        tile[at] = len(tiles)
        tiles.append(Tile(int(materials[members[0]]), side, keep))
        done += len(members)
        report(done / len(chosen))
    tiles = _within_budget(tiles, largest, generous)
    order = np.argsort([-t.side for t in tiles], kind="stable")
    return Layout(
        [tiles[i] for i in order], np.where(tile >= 0, np.argsort(order)[tile], -1).astype(np.int32), uv
    )
