"""Corrections on a hand-made floor: two UV tiles, with a shadow across the seam between them."""

from dataclasses import replace

import numpy as np
import pytest

from unbake.delivery.corrections import correct, corrected_metallic, regraded
from unbake.formats.color import linear_from_srgb, srgb_from_linear, to_words
from unbake.formats.corrections import Corrections, Stroke
from unbake.formats.errors import UnbakeError
from unbake.formats.master import Master, MasterTile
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
