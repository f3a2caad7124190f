"""Each job on a scene that lies far out, as a script or an older release hands it over: in the user's world."""

from dataclasses import replace

import numpy as np
import pytest

import proxy_scenes
from bundles import lit_box
from unbake import api
from unbake.formats.errors import UnbakeError
from unbake.formats.lights import Lighting
from unbake.formats.origin import ZERO, moved_points
from unbake.formats.radiosity import read_info
from unbake.formats.settings import ProxySettings, RadiositySettings, RenderSettings, SolveSettings

FAR = np.array([512_345.0, 5_412_345.0, 300.0])


def far_out(bundle):
    return replace(bundle.with_origin(tuple(-FAR)), origin=ZERO)


def position(lamp):
    return np.reshape(lamp.world_from_lamp, (4, 4))[:3, 3]


def test_a_proxy_takes_and_gives_lamps_in_the_world(tmp_path):
    api.train_proxy(far_out(proxy_scenes.room()), tmp_path / "far.proxy", ProxySettings(steps=12))
    view, near = api.open_proxy(tmp_path / "far.proxy"), proxy_scenes.lamp(radius=0.1)
    assert not view.info.is_outside(near.moved(FAR)) and view.info.is_outside(near)
    assert np.abs(view.places - FAR).max() < 10
    sun = proxy_scenes.lamp("SUN", turn=(1.1, 0, 0.4), angle=0.1)  # its position does not count
    for lamp, given in ((sun, sun), (near, near.moved(FAR))):
        target = proxy_scenes.traced(proxy_scenes.room(), [lamp])
        assert proxy_scenes.psnr(view.render(Lighting([given])), target) > 29
    (found,) = api.solve(view, target, Lighting(), SolveSettings(suggest=1, iterations=20)).lamps
    assert np.linalg.norm(position(found) - position(near) - FAR) < 0.2


def test_a_light_cache_shows_the_scene_from_cameras_in_the_world(tmp_path):
    near, cache = replace(lit_box(), lamps=[proxy_scenes.lamp(radius=0.1)]), tmp_path / "far.light"
    far = far_out(near)
    api.bake_light(far, cache, RadiositySettings(minutes=0.1, steps=60))
    assert read_info(cache).lamps == far.lamps
    expected = api.render(near, RenderSettings(samples=16))[..., :3].mean()
    elsewhere = far.with_origin(moved_points(tuple(FAR), (20, 0, 0)))
    for scene, options in ((far, {}), (far, {"cache": cache}), (elsewhere, {"cache": cache})):
        found = api.render(scene, RenderSettings(samples=16), **options)[..., :3].mean()
        assert found == pytest.approx(expected, rel=0.1)
    with pytest.raises(UnbakeError, match="light differ"):
        api.render(replace(far, lamps=[far.lamps[0].moved((0.25, 0, 0))]), cache=cache)
