"""An object that is all metal, in photos that show a red floor around it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from ball_scenes import SKIES, ball, seen_colors, sky
from bundles import material
from unbake.capture.files import Pixels, write_pixels
from unbake.formats.color import srgb_from_linear, to_bytes
from unbake.formats.settings import RecoverSettings, RenderSettings
from unbake.recover.job import recover
from unbake.recover.methods.prefiltered import Prefilter, look_up
from unbake.render import render
from unbake_kernels.lights.environment import directions

STEEL = (0.55, 0.55, 0.55)


@pytest.mark.parametrize("masked", [True, False])
def test_a_steel_ball_on_a_red_floor_comes_back_as_grey_metal(tmp_path, masked):
    world = 0.3 * sky(*SKIES[2]) + 0.2
    world[:16] = (0.6, 0.08, 0.08)
    truth, files = replace(ball([material("steel", STEEL, 0.25, metallic=1)] * 2), world=world), {}
    for view in truth.cameras:
        mask = render(truth, RenderSettings(samples=8), view.name)[..., 3]
        opaque = replace(truth, film=replace(truth.film, transparent=False))
        color = srgb_from_linear(render(opaque, RenderSettings(samples=32), view.name)[..., :3])
        files[view.name] = write_pixels(
            tmp_path / view.name, Pixels(to_bytes(np.dstack([color, mask]) if masked else color))
        )
    settings = RecoverSettings(minutes=0.1, steps=120, texture_size=32, align_photos=False)
    recovery = recover(ball(), files, settings)
    for found, colors in zip(recovery.materials, seen_colors(recovery), strict=True):
        assert found.metallic.mean() > 0.9 * 255
        assert np.median(found.roughness) < 0.4 * 255
        np.testing.assert_allclose(np.median(colors, 0), STEEL, rtol=0.3)


def test_the_roughest_prefiltered_sky_is_the_irradiance_and_the_smoothest_the_sky():
    ways = torch.tensor(directions(32), dtype=torch.float32)
    skies = torch.stack([1 + ways, 1 - ways])
    blurred = Prefilter(32, skies.device)(skies)
    towards = torch.nn.functional.normalize(torch.tensor([[-1, 0.01, 0.3], [-1, -0.01, 0], [0.3, 1, -1]]))
    for number, sign in enumerate((1, -1)):
        for roughness, share in ((0.1, 1), (1.0, 2 / 3)):
            found = look_up(blurred, torch.full((3,), number), towards, torch.full((3,), roughness))
            np.testing.assert_allclose(found, 1 + sign * share * towards, atol=0.02)
