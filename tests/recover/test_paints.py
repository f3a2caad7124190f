"""The light's errors come off plain paints, and what belongs to a surface stays."""

import numpy as np
import pytest
import torch

from unbake.recover.config.finish import PaintConfig
from unbake.recover.finish.paints import light_uncertainty, shading_on_paints

SIDE = 96
CREAM, SAGE = np.array([0.7, 0.65, 0.5]), np.array([0.25, 0.4, 0.25])
ROW, COLUMN = np.mgrid[:SIDE, :SIDE]


def two_paints():
    return np.where(COLUMN[..., None] < SIDE // 2, CREAM, SAGE)


def evened(color, grain=0.005, uncertainty=0.0):
    texels = torch.tensor(color, dtype=torch.float32).view(-1, 3)
    pixels, grain, uncertainty = (
        torch.tensor(np.broadcast_to(x, (SIDE, SIDE)).ravel(), dtype=torch.float32)
        for x in (1.0, grain, uncertainty)
    )
    shading = shading_on_paints(texels, pixels, grain, uncertainty, np.array([SIDE]), 0.0, PaintConfig())
    return (texels - shading).view(SIDE, SIDE, 3).numpy()


@pytest.mark.parametrize(("uncertainty", "left"), [(0.25, (0, 0.25)), (0.0, (0.95, 1.05))])
def test_a_dark_band_goes_only_where_the_light_is_uncertain(uncertainty, left):
    band = (ROW >= 40) & (ROW < 52)
    found = evened(two_paints() * np.where(band, 0.8, 1)[..., None], uncertainty=uncertainty * band)
    darkening = 1 - found / two_paints()
    assert left[0] <= np.median(darkening[43:49]) / 0.2 <= left[1]
    assert np.abs(darkening[:36]).max() < 0.01


def test_another_material_stays_under_uncertain_light():
    color = two_paints()
    color[10:20, 10:20] = 0.05, 0.08, 0.4
    np.testing.assert_allclose(evened(color, uncertainty=0.3), color, atol=0.01)


@pytest.mark.parametrize("grain", [0.05, 0.2])
def test_boards_of_wood_keep_their_shades(grain):
    shades = np.exp(np.random.default_rng(0).permutation(np.linspace(-0.4, 0.4, SIDE // 4)))
    color = np.array([0.4, 0.25, 0.1]) * shades[COLUMN // 4, None]
    assert np.log(evened(color, grain, 0.15)[..., 0]).std() > 0.95 * np.log(color[..., 0]).std()


def test_light_is_uncertain_at_the_edge_of_a_shadow_and_under_gloss():
    light, gloss = np.where(COLUMN < 48, 1.0, 0.3), np.where(COLUMN < 16, 0.4, 0)
    found = light_uncertainty(light, gloss, PaintConfig())[0]
    assert found[47] > 0.4 and found[8] == pytest.approx(0.2, abs=1e-3) and found[[30, 70]].max() < 1e-3
