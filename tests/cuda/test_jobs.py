"""Every job on the emulated card: under CUDA's rules, with its sizes, and with the results that the CPU gets."""

import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from watching import Previewing, apart, watching_steps

import proxy_scenes
import reconstruct_scenes
from bundles import lit_box, material
from recover_fits import rendered_over_photographed
from unbake import api, device
from unbake.cli import main
from unbake.diagnosis import scenes
from unbake.diagnosis.timings import tiny_jobs
from unbake.formats.bundle import BUNDLE, Film
from unbake.formats.frames import SETTLED, Frames
from unbake.formats.lights import Lighting, placement, write_lights
from unbake.formats.protocol import CommandJob, Job, LiveJob, Request, decode_message, encode
from unbake.formats.radiosity import Look, WalkJob
from unbake.formats.result import Pin
from unbake.formats.settings import ProxySettings, RadiositySettings, ReconstructSettings, RecoverSettings
from unbake.formats.settings import RenderSettings as Rendering
from unbake.images import read_image, write_image
from unbake.recover import study
from unbake.registry import all_jobs

whole_pass = pytest.mark.whole_pass
SCENE = scenes.still_life()
LAMP_ALONE = replace(SCENE, world=None)


@pytest.fixture(scope="module")
def traced():
    """On the CPU, with all the light and with the lamp's alone."""
    return [api.render(scene, Rendering(device="cpu", samples=128)) for scene in (SCENE, LAMP_ALONE)]


@pytest.fixture
def steps(card):
    with watching_steps(card) as watched:
        yield watched
    if watched.copies:
        watched.assert_free_of_copies()


@pytest.fixture
def jobs(steps, tmp_path):
    return tiny_jobs(SCENE, tmp_path, "cuda")


def brightness_is_that_of_the_photos(scene, recovery, folder, within):
    files = {path.stem: path for path in folder.iterdir()}
    ratio = rendered_over_photographed(scene, recovery, files, sorted(files)[:2])
    assert ratio == pytest.approx([1, 1, 1], abs=within)


def off_the_ball(mesh):
    upper = mesh.positions[mesh.positions[:, 2] > -0.4]
    return np.median(np.abs(np.linalg.norm(upper, axis=1) - scenes.BALL_RADIUS))


def test_no_job_is_missing(jobs):
    """The two others use no device."""
    assert set(jobs) == {command for command, kind in all_jobs().items() if kind.engine}
    assert set(all_jobs()) - set(jobs) == {"import", "export"}


def test_render(traced, card, jobs):
    assert apart(jobs["render"](), traced[0]) < 0.03
    card.copies.clear()
    api.render(SCENE, Rendering(device="cuda", samples=3), size=(1024, 1024))  # in three passes
    assert sum(size for line, size in card.copies.items() if "render.py" in line) == 3 * 16 * 1024**2


