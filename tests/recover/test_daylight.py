"""Light on scans: windows that the mesh has closed, and shading that the photos do not bear out."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from scipy import ndimage

from unbake.recover.config.finish import ReliefConfig
from unbake.recover.finish.demodulate import without_gloss
from unbake.recover.finish.relief import relief_correction
from unbake_kernels.fields.cells import BEAM_ROWS, BEAMS, beam
from unbake_kernels.lights.environment import directions


def test_beams_are_numbered_like_the_texels_of_a_panorama():
    found = beam(mi.Vector3f(directions(BEAM_ROWS).reshape(-1, 3).T.astype(np.float32)))
    assert dr.all(found == dr.arange(mi.UInt32, BEAMS))
    assert dr.all(beam(mi.Vector3f([0, 0, -1, -1], [0, 0, 0, -1e-9], [1, -1, 0, 0])) < BEAMS)


def mottled(seed, contrast):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(200, 300)), 1.5)
    return np.exp(contrast * noise / noise.std())


@pytest.mark.parametrize("bumps_are_real", [True, False])
def test_bumps_are_divided_out_only_if_the_photo_shows_them(bumps_are_real):
    albedo, bumps, shadow = 0.5 * mottled(0, 0.05), mottled(1, 0.1), np.where(np.arange(300) < 150, 1, 0.15)
    light, sent = bumps * shadow, albedo * shadow * (bumps if bumps_are_real else 1)
    found = sent / (light * relief_correction(light, sent, np.ones(light.shape, bool), ReliefConfig()))
    error = np.abs(np.log(found / albedo))
    assert error.mean() < (0.002 if bumps_are_real else 0.035)  # plain division leaves 0.08
    assert error[:, 145:155].mean() < 0.1  # the shadow's edge has no halo


def test_doubtful_gloss_leaves_some_colour_and_spares_light_surfaces():
    color, gloss = np.array([[0.03, 0.04, 0.06], [0.5, 0.4, 0.3]]), np.full((2, 3), 0.045)
    np.testing.assert_allclose(without_gloss(color, gloss, 0), color - gloss)
    slate, stone = without_gloss(color, gloss, 0.4)
    assert 0.005 < slate.mean() < 0.03
    np.testing.assert_allclose(stone, color[1] - gloss[1], atol=1e-4)
