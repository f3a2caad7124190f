"""Baked light against physics and against the path tracer."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from bundles import bundle_of, camera, cube, lit_box, material, quad
from unbake.cli import main
from unbake.formats.bundle import BUNDLE, Lamp
from unbake.formats.errors import UnbakeError
from unbake.formats.frames import DRAFT, FULL_SIZE, SETTLED, Frames
from unbake.formats.lights import placement
from unbake.formats.radiosity import LIGHT_CACHE, Look, Shape
from unbake.formats.settings import RadiositySettings, RenderSettings
from unbake.images import read_image
from unbake.radiosity import view
from unbake.radiosity.fit import Fit
from unbake.radiosity.job import bake_light, open_viewer
from unbake.radiosity.models import NORMAL, POSITION, AttributeReader, build_model
from unbake.radiosity.transport import Transport
from unbake.radiosity.walk import Walk
from unbake.render import render

SETTINGS = RadiositySettings(minutes=0.1, steps=150)


def furnace():
    """Its walls emit 1 and reflect half, so that all its radiance is 2. So is the world's."""
    wall = material(color=0.5, roughness=1, specular=0, emission=1)
    return bundle_of(
        cube(0),
        [wall],
        [camera("inside", (0.2, 0.1, -0.3), (1, 1, 0))],
        world=np.full((1, 1, 3), 2, np.float32),
    )


def room():
    """With a mirror, a pane of glass, a glossy floor and a lamp."""
    box = lit_box()
    box.materials[3] = replace(box.materials[3], roughness=material(roughness=0.3).roughness)
    extra = [
        quad((0.98, -0.8, -0.5), (0, 0, 1), (0, 0.7, 0), 5),
        quad((0.5, 0.1, -0.6), (0, 0, 1), (0, 0.6, 0), 6),
    ]
    materials = [material("mirror", 0.9, 0.0, metallic=1), material("glass", 1.0, 0.0, 1.05, transmission=1)]
    lamps = [Lamp("bulb", "POINT", placement((-0.2, 0.4, 0.2)), (4.0, 4.0, 8.0), 0.05)]
    return bundle_of(
        box.meshes + extra,
        box.materials + materials,
        box.cameras[1:2],
        32,
        textures=box.textures,
        lamps=lamps,
    )


def error(found, truth):
    return float(np.abs(found - truth)[..., :3].mean() / truth[..., :3].mean())


@pytest.fixture(scope="module")
def baked(tmp_path_factory):
    """Through the command, and with a view that the bake does not know."""
    folder, scene = tmp_path_factory.mktemp("baked"), room()
    BUNDLE.save(scene, folder / "room")
    options = ["--out", str(folder / "room.light"), "--minutes=0.2", "--steps=200"]
    assert main(["radiosity", "train", str(folder / "room"), *options]) == 0
    viewed = replace(scene, cameras=[camera("new", (-0.8, -0.2, -0.1), (1, 0, -0.3), 1.4)])
    BUNDLE.save(viewed, folder / "viewed")
    return folder, viewed, render(viewed, RenderSettings(samples=512, denoise=True))


@pytest.mark.parametrize("model", ["grid", "small"])
def test_a_furnace_converges_to_the_analytic_answer(tmp_path, model):
    scene = furnace()
    LIGHT_CACHE.save(bake_light(scene, replace(SETTINGS, model=model)), tmp_path / "cache")
    picture = open_viewer(tmp_path / "cache").picture(scene.cameras[0], scene.film)[..., :3]
    assert picture.mean() == pytest.approx(2, rel=0.015) and picture.std() < 0.05


def test_a_room_that_is_lit_through_a_gap_is_as_bright_as_traced(tmp_path):
    """The room beyond is some hundred times brighter, and one material covers both."""
    walls = [replace(x, positions=x.positions * np.float32((2, 1, 1))) for x in cube(0)]
    door = [
        replace(x, positions=x.positions * np.float32((0.06, 0.95, 1)) + np.float32((0.8, -0.05, 0)))
        for x in cube(0)
    ]
    panel = quad((1.2, -0.3, 0.98), (0, 0.5, 0), (0.5, 0, 0), 1)
    materials = [material(color=0.8, roughness=0.9), material("lamp", 0.0, emission=1000)]
    scene = bundle_of([*walls, *door, panel], materials, [camera("view", (0.5, -0.5, 0), (-2, 0, 0))])
    LIGHT_CACHE.save(bake_light(scene, replace(SETTINGS, minutes=0.2, steps=400)), tmp_path / "cache")
    picture = open_viewer(tmp_path / "cache").picture(scene.cameras[0], scene.film)[..., :3]
    truth = render(scene, RenderSettings(samples=2048))[..., :3]
    assert picture.mean() == pytest.approx(truth.mean(), rel=0.05)


