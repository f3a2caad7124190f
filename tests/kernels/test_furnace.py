"""Scenes whose answer is known."""

import numpy as np
import pytest

from bundles import bundle_of, camera, cube, material
from unbake.formats.settings import RenderSettings
from unbake.render import render


@pytest.mark.parametrize("roughness", [0.0, 0.3, 0.7, 1.0])
@pytest.mark.parametrize(
    "inputs", [{}, {"metallic": 1}, {"metallic": 0.5}, {"transmission": 1}, {"alpha": 0.5}], ids=str
)
def test_a_white_object_vanishes_under_a_white_sky(inputs, roughness):
    white = material(color=1, roughness=roughness, **inputs)
    view = camera("c", (3, 2, 2.5), (0, 0, 0), span=0.35)
    image = render(
        bundle_of(cube(0), [white], [view], world=np.ones((1, 1, 3), np.float32)), RenderSettings(samples=128)
    )
    assert image[..., :3].mean() == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize(("bounces", "expected"), [(0, 1.5), (2, 1.875), (64, 2.0)])
def test_a_glowing_room_sums_the_geometric_series(bounces, expected):
    wall = material(color=0.5, specular=0, emission=1)
    room = bundle_of(cube(0), [wall], [camera("c", (0.2, 0, 0), (1, 1, 1))], bounces=bounces)
    assert render(room, RenderSettings(samples=64))[..., :3].mean() == pytest.approx(expected, rel=0.01)
