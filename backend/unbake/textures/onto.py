"""Baking the scan's maps, and its relief, to the UVs of another mesh."""

import math

import numpy as np

from ..formats.asset import Asset
from ..formats.bundle import listing
from ..formats.presets import CHANNELS, COLORS
from ..formats.triangles import triangle_areas
from ..layout.raster import overlap_shares
from ..monitor import Monitor
from . import maps
from .library import DEFAULTS, Library
from .matching import Matcher, Matches
from .placement import Nearest, place
from .surface import Samples, Surface, blend_corners, sheets_of, texel_samples, unit

SMALLEST = 256  # texels a side, of an automatic size
FINEST_GRID = 4  # samples along each side of a texel; a still finer source is reduced first
SAMPLES = 1 << 26  # of one tile, beyond which the grid gets coarser: 2 by 2 at 4096 texels, and one above
LEAST_HEIGHT = 0.02  # of a normal above its tangent plane, since engines rebuild its Z as a positive root
NOTABLE = 0.02  # of a target's texels or UVs: with more of them amiss, there is a warning
STICKS_OUT = 0.01  # of a tile's side, beyond which a corner is outside of it


def _density(surface: Surface, sheet: int) -> float:
    """The length in UV space of a unit of length on the surface."""
    chosen = surface.sheet == sheet
    return math.sqrt(triangle_areas(surface.uv[chosen]).sum() / max(surface.areas()[chosen].sum(), 1e-30))


