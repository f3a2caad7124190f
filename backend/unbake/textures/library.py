"""The maps of the scan, in its own UVs: read from Blender's files, taken from the master, or traced."""

import functools
from pathlib import Path

import numpy as np

from ..delivery.deliver import base_colors
from ..formats.asset import AssetFolder, Look, Model, Source
from ..formats.bundle import LUMA, listing
from ..formats.color import WORD, WORD_A_BYTE, linear_from_srgb
from ..formats.master import MASTER
from ..formats.presets import CHANNELS, COLORS
from ..images import opened, read_stored
from ..jobs.job import Run
from ..monitor import Monitor, Span
from . import maps
from .occlusion import Occlusion
from .surface import Surface, sheets_of

DEFAULTS = {
    "base_color": (0.8, 0.8, 0.8),
    "roughness": (0.5,),
    "metallic": (0.0,),
    "normal": maps.FLAT,
    "occlusion": (1.0,),
    "coverage": (0.0,),
    "emission": (0.0, 0.0, 0.0),
    "alpha": (1.0,),
}
ALPHA = 3  # the channel of a `Source`
SOLID = 0.5  # the alpha from which a face casts a shadow
OCCLUSION_SHARE = 0.1  # of the scan's diagonal: how far rays go by default. Without a limit, a room is black.
OCCLUSION_SIDE = 2048  # texels at most; it is smooth, and is enlarged
OCCLUSION_TEXELS = 1 << 23  # of all tiles together, beyond which each is traced at half of that side


def _converted(stored: np.ndarray, source: Source, name: str) -> np.ndarray:
    """Some rows of a file, as those of a map."""
    count, is_color = stored.shape[2], name in COLORS
    if source.channel == ALPHA:
        stored = stored[..., -1:] if count in (2, 4) else np.full((*stored.shape[:2], 1), 255, np.uint8)
    elif count < 3:
        stored = stored[..., :1]
    else:
        stored = stored[..., :3] if source.channel < 0 else stored[..., source.channel, None]
    mixes = stored.shape[2] > CHANNELS[name]
    if stored.dtype == np.uint8:
        stored = stored * np.uint16(WORD_A_BYTE)
    if stored.dtype == np.uint16 and source.srgb == is_color and not mixes:
        return stored
    if stored.dtype == np.uint16:
        values = maps.decode(stored, source.srgb)
    else:
        values = np.nan_to_num(stored.astype(np.float32))
        values = linear_from_srgb(values) if source.srgb else values
    return maps.encode((values @ LUMA)[..., None] if mixes else values, is_color)