def test_only_the_baselines_gradient_is_biased():
    """At the solution, the true gradient vanishes. It is taken here by the cache's overall brightness."""
    scene, slopes = furnace(), {}
    transport = Transport(scene)
    model = build_model(Shape("grid", 3.5, 2.0, 1 << 13), transport.scene, transport.keys, 0, None)
    for loss in ("neural-radiosity", "dual-buffer", "weighted-dual-buffer", "semi-gradient"):
        fit, found = Fit(scene, transport, model, replace(SETTINGS, loss=loss, incident=2, guiding=False)), []
        for seed in range(24):
            model.zero_grad()
            fit.backward(transport.scatter(fit.batch, 2 * seed), 2 * seed, 1)
            found.append(float(model.gradient[0].numpy().reshape(-1, 4)[:, :3].sum()) / fit.batch)
        slopes[loss] = np.mean(found), np.std(found) / np.sqrt(len(found))
    bias, noise = slopes.pop("neural-radiosity")
    assert bias > 10 * noise, "descent would darken it"
    assert all(abs(mean) < min(4 * noise, bias / 4) for mean, noise in slopes.values()), (bias, slopes)


@pytest.mark.parametrize(("side", "most"), [("left", 0.09), ("right", 0.07)])
def test_a_new_view_matches_the_path_tracer(baked, side, most):
    folder, _, truth = baked
    options = ["--cache", str(folder / "room.light"), "--side", side, "--samples=32"]
    options += ["--denoise"] * (side == "right")
    assert main(["render", str(folder / "viewed"), "--out", str(folder / "view.exr"), *options]) == 0
    found = read_image(folder / "view.exr")
    assert error(found, truth) < most
    np.testing.assert_allclose(found.mean((0, 1)), truth.mean((0, 1)), rtol=0.03)


def test_more_rays_at_edges_alone_give_the_picture_of_more_rays_everywhere(baked, monkeypatch):
    folder, viewed, _ = baked
    viewer, film = open_viewer(folder / "room.light"), replace(viewed.film, width=96, height=96)
    one, found = (viewer.picture(viewed.cameras[0], film, samples=samples) for samples in (1, 5))
    monkeypatch.setattr(view, "EVERY_PIXEL", 1)
    whole = viewer.picture(viewed.cameras[0], film, samples=5)
    assert 0 < np.square(found - whole).mean() < 0.35 * np.square(one - whole).mean()


def test_a_bake_goes_on_after_an_edit(baked, tmp_path):
    folder, viewed, _ = baked
    edited = replace(
        viewed, instances=viewed.instances[::-1], lamps=[replace(viewed.lamps[0], power=(7.0, 4, 4))]
    )
    truth, errors = render(edited, RenderSettings(samples=1024)), []
    for earlier in (LIGHT_CACHE.load(folder / "room.light"), None):
        LIGHT_CACHE.save(bake_light(edited, replace(SETTINGS, steps=10), None, earlier), tmp_path / "cache")
        errors.append(
            error(
                open_viewer(tmp_path / "cache", edited).picture(edited.cameras[0], edited.film, samples=32),
                truth,
            )
        )
    assert errors[0] < 0.7 * errors[1]


