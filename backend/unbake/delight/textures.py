"""The de-lit textures, on the scan's own UVs and at its own size."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..delivery.master import master_of, material_of
from ..formats.bundle import COLOR_ATTRIBUTE, NO_TEXTURE, Bundle, Input, Material, listing
from ..formats.color import linear_from_srgb, srgb_from_linear, to_bytes, to_words, words_from_linear
from ..formats.master import Master, MasterTile
from ..formats.result import RecoveredMaterial, Recovery
from ..formats.triangles import triangle_areas
from ..layout.images import pad
from ..layout.meshes import recovered_meshes
from ..layout.plan import Layout, Tile, plan_layout
from ..layout.unwrap import TEXELS_A_PIXEL, Coverage, power_of_two
from ..memory import check_memory
from ..monitor import Monitor, Span
from ..triangles import Triangles, mesh_starts
from .gloss import without_gloss
from .light import RemovedLight, sample
from .look import Shader, shader_of
from .scan import baked_color
from .sheet import Sheet, place_in_fit

TEXELS_A_FACE = 8  # for vertex colours, so that an edge is four texels long
LEAST_TEXELS = 250_000  # for all of a scan on new UVs, since the light has detail too
LARGEST = 8192  # texels a side, of a texture on new UVs
STRIP_TEXELS = 1 << 20  # that are made at a time
GUTTER = 16  # rows beyond a strip, in which a texel between charts looks for its nearest
MASTER_SIDE = 1024  # the most texels a side, of the other maps
LEAST_KEPT = 0.3  # of the samples that the baked colour has; with fewer texels, detail is visibly lost
BYTES_A_TEXEL = 32  # the scan's texture, the new one in 16 bits, and that split into bytes
MASTER_SAMPLES = 4  # along each side of a texel of those
SAME_UV = 2e-3  # by which a layout may move UVs that reach just beyond their tile
USUAL_ROUGHNESS = 0.5
LEAST_ROUGHNESS = 0.3  # a constant below this is an exporter's default, and no property of the subject


def _coverage(scan: Bundle, triangles: Triangles) -> Coverage:
    """As many texels as the baked colour has samples."""
    texels = np.zeros(len(triangles.areas))
    for index, material in enumerate(scan.materials):
        color, mine = baked_color(material), triangles.materials == index
        if color and color.texture == COLOR_ATTRIBUTE:
            texels[mine] = TEXELS_A_FACE
        elif color:
            texture = scan.textures[color.texture]
            stretch = abs(np.linalg.det(np.reshape(texture.texture_from_uv, (2, 3))[:, :2]))
            texels[mine] = triangle_areas(triangles.uv[mine]) * stretch * texture.pixels[..., 0].size
    pixels, detail = np.zeros((2, mesh_starts(scan)[-1]))
    pixels[triangles.sources] = texels / TEXELS_A_PIXEL
    detail[triangles.sources] = texels / TEXELS_A_PIXEL * texels / triangles.areas
    return Coverage(pixels, detail, LEAST_TEXELS / triangles.areas.sum())


def _own_pixels(scan: Bundle, tile: Tile, read_at: np.ndarray, uv: np.ndarray) -> np.ndarray | None:
    """The scan's image that the tile covers texel for texel, if there is one.

    Its triangles lie at `uv` in the tile, and read their texture at `read_at`.
    """
    color = baked_color(scan.materials[tile.material])
    if not (color and color.texture >= 0 and tile.own_uv):
        return None
    texture = scan.textures[color.texture].tile(tile.udim)
    if texture is None:
        return None
    matrix = np.reshape(texture.texture_from_uv, (2, 3))
    return texture.pixels if np.allclose(read_at @ matrix[:, :2].T + matrix[:, 2], uv, atol=SAME_UV) else None


@dataclass(frozen=True)
class _Source:
    """The baked colour of one tile."""

    size: tuple[int, int]  # width, height
    strip: Callable[
        [range], tuple[np.ndarray, np.ndarray]
    ]  # its linear colours and `place_in_fit`, in some rows


def _padded(sheet: Sheet, size: tuple[int, int], rows: range, *shaders: Shader) -> list[np.ndarray]:
    """`Sheet.read`, with the texels between charts as their nearest. The first shader's alpha is their cover."""
    wider = range(max(rows.start - GUTTER, 0), min(rows.stop + GUTTER, size[1]))
    layers = sheet.read(size, wider, *shaders)
    filled = pad(np.dstack(layers), layers[0][..., 3] > 0)[rows.start - wider.start :][: len(rows)]
    return np.split(filled, len(shaders), 2)


