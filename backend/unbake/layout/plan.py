"""The texture sets of a recovery. Each becomes one material, with one square tile of texels or several UDIM tiles."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..formats.bundle import Bundle, Input, Material, listing
from ..formats.errors import UnbakeError
from ..formats.triangles import triangle_areas
from ..formats.udim import FIRST_UDIM
from ..triangles import Triangles, mesh_starts
from .own_uv import group, udim_of, within_tiles
from .unwrap import SMALLEST_SIDE, Coverage, power_of_two, unwrap, unwrap_tiles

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
    uv: np.ndarray  # (triangles, 3, 2), within the tile
    warnings: list[str] = field(default_factory=list)  # where the UVs are not what the user may expect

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
        tiles = [replace(t, side=power_of_two(2 * t.side, largest)) for t in tiles]
    budget = max(MOST_TEXELS, largest**2)
    while sum(t.side**2 for t in tiles) > budget and (top := max(t.side for t in tiles)) > SMALLEST_SIDE:
        tiles = [replace(t, side=min(t.side, top // 2)) for t in tiles]
    return tiles


def _largest_first(tiles: list[Tile], tile: np.ndarray) -> tuple[list[Tile], np.ndarray]:
    """In `tiles`, all of a UDIM set have the same `udim_of`."""
    order = np.argsort([-t.side for t in tiles], kind="stable")
    firsts: dict[int, int] = {}
    ordered = []
    for index, one in enumerate(tiles[i] for i in order):
        first = firsts.setdefault(one.udim_of, index) if one.udim else index
        ordered.append(replace(one, udim_of=-1 if first == index else first))
    return ordered, np.where(tile >= 0, np.argsort(order)[tile], -1).astype(np.int32)


def _repeats(bundle: Bundle, material: Material) -> bool:
    """Whether it has an image that goes on beyond the unit square."""
    inputs = [x for x in vars(material).values() if isinstance(x, Input) and x.texture >= 0]
    nodes = [node for node in material.graph.nodes if node.kind == "TEX_IMAGE"] if material.graph else []
    textures = [bundle.textures[index] for index in [x.texture for x in inputs] + [x.texture for x in nodes]]
    return any(texture.extension in ("REPEAT", "MIRROR") and not texture.udim for texture in textures)


@dataclass(frozen=True)
class _Surface:
    """Triangles to be laid out."""

    corners: np.ndarray  # in the world, in the meshes' own corner order, which a negative scale reverses
    areas: np.ndarray
    meshes: np.ndarray
    faces: np.ndarray
    own_uv: np.ndarray
    coverage: Coverage

    def __getitem__(self, members: np.ndarray) -> "_Surface":
        if members.dtype != bool and np.array_equal(members, np.arange(len(self.areas))):
            return self
        return _Surface(*(values[members] for values in vars(self).values()))

    def texels(self) -> float:
        return float(self.coverage.texels(np.zeros(len(self.areas), np.int64), self.areas)[0])


_Laid = tuple[np.ndarray, np.ndarray, dict[int, int]]  # each triangle's UVs and UDIM number; each tile's side


def _keep(surface: _Surface, largest: int) -> _Laid:
    numbers = udim_of(surface.own_uv)
    numbers *= (numbers > FIRST_UDIM).any()
    sides = {}
    for number in np.unique(numbers).tolist():
        part = surface[numbers == number]
        filled = triangle_areas(part.own_uv).sum()
        side = math.sqrt(part.texels() / filled) if filled else 0
        sides[number] = power_of_two(max(side, SMALLEST_OWN_SIDE), largest)
    return within_tiles(surface.own_uv, numbers), numbers, sides


def _unwrap(surface: _Surface, largest: int, count: int) -> _Laid:
    shape = surface.corners, surface.meshes, surface.faces, surface.coverage
    if count == 1:
        uv, side = unwrap(*shape, largest)
        return uv, np.zeros(len(uv), np.int64), {0: side}
    uv, tile, side = unwrap_tiles(*shape, min(largest, math.isqrt(MOST_TEXELS // count)), count)
    numbers = (FIRST_UDIM + tile) * tile.any()
    return uv, numbers, dict.fromkeys(np.unique(numbers).tolist(), side)


def _warnings(bundle: Bundle, flaws: list[tuple[int, str]], asked: int, given: int) -> list[str]:
    """`asked` and `given` are the most UDIM tiles of a new UV map."""
    owners: dict[int, set[str]] = {}
    for instance in bundle.instances:
        if instance.recover and bundle.meshes[instance.mesh].own_uv is not None:
            owners.setdefault(instance.mesh, set()).add(instance.owner)
    names: dict[str, set[str]] = {}
    for mesh, reason in flaws:
        names.setdefault(reason, set()).update(owners.get(mesh, ()))
    warnings = [
        f"The UVs of {listing(sorted(found))} cannot hold the textures: they {reason}. "
        "The textures get a new UV map beside them."
        for reason, found in names.items()
        if found
    ]
    if asked > 1 and not given:
        warnings.append(
            f"The meshes keep their own UVs, so nothing is spread over {asked} UDIM tiles. "
            "For a new layout, remove their UV maps."
        )
    elif 0 < given < asked:
        warnings.append(f"The new UV map fills {given} of {asked} UDIM tiles: it has too few faces for more.")
    return warnings


def _surface(bundle: Bundle, triangles: Triangles, chosen: np.ndarray, coverage: Coverage) -> _Surface:
    sources, corners, starts = triangles.sources[chosen], triangles.corners, mesh_starts(bundle)
    if (mirrored := triangles.mirrored[chosen]).any() or not np.array_equal(chosen, np.arange(len(corners))):
        corners = corners[chosen]
        corners[mirrored] = corners[mirrored, ::-1]
    faces = [mesh.polygons + start for mesh, start in zip(bundle.meshes, starts, strict=False)]
    return _Surface(
        corners,
        triangles.areas[chosen],
        np.searchsorted(starts, sources, "right") - 1,
        np.concatenate(faces)[sources],
        _own_uv(bundle)[sources],
        coverage[sources],
    )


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
    Of the materials that are unwrapped, the one that needs most texels gets `udim_tiles`, and the others their share.
    """
    recovered = np.array([instance.recover for instance in bundle.instances])
    chosen = _first_of_each_source(
        triangles, np.array(fitted)[triangles.materials] & recovered[triangles.instances]
    )
    if not len(chosen):
        raise UnbakeError(
            "Nothing to recover: mirrors, glass and linked objects stay as they are. Choose other objects."
        )
    surface, materials = _surface(bundle, triangles, chosen, coverage), triangles.materials[chosen]
    repeats = [_repeats(bundle, material) for material in bundle.materials]
    groups = group(materials, surface.meshes, surface.own_uv, surface.areas, repeats)
    needs = np.array([max(surface[members].texels(), 1) for members in groups.new])
    counts = [0] * len(groups.kept) + np.ceil(needs / needs.max(initial=1) * udim_tiles).astype(int).tolist()

    tiles: list[Tile] = []
    uv = _own_uv(bundle)
    tile = np.full(len(uv), -1, np.int32)
    done = most = 0
    for index, (members, count) in enumerate(zip(groups.kept + groups.new, counts, strict=True)):
        at, part = triangles.sources[chosen[members]], surface[members]
        uv[at], numbers, sides = _unwrap(part, largest, count) if count else _keep(part, largest)
        tile[at] = len(tiles) + np.searchsorted(list(sides), numbers)
        tiles += [Tile(int(materials[members[0]]), side, not count, n, index) for n, side in sides.items()]
        done, most = done + len(members), max(most, len(sides) if count else 0)
        report(done / len(chosen))
    tiles, tile = _largest_first(_within_budget(tiles, largest, generous), tile)
    return Layout(tiles, tile, uv, _warnings(bundle, groups.flaws, udim_tiles, most))
