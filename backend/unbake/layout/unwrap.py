"""New UVs through xatlas, with each chart scaled to the detail that the photos hold."""

import math
from dataclasses import dataclass

import numpy as np
import xatlas
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..formats.triangles import triangle_areas
from ..kept import entry_for, kept_arrays
from .atlases import generate
from .packing import pack, pack_tiles
from .projection import projected_charts, weld

SMALLEST_SIDE = 16  # texels
# xatlas slows down more than linearly, so larger meshes are cut into slabs of this many triangles.
SLAB = 3000
DENSE = 25_000  # triangles of one mesh with one material, from which it is charted by projection
DENSE_SHARE = 0.9  # of a tile's triangles that must be that one mesh's
DENSE_SLAB = 400_000  # triangles that are charted at a time, which takes a kilobyte for each
TEXELS_A_PIXEL = 0.75  # at most, for each of the photos' pixels that show a chart
ROUNDING = 0.8  # a side is shrunk by this before it is rounded up to a power of two
MOST_FILL = 0.55  # the share of the largest texture that charts may ask for; packing needs the rest
CHARTING_SIDE = 512  # texels, of the atlas in which xatlas first finds the charts


@dataclass(frozen=True)
class Coverage:
    """What the photos show of each triangle."""

    pixels: np.ndarray
    detail: np.ndarray  # the sum, over those pixels, of pixels per square metre
    floor: float  # texels per square metre where no photo looks

    def __getitem__(self, triangles: np.ndarray) -> "Coverage":
        return Coverage(self.pixels[triangles], self.detail[triangles], self.floor)

    def texels(self, groups: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """How many texels each group of triangles deserves: one close view does not speak for a whole wall."""
        pixels, detail, area = (np.bincount(groups, values) for values in (self.pixels, self.detail, areas))
        return np.maximum(
            np.minimum(area * detail / np.maximum(pixels, 1), TEXELS_A_PIXEL * pixels), area * self.floor
        )


def power_of_two(side: float, largest: int) -> int:
    """Rounds up unless the side is just above one."""
    return int(
        np.clip(
            2 ** math.ceil(math.log2(max(side, 1) * ROUNDING)), SMALLEST_SIDE, 2 ** int(math.log2(largest))
        )
    )


def _slabs(centres: np.ndarray, triangles: np.ndarray, most: int = SLAB) -> list[np.ndarray]:
    if len(triangles) <= most:
        return [triangles]
    order = triangles[
        np.argsort(centres[triangles, np.ptp(centres[triangles], axis=0).argmax()], kind="stable")
    ]
    return [slab for half in np.array_split(order, 2) for slab in _slabs(centres, half, most)]


def _charts(corners: np.ndarray, meshes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flattened corners, and the chart of each triangle."""
    if len(corners) > DENSE and np.bincount(meshes).max() > DENSE_SHARE * len(corners):
        return projected_charts(corners, weld(corners)[1])
    centres = corners.mean(1)
    atlas = xatlas.Atlas()
    slabs = [slab for mesh in np.unique(meshes) for slab in _slabs(centres, np.flatnonzero(meshes == mesh))]
    # xatlas drops faces below a fixed area, so the typical one is brought to a size of one.
    scale = 1 / np.sqrt(np.median(triangle_areas(corners)))
    for slab in slabs:
        positions, indices = weld(corners[slab])
        atlas.add_mesh(((positions - positions.mean(0)) * scale).astype(np.float32), indices)
    packing = xatlas.PackOptions()
    packing.texels_per_unit = CHARTING_SIDE / (scale * math.sqrt(triangle_areas(corners).sum()))
    generate(atlas, packing)
    uv = np.zeros((len(corners), 3, 2))
    charts = np.zeros(len(corners), np.int64)
    count = 0
    for i, slab in enumerate(slabs):
        _, indices, points = atlas[i]
        uv[slab] = points[indices] * (atlas.width, atlas.height)
        edges = (np.ones(2 * len(indices), bool), (indices[:, :2].ravel(), indices[:, 1:].ravel()))
        found, labels = connected_components(coo_matrix(edges, shape=(len(points),) * 2), directed=False)
        charts[slab] = labels[indices[:, 0]] + count
        count += found
    return uv, charts


def _keep_faces_whole(corners: np.ndarray, faces: np.ndarray, uv: np.ndarray, charts: np.ndarray) -> None:
    """Blender cannot put a seam across a face, so a face that was cut follows its largest triangle."""
    flat_areas = triangle_areas(uv)
    order = np.lexsort((-triangle_areas(corners) * (flat_areas > 0), faces))
    _, first, face = np.unique(faces[order], return_index=True, return_inverse=True)
    leader = np.empty(len(faces), np.int64)
    leader[order] = order[first][face]
    # A cut shows as a vertex with two UVs within one face.
    keys = np.dstack([np.broadcast_to(leader[:, None], (len(faces), 3)), corners.astype(np.float64)])
    vertex = weld(keys)[1]
    one_uv = np.zeros((vertex.max() + 1, 2))
    one_uv[vertex] = uv
    cut = (np.abs(one_uv[vertex] - uv).max((1, 2)) > 1e-6) | (charts != charts[leader])
    moved = np.flatnonzero(np.isin(leader, leader[cut]) & (leader != np.arange(len(faces))))
    if len(moved):
        lead, lead_uv = corners[leader[moved]].astype(np.float64), uv[leader[moved]]
        barycentric = (corners[moved] - lead[:, :1]) @ np.linalg.pinv(lead[:, 1:] - lead[:, :1])
        uv[moved] = lead_uv[:, :1] + barycentric @ (lead_uv[:, 1:] - lead_uv[:, :1])
        charts[moved] = charts[leader[moved]]


def _whole_charts(
    corners: np.ndarray, meshes: np.ndarray, faces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flattened corners, and the chart of each triangle, counted without gaps. No face is cut."""
    uv, charts = _charts(corners, meshes)
    _keep_faces_whole(corners, faces, uv, charts)
    return uv, np.unique(charts, return_inverse=True)[1]


def _flat_charts(corners: np.ndarray, meshes: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same, a slab at a time where there are very many."""
    if len(corners) <= DENSE_SLAB:
        return _whole_charts(corners, meshes, faces)
    places = np.zeros((faces.max() + 1, 3), np.float32)
    places[faces] = corners[:, 0]
    slab_of = np.zeros(len(places), np.int32)
    for number, slab in enumerate(_slabs(places[faces], np.arange(len(faces)), DENSE_SLAB)):
        slab_of[faces[slab]] = number
    slab_of = slab_of[faces]
    uv, charts, count = np.zeros((len(corners), 3, 2), np.float32), np.zeros(len(corners), np.int64), 0
    for number in np.unique(slab_of):
        slab = np.flatnonzero(slab_of == number)
        uv[slab], own = _whole_charts(corners[slab], meshes[slab], faces[slab])
        charts[slab], count = own + count, count + own.max() + 1
    return uv, charts


def _sized_charts(
    corners: np.ndarray, meshes: np.ndarray, faces: np.ndarray, coverage: Coverage, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """Corners in texels, and the chart of each triangle. `room` is the most texels that the textures may have."""
    uv, charts = kept_arrays(
        entry_for("charts", corners, meshes, faces),
        lambda: dict(zip(("uv", "charts"), _flat_charts(corners, meshes, faces), strict=True)),
    ).values()
    texels = np.maximum(coverage.texels(charts, triangle_areas(corners)), 1)
    texels *= min(1, MOST_FILL * room / texels.sum())
    flat_areas = np.bincount(charts, triangle_areas(uv))
    centres = (
        np.stack([np.bincount(charts, uv[..., i].mean(1)) for i in range(2)], 1)
        / np.bincount(charts)[:, None]
    )
    scale = np.sqrt(texels / np.maximum(flat_areas, 1e-12)) * (flat_areas > 1e-12)
    uv -= centres[charts, None]
    uv *= scale[charts, None, None]
    return uv, charts


def unwrap(
    corners: np.ndarray, meshes: np.ndarray, faces: np.ndarray, coverage: Coverage, largest: int
) -> tuple[np.ndarray, int]:
    """(triangles, 3, 2) UVs for world-space corners, and the side of their texture."""
    uv, side = pack(
        *_sized_charts(corners, meshes, faces, coverage, largest**2), thorough=len(corners) > DENSE
    )
    return uv.astype(np.float32, copy=False), power_of_two(side, largest)


def unwrap_tiles(
    corners: np.ndarray, meshes: np.ndarray, faces: np.ndarray, coverage: Coverage, largest: int, count: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """As `unwrap`, over `count` tiles of one side: UVs within a tile, the tile of each triangle, and that side."""
    sized = _sized_charts(corners, meshes, faces, coverage, count * largest**2)
    uv, tile, side = pack_tiles(*sized, faces, count)
    return uv.astype(np.float32), tile, power_of_two(side, largest)