def _source(scan: Bundle, tile: Tile, sheet: Sheet, pixels: np.ndarray | None) -> _Source:
    color = baked_color(scan.materials[tile.material])
    assert color
    if pixels is None:
        inputs: list[Input | None] = [
            color if i == tile.material else None for i in range(len(scan.materials))
        ]
        shader = shader_of(inputs, scan.textures, LARGEST**2)
        square = tile.side, tile.side

        def resampled(rows: range) -> tuple[np.ndarray, np.ndarray]:
            places, colors = _padded(sheet, square, rows, place_in_fit, shader)
            return colors[..., :3], places

        return _Source(square, resampled)
    size = pixels.shape[1], pixels.shape[0]
    # Half precision has so few values that a table is quicker than the curve.
    values = (
        np.nan_to_num(np.arange(1 << 16, dtype=np.uint16).view(np.float16), posinf=0)
        .clip(0)
        .astype(np.float32)
    )
    linear = linear_from_srgb(values) if scan.textures[color.texture].srgb else values
    weights, constant = np.array([color.weights[:3], color.constant], np.float32)

    def own(rows: range) -> tuple[np.ndarray, np.ndarray]:
        colors = linear[pixels[rows.start : rows.stop, :, :3].view(np.uint16)]
        return colors * weights + constant, _padded(sheet, size, rows, place_in_fit)[0]

    return _Source(size, own)