class Library:
    def __init__(self, scan: Model, surface: Surface, folder: AssetFolder, run: Run) -> None:
        self.scan, self.surface, self.folder, self.run = scan, surface, folder, run
        self.sheets = sheets_of(scan)
        self.mapped = [index for index, sheet in enumerate(self.sheets) if scan.looks[sheet.look].tiles]
        self._detailed: dict[int, np.ndarray] = {}  # base colours that were made anew
        self._occlusion: dict[int, np.ndarray] = {}

    def look(self, sheet: int) -> Look:
        return self.scan.looks[self.sheets[sheet].look]

    def _file(self, sheet: int, name: str) -> str | None:
        source = self.look(sheet).sources.get(name)
        return source.files.get(str(self.sheets[sheet].udim)) if source else None

    def _master_tile(self, sheet: int) -> int | None:
        return self.look(sheet).master_tiles.get(str(self.sheets[sheet].udim))

    def _file_shape(self, sheet: int, name: str) -> tuple[int, ...] | None:
        if not (file := self._file(sheet, name)):
            return None
        with opened(self.folder.images / file) as image:
            return image.spec().height, image.spec().width

    def shape(self, sheet: int) -> tuple[int, ...]:
        """Of its base colour, or else of its largest image."""
        if sheet in self._detailed:
            return self._detailed[sheet].shape[:2]
        others = (self._file_shape(sheet, name) or (1, 1) for name in CHANNELS)
        return self._file_shape(sheet, "base_color") or max(others)

    @functools.cached_property
    def _seen(self) -> list[np.ndarray]:
        return [tile.seen for tile in MASTER.load_part(self.folder.master, "tiles")]

    def map(self, sheet: int, name: str) -> np.ndarray:
        """At its own size, and contiguous."""
        source, tile = self.look(sheet).sources.get(name), self._master_tile(sheet)
        made = {"base_color": self._detailed, "occlusion": self._occlusion}.get(name, {})
        if sheet in made:
            return made[sheet]
        if name == "coverage" and tile is not None:
            return self._seen[tile][..., None] * np.uint16(WORD)
        if not (source and (file := self._file(sheet, name))):
            return maps.constant(
                source.constant if source and source.constant else DEFAULTS[name], name in COLORS
            )
        stored = read_stored(self.folder.images / file, half=True)[0][::-1]
        words = maps.blank((*stored.shape[:2], CHANNELS[name]), self.run.scratch)
        for rows in maps.strips(*stored.shape[:2]):
            words[rows] = _converted(stored[rows], source, name)
        if source.has_gaps:
            maps.pad([words], stored[..., ALPHA] > 0)
        return words

    def add_detail(self, size: int, monitor: Monitor) -> None:
        """Make the base colours that are smaller than that anew from the photos, where this loses nothing."""
        small = [sheet for sheet in self.mapped if max(self.shape(sheet)) < size]
        known = {sheet: tile for sheet in small if (tile := self._master_tile(sheet)) is not None}
        fresh = {sheet: tile for sheet, tile in known.items() if not self.look(sheet).edited}
        master = MASTER.load(self.folder.master) if known else None
        if not (master and master.photos):
            reason = "the result has no photos to take it from"
        elif lost := [photo.file for photo in master.photos if not Path(photo.file).is_file()]:
            reason = f"that comes from the photos, and {lost[0]} is gone"
        else:
            reason = "it has been edited, and new detail from the photos would undo that"
            colors = base_colors(master, size, monitor) if fresh else []
            for sheet, tile in fresh.items():
                if len(colors[tile]) > max(self.shape(sheet)):
                    self._detailed[sheet] = np.ascontiguousarray(colors[tile])
            small = [sheet for sheet in small if sheet not in fresh]
        if small:
            names = list(dict.fromkeys(self.look(sheet).name for sheet in small))
            monitor.warn(
                f"The base colour of {listing(names)} has only {min(max(self.shape(x)) for x in small)} texels a "
                f"side, so a size of {size} enlarges it without more detail: {reason}."
            )

    def _solid(self) -> np.ndarray:
        solid = np.ones(len(self.surface.sheet), bool)
        for sheet in self.mapped:
            if "alpha" in self.look(sheet).sources:
                chosen = self.surface.sheet == sheet
                alpha = maps.sample(self.map(sheet, "alpha"), self.surface.uv[chosen].mean(1), False)
                solid[chosen] = alpha[:, 0] >= SOLID
        return solid

    def trace_occlusion(self, distance: float, seed: int, monitor: Monitor) -> None:
        """A `distance` of 0 is automatic. Smaller maps are reduced from these, since small charts would get no ray."""
        distance = distance or OCCLUSION_SHARE * self.surface.diagonal()
        occlusion = Occlusion(self.surface, self._solid(), distance, seed)
        shapes = np.array([self.shape(sheet) for sheet in self.mapped])
        sides = shapes.max(1)
        wanted = np.minimum(sides, OCCLUSION_SIDE)
        if np.square(wanted).sum() > OCCLUSION_TEXELS:
            wanted = np.minimum(wanted, OCCLUSION_SIDE // 2)
        shapes = np.ceil(shapes * (wanted / sides)[:, None]).astype(int)
        ends = (shapes.prod(1).cumsum() / shapes.prod(1).sum()).tolist()
        for sheet, shape, start, end in zip(self.mapped, shapes.tolist(), [0, *ends], ends, strict=False):
            self._occlusion[sheet] = occlusion.map(sheet, tuple(shape), Span(monitor, start, end))
