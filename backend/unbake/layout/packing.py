"""Packing charts, whose corners are given in texels, into one square or into several at one scale."""

import math
from typing import Any

import numpy as np
import xatlas

from ..formats.triangles import triangle_areas
from .atlases import generate
from .cover import Cover
from .projection import weld

PADDING = 2  # texels between charts, besides the one that bilinear filtering reads
# Xatlas works in floats with fixed tolerances, so it gets larger numbers and scales them back.
PACKING_SCALE = 64
FEW_CHARTS = 1500  # for more, trying every place for each takes too long
MOST_TRIANGLES = 1_000_000  # for xatlas; of more, a `Cover` is packed
LONGEST_CHART = 0.9  # of the side that a tile would have without any gaps; longer charts are cut
USUAL_FILL = 0.6  # of a tile; the search for the side starts there
GROWTH = 1.2  # of the side, until the charts fit
SIDE_TOLERANCE = 1.03  # the search ends when it has the smallest side within this factor
SHRUNK = 0.95  # of a chart's area: with less, xatlas has scaled it down to make it fit
BORDER = 2e-3  # of a tile's side stays free, so that no program takes a corner for the next tile's


def _boxes(uv: np.ndarray, charts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each chart's lowest corner, and its extent."""
    low, high = (np.full((charts.max() + 1, 2), start) for start in (np.inf, -np.inf))
    np.minimum.at(low, charts, uv.min(1))
    np.maximum.at(high, charts, uv.max(1))
    return low, np.maximum(high - low, 1e-9)


class _Packer:
    def __init__(self, uv: np.ndarray, charts: np.ndarray) -> None:
        self.charts, self.areas = charts, np.bincount(charts, triangle_areas(uv))
        self.diagonal = np.linalg.norm(_boxes(uv, charts)[1], axis=1).max()  # the longest of any chart
        self.points, self.indices = weld(
            np.dstack([uv.astype(np.float32), charts[:, None].repeat(3, 1).astype(np.float32)])
        )

    def atlas(self, side: int = 0, **options: bool) -> Any:
        """Without a side, it has one page of whatever size it takes."""
        atlas, packing = xatlas.Atlas(), xatlas.PackOptions()
        packing.texels_per_unit, packing.padding, packing.resolution = 1 / PACKING_SCALE, PADDING, side
        for name, value in options.items():
            setattr(packing, name, value)
        points = np.ascontiguousarray(self.points[:, :2]) * PACKING_SCALE
        atlas.add_uv_mesh(points, self.indices, self.charts[:, None].astype(np.uint32))
        generate(atlas, packing)
        return atlas

    def pages(self, side: int, most: int) -> tuple[np.ndarray, np.ndarray] | None:
        """UVs and each triangle's page, if all fit."""
        atlas = self.atlas(side)
        if not atlas.width:
            return np.full((len(self.charts), 3, 2), 0.5), np.zeros(len(self.charts), np.int64)
        _, indices, points = atlas[0]
        uv = points[indices].clip(0, 1)
        areas = np.bincount(self.charts, triangle_areas(uv)) * side**2
        shrunk = side < GROWTH * self.diagonal + 4 * PADDING and (areas < SHRUNK * self.areas - 1).any()
        if shrunk or atlas.atlas_count > most:
            return None
        page = atlas.get_mesh_vertex_assignment(0)[0][indices[:, 0]].astype(np.int64)
        return uv, np.where((page >= 0) & (page < most), page, 0)  # a triangle without area has none


def pack(uv: np.ndarray, charts: np.ndarray, thorough: bool = False) -> tuple[np.ndarray, int]:
    """Returns the UVs in the unit square, with the side that they took.

    How a scan's few large charts fall is luck, worth a tenth of the texture. `thorough` takes the best of some tries.
    """
    if len(uv) > MOST_TRIANGLES:
        cover = Cover.of(uv, charts)
        packed, side = _pack(cover.uv, cover.charts, thorough)
        return cover.carry(uv, packed), side
    return _pack(uv, charts, thorough)


def _pack(uv: np.ndarray, charts: np.ndarray, thorough: bool) -> tuple[np.ndarray, int]:
    packer = _Packer(uv, charts)
    tries: list[dict[str, bool]] = [{}]
    if thorough:
        tries.append({"rotate_charts_to_axis": False})
        tries += [
            one | {"bruteForce": True, "blockAlign": True} for one in tries if charts.max() < FEW_CHARTS
        ]
    atlas = min((packer.atlas(**one) for one in tries), key=lambda atlas: atlas.width * atlas.height)
    if not atlas.width:
        return np.full_like(uv, 0.5), 1
    _, indices, points = atlas[0]
    return points[indices].clip(0, 1), max(atlas.width, atlas.height)


def _cut(uv: np.ndarray, charts: np.ndarray, faces: np.ndarray, longest: float) -> np.ndarray:
    """New charts: each longer one is cut along a grid, between its faces."""
    low, extent = _boxes(uv, charts)
    face = np.unique(faces, return_inverse=True)[1]
    centres = np.stack([np.bincount(face, uv[..., i].mean(1)) / np.bincount(face) for i in range(2)], 1)
    cuts = np.ceil(extent / longest)[charts]
    cells = ((centres[face] - low[charts]) / extent[charts] * cuts).clip(0, cuts - 1).astype(np.int64)
    keys = np.c_[charts, cells].T
    return np.unique(np.ravel_multi_index(tuple(keys), keys.max(1) + 1), return_inverse=True)[1]


def _fill_spare_pages(page: np.ndarray, charts: np.ndarray, count: int) -> np.ndarray:
    """A few large faces may fit no tighter in more pages. Then the pages with most charts give up half."""
    page = np.unique(page, return_inverse=True)[1]
    for spare in range(page.max() + 1, count):
        most = max((np.unique(charts[page == i]) for i in range(spare)), key=len)
        if len(most) == 1:
            break
        page[np.isin(charts, most[1::2])] = spare
    return page


def pack_tiles(
    uv: np.ndarray, charts: np.ndarray, faces: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Returns UVs within the unit square, each triangle's tile, and the side of all tiles.

    There are `count` tiles, unless there are fewer faces.
    """
    too_small = math.sqrt(max(triangle_areas(uv).sum() / count, 1))
    charts = _cut(uv, charts, faces, LONGEST_CHART * too_small)
    cover = Cover.of(uv, charts) if len(uv) > MOST_TRIANGLES else None
    packer = _Packer(cover.uv, cover.charts) if cover else _Packer(uv, charts)
    side = math.ceil(too_small / math.sqrt(USUAL_FILL)) + 2 * PADDING
    while not (best := packer.pages(side, count)):
        too_small, side = side, math.ceil(side * GROWTH)
    while side > SIDE_TOLERANCE * too_small + 2:
        middle = round((too_small + side) / 2)
        if found := packer.pages(middle, count):
            best, side = found, middle
        else:
            too_small = middle
    if cover:
        best = cover.carry(uv, best[0]), best[1][cover.under]
    return BORDER + best[0] * (1 - 2 * BORDER), _fill_spare_pages(best[1], charts, count), side
