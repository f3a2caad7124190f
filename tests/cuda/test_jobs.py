"""Every job on the emulated card: under CUDA's rules, with its sizes, and with the results that the CPU gets."""

from dataclasses import replace

import numpy as np
import pytest
from watching import SCENE, Previewing, apart

import reconstruct_scenes
from recover_fits import rendered_over_photographed
from unbake import api, device
from unbake.diagnosis import scenes
from unbake.diagnosis.timings import UntilTheMaterials
from unbake.formats.color import linear_from_srgb
from unbake.formats.lights import Lighting, placement, write_lights
from unbake.formats.settings import ReconstructSettings
from unbake.formats.settings import RenderSettings as Rendering
from unbake.images import read_image
from unbake.registry import all_jobs

whole_pass = pytest.mark.whole_pass


def brightness_is_that_of_the_photos(scene, recovery, folder, within):
    files = {path.stem: path for path in folder.iterdir()}
    ratio = rendered_over_photographed(scene, recovery, files, sorted(files)[:2])
    assert ratio == pytest.approx([1, 1, 1], abs=within)


def off_the_ball(mesh):
    upper = mesh.positions[mesh.positions[:, 2] > -0.4]
    return np.median(np.abs(np.linalg.norm(upper, axis=1) - scenes.BALL_RADIUS))


def test_no_job_is_missing(jobs):
    """The others use no device, but for `mask`, whose model the self-test may not download."""
    assert {*jobs, "mask"} == {command for command, kind in all_jobs().items() if kind.engine}
    assert set(all_jobs()) - set(jobs) == {"import", "export", "proxy lights", "mask"}


def test_render(traced, card, jobs):
    assert apart(jobs["render"](), traced[0]) < 0.03
    card.copies.clear()
    api.render(SCENE, Rendering(device="cuda", samples=3), size=(1024, 1024))  # in three passes
    assert sum(size for line, size in card.copies.items() if "render.py" in line) == 3 * 16 * 1024**2


@pytest.mark.parametrize("short", [True, pytest.param(False, marks=whole_pass)])
def test_recover(jobs, steps, tmp_path, request, short):
    if short:
        request.getfixturevalue("brief_light_solve")
    recovery = jobs["recover"](Previewing(), steps=6, find_lamps=not short)
    brightness_is_that_of_the_photos(SCENE, recovery, tmp_path / "photos", 0.15)
    assert steps.batches == {"recover.methods.fit.Fit": 12 * 48 * 48 // 16 // 64 * 64}


def test_recover_metal_on_a_turntable(jobs, steps, brief_light_solve, monkeypatch):
    monkeypatch.setattr("unbake.recover.study.likeliest_start", lambda first, *_: first.as_metal())
    monkeypatch.setattr(
        "unbake.recover.study.sized_for", lambda config, *_: replace(config, search_rounds=())
    )
    monkeypatch.setattr("unbake.recover.methods.metal.REVIEW_STEPS", 5)
    recovery = jobs["recover"](Previewing(), steps=6, lighting="turntable")
    assert np.isfinite(recovery.world).all() and list(steps.batches) == ["recover.methods.metal.MetalFit"]


def test_delight(jobs, steps, monkeypatch, brief_light_solve):
    for name, value in (("job.VIEWS", 6), ("job.VIEW_SIDE", 32), ("cameras.CANDIDATES", 24)):
        monkeypatch.setattr(f"unbake.delight.{name}", value)
    found = jobs["delight"](Previewing(), steps=4)
    (floor,) = [material for material in found.materials if material.own_uv]
    painted = SCENE.textures[1].pixels[..., :3].astype(float)
    delit = linear_from_srgb(floor.words("base_color") / 65535)
    # However the light is taken out, it is nearly white, so each texel keeps its hue.
    hues = [np.log(x[..., 0] / x[..., 2]).ravel() for x in (delit, painted)]
    assert np.corrcoef(*hues)[0, 1] > 0.8 and list(steps.batches) == ["recover.methods.fit.Fit"]


def test_deliver_with_detail_and_a_stroke(jobs, tmp_path):
    for name in ("cuda", "cpu"):
        assert jobs["deliver"](out=tmp_path / name, device=name).sides == [64]
    found, expected = (read_image(tmp_path / name / "0-base_color.png") for name in ("cuda", "cpu"))
    assert apart(found, expected) < 0.005 and expected[..., :3].std() > 0.02 * expected[..., :3].mean()


def test_textures_onto_another_mesh(jobs, tmp_path):
    files = jobs["textures"]().files
    (occlusion,) = [read_image(tmp_path / "maps" / name) for name in files if "occlusion" in name.lower()]
    assert occlusion[32, 32, 0] < 0.6 * occlusion[4, 4, 0]  # under the ball, and in a corner of the floor
    jobs["textures"](out=tmp_path / "cpu", device="cpu")
    for name in files:
        found, expected = (read_image(tmp_path / folder / name) for folder in ("maps", "cpu"))
        assert np.abs(found - expected).mean() < 0.005, name


def test_proxy_train_render_and_solve(traced, jobs, tmp_path):
    jobs["proxy train"](Previewing(), steps=3)
    picture, _ = jobs["proxy render"]()
    assert apart(picture, traced[1]) < 0.05
    write_lights(
        tmp_path / "moved.json", Lighting([replace(scenes.LAMP, world_from_lamp=placement((0, 0, 2)))])
    )
    (lamp,) = jobs["proxy solve"](lights=tmp_path / "moved.json", starts=16).lamps
    relit = api.open_proxy(tmp_path / "scene.proxy").render(Lighting([lamp]))
    assert apart(relit, picture) < 0.1 and device.on_cuda()


def test_radiosity_train(traced, jobs, steps, tmp_path):
    jobs["radiosity train"](Previewing(), minutes=0.01)
    assert steps.batches == {"radiosity.fit.Fit": 4096}  # a CPU's is 1024
    assert apart(api.render(SCENE, Rendering(samples=4), cache=tmp_path / "scene.light"), traced[0]) < 0.2


def test_the_shape_of_a_reconstruction(jobs, steps):
    found = jobs["reconstruct"](UntilTheMaterials(), steps=60)
    assert set(steps.batches) == {"reconstruct.volume.VolumeFit", "reconstruct.refine.ShapeFit"}
    assert off_the_ball(found.solid.mesh) < 0.25


@whole_pass
def test_reconstruct_with_masks(steps, tmp_path, brief_light_solve):
    scene = reconstruct_scenes.scene()
    reconstruct_scenes.photograph(scene, tmp_path)
    settings = ReconstructSettings(device="cuda", minutes=0.05, steps=160, faces=2000, texture_size=64)
    found = api.reconstruct(scene, tmp_path, settings, monitor=Previewing())
    assert np.median(np.abs(reconstruct_scenes.errors(found.solid.mesh.positions))) < 0.03
    assert found.recovery.materials[0].normal is not None and len(steps.batches) == 3


@whole_pass
def test_refine(jobs, brief_light_solve):
    swollen = replace(SCENE.meshes[0], positions=SCENE.meshes[0].positions * np.float32(1.06))
    found = jobs["refine"](Previewing(), scene=replace(SCENE, meshes=[swollen, SCENE.meshes[1]]), steps=80)
    assert off_the_ball(
        replace(swollen, positions=swollen.positions + found.offsets[0].vectors)
    ) < off_the_ball(swollen)