class Transfer:
    def __init__(self, asset: Asset, library: Library, origin: np.ndarray, monitor: Monitor) -> None:
        """`origin` is the 4x4 that has placed the library's surface."""
        assert asset.target
        self.asset, self.library, self.monitor = asset, library, monitor
        scan, nearest = library.surface, Nearest(library.surface)
        frames = [origin @ np.reshape(one, (4, 4)) for one in asset.placements] or [origin]
        placement = place(asset.target, frames, scan, nearest, bool(asset.placements), monitor)
        self.target = Surface.of(asset.target, placement.matrix)
        self.matcher = Matcher(scan, self.target, nearest, placement.inside_out)
        self.sheets = sheets_of(asset.target)
        self.densities = [_density(self.target, sheet) for sheet in range(len(self.sheets))]
        self._scan_densities = [_density(scan, sheet) for sheet in range(len(library.sheets))]
        self._sources: dict[tuple[int, str, int], np.ndarray] = {}
        self._samples = self._beyond = 0
        self._check_layout()

    def _check_layout(self) -> None:
        target = self.target
        names = [self.asset.shipped.looks[sheet.look].name for sheet in self.sheets]
        layouts = {index: target.uv[target.sheet == index] for index in np.unique(target.sheet)}
        shares = overlap_shares(list(layouts.values()))
        if twice := {names[index] for index, share in zip(layouts, shares, strict=True) if share > NOTABLE}:
            self.monitor.warn(
                f"The UVs of {listing(sorted(twice))} overlap, so several faces show the maps of one of them. "
                "Unless that is meant, pack the islands."
            )
        outside = (np.abs(target.uv - 0.5) > 0.5 + STICKS_OUT).any((1, 2))
        if target.areas()[outside].sum() > NOTABLE * target.areas().sum():
            self.monitor.warn(
                "Some of the mesh's faces cross the border of their UV tile, and get no texels beyond it. Pack the "
                "islands."
            )

    def _scan_texels(self) -> float:
        """Along a unit of length, on average."""
        library, areas = self.library, np.bincount(self.library.surface.sheet, self.library.surface.areas())
        mapped = [sheet for sheet in library.mapped if sheet < len(areas)]
        each = [self._scan_densities[sheet] ** 2 * math.prod(library.shape(sheet)) for sheet in mapped]
        return math.sqrt(np.average(each, weights=areas[mapped] + 1e-30))

    def natural_side(self, sheet: int) -> int:
        """The power of two that keeps the scan's density of texels, as far as the scan's own size allows."""
        largest = max(max(self.library.shape(one)) for one in self.library.mapped)
        wanted = self._scan_texels() / max(self.densities[sheet], 1e-30)
        return 2 ** min(round(math.log2(max(wanted, SMALLEST))), math.ceil(math.log2(max(largest, SMALLEST))))

    def _source(self, sheet: int, name: str, spacing: float) -> np.ndarray:
        """Reduced, if samples that far apart would miss some of its texels."""
        needed = 2 ** math.ceil(math.log2(max(1 / (spacing * self._scan_densities[sheet] or 1), SMALLEST)))
        if (sheet, name, needed) not in self._sources:
            words = self.library.map(sheet, name)
            if (scale := needed / max(words.shape[:2])) <= 0.5:
                shape = tuple(math.ceil(side * scale) for side in words.shape[:2])
                words = maps.resized(words, shape, name, self.library.run.scratch)
            self._sources[sheet, name, needed] = words
        return self._sources[sheet, name, needed]

    def _look_up(self, matches: Matches, names: list[str], spacing: float) -> dict[str, np.ndarray]:
        """Linear values of the scan's maps."""
        scan = self.library.surface
        uv, sheets = (
            blend_corners(scan.uv, matches.triangle, matches.barycentric),
            scan.sheet[matches.triangle],
        )
        values = {name: np.empty((len(uv), CHANNELS[name]), np.float32) for name in names}
        for sheet in (found := np.flatnonzero(np.bincount(sheets)).tolist()):
            chosen = np.flatnonzero(sheets == sheet) if len(found) > 1 else slice(None)
            look = self.library.look(sheet)
            for name in names:
                values[name][chosen] = maps.sample(
                    self._source(sheet, name, spacing), uv[chosen], name in COLORS
                )
            if "emission" in values:
                values["emission"][chosen] *= look.emission_strength / self.asset.emission_strength(look)
        return values

    def _texels(
        self, samples: Samples, names: list[str], spacing: float
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Those that the samples lie in, and the maps' words there."""
        matches = self.matcher.match(samples)
        values = self._look_up(matches, names, spacing)
        values["normal"] = self.matcher.relief(samples, matches, 2 * values["normal"] - 1)
        values["normal"][matches.beyond] = 0, 0, 1
        for name in {"coverage", "occlusion"} & values.keys():
            values[name][matches.beyond] = DEFAULTS[name]
        self._samples += len(matches.beyond)
        self._beyond += int(matches.beyond.sum())
        starts = np.flatnonzero(np.diff(samples.texel, prepend=-1))
        counts = np.diff(starts, append=len(samples.texel)).astype(np.float32)[:, None]
        means = {name: np.add.reduceat(one, starts) / counts for name, one in values.items()}
        means["normal"][:, 2] = np.maximum(means["normal"][:, 2], LEAST_HEIGHT)
        means["normal"] = unit(means["normal"]) / 2 + 0.5
        return samples.texel[starts], [maps.encode(means[name], name in COLORS) for name in names]

    def bake(self, sheet: int, side: int, monitor: Monitor) -> dict[str, np.ndarray]:
        """All maps of one tile at once, since finding the scan's points takes longer than reading them."""
        look = self.asset.shipped.looks[self.sheets[sheet].look]
        names = sorted(self.asset.maps_of(look))
        texels = side * max(self.densities[sheet], 1e-30)  # along a unit of length
        grid = min(max(math.ceil(self._scan_texels() / texels), 2), FINEST_GRID)
        grid = min(grid, max(math.isqrt(SAMPLES) // side, 1))
        baked = [maps.blank((side, side, CHANNELS[name]), self.library.run.scratch) for name in names]
        valid = np.zeros((side, side), bool)
        for samples in texel_samples(self.target, sheet, (side, side), grid):
            where, words = self._texels(samples, names, 1 / (texels * grid))
            valid[samples.rows].reshape(-1)[where] = True
            for image, values in zip(baked, words, strict=True):
                image[samples.rows].reshape(-1, image.shape[2])[where] = values
            monitor.progress("Baking", samples.rows.stop / side)
        if not valid.any():
            self.monitor.warn(
                f"The UVs of {look.name!r} cover no texel, so its maps are blank. Unwrap its faces."
            )
            return {name: maps.constant(DEFAULTS[name], name in COLORS) for name in names}
        maps.pad(baked, valid)
        return dict(zip(names, baked, strict=True))

    def report(self) -> None:
        if self._beyond > NOTABLE * self._samples:
            self.monitor.warn(
                f"{self._beyond / self._samples:.0%} of the mesh's texels have no part of the scan near them. They "
                "take the nearest colour and a flat normal, and are black in the coverage."
            )