def test_guiding_keeps_the_mean_and_lowers_the_noise():
    """The room's light comes from a small patch of wall, which a spot lights."""
    spot = Lamp("spot", "SPOT", placement((0.3, 0.2, -0.5)), (500.0,) * 3, angle=0.9)
    scene = bundle_of(
        cube(0), [material(color=0.4, roughness=1, specular=0)], lit_box().cameras, lamps=[spot]
    )
    transport = Transport(scene)
    model = build_model(Shape("grid", 3.5, 0.5, 1 << 13), transport.scene, transport.keys, 0, None)
    fit = Fit(scene, transport, model, SETTINGS)
    for index in range(120):
        fit.step(index, 0.1)
    points = transport.scatter(fit.batch, 1)
    inputs = AttributeReader(transport.scene)(points).T
    with torch.no_grad():
        plain, guided = (
            torch.cat(
                [transport.right_side(model, points, 8, seed, 1, guide).bounced[0, 0] for seed in range(32)],
                1,
            )
            for guide in (None, fit.guide(inputs[:, POSITION], inputs[:, NORMAL]))
        )
    assert float(guided.mean() / plain.mean()) == pytest.approx(1, abs=0.04)
    assert guided.var(1).mean() < 0.5 * plain.var(1).mean()


@pytest.mark.parametrize("loss", ["huber", "mae", "rmse"])
def test_the_other_losses_converge_too(loss):
    scene = furnace()
    transport = Transport(scene)
    model = build_model(Shape("grid", 3.5, 0.5, 1 << 13), transport.scene, transport.keys, 0, None)
    fit = Fit(scene, transport, model, replace(SETTINGS, loss=loss, guiding=False))
    for index in range(60):
        fit.step(index, index / 60)
    assert fit.viewer.picture(scene.cameras[0], scene.film)[..., :3].mean() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("loss", ["neural-radiosity", "dual-buffer", "weighted-dual-buffer"])
def test_a_full_gradient_does_not_diverge(baked, loss, tmp_path):
    _, viewed, truth = baked
    LIGHT_CACHE.save(bake_light(room(), replace(SETTINGS, loss=loss)), tmp_path / "cache")
    picture = open_viewer(tmp_path / "cache").picture(viewed.cameras[0], viewed.film)[..., :3]
    assert error(picture, truth[..., :3]) < 0.2


def test_a_walk_is_coarse_while_moving_and_sharp_at_rest(baked, tmp_path):
    folder, viewed, truth = baked
    film, frames, seen = (
        replace(viewed.film, width=256, height=256),
        Frames.reserve(tmp_path, 0, (256, 256)),
        {},
    )
    walk = Walk(open_viewer(folder / "room.light"), frames)
    walk.chunk_seconds = 1  # as on a slow machine
    for _ in walk.answer(Look(7, viewed.cameras[0], film, samples=2)):
        seen[min(level for level in (SETTLED, FULL_SIZE, DRAFT) if frames.shows(7, level))] = (
            frames.latest.copy()
        )
    assert [seen[level].shape[1] for level in (DRAFT, FULL_SIZE, SETTLED)] == [181, 256, 256]
    assert all(
        picture[:3].mean() == pytest.approx(truth[..., :3].mean(), rel=0.05) for picture in seen.values()
    )


def test_bad_input(baked, tmp_path, capsys):
    folder, viewed, _ = baked
    cache, out = folder / "room.light", tmp_path / "out.exr"

    def refusal(scene, file):
        BUNDLE.save(scene, tmp_path / "scene")
        assert main(["render", str(tmp_path / "scene"), "--cache", str(file), "--out", str(out)]) == 1
        assert not out.exists()
        return capsys.readouterr().err

    assert "another scene" in refusal(furnace(), cache)
    assert "the light differ" in refusal(replace(viewed, lamps=[]), cache)
    data = bytearray(cache.read_bytes())
    data[len(data) // 2] ^= 255
    for content, words in ((data, "is damaged"), (data[:5000], "cut short")):
        (tmp_path / "bad").write_bytes(content)
        assert words in refusal(viewed, tmp_path / "bad")
    whole = LIGHT_CACHE.load(cache)
    LIGHT_CACHE.save(replace(whole, shape=replace(whole.shape, entries=1 << 20)), tmp_path / "odd")
    assert "do not fit" in refusal(viewed, tmp_path / "odd")
    with pytest.raises(UnbakeError, match="no light"):
        bake_light(replace(furnace(), materials=[material()], world=None), SETTINGS)
    with pytest.raises(UnbakeError, match="from another scene"):
        bake_light(furnace(), SETTINGS, None, whole)
