"""Base colours at full size. Only a few photos are in memory at a time, so their number costs only time."""

import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..device import give_back_memory
from ..formats.errors import UnbakeError
from ..formats.master import Detail, Master, MasterPhoto
from ..formats.result import RecoveredMaterial, Recovery
from ..images import READING_BYTES
from ..monitor import Monitor
from ..parallel import side_by_side
from ..training.loop import sharing_cores
from .choice import NO_PHOTO, Choice, choose_photos
from .config import DEFAULTS, DetailConfig
from .corrections import regraded
from .projection import paint
from .sampling import linear_planes, prefilter, resized_words
from .sizes import choose_sides, fitted_sides, natural_sides
from .stage import Stage
from .unlit import UnlitPhoto, read_planes

STAGE = "Adding the photos' detail"
CHOOSING = 0.15  # of that stage's time


def _reduced(choice: Choice, side: int) -> Choice:
    """For a texture that is smaller than the master's."""
    step = max(len(choice.photo) // side, 1)
    photo, density, covered = (np.ascontiguousarray(x[::step, ::step]) for x in vars(choice).values())
    return Choice(photo, density * step, covered)


def detailed(
    master: Master, detail: Detail, monitor: Monitor, config: DetailConfig = DEFAULTS
) -> tuple[list[np.ndarray], bool]:
    """For each tile (side, side, 3) sRGB words, without corrections; and whether every photo had its turn."""
    photos = [photo for photo in master.photos if photo.name not in detail.left_out]
    if not photos:
        sides = choose_sides(fitted_sides(master), detail.texture_size, monitor, config)
        return [resized_words(t.base_color, int(n)) for t, n in zip(master.tiles, sides, strict=True)], True
    if lost := [photo.file for photo in photos if not Path(photo.file).is_file()]:
        raise UnbakeError(
            f"The detail comes from the photos, but {lost[0]} is gone. Put them back, choose their folder in the "
            "panel, or pass --photos to `unbake deliver`."
        )
    photos.sort(key=lambda photo: -photo.merit.mean())
    stage = Stage.of(master)
    give_back_memory()
    with sharing_cores():
        return _painted(master, stage, photos, detail.texture_size, monitor, config)


def _painted(
    master: Master, stage: Stage, photos: list[MasterPhoto], size: int, monitor: Monitor, config: DetailConfig
) -> tuple[list[np.ndarray], bool]:
    choices = choose_photos(master, stage, photos, lambda x: monitor.progress(STAGE, CHOOSING * x), config)
    natural = natural_sides(master, [choice.densities for choice in choices], config)
    sides = choose_sides(natural, size, monitor, config).tolist()
    textures = [resized_words(tile.base_color, side) for tile, side in zip(master.tiles, sides, strict=True)]
    choices = list(map(_reduced, choices, sides))
    fitted = [linear_planes(tile.base_color) for tile in master.tiles]
    counts = np.array(
        [np.bincount(c.photo[c.covered] - NO_PHOTO, minlength=len(photos) + 1)[1:] for c in choices]
    )
    used = np.flatnonzero(counts.any(0)).tolist()
    files = side_by_side(
        read_planes, (photos[i] for i in used), READING_BYTES * max(math.prod(x.size) for x in photos)
    )
    for done, index in enumerate(used):
        if monitor.stop_requested:
            return textures, False
        monitor.progress(STAGE, CHOOSING + (1 - CHOOSING) * done / len(used))
        unlit = UnlitPhoto(stage, photos[index], next(files), fitted, config)
        for tile in np.flatnonzero(counts[:, index]).tolist():
            paint(stage, unlit, index, tile, choices[tile], textures[tile])
        del unlit
    for words in textures:
        prefilter(words)
    return textures, True


def base_colors(
    master: Master, texture_size: int, monitor: Monitor, left_out: tuple[str, ...] | None = None
) -> list[np.ndarray]:
    """With the master's corrections, and by default from the photos that it was last delivered with."""
    detail = master.detail or Detail()
    textures = detailed(
        master, Detail(texture_size, detail.left_out if left_out is None else left_out), monitor
    )[0]
    return [regraded(words, None, tile.gain) for words, tile in zip(textures, master.tiles, strict=True)]


def add_detail(recovery: Recovery, texture_size: int, monitor: Monitor) -> Recovery:
    """The last stage of a recovery. A photo that has gone costs the detail, but not the fit."""
    master, detail, start = recovery.master, Detail(texture_size), time.perf_counter()
    assert master
    textures, whole = [tile.base_color for tile in master.tiles], False
    if not (monitor.stop_requested and master.photos):
        try:
            textures, whole = detailed(master, detail, monitor)
        except UnbakeError as error:
            monitor.warn(str(error))
    if not whole:
        monitor.warn(
            "The textures lack the photos' full detail. "
            "Update Textures, or `unbake deliver`, adds it without a new fit."
        )
    materials = list(map(RecoveredMaterial.with_full_size, recovery.materials, textures))
    master = replace(master, detail=detail if whole else None)
    figures = recovery.figures | {"detail_seconds": time.perf_counter() - start}
    return replace(recovery, materials=materials, master=master, figures=figures)
