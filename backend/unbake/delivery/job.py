"""Delivering a master again. Select a device before importing this."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..formats.bundle import listing
from ..formats.color import WORD_A_BYTE, words_from_linear
from ..formats.delivery import DeliveryFolder, Order
from ..formats.errors import UnbakeError
from ..formats.master import MASTER, Master, MasterTile
from ..formats.png import write_png
from ..images import read_stored
from ..monitor import Monitor, Span
from .corrections import correct, corrected_metallic, regraded, same_metallic
from .deliver import detailed

CORRECTING = 0.1  # of the progress bar
WRITING = 0.85  # from where that fills it


def _present(file: str) -> np.ndarray:
    """sRGB words, with the bottom row first. The artist may have put an image of any kind in its place."""
    stored = read_stored(Path(file))[0][::-1]
    stored = stored[..., :3] if stored.shape[2] >= 3 else stored[..., [0, 0, 0]]
    if stored.dtype == np.float32:
        return words_from_linear(stored)
    return stored * np.uint16(WORD_A_BYTE) if stored.dtype == np.uint8 else np.ascontiguousarray(stored)


def _regraded(master: Master, tiles: list[MasterTile], order: Order) -> Iterator[tuple[int, np.ndarray]]:
    """The present base colours, which may be painted on, with the new corrections in place of the old."""
    for index, (old, new) in enumerate(zip(master.tiles, tiles, strict=True)):
        if (file := order.base_colors.get(str(index))) and not np.array_equal(old.gain, new.gain):  # type: ignore[arg-type]
            yield index, regraded(_present(file), old.gain, new.gain)


def _wants_detail(master: Master, order: Order, monitor: Monitor) -> bool:
    if order.detail is None or order.detail == master.detail:
        return False
    if not (master.detail or master.photos):
        if order.detail.texture_size:
            monitor.warn(
                "These textures were not made from full-size photos, so they keep their size. Export resizes."
            )
        return False
    if order.painted:
        raise UnbakeError(
            f"The base colour of {listing(list(order.painted))} has been edited, and another size or other photos "
            "would replace it. Confirm that with Update Textures, or pass --discard-painting."
        )
    return True


def deliver_again(master: Master, order: Order, folder: DeliveryFolder, monitor: Monitor) -> list[int]:
    """Writes the maps that change, and the master that then goes with them. Returns the base colours' sides."""
    wants_detail = _wants_detail(master, order, monitor)
    tiles = correct(master, order.corrections, Span(monitor, 0, CORRECTING))
    after = replace(master, tiles=tiles, corrections=order.corrections)
    changed = _regraded(master, tiles, order)
    if wants_detail:
        assert order.detail
        after = replace(after, detail=order.detail)
        textures = detailed(master, order.detail, Span(monitor, CORRECTING, WRITING))[0]
        changed = ((i, regraded(textures.pop(0), None, tile.gain)) for i, tile in enumerate(tiles))
    folder.path.mkdir()
    sides = []
    for index, words in changed:
        monitor.progress("Writing textures", WRITING + (1 - WRITING) * index / len(tiles))
        write_png(folder.texture(index, "base_color"), words)
        sides.append(max(words.shape))
    if not same_metallic(master.corrections, order.corrections):
        for index, words in enumerate(corrected_metallic(master, order.corrections, Span(monitor, 1, 1))):
            write_png(folder.texture(index, "metallic"), words)
    MASTER.save(after, folder.master)
    return sides
