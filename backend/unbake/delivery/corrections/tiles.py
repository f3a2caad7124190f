"""Corrections on a master's tiles."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...formats.color import linear_from_srgb
from ...formats.corrections import Corrections, check_corrections
from ...formats.master import Master, MasterTile
from ...layout.images import pad
from ...monitor import Monitor
from ..surface import tile_points
from .regrade import resized
from .strokes import Brush, Surface, not_metal, one_material

MOST_TEXELS = 2048**2  # of all tiles together, that strokes work on; more would take a minute and gigabytes
DARKEST = 0.002  # linear: black has no logarithm, and darker colours are mostly noise
MOST_GAIN = 32.0  # either way; beyond it, 16 bits no longer bring back what was there
STAGE = "Correcting"


def correct(master: Master, corrections: Corrections, monitor: Monitor) -> list[MasterTile]:
    """The master's tiles, with the gain of these corrections in place of that of `master.corrections`."""
    check_corrections(corrections)
    overall = _overall(corrections)
    gains = _stroke_gains(master, corrections, monitor)
    tiles = []
    for tile, gain in zip(master.tiles, gains, strict=True):
        total = np.broadcast_to(overall, tile.base_color.shape) if gain is None else gain * overall
        total = np.clip(total, 1 / MOST_GAIN, MOST_GAIN).astype(np.float16)
        tiles.append(replace(tile, gain=total if (total != 1).any() else None))
    return tiles


def corrected_metallic(
    master: Master, corrections: Corrections, monitor: Monitor | None = None
) -> list[np.ndarray]:
    """For each tile, (side, side) uint16."""
    check_corrections(corrections)
    maps = [tile.metallic for tile in master.tiles]
    if corrections.not_metal:
        return [np.zeros_like(words) for words in maps]
    if not _numbers(corrections, "not-metal") or not any(words.any() for words in maps):
        return maps
    texels = _Texels(master)
    metallic = texels.gather([words[..., None] / np.float32(65535) for words in maps])[:, 0]
    kept = np.ones((len(metallic), 1), np.float32)
    for _, brush in texels.brushes(corrections, "not-metal", monitor or Monitor()):
        changed, share = not_metal(brush, texels.log_color, metallic)
        kept[changed, 0] *= share
    return [
        words if share is None else np.round(words * share[..., 0]).astype(np.uint16)
        for words, share in zip(maps, texels.images(kept), strict=True)
    ]


def _overall(corrections: Corrections) -> np.ndarray:
    return 2**corrections.brightness * np.array(corrections.tint, np.float32)


def _numbers(corrections: Corrections, kind: str) -> list[int]:
    return [i for i, stroke in enumerate(corrections.strokes) if stroke.kind == kind]


def _stroke_gains(master: Master, corrections: Corrections, monitor: Monitor) -> list[np.ndarray | None]:
    """Each stroke sees the colours that those before it have left."""
    if not _numbers(corrections, "one-material"):
        return [None] * len(master.tiles)
    texels = _Texels(master)
    log_gain = np.zeros_like(texels.log_color)
    for number, brush in texels.brushes(corrections, "one-material", monitor):
        if change := one_material(brush, texels.log_color + log_gain):
            log_gain[change[0]] += change[1]
        else:
            monitor.warn(
                f"Stroke {number} changes nothing: the colour is the same all along it. "
                "Start on the part that looks right, and end well inside the shadow, with a brush narrower than that."
            )
    return texels.images(np.exp(log_gain))


class _Texels:
    """The covered texels of all tiles, end to end. Large tiles are reduced."""

    def __init__(self, master: Master) -> None:
        self.master = master
        sides = [len(tile.base_color) for tile in master.tiles]
        reduction = math.ceil(math.sqrt(sum(side**2 for side in sides) / MOST_TEXELS))
        points = [tile_points(master, i, math.ceil(side / reduction)) for i, side in enumerate(sides)]
        self.covered = [tile.covered for tile in points]
        density = _uv_density(master)
        self.surface = Surface(
            np.concatenate([tile.position for tile in points]),
            np.concatenate([tile.normal for tile in points]),
            np.concatenate([density[tile.triangle] / len(tile.covered) for tile in points]),
        )
        linear = linear_from_srgb(np.arange(65536) / 65535).astype(np.float32)
        self.log_color = np.log(self.gather([linear[tile.base_color] for tile in master.tiles]) + DARKEST)

    def gather(self, images: list[np.ndarray]) -> np.ndarray:
        """From a (side, side, k) image for each tile."""
        parts = []
        for image, covered in zip(images, self.covered, strict=True):
            if len(image) != len(covered):
                window = len(image) // len(covered) - 1 | 1
                image = resized(ndimage.uniform_filter(image, (window, window, 1)), len(covered))
            parts.append(image[covered])
        return np.concatenate(parts)

    def images(self, factors: np.ndarray) -> list[np.ndarray | None]:
        """At the tiles' sizes and padded, from (texels, k) factors. None for a tile on which all are 1."""
        parts = np.split(factors, np.cumsum([covered.sum() for covered in self.covered])[:-1])
        images: list[np.ndarray | None] = [None] * len(parts)
        for i, (part, covered) in enumerate(zip(parts, self.covered, strict=True)):
            if (part != 1).any():
                owner = pad(np.cumsum(covered).reshape(covered.shape) - 1, covered)
                images[i] = resized(part[owner], len(self.master.tiles[i].base_color))
        return images

    def brushes(self, corrections: Corrections, kind: str, monitor: Monitor) -> Iterator[tuple[int, Brush]]:
        """The strokes of a kind that touch the surface, each with its number among all, from 1."""
        numbers = _numbers(corrections, kind)
        for done, i in enumerate(numbers):
            monitor.progress(STAGE, done / len(numbers))
            stroke = corrections.strokes[i]
            points = np.reshape(stroke.points, (-1, 3)) - self.master.origin
            if brush := Brush.on(self.surface, points, stroke.radius):
                yield i + 1, brush
            else:
                monitor.warn(
                    f"Stroke {i + 1} does not touch the recovered surface. Remove it, and draw it again."
                )
        monitor.progress(STAGE, 1)


def _uv_density(master: Master) -> np.ndarray:
    """For each triangle, scene units to a unit of UV."""
    edges, uv = (corners[:, 1:] - corners[:, :1] for corners in (master.corners, master.uv))
    uv_area = np.abs(uv[:, 0, 0] * uv[:, 1, 1] - uv[:, 0, 1] * uv[:, 1, 0])
    area = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    return np.sqrt(np.divide(area, uv_area, out=np.zeros_like(area), where=uv_area > 0))
