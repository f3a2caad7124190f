"""Corrections on a hand-made floor: two UV tiles, with a shadow across the seam between them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from unbake.delivery.corrections import correct, corrected_metallic, regraded, same_metallic
from unbake.formats.color import linear_from_srgb, srgb_from_linear, to_words
from unbake.formats.corrections import Corrections, Stroke
from unbake.formats.errors import UnbakeError
from unbake.formats.master import Master, MasterTile
from unbake.formats.origin import moved_points
from unbake.monitor import Monitor

SIDE = 128
X, Y = np.meshgrid((np.arange(2 * SIDE) + 0.5) / SIDE, (np.arange(SIDE) + 0.5) / SIDE)
RUG = (Y > 0.7) & (X > 0.9) & (X < 1.5)  # another material, half in the shadow
SLAB = np.hypot(X - 1.8, Y - 0.2) < 0.12  # of the shadow's colour, but apart from it
FROM_MIDDLE = np.hypot((X - 1) / 1.2, Y - 0.5)
INTO_SHADOW = Stroke("one-material", (0.3, 0.4, 0, 0.85, 0.4, 0), 0.04)
SHADOW = np.array([0.3, 0.34, 0.42])


def albedo():
    grain = np.exp(np.random.default_rng(0).normal(0, 0.08, X.shape))
    color = np.where(RUG[..., None], (0.4, 0.08, 0.06), (0.5, 0.42, 0.3)) * grain[..., None]
    return np.where(SLAB[..., None], color * SHADOW, color)


def shaded(penumbra=0.05):
    return albedo() * SHADOW ** np.clip((0.35 - FROM_MIDDLE) / penumbra + 0.5, 0, 1)[..., None]


def floor(color, metallic=0 * X, origin=(0.0, 0.0, 0.0)):
    uv = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]] * 2, np.float32)
    tile = np.array([0, 0, 1, 1], np.int32)
    corners = np.dstack([uv[..., 0] + tile[:, None], uv[..., 1], 0 * uv[..., 0]]).astype(np.float32)
    seen = np.ones((SIDE, SIDE), bool)
    halves = zip(
        np.hsplit(to_words(srgb_from_linear(color)), 2), np.hsplit(to_words(metallic), 2), strict=True
    )
    tiles = [MasterTile(words, metal, seen, ~seen) for words, metal in halves]
    return Master(tiles, corners, np.tile(np.float16([0, 0, 1]), (4, 3, 1)), uv, tile, origin)


def corrected(master, *strokes, monitor=None, **overall):
    tiles = correct(master, Corrections(list(strokes), **overall), monitor or Monitor())
    words = np.hstack([regraded(tile.base_color.copy(), None, tile.gain) for tile in tiles])
    return linear_from_srgb(words / 65535)


def error(a, b):
    return np.abs(np.log(a / b)).max(-1)


@pytest.mark.parametrize("penumbra", [0.001, 0.03, 0.15])
def test_a_stroke_takes_out_the_whole_shadow_and_nothing_else(penumbra):
    before = shaded(penumbra)
    after = corrected(floor(before), INTO_SHADOW)
    left = error(after, albedo())[~RUG]
    assert left.mean() < 0.02 and np.quantile(left, 0.99) < 0.12  # of 1.2; the grain alone is 0.08
    assert np.quantile(error(after, before)[RUG], 0.98) < 0.05
    assert error(after, before)[SLAB].max() < 0.01


def test_a_shadow_takes_the_colour_around_it_where_the_material_varies():
    varying = np.exp(0.25 * (X - 1))[..., None]
    left = error(corrected(floor(shaded() * varying), INTO_SHADOW), albedo() * varying)
    assert left[(FROM_MIDDLE < 0.4) & ~RUG].mean() < 0.06  # with the start's colour all over, 0.14


def test_glare_is_taken_out_too():
    glare = albedo() * (1 + np.exp(-((FROM_MIDDLE / 0.15) ** 2))[..., None] * (0.5, 0.7, 1.2))
    after = corrected(floor(glare), Stroke("one-material", (0.4, 0.5, 0, 1, 0.5, 0), 0.03))
    assert np.quantile(error(after, albedo())[FROM_MIDDLE < 0.15], 0.95) < 0.08


def test_the_back_of_a_thin_wall_stays():
    master = floor(np.hstack([shaded()[:, :SIDE]] * 2))
    corners = master.corners - np.float32([1, 0, 0.01]) * master.tile[:, None, None].astype(np.float32)
    normals = master.normals * np.float16([1, 1, -1, -1])[:, None, None]
    front, back = correct(
        replace(master, corners=corners, normals=normals), Corrections([INTO_SHADOW]), Monitor()
    )
    assert front.gain.max() > 3 and back.gain is None


def test_a_protecting_stroke_keeps_what_looks_like_the_shadow():
    runner = (np.abs(Y - 0.45) < 0.1) & (FROM_MIDDLE > 0.35) & (X > 1)
    before = np.where(runner[..., None], albedo() * SHADOW, shaded(0.001))
    guard = Stroke("protect", (1.5, 0.45, 0, 1.6, 0.45, 0), 0.04)
    spread, kept = (corrected(floor(before), INTO_SHADOW, *more) for more in ([], [guard]))
    assert (
        error(spread, before)[runner].mean() > 0.8 and error(kept, before)[runner & (X > 1.5)].mean() < 0.01
    )
    assert error(kept, albedo())[(X < 1.05) & ~RUG].mean() < 0.02


def test_a_stroke_that_is_wholly_protected_changes_nothing():
    corrections = Corrections([INTO_SHADOW, replace(INTO_SHADOW, kind="protect")])
    assert all(tile.gain is None for tile in correct(floor(shaded()), corrections, Monitor()))


def test_strokes_compose_and_come_off_again(monkeypatch):
    master = floor(shaded(), origin=(5e5, 0.0, 0.0))
    second = Stroke("one-material", (1.8, 0.6, 0, 1.8, 0.2, 0), 0.03)
    strokes = [replace(s, points=moved_points(s.points, master.origin)) for s in (INTO_SHADOW, second)]
    at_once = corrected(master, *strokes)
    assert error(at_once, albedo() / np.where(SLAB[..., None], SHADOW, 1))[~RUG].mean() < 0.02

    def delivered(master, words, corrections):
        tiles = correct(master, corrections, Monitor())
        for pixels, old, new in zip(words, master.tiles, tiles, strict=True):
            regraded(pixels, old.gain, new.gain)
        return replace(master, tiles=tiles, corrections=corrections)

    words = [tile.base_color.copy() for tile in master.tiles]
    master = delivered(master, words, Corrections(strokes[:1], brightness=0.7))
    master = delivered(master, words, Corrections(strokes, tint=(1.0, 0.8, 0.5)))
    monkeypatch.setattr("unbake.delivery.corrections.tiles.Surface", None)  # a slider needs no stroke again
    master = delivered(master, words, Corrections(strokes))
    assert error(linear_from_srgb(np.hstack(words) / 65535), at_once).max() < 0.02
    master = delivered(master, words, Corrections())
    for pixels, tile in zip(words, master.tiles, strict=True):
        assert tile.gain is None and np.abs(pixels.astype(int) - tile.base_color).max() < 16


def test_large_tiles_are_corrected_at_a_smaller_size(monkeypatch):
    monkeypatch.setattr("unbake.delivery.corrections.texels.MOST_TEXELS", SIDE**2)
    assert error(corrected(floor(shaded()), INTO_SHADOW), albedo())[~RUG].mean() < 0.03


def test_not_metal_spreads_over_its_patch_only():
    patch, other = FROM_MIDDLE < 0.35, SLAB
    master = floor(albedo(), 0.9 * (patch | other))
    click = Stroke("not-metal", (0.8, 0.4, 0), 0.04)
    metallic = np.hstack(corrected_metallic(master, Corrections([click]))) / 65535
    assert (
        metallic[patch & ~RUG].mean() < 0.01
        and metallic[other].min() > 0.89
        and metallic[patch & RUG].mean() > 0.85
    )
    assert not np.any(corrected_metallic(master, Corrections(not_metal=True)))


def test_only_some_changes_need_a_new_metallic_map():
    click, guard = (replace(INTO_SHADOW, kind=kind) for kind in ("not-metal", "protect"))
    assert same_metallic(Corrections(), Corrections([INTO_SHADOW, guard], brightness=1))
    assert same_metallic(Corrections([click]), Corrections([INTO_SHADOW, click]))
    for other in (Corrections(), Corrections([click, guard]), Corrections([click], not_metal=True)):
        assert not same_metallic(Corrections([click]), other)


def test_strokes_that_do_nothing_say_so():
    master, monitor = floor(0 * albedo() + 0.5), Monitor()
    above = replace(INTO_SHADOW, points=(0.3, 0.4, 1, 0.8, 0.4, 1))
    corrections = Corrections(
        [INTO_SHADOW, above, replace(INTO_SHADOW, kind="not-metal"), replace(above, points=())]
    )
    assert all(tile.gain is None for tile in correct(master, corrections, monitor))
    corrected_metallic(master, corrections, monitor)
    starts = [
        "1 changes nothing: the colour",
        "2 does not touch",
        "3 changes nothing: there is no metal",
        "4 does not",
    ]
    assert all(start in warning for start, warning in zip(starts, sorted(monitor.warnings), strict=True))


@pytest.mark.parametrize(
    ("corrections", "message"),
    [
        (Corrections(brightness=float("nan")), "brightness"),
        (Corrections(tint=(1.0, 0.0, 1.0)), "three factors"),
        (Corrections([replace(INTO_SHADOW, points=(1.0, 2.0))]), "X, Y and Z"),
        (Corrections([replace(INTO_SHADOW, radius=0)]), "above zero"),
    ],
)
def test_bad_corrections_are_refused(corrections, message):
    with pytest.raises(UnbakeError, match=message):
        correct(floor(albedo()), corrections, Monitor())


def test_brightness_and_tint_are_plain_factors_below_white():
    after = corrected(floor(albedo()), brightness=0.25, tint=(0.9, 1.0, 0.5))
    assert error(after, albedo() * 2**0.25 * (0.9, 1, 0.5)).max() < 0.003


@pytest.mark.parametrize("uniform", [True, False])
def test_a_gain_comes_off_any_size_of_texture_even_near_white(uniform):
    random = np.random.default_rng(0)
    words = random.integers(0, 65536, (300, 500, 3), np.uint16)
    gain = (np.full((16, 16, 3), 8) if uniform else 8 ** random.uniform(-1, 1, (16, 16, 3))).astype(
        np.float16
    )
    bright = regraded(words.copy(), None, gain)
    assert (bright == 65535).mean() < 0.002
    assert np.abs(regraded(bright, gain, None).astype(int) - words).max() < 128  # half a step of 8 bits


def test_a_gain_is_enlarged_bilinearly_and_leaves_the_rest_untouched():
    gain = np.ones((8, 8, 3), np.float16)
    gain[2, 5] = 0.5
    words = np.full((400, 600, 3), 40000, np.uint16)
    wanted = ndimage.zoom(gain.astype(float), (50, 75, 1), order=1, grid_mode=True, mode="nearest")
    after = regraded(words.copy(), None, gain)
    assert np.allclose(linear_from_srgb(after / 65535) / linear_from_srgb(words / 65535), wanted, atol=1e-3)
    assert (after == words)[wanted > 1 - 1e-9].all()