def _base_color(source: _Source, light: RemovedLight, monitor: Monitor) -> np.ndarray:
    """(height, width, 3) uint16."""
    width, height = source.size
    words = np.empty((height, width, 3), np.uint16)
    step = max(STRIP_TEXELS // width, 1)
    for first in range(0, height, step):
        monitor.progress("Writing textures", first / height)
        baked, places = source.strip(range(first, min(first + step, height)))
        words[first : first + step] = words_from_linear(without_gloss(light.base_color(baked, places)))
    return words


def _shrunk(words: np.ndarray, side: int) -> np.ndarray:
    count = side * MASTER_SAMPLES
    rows, columns = (((np.arange(count) + 0.5) * n / count).astype(int) for n in words.shape[:2])
    some = words[rows[:, None], columns].reshape(side, MASTER_SAMPLES, side, MASTER_SAMPLES, 3)
    return some.mean((1, 3), np.float32).round().astype(np.uint16)


def _roughness(scan: Bundle, material: Material, sheet: Sheet, side: int) -> np.ndarray:
    """(side, side) uint16. Baked colour says nothing of it, so it is the scan's own."""
    own = material.roughness
    if own.texture == NO_TEXTURE:
        constant = own.constant[0] if own.constant[0] >= LEAST_ROUGHNESS else USUAL_ROUGHNESS
        return to_words(np.full((side, side), constant))
    channels = Input((own.constant[0] / 3,) * 3, own.texture, own.weights)
    shader = shader_of([channels] * len(scan.materials), scan.textures, (2 * side) ** 2)
    return to_words(_padded(sheet, (side, side), range(side), shader)[0][..., :3].sum(2))


def _fit_maps(fit: Recovery, master: Master) -> list[np.ndarray]:
    """(side, side, 5) for each of the fit's tiles: emission, what is seen, and lamps."""

    def emission(material: RecoveredMaterial, side: int) -> np.ndarray:
        if material.emission is None:
            return np.zeros((side, side, 3))
        return linear_from_srgb(material.emission / 255) * material.emission_strength

    return [
        np.dstack([emission(material, len(tile.seen)), tile.seen, tile.mended]).astype(np.float32)
        for material, tile in zip(fit.materials, master.tiles, strict=True)
    ]


def _material(
    scan: Bundle, tile: Tile, sheet: Sheet, words: np.ndarray, side: int, fit_maps: list[np.ndarray]
) -> tuple[RecoveredMaterial, MasterTile]:
    """`side` is that of its other maps."""
    (places,) = sheet.read((side, side), range(side), place_in_fit)
    covered = places[..., 3] > 0
    emission, seen, lamp = np.split(sample(fit_maps, pad(places, covered)), [3, 4], 2)
    seen, lamp = seen[..., 0] > 0.5, lamp[..., 0] > 0.5
    maps = {
        "base_color": words,
        "roughness": _roughness(scan, scan.materials[tile.material], sheet, side),
        "metallic": np.zeros((side, side), np.uint16),
    }
    strength = float(emission.max())
    glow = to_bytes(srgb_from_linear(emission / strength)) if strength else None
    material = replace(material_of(tile, maps, seen[covered]), emission=glow, emission_strength=strength)
    return material, MasterTile(_shrunk(words, side), maps["metallic"], seen, lamp)


def _places(scan: Bundle, triangles: Triangles, layout: Layout) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each tile, its triangles and their UVs."""
    chosen, uv = layout.representatives(scan, triangles), triangles.from_sources(layout.uv)
    for index in range(len(layout.tiles)):
        mine = chosen[layout.tile[triangles.sources[chosen]] == index]
        yield mine, uv[mine]


def plan(scan: Bundle, triangles: Triangles, monitor: Monitor) -> Layout:
    """The scan's own UVs, where they give each place a texel of its own. It warns of all that is not kept."""
    baked = [baked_color(material) is not None for material in scan.materials]
    report = functools.partial(monitor.progress, "Unwrapping")
    coverage = _coverage(scan, triangles)
    layout = plan_layout(scan, triangles, coverage, baked, LARGEST, report)
    monitor.warn(*layout.warnings)
    texels, moved, reduced = 0, set(), set()
    for tile, (chosen, uv) in zip(layout.tiles, _places(scan, triangles, layout), strict=True):
        pixels = _own_pixels(scan, tile, triangles.uv[chosen], uv)
        texels += tile.side**2 if pixels is None else pixels[..., 0].size
        material = scan.materials[tile.material]
        if pixels is None and tile.own_uv and (color := baked_color(material)) and color.texture >= 0:
            moved.add(material.name.strip())
        wanted = TEXELS_A_PIXEL * coverage.pixels[triangles.sources[chosen]].sum()
        if pixels is None and triangle_areas(uv).sum() * tile.side**2 < LEAST_KEPT * wanted:
            reduced.add(material.name.strip())
    check_memory(texels, BYTES_A_TEXEL)
    for names, text in (
        (
            moved,
            "The textures of {} are moved, repeated or on a UV map that does not render, so they are resampled.",
        ),
        (
            reduced,
            f"The colours of {{}} lose detail: new textures have the room of one image of {LARGEST} a side.",
        ),
    ):
        if names:
            monitor.warn(text.format(listing(sorted(names))))
    return layout


def deliver(
    scan: Bundle, triangles: Triangles, layout: Layout, fit: Recovery, light: RemovedLight, monitor: Monitor
) -> Recovery:
    """The recovery `fit`, with textures on that layout in place of its own."""
    assert fit.master
    fit_maps = _fit_maps(fit, fit.master)
    fit_density = sum(tile.seen.size for tile in fit.master.tiles) / triangles.areas.sum()
    materials, tiles, count = [], [], len(layout.tiles)
    for index, (chosen, uv) in enumerate(_places(scan, triangles, layout)):
        tile, sheet = layout.tiles[index], Sheet.of(triangles, chosen, uv, fit.master)
        source = _source(scan, tile, sheet, _own_pixels(scan, tile, triangles.uv[chosen], uv))
        words = _base_color(source, light, Span(monitor, index / count, (index + 1) / count))
        side = power_of_two(
            math.sqrt(fit_density * triangles.areas[chosen].sum()), min(MASTER_SIDE, max(source.size))
        )
        material, small = _material(scan, tile, sheet, words, side, fit_maps)
        materials.append(material)
        tiles.append(small)
    master = master_of(scan, triangles, layout, tiles)
    return replace(fit, materials=materials, meshes=recovered_meshes(scan, layout), master=master)
