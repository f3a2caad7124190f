"""Tiny fits that must recover known materials."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest

from bundles import bundle_of, camera, cube, lit_box, material
from unbake.formats.bundle import Input
from unbake.formats.color import linear_from_srgb
from unbake.formats.errors import UnbakeError
from unbake.formats.settings import RecoverSettings, RenderSettings
from unbake.images import write_image
from unbake.monitor import Monitor
from unbake.recover.checkpoint import CHECKPOINT, fingerprint
from unbake.recover.config import DEFAULTS
from unbake.recover.job import recover
from unbake.render import render
from unbake.training.loop import train

TRUTH = {"red": (0.6, 0.1, 0.1), "green": (0.1, 0.5, 0.15), "white": (0.7, 0.7, 0.7)}


def grey_box(keep_lamp=False):
    box = lit_box()
    materials = [m if keep_lamp and m.name == "lamp" else material(m.name) for m in box.materials]
    return replace(box, materials=materials, textures=[])


def textures(recovery, name):
    return [m for m in recovery.materials if lit_box().materials[m.source].name == name]


def colors(recovery, name):
    return np.concatenate(
        [linear_from_srgb(m.base_color / 255).reshape(-1, 3) for m in textures(recovery, name)]
    )


def error(recovery):
    return max(
        np.abs(np.median(colors(recovery, name), axis=0) - color).max() for name, color in TRUTH.items()
    )


@pytest.fixture(scope="module")
def fit(box_photos):
    @functools.cache
    def run(steps=120, **options):
        return recover(
            grey_box(options.get("lighting") == "known"),
            box_photos,
            RecoverSettings(steps=steps, find_lamps=not options, **options),
        )

    return run


def test_materials_and_lamp_are_recovered_under_unknown_light(fit):
    recovery = fit(200)
    assert error(recovery) < 0.05
    floor = linear_from_srgb(textures(recovery, "floor")[0].base_color / 255)
    side = len(floor)
    np.testing.assert_allclose(floor[:, : side // 3].mean((0, 1)), (0.7, 0.6, 0.2), atol=0.05)
    np.testing.assert_allclose(floor[:, -side // 3 :].mean((0, 1)), (0.15, 0.2, 0.5), atol=0.05)
    assert all(m.metallic.mean() < 25 for m in recovery.materials)
    (lamp,) = [m for m in recovery.materials if m.emission is not None]
    assert lamp is textures(recovery, "lamp")[0]
    radiance = np.median(linear_from_srgb(lamp.emission / 255), axis=(0, 1)) * lamp.emission_strength
    np.testing.assert_allclose(radiance, (12, 10, 8), rtol=0.08)


@pytest.mark.parametrize("method", ["ours", "prb"])
def test_known_light(fit, method):
    recovery = fit(lighting="known", method=method, radiosity=method == "ours")
    assert error(recovery) < 0.05
    assert recovery.world is None
    assert not textures(recovery, "lamp")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "paper"},
        {"method": "naive"},
        {"polish": False},
        {"method": "hadadan-star"},
        {"method": "paper", "termination": "uniform", "alpha_loss": "variance", "material_consistency": 0.3},
        {"method": "paper", "termination": "throughput", "alpha_loss": "local-variance"},
        {"method": "paper", "alpha_loss": "local-bias"},
    ],
    ids=str,
)
def test_options_recover_the_materials_too(fit, options):
    assert error(fit(**options)) < 0.1


def test_in_a_room_descent_leaves_the_finish_and_the_light_as_solved(box_photos, monkeypatch):
    """Both are read from one run, since threads make no two solves quite alike."""
    states = []

    def watched(task, *rest):
        states.append(task.model())
        train(task, *rest)
        states.append(task.model())

    monkeypatch.setattr("unbake.recover.job.train", watched)
    quick = replace(DEFAULTS, light=replace(DEFAULTS.light, rounds=2))
    recover(grey_box(), box_photos, RecoverSettings(steps=30, find_lamps=False, polish=False), config=quick)
    before, after = states
    assert (after.color_roughness - before.color_roughness)[:, :3].abs().mean() > 0.005
    assert after.color_roughness[:, 3].equal(before.color_roughness[:, 3])
    assert after.metallic.equal(before.metallic) and after.world.equal(before.world)


def test_the_mlp_decoder_trains(fit):
    assert error(fit(60, decoder="mlp", lighting="known")) < 0.15  # grey is 0.4 away


@pytest.mark.parametrize("method", ["prb", "hadadan", "fixed-alpha"])
def test_baselines_find_the_hues_but_do_worse(fit, method):
    recovery = fit(method=method)
    assert [np.median(colors(recovery, name), axis=0).argmax() for name in ("red", "green")] == [0, 1]
    assert error(recovery) > error(fit(200))


def recovered_box(truth, folder):
    files = {view.name: folder / f"{view.name}.exr" for view in truth.cameras}
    for name, path in files.items():
        write_image(path, render(truth, RenderSettings(samples=128), name))
    return recover(grey_box(), files, RecoverSettings(steps=300))


def test_a_matt_picture_with_deep_blacks_is_not_taken_for_metal(tmp_path):
    truth = lit_box()
    dark = np.random.default_rng(0).random((8, 8, 1)) < 0.6
    truth.textures[0].pixels[..., :3] = np.where(dark, 0.002, 0.4)
    (floor,) = textures(recovered_box(truth, tmp_path), "floor")
    assert floor.metallic.mean() / 255 < 0.1


def test_roughness_and_metallic(tmp_path):
    truth = lit_box()
    truth.materials[3] = material("floor", (0.9, 0.7, 0.3), 0.3, metallic=1)
    truth.materials[0] = replace(truth.materials[0], roughness=Input((0.3,)))
    recovery = recovered_box(truth, tmp_path)
    (floor,), (red,), (green,) = (textures(recovery, name) for name in ("floor", "red", "green"))
    assert floor.metallic.mean() / 255 > 0.8 > 0.2 > red.metallic.mean() / 255
    assert floor.roughness.mean() / 255 == pytest.approx(0.3, abs=0.1)
    # Only part of the red wall shows a highlight, and the rest comes back too rough.
    assert np.percentile(red.roughness, 25) / 255 < 0.45 < 0.6 < np.percentile(green.roughness, 25) / 255


def test_the_sky_is_learned_from_what_the_photos_show(tmp_path):
    world = np.full((16, 32, 3), (0.3, 0.25, 0.2), np.float32)
    world[8:] = (0.8, 1.2, 2.0)
    views = [
        camera(f"v{i}", 4 * np.array(p) / np.linalg.norm(p), (0, 0, 0), 2.5)
        for i, p in enumerate(np.random.default_rng(1).normal(size=(10, 3)))
    ]
    truth = bundle_of(cube(0), [material(color=(0.7, 0.3, 0.2), roughness=0.8)], views, 80, world=world)
    files = {view.name: tmp_path / f"{view.name}.exr" for view in views}
    for name, path in files.items():
        write_image(path, render(truth, RenderSettings(), name))
    recovery = recover(
        replace(truth, materials=[material()], world=None), files, RecoverSettings(steps=60, minutes=0.2)
    )
    sky = recovery.world[len(recovery.world) * 5 // 8 : len(recovery.world) * 7 // 8]
    np.testing.assert_allclose(np.median(sky, axis=(0, 1)), (0.8, 1.2, 2.0), rtol=0.1)
    found = np.concatenate([linear_from_srgb(m.base_color / 255).reshape(-1, 3) for m in recovery.materials])
    # A third of the sky is in no photo, which leaves the brightness a little open.
    color = np.median(found, axis=0)
    assert color[0] == pytest.approx(0.7, rel=0.25)
    np.testing.assert_allclose(color * 0.7 / color[0], (0.7, 0.3, 0.2), atol=0.04)
    assert all(m.emission is None for m in recovery.materials)


class StopHalfway(Monitor):
    def progress(self, stage, fraction, seconds_left=None):
        self.stop_requested |= stage == "Fitting" and fraction >= 0.5


def test_a_stopped_run_delivers_and_goes_on(box_photos, tmp_path):
    settings, folder = RecoverSettings(steps=120), tmp_path / "checkpoint"
    stopped = recover(grey_box(), box_photos, settings, StopHalfway(), folder)
    assert stopped.figures["steps"] == CHECKPOINT.load(folder).steps == 60
    assert error(stopped) < 0.15
    with pytest.raises(UnbakeError, match="another scene"):
        recover(grey_box(), box_photos, replace(settings, method="naive"), None, folder, resume=True)
    document = json.loads((folder / "checkpoint.json").read_text())  # now as version 1 had it
    for holder in (document["content"], document["content"]["model"], document["content"]["optimizer"]):
        del holder["lamps"]
    del document["content"]["errors"], document["content"]["sky"]
    (folder / "checkpoint.json").write_text(json.dumps(document | {"version": 1}))
    resumed = recover(grey_box(), box_photos, settings, None, folder, resume=True)
    assert resumed.figures["steps"] == 120
    assert error(resumed) < 0.08


def test_a_checkpoint_that_learned_its_light_goes_on_with_its_materials(box_photos, tmp_path):
    """Up to version 2 the default method stored what `paper` does."""
    settings = RecoverSettings(steps=100, find_lamps=False)
    recover(grey_box(), box_photos, replace(settings, method="paper"), None, tmp_path / "c")
    stored = replace(CHECKPOINT.load(tmp_path / "c"), fingerprint=fingerprint(grey_box(), settings))
    assert "first_logits" not in stored.model
    CHECKPOINT.save(stored, tmp_path / "c")
    resumed = recover(grey_box(), box_photos, replace(settings, steps=101), None, tmp_path / "c", resume=True)
    assert resumed.figures["steps"] == 101 and error(resumed) < 0.08
    after = CHECKPOINT.load(tmp_path / "c").model
    assert not after["first_logits"].any() and (after["shared_color"] == stored.model["shared_color"]).all()
