"""Files as earlier releases wrote them. `released/` must never be written again."""

import json
import zipfile

import pytest
from samples import FORMATS, RELEASED

from unbake import api
from unbake.formats.bundle import BUNDLE
from unbake.formats.lights import Lighting
from unbake.formats.result import RECOVERY
from unbake.formats.settings import RenderSettings
from unbake.formats.store import to_json


def contains(now, then):
    if isinstance(then, dict):
        return all(contains(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(contains, now, then))
    return now == ("array" if str(then).endswith(".npy") else then)


@pytest.mark.parametrize("name", FORMATS)
def test_each_sample_opens_whole(name):
    kind, path = FORMATS[name], RELEASED / name
    stored = json.loads(((path if path.is_dir() else zipfile.Path(path)) / kind.index).read_bytes())
    assert contains(to_json(kind.load(path), lambda _: "array"), stored["content"])


def test_a_proxy_and_a_light_cache_still_show_their_scene():
    scene = BUNDLE.load(RELEASED / "bundle-2")
    truth = api.render(scene, RenderSettings(samples=256))[..., :3].mean((0, 1))
    relit = api.open_proxy(RELEASED / "proxy-1").render(Lighting(scene.lamps))
    cached = api.render(scene, RenderSettings(samples=4), cache=RELEASED / "light-1")
    for picture in (relit, cached):
        assert picture[..., :3].mean((0, 1)) == pytest.approx(truth, rel=0.08)


def test_a_scene_bundle_of_version_1():
    bundle = BUNDLE.load(RELEASED / "bundle-1")
    assert bundle.meshes[0].positions.shape == (4, 3) and bundle.camera(None).name == "view"
    assert bundle.materials[0].base_color.constant == (0.25, 0.25, 0.25)
    assert (bundle.volumes, bundle.instances[0].collections, bundle.marks.checksums) == ([], (), {})


def test_a_recovery_of_version_1():
    recovery = RECOVERY.load(RELEASED / "recovery-1")
    assert (recovery.materials[0].base_color == 7).all() and recovery.figures == {"steps": 3}
    assert (recovery.lamps, recovery.report) == ([], "")


def test_a_recovery_of_version_2():
    recovery = RECOVERY.load(RELEASED / "recovery-2")
    assert recovery.materials[0].alpha is None and recovery.doubts == []
