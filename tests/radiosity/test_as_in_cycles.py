"""Baked light keeps to the scene's limits, film, lens and visibility, as the path tracer does."""

from dataclasses import replace

import numpy as np
import pytest

from bundles import bundle_of, camera, cube, material, quad
from unbake.formats.bundle import Aperture, Lamp, SceneFingerprint
from unbake.formats.errors import UnbakeError
from unbake.formats.lights import placement
from unbake.formats.radiosity import LIGHT_CACHE, check_scene
from unbake.formats.settings import RadiositySettings, RenderSettings
from unbake.formats.visibility import ALL_RAYS, CAMERA, PathLimits, Visibility
from unbake.monitor import Monitor
from unbake.radiosity.job import bake_light, open_viewer
from unbake.render import render

SETTINGS = RadiositySettings(minutes=0.1, steps=120, guiding=False)
ALBEDO = 0.8


def white_room(bounces=12, **limits):
    """Its walls emit 1, so that light of at most n bounces has a radiance of 1 + a + ... + a^(n + 1)."""
    wall = material(color=ALBEDO, roughness=1, specular=0, emission=1)
    scene = bundle_of(cube(0), [wall], [camera("inside", (0.2, 0.1, -0.3), (1, 1, 0))], bounces=bounces)
    return replace(scene, film=replace(scene.film, limits=PathLimits(**limits)))


def viewer_of(scene, folder, monitor=None):
    LIGHT_CACHE.save(bake_light(scene, SETTINGS, monitor), folder / "cache")
    return open_viewer(folder / "cache", scene)


@pytest.mark.parametrize(("total", "diffuse"), [(12, 4), (1, 4), (12, 0)])
def test_light_bounces_as_often_as_the_scene_allows(tmp_path, total, diffuse):
    scene, monitor = white_room(total, diffuse=diffuse, clamp_indirect=10), Monitor()
    viewer = viewer_of(scene, tmp_path, monitor)
    expected = sum(ALBEDO**k for k in range(min(total, diffuse) + 2))
    for side in ("left", "right"):
        picture = viewer.picture(scene.cameras[0], scene.film, side, 2)
        assert picture[..., :3].mean() == pytest.approx(expected, rel=0.02)
    assert not monitor.warnings


def test_a_clamp_that_shows_is_named_and_other_limits_are_refused(tmp_path):
    scene, monitor = white_room(diffuse=4, clamp_indirect=0.1), Monitor()
    cache = bake_light(scene, replace(SETTINGS, steps=1), monitor)
    assert "Clamping" in monitor.warnings[0]
    with pytest.raises(UnbakeError, match="limits of light paths"):
        check_scene(cache, white_room(diffuse=2), tmp_path)


def test_an_earlier_releases_cache_suits_its_unchanged_file(tmp_path):
    """That file's export now has limits, and may have other materials."""
    marks = SceneFingerprint({"materials": 1})
    cache = bake_light(replace(white_room(diffuse=4), marks=marks), replace(SETTINGS, steps=1))
    cache = replace(cache, shape=replace(cache.shape, limited=None))
    now = replace(white_room(diffuse=2), materials=[material()], marks=marks)
    check_scene(cache, now, tmp_path)
    with pytest.raises(UnbakeError, match="materials"):
        check_scene(cache, replace(now, marks=SceneFingerprint({"materials": 2})), tmp_path)


def test_a_shot_for_compositing(tmp_path):
    """A catcher with the shadow of a flag and a card, a holdout, depth of field, and a lamp that does not bounce."""
    parts = {
        Visibility(shadow_catcher=True): quad((-3, -3, 0), (6, 0, 0), (0, 6, 0), 0),
        Visibility(rays=ALL_RAYS & ~CAMERA): quad((-1.4, -1, 1), (1, 0, 0), (0, 1, 0), 0),
        Visibility(holdout=True): quad((-1.5, 1.5, 0), (1, 0, 0), (0, 0, 1), 0),
        Visibility(): quad((0.2, 0, 0), (1.2, 0, 0), (0, 0.3, 1.2), 1),
    }
    view = replace(camera("view", (0, -4, 2.5), (0, 0, 0.3), 0.9), aperture=Aperture(0.15, 3))
    lamps = [Lamp("bulb", "POINT", placement((0.5, -2.5, 3)), (200.0,) * 3, 0.2, max_bounces=0)]
    scene = bundle_of(
        list(parts.values()), [material(), material("red", (0.7, 0.2, 0.1))], [view], lamps=lamps
    )
    scene = replace(
        scene,
        instances=[replace(one, visibility=x) for one, x in zip(scene.instances, parts, strict=True)],
        world=np.full((1, 1, 3), 0.1, np.float32),
        film=replace(scene.film, exposure=2, transparent=True),
    )
    found = viewer_of(scene, tmp_path).picture(view, scene.film, samples=4)
    truth = render(scene, RenderSettings(samples=128))
    np.testing.assert_allclose(found.mean((0, 1)), truth.mean((0, 1)), rtol=0.04)
    assert (np.abs(found - truth).mean((0, 1)) < 0.1 * truth.mean((0, 1))).all()
