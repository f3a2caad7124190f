"""Tiny fits that must recover known materials."""

import functools
import json
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from bundles import bundle_of, camera, cube, lit_box, material, quad
from recover_fits import photograph, recover_for_pins, rendered_over_photographed
from unbake.formats.bundle import Input, Texture
from unbake.formats.color import linear_from_srgb
from unbake.formats.errors import UnbakeError
from unbake.formats.result import Pin
from unbake.formats.settings import RecoverSettings, RenderSettings
from unbake.images import write_image
from unbake.recover.checkpoint import CHECKPOINT, fingerprint
from unbake.recover.job import recover
from unbake.recover.light.solve import LightSolve
from unbake.render import render
from unbake.training.loop import train
from watcher import Watcher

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
def same_light():
    """A context in which recoveries of the box share one light solve, which takes most of their time."""
    solve, solutions = LightSolve.run, {}

    def run(self, *arguments):
        if (lamps := len(self.lamps)) not in solutions:
            solutions[lamps] = solve(self, *arguments)
        return solutions[lamps]

    return lambda: mock.patch.object(LightSolve, "run", run)


@pytest.fixture(scope="module")
def fit_for_pins(box_photos, same_light):
    @functools.cache
    def run(steps=120, **options):
        settings = RecoverSettings(steps=steps, find_lamps=not options, **options)
        with same_light():
            return recover_for_pins(grey_box(options.get("lighting") == "known"), box_photos, settings)

    return run


@pytest.fixture(scope="module")
def fit(fit_for_pins):
    return lambda **options: fit_for_pins(**options)[0]


def test_materials_and_lamp_are_recovered_under_unknown_light(fit):
    recovery = fit()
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


ON_WHITE_WALL = (0.0, 1.0, 0.0)
WITHOUT_LAMP = ("view 0", "view 3", "view 5")


@pytest.mark.parametrize("options", [{}, {"method": "paper"}], ids=["solved light", "learned cache"])
def test_a_pinned_room_still_explains_its_photos(fit_for_pins, box_photos, options):
    """The lamp's strength over the pin's gain is not enough: that leaves red 20% too dark."""
    pin = Pin(ON_WHITE_WALL, (0.49, 0.56, 0.8))
    recovery = fit_for_pins(**options)[1](pin)
    np.testing.assert_allclose(np.median(colors(recovery, "white"), axis=0), pin.color, rtol=0.05)
    ratio = rendered_over_photographed(grey_box(), recovery, box_photos, WITHOUT_LAMP)
    np.testing.assert_allclose(ratio, 1, atol=0.04)
    assert not recovery.doubts


def test_a_pin_that_cannot_explain_the_photos_is_doubted(fit_for_pins):
    under_known_light = fit_for_pins(lighting="known", method="prb", radiosity=False)[1]
    assert not under_known_light(Pin(ON_WHITE_WALL, TRUTH["white"])).doubts
    (doubt,) = under_known_light(Pin(ON_WHITE_WALL, (0.35, 0.35, 0.35))).doubts
    assert "known light stays as it is" in doubt
    assert any("pin is on a lamp" in x for x in fit_for_pins()[1](Pin((0.0, 0.0, 0.995), (0.5,) * 3)).doubts)


def test_a_pin_brings_back_what_was_clipped_at_white(tmp_path):
    """The known light is half as strong as the photos', so both halves of the floor come out above white."""
    pixels = np.ones((1, 2, 4), np.float16)
    pixels[0, :, :3] = [[0.6], [0.8]]
    floor = replace(
        material(roughness=1.0, specular=0), base_color=Input((0.0,) * 3, 0, (1.0, 1.0, 1.0, 0.0))
    )
    truth = bundle_of(
        [quad((-1, -1, 0), (2, 0, 0), (0, 2, 0), 0)],
        [floor],
        [camera("above", (0, -0.1, 2), (0, 0, 0), 1.1)],
        48,
        textures=[Texture("", pixels, "EXTEND", True)],
        world=np.full((1, 1, 3), 2, np.float32),
    )
    grey = replace(truth, materials=[material()], world=truth.world / 2)
    settings = RecoverSettings(steps=5, lighting="known", texture_size=32)
    recovery = recover(grey, photograph(truth, tmp_path, 32), settings, pin=Pin((-0.5, 0.0, 0.0), (0.6,) * 3))
    darker, lighter = np.percentile(linear_from_srgb(recovery.materials[0].base_color / 255), (25, 75))
    assert (darker, lighter) == pytest.approx((0.6, 0.8), abs=0.04)


def test_in_a_room_descent_leaves_the_finish_and_the_light_as_solved(box_photos, same_light, monkeypatch):
    """Both are read from one run, since threads make no two solves quite alike."""
    states = []

    def watched(task, *rest, **options):
        states.append(task.model())
        train(task, *rest, **options)
        states.append(task.model())

    monkeypatch.setattr("unbake.recover.job.train", watched)
    with same_light():
        recover(grey_box(), box_photos, RecoverSettings(steps=30, find_lamps=False, polish=False))
    before, after = states
    assert (after.color_roughness - before.color_roughness)[:, :3].abs().mean() > 0.005
    assert after.color_roughness[:, 3].equal(before.color_roughness[:, 3])
    assert after.metallic.equal(before.metallic) and after.world.equal(before.world)


