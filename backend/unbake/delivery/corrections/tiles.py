"""Corrections on a master's tiles."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...formats.color import WORD
from ...formats.corrections import Corrections, Stroke, check_corrections
from ...formats.master import Master, MasterTile
from ...monitor import Monitor
from .brush import Brush, Trail
from .strokes import not_metal, one_material
from .texels import Surface

MOST_GAIN = 32.0  # of all strokes together, either way: more would only enlarge noise
STAGE = "Correcting"


def correct(master: Master, corrections: Corrections, monitor: Monitor) -> list[MasterTile]:
    """The master's tiles, with the gain of these corrections in place of that of `master.corrections`."""
    check_corrections(corrections)
    tiles = []
    for tile, of_strokes in zip(master.tiles, _stroke_gains(master, corrections, monitor), strict=True):
        gain = (of_strokes * _overall(corrections)).astype(np.float16)
        full = np.broadcast_to(gain, tile.base_color.shape).copy() if (gain != 1).any() else None
        tiles.append(replace(tile, gain=full))
    return tiles


def corrected_metallic(
    master: Master, corrections: Corrections, monitor: Monitor | None = None
) -> list[np.ndarray]:
    """For each tile, (side, side) uint16."""
    check_corrections(corrections)
    maps, monitor = [tile.metallic for tile in master.tiles], monitor or Monitor()
    if corrections.not_metal:
        return [np.zeros_like(words) for words in maps]
    if not _of_kind(corrections, "not-metal"):
        return maps
    surface = Surface(master)
    metallic = surface.gather([words[..., None] / np.float32(WORD) for words in maps])
    kept = np.ones_like(metallic)
    for number, brush in _brushes(master, surface, corrections, _of_kind(corrections, "not-metal"), monitor):
        share = not_metal(brush, metallic)
        kept *= share
        if not (metallic * (1 - share)).any():
            monitor.warn(
                f"Stroke {number} changes nothing: there is no metal under it that is not protected."
            )
    shares = zip(maps, surface.images(kept), strict=True)
    return [np.round(words * share[..., 0]).astype(np.uint16) for words, share in shares]


def same_metallic(a: Corrections, b: Corrections) -> bool:
    """Whether both are known to give one metallic map, without making it."""
    first, second = ([stroke for stroke in one.strokes if stroke.kind != "one-material"] for one in (a, b))
    unstroked = not (_of_kind(a, "not-metal") or _of_kind(b, "not-metal"))
    return a.not_metal == b.not_metal and (a.not_metal or unstroked or first == second)


def _overall(corrections: Corrections) -> np.ndarray:
    """Rounded as a tile's gain is, so that dividing by it gives exactly 1 where no stroke reached."""
    return (2**corrections.brightness * np.array(corrections.tint)).astype(np.float16).astype(np.float32)


def _of_kind(corrections: Corrections, kind: str) -> list[tuple[int, Stroke]]:
    """Each with its number among all strokes, from 1."""
    return [(number, stroke) for number, stroke in enumerate(corrections.strokes, 1) if stroke.kind == kind]


def _made_already(master: Master, corrections: Corrections) -> int:
    """How many one-material strokes the master's gain holds, if it holds only the first of these. Else none."""
    (old, old_protected), (new, protected) = (
        [[stroke for _, stroke in _of_kind(one, kind)] for kind in ("one-material", "protect")]
        for one in (master.corrections, corrections)
    )
    has_gain = any(tile.gain is not None for tile in master.tiles)
    return len(old) if has_gain and old == new[: len(old)] and old_protected == protected else 0


def _stroke_gains(master: Master, corrections: Corrections, monitor: Monitor) -> list[np.ndarray]:
    """For each tile, at its size or a single texel. Each stroke sees the colours that those before it have left."""
    done, ones = _made_already(master, corrections), np.ones((1, 1, 3), np.float32)
    gains = [
        (ones if tile.gain is None else tile.gain) / _overall(master.corrections) if done else ones
        for tile in master.tiles
    ]
    if not (strokes := _of_kind(corrections, "one-material")[done:]):
        return gains
    surface = Surface(master)
    whole = [
        np.broadcast_to(gain, tile.base_color.shape) for gain, tile in zip(gains, master.tiles, strict=True)
    ]
    log_color = surface.log_color + np.log(surface.gather(whole)) if done else surface.log_color
    added = np.zeros_like(log_color)
    for number, brush in _brushes(master, surface, corrections, strokes, monitor):
        if (change := one_material(brush, log_color + added)) is not None:
            added += change
        else:
            monitor.warn(
                f"Stroke {number} changes nothing: the colour is the same all along it. "
                "Start on the part that looks right, and end well inside the shadow, with a brush narrower than that."
            )
    products = (old * new for old, new in zip(gains, surface.images(np.exp(added)), strict=True))
    return [np.clip(gain, 1 / MOST_GAIN, MOST_GAIN) for gain in products]


def _brushes(
    master: Master,
    surface: Surface,
    corrections: Corrections,
    strokes: list[tuple[int, Stroke]],
    monitor: Monitor,
) -> Iterator[tuple[int, Brush]]:
    """Of those strokes that touch the surface."""

    def trail_of(number: int, stroke: Stroke) -> Trail | None:
        trail = Trail.on(surface, np.reshape(stroke.points, (-1, 3)) - master.origin, stroke.radius)
        if not trail:
            monitor.warn(
                f"Stroke {number} does not touch the recovered surface. Remove it, and draw it again."
            )
        return trail

    guards = [trail_of(*numbered) for numbered in _of_kind(corrections, "protect")]
    protected = np.concatenate([np.zeros(0, int), *(dab for trail in guards if trail for dab in trail.dabs)])
    for done, (number, stroke) in enumerate(strokes):
        monitor.progress(STAGE, done / len(strokes))
        if trail := trail_of(number, stroke):
            yield number, Brush(surface, trail, protected)
    monitor.progress(STAGE, 1)