@pytest.mark.parametrize("short", [True, pytest.param(False, marks=whole_pass)])
def test_recover(jobs, steps, tmp_path, monkeypatch, short):
    if short:
        monkeypatch.setattr(study, "_light_config", lambda _, config: replace(config, rounds=2, steps=15))
    recovery = jobs["recover"](Previewing(), steps=6, find_lamps=not short)
    brightness_is_that_of_the_photos(SCENE, recovery, tmp_path / "photos", 0.15)
    assert steps.batches == {"recover.methods.fit.Fit": 12 * 48 * 48 // 16 // 64 * 64}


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
    class UntilTheMaterials(Previewing):
        def progress(self, stage, fraction, seconds_left=None):
            self.stop_requested |= stage == "Refining the shape" and fraction == 1

    found = jobs["reconstruct"](UntilTheMaterials(), steps=60)
    assert set(steps.batches) == {"reconstruct.volume.VolumeFit", "reconstruct.refine.ShapeFit"}
    assert off_the_ball(found.solid.mesh) < 0.25


@whole_pass
def test_reconstruct_with_masks(steps, tmp_path):
    scene = reconstruct_scenes.scene()
    reconstruct_scenes.photograph(scene, tmp_path)
    settings = ReconstructSettings(device="cuda", minutes=0.05, steps=160, faces=2000, texture_size=64)
    found = api.reconstruct(scene, tmp_path, settings, monitor=Previewing())
    assert np.median(np.abs(reconstruct_scenes.errors(found.solid.mesh.positions))) < 0.03
    assert found.recovery.materials[0].normal is not None and len(steps.batches) == 3


@whole_pass
def test_refine(jobs):
    swollen = replace(SCENE.meshes[0], positions=SCENE.meshes[0].positions * np.float32(1.06))
    found = jobs["refine"](Previewing(), scene=replace(SCENE, meshes=[swollen, SCENE.meshes[1]]), steps=80)
    assert off_the_ball(
        replace(swollen, positions=swollen.positions + found.offsets[0].vectors)
    ) < off_the_ball(swollen)


@whole_pass
@pytest.mark.parametrize(
    "options",
    [
        {
            "method": "paper",
            "termination": "throughput",
            "alpha_loss": "local-variance",
            "material_consistency": 1,
        },
        {"method": "paper", "decoder": "mlp", "alpha_loss": "variance"},
        {"method": "naive"},
        {"method": "fixed-alpha"},
        {"method": "hadadan"},
        {"method": "hadadan-star"},
        {"method": "prb"},
        {"method": "mirres"},
        {"lighting": "known", "radiosity": True, "normal_map": "on"},
    ],
    ids=lambda options: " ".join(map(str, options.values())),
)
def test_each_method_of_recovery_descends_as_on_the_cpu(jobs, options):
    options = {"steps": 12, "polish": False, "align_photos": False, "find_lamps": False} | options
    on_card, on_cpu = (jobs["recover"](Previewing(), device=name, **options) for name in ("cuda", "cpu"))
    for found, expected in zip(on_card.materials, on_cpu.materials, strict=True):
        assert found.base_color.mean((0, 1)) == pytest.approx(expected.base_color.mean((0, 1)), rel=0.05)


@whole_pass
def test_a_room_in_a_cameras_photos_goes_from_the_card_to_the_cpu_and_back(steps, tmp_path):
    """They are clipped, differ in exposure, and one is shifted."""

    class Stopping(Previewing):
        def progress(self, stage, fraction, seconds_left=None):
            self.stop_requested |= stage == "Fitting" and fraction >= until

    scene = replace(lit_box(), film=Film(64, 64, max_bounces=8))
    for index, (name, file) in enumerate(scenes.photograph(scene, tmp_path / "true").items()):
        picture = np.roll(read_image(file), index == 3, 1) * (*[0.8 + 0.1 * index] * 3, 1)
        write_image(tmp_path / "photos" / f"{name}.jpg", picture.astype(np.float32))
    pin = Pin((0.0, 1.0, 0.0), (0.7, 0.7, 0.7))
    for name, until in (("cuda", 0.3), ("cpu", 0.6), ("cuda", 2)):
        settings = RecoverSettings(device=name, minutes=0.1, steps=12, texture_size=64)
        recovery = api.recover(
            scene,
            tmp_path / "photos",
            settings,
            pin=pin,
            out=tmp_path / "out",
            resume=until > 0.3,
            monitor=Stopping(),
        )
    red, green = (
        recovery.materials[i].base_color.mean((0, 1))
        for i in recovery.meshes[0].materials + recovery.meshes[1].materials
    )
    assert red[0] > 1.5 * red[1] and green[1] > 1.5 * green[0]
    assert len(steps.copies["recover.methods.fit.Fit"]) == 12


@whole_pass
@pytest.mark.parametrize("model", ["small", "paper"])
def test_a_proxys_network(traced, card, steps, tmp_path, model):
    card.memory = 1 << 28  # or a step's 262,144 pixels would take a CPU minutes
    errors = []
    for count in (1, 40):
        settings = ProxySettings(device="cuda", model=model, steps=count, path_memory=16)
        api.train_proxy(SCENE, tmp_path / "proxy", settings, monitor=Previewing())
        proxy = api.open_proxy(tmp_path / "proxy")
        lamp = replace(
            scenes.LAMP, world_from_lamp=placement(np.add(np.median(proxy.places, 0), (0, 0, 1))), radius=0.1
        )
        expected = api.render(replace(LAMP_ALONE, lamps=[lamp]), Rendering(samples=32))
        errors.append(apart(proxy.render(Lighting([lamp])), expected))
    assert errors[1] < errors[0] and steps.batches["proxy.network.fit.NetworkFit"] > 2048


@whole_pass
def test_a_proxy_of_fog_under_each_kind_of_lamp(steps, tmp_path):
    scene = proxy_scenes.room(volumes=[proxy_scenes.FOG])
    api.train_proxy(scene, tmp_path / "proxy", ProxySettings(device="cuda", steps=8))
    lamps = [
        proxy_scenes.lamp("AREA", angle=np.pi, size=(0.3, 0.3)),
        proxy_scenes.lamp("SPOT", angle=1.5, radius=0.05),
        proxy_scenes.lamp("SUN", turn=(1.2, 0, 0), power=(1, 1, 1)),
    ]
    picture = api.open_proxy(tmp_path / "proxy").render(Lighting(lamps))
    assert proxy_scenes.psnr(picture, proxy_scenes.traced(scene, lamps)) > 27


@whole_pass
@pytest.mark.parametrize(
    ("model", "loss"), [("grid", "weighted-dual-buffer"), ("small", "neural-radiosity"), ("paper", "huber")]
)
def test_each_model_of_baked_light_is_seen_from_both_sides_as_on_the_cpu(steps, tmp_path, model, loss):
    scene = replace(SCENE, materials=[material("glass", 1.0, 0.0, transmission=1), SCENE.materials[1]])
    settings = RadiositySettings(device="cuda", minutes=0.01, steps=8, model=model, loss=loss)
    api.bake_light(scene, tmp_path / "light", settings, monitor=Previewing())
    for side in ("left", "right"):
        on_card, on_cpu = (
            api.render(
                scene,
                Rendering(device=name, samples=6, denoise=side == "right"),
                cache=tmp_path / "light",
                side=side,
            )
            for name in ("cuda", "cpu")
        )
        assert apart(on_card, on_cpu) < 0.03


def _served(job, request, folder):
    """The settled frame of a worker in a process of its own."""
    command = [sys.executable, "-m", "unbake.worker"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:
        worker.stdin.write(encode(job) + encode(request))
        worker.stdin.flush()
        for message in filter(None, map(decode_message, worker.stdout)):
            assert message.kind == "progress", message
            if message.fraction == 1:
                break
        frames = Frames.open(folder, 0)
        while not frames.shows(request.serial, SETTLED):
            assert worker.poll() is None
            time.sleep(0.05)
        return frames.latest.transpose(1, 2, 0).copy()


@whole_pass
def test_the_workers_jobs_live_and_walk(traced, jobs, tmp_path):
    BUNDLE.save(SCENE, tmp_path / "bundle")
    words = [
        "proxy",
        "train",
        str(tmp_path / "bundle"),
        "--out",
        str(tmp_path / "proxy"),
        "--steps=3",
        "--device=cuda",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "unbake.worker"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as worker:
        worker.stdin.write(encode(Job(command=CommandJob(str(tmp_path), words))))
        worker.stdin.flush()
        kinds = [message.kind for message in map(decode_message, worker.stdout) if message]
    assert kinds[-1] == "done" and "warning" not in kinds
    live = Job(live=LiveJob(str(tmp_path), [str(tmp_path / "proxy")], "cuda"))
    assert apart(_served(live, Request(1, Lighting([scenes.LAMP])), tmp_path), traced[1]) < 0.05
    jobs["radiosity train"](minutes=0.01)
    walk = Job(walk=WalkJob(str(tmp_path), str(tmp_path / "scene.light"), (48, 48), "cuda"))
    assert apart(_served(walk, Look(1, SCENE.cameras[0], SCENE.film), tmp_path), traced[0]) < 0.2


@whole_pass
def test_a_capture_becomes_a_blend_and_a_bundle_by_the_commands(steps, tmp_path):
    scene = reconstruct_scenes.scene()
    reconstruct_scenes.write_capture(scene, tmp_path / "capture")
    reconstruct_scenes.photograph(scene, tmp_path / "capture")
    capture, small = (
        str(tmp_path / "capture"),
        ["--minutes=0.05", "--steps=40", "--faces=1000", "--texture-size=32"],
    )
    assert main(["import", capture, "--no-mesh", "--out", str(tmp_path / "cameras.blend")]) == 0
    assert main(["reconstruct", capture, "--out", str(tmp_path / "ball.blend"), "--device=cuda", *small]) == 0
    assert main(["export", str(tmp_path / "ball.blend"), "--out", str(tmp_path / "bundle")]) == 0
    result = BUNDLE.load(tmp_path / "bundle")
    assert len(result.cameras) == len(scene.cameras) and 500 < len(result.meshes[0].triangles) <= 1000


@whole_pass
def test_the_report_times_each_job_on_each_device(card, tmp_path, capsys):
    assert main(["doctor", "--report", str(tmp_path / "report.txt")]) == 0
    text = (tmp_path / "report.txt").read_text(encoding="utf-8")
    print(text)
    for name in ("cpu", "cuda"):
        assert f"Self-test of {name}\n  passed" in text
        rows = text.partition(f"Tiny jobs on {name}\n")[2].split("\n\n")[0].splitlines()[1:]
        assert len(rows) == 8 and all(float(x) >= 0 for row in rows for x in row.split()[-2:])
    assert "Emulated GeForce: driver 580.65" in text
    assert not any(folder in text for folder in (sys.prefix, str(Path.home()), str(tmp_path)))