@pytest.mark.long
def test_the_mlp_decoder_trains(fit):
    assert error(fit(steps=60, decoder="mlp", lighting="known")) < 0.15  # grey is 0.4 away


@pytest.mark.parametrize("method", ["prb", "hadadan", "fixed-alpha"])
def test_baselines_find_the_hues_but_do_worse_in_as_many_steps(fit, method):
    """Their errors are 0.19 to 0.28 against our 0.03, and no less than 0.18 after 200 steps."""
    recovery = fit(method=method)
    assert [np.median(colors(recovery, name), axis=0).argmax() for name in ("red", "green")] == [0, 1]
    assert recovery.figures["steps"] == fit().figures["steps"]
    assert error(recovery) > 3 * error(fit())


def recovered_box(truth, folder):
    """In a room, roughness and metallic stay as they were solved, so more steps would change neither."""
    return recover(grey_box(), photograph(truth, folder, 64), RecoverSettings(steps=10))


def test_a_matt_picture_with_deep_blacks_is_not_taken_for_metal(tmp_path):
    truth = lit_box()
    dark = np.random.default_rng(0).random((8, 8, 1)) < 0.6
    truth.textures[0].pixels[..., :3] = np.where(dark, 0.002, 0.4)
    (floor,) = textures(recovered_box(truth, tmp_path), "floor")
    assert floor.metallic.mean() / 255 < 0.1


def test_nothing_is_metal_where_that_is_ruled_out(tmp_path, brief_light_solve):
    truth = lit_box()
    truth.materials[3] = material("floor", (0.9, 0.7, 0.3), 0.3, metallic=1)
    photos = photograph(truth, tmp_path, 32)
    recovery = recover(grey_box(keep_lamp=True), photos, RecoverSettings(steps=10, metal=False))
    assert not any(m.metallic.any() for m in recovery.materials)


def test_roughness_and_metallic(tmp_path):
    truth = lit_box()
    truth.materials[3] = material("floor", (0.9, 0.7, 0.3), 0.3, metallic=1)
    truth.materials[0] = replace(truth.materials[0], roughness=Input((0.3,)))
    recovery = recovered_box(truth, tmp_path)
    (floor,), (red,), (green,) = (textures(recovery, name) for name in ("floor", "red", "green"))
    assert floor.metallic.mean() / 255 > 0.7 > 0.2 > red.metallic.mean() / 255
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


def test_a_stopped_run_delivers_and_goes_on(box_photos, same_light, progress_by_stage, tmp_path):
    settings, folder = RecoverSettings(steps=120), tmp_path / "checkpoint"
    with same_light():
        stopped = recover(grey_box(), box_photos, settings, Watcher(stops=True), folder)
    assert stopped.figures["steps"] == CHECKPOINT.load(folder).steps == 60
    assert error(stopped) < 0.15
    with pytest.raises(UnbakeError, match="other settings"):
        recover(grey_box(), box_photos, replace(settings, method="naive"), None, folder, resume=True)
    document = json.loads((folder / "checkpoint.json").read_text())  # now as version 1 had it
    for holder in (document["content"], document["content"]["model"], document["content"]["optimizer"]):
        del holder["lamps"]
    for name in ("errors", "sky", "inputs", "origin", "solve"):
        del document["content"][name]
    document["content"]["fingerprint"] = fingerprint(grey_box(), settings)
    (folder / "checkpoint.json").write_text(json.dumps(document | {"version": 1}))
    with same_light():
        resumed = recover(grey_box(), box_photos, settings, None, folder, resume=True)
    assert resumed.figures["steps"] == 120
    assert error(resumed) < 0.08


def test_a_stopped_light_solve_goes_on_from_its_last_round(box_photos, progress_by_stage, tmp_path):
    task = grey_box(), box_photos, RecoverSettings(steps=20)
    recover(*task, first := Watcher("Solving the light", stops=True), tmp_path / "c")
    resumed = recover(*task, second := Watcher("Solving the light"), tmp_path / "c", resume=True)
    assert first.fractions + second.fractions == [(1 + index) / 10 for index in range(10)]
    assert error(resumed) < 0.05
    again = recover(*task, third := Watcher("Solving the light"), tmp_path / "c", resume=True)
    assert third.fractions == [] and error(again) < 0.05


def test_a_checkpoint_that_learned_its_light_goes_on_with_its_materials(box_photos, same_light, tmp_path):
    """Up to version 2 the default method stored what `paper` does."""
    settings = RecoverSettings(steps=100, find_lamps=False)
    recover(grey_box(), box_photos, replace(settings, method="paper"), None, tmp_path / "c")
    stored = replace(
        CHECKPOINT.load(tmp_path / "c"), inputs={}, fingerprint=fingerprint(grey_box(), settings)
    )
    assert "first_logits" not in stored.model
    CHECKPOINT.save(stored, tmp_path / "c")
    with same_light():
        resumed = recover(
            grey_box(), box_photos, replace(settings, steps=101), None, tmp_path / "c", resume=True
        )
    assert resumed.figures["steps"] == 101 and error(resumed) < 0.08
    after = CHECKPOINT.load(tmp_path / "c").model
    assert not after["first_logits"].any() and (after["shared_color"] == stored.model["shared_color"]).all()
