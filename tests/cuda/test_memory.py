"""Work is sized by the card's free memory, and goes on when that runs out."""

import contextlib
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from watching import apart, watching_steps

from unbake import api, device, gpu_memory
from unbake.diagnosis.scenes import photograph, still_life
from unbake.diagnosis.timings import tiny_jobs
from unbake.formats.settings import RadiositySettings, RenderSettings
from unbake.jobs import runner
from unbake.monitor import Monitor
from unbake.photos.loading import load_photos
from unbake.radiosity import job as radiosity
from unbake.scene_jobs import Render
from unbake.training import loop

MEGABYTE = 1 << 20
BAKE = RadiositySettings(minutes=0.01, steps=4)
SMALLER_BATCHES = "Memory ran out, so the fit went on in smaller batches. Its result may be noisier."
SCENE = still_life(32)


def test_a_small_card_gets_smaller_batches(card, tmp_path):
    batches = []
    for card.memory in (8192 * MEGABYTE, 64 * MEGABYTE):
        with watching_steps(card) as steps:
            api.bake_light(SCENE, tmp_path / "light", BAKE, monitor=(monitor := Monitor()))
        batches += steps.batches.values()
        assert not monitor.warnings
    assert batches[0] == 4096 and batches[1] <= 2048  # a CPU's is 1024


def test_a_small_card_gets_smaller_photos_and_says_so(card, tmp_path):
    scene = replace(still_life(128), cameras=SCENE.cameras[:1])
    file = photograph(scene, tmp_path)["view00"]
    files = {f"view{index}": file for index in range(24)}
    scene = replace(scene, cameras=[replace(scene.cameras[0], name=name) for name in files])
    for card.memory, side, warnings in ((8192 * MEGABYTE, 128, 0), (100 * MEGABYTE, 72, 1)):
        photos = load_photos(scene, files, 1e6, monitor := Monitor())
        assert (photos.views[0].size, len(monitor.warnings)) == ((side, side), warnings)
        del photos


@contextlib.contextmanager
def squeezing(card, spare):
    """During each step but the first, another program takes all of the card but that many bytes."""
    step = loop._step

    def squeezed(task, index, *rest):
        card.hidden = card.memory - card.used - spare if index else 0
        step(task, index, *rest)
        card.hidden = 0

    with mock.patch.object(loop, "_step", squeezed):
        yield


def test_a_bake_that_runs_out_halves_its_batch_and_learns_the_same(card, tmp_path):
    batches, pictures = [], []
    for spare in (1024 * MEGABYTE, 6 * MEGABYTE):
        with squeezing(card, spare), watching_steps(card) as steps:
            api.bake_light(SCENE, tmp_path / "light", replace(BAKE, steps=20), monitor=(monitor := Monitor()))
        batches += steps.batches.values()
        pictures.append(api.render(SCENE, RenderSettings(samples=4), cache=tmp_path / "light"))
    assert batches[1] in (batches[0] // 2, batches[0] // 4) and apart(*pictures) < 0.1
    assert monitor.warnings == [SMALLER_BATCHES]


@pytest.mark.whole_pass
@pytest.mark.parametrize(
    ("command", "options", "spare", "fit", "whole"),
    [
        ("recover", {"method": "prb", "lighting": "known", "polish": False}, 3, "Fit", 6912),
        ("proxy train", {"model": "small", "path_memory": 8, "scheme": "pool"}, 100, "NetworkFit", 1 << 18),
        ("reconstruct", {"steps": 8}, 12, "VolumeFit", 6912),
    ],
)
def test_other_fits_halve_their_batch_too(card, tmp_path, command, options, spare, fit, whole):
    class Stopping(Monitor):
        def progress(self, stage, fraction, seconds_left=None):
            self.stop_requested |= stage == "Meshing"

    start = tiny_jobs(still_life(96), tmp_path, "cuda")[command]
    with squeezing(card, spare * MEGABYTE), watching_steps(card) as steps:
        start(monitor := Stopping(), **({"steps": 3} | options))
    ((name, batch),) = steps.batches.items()
    assert name.endswith(f".{fit}") and batch <= whole // 2 and SMALLER_BATCHES in monitor.warnings
    assert not any("GPU" in warning for warning in monitor.warnings)


def test_a_view_that_runs_out_halves_its_chunks(card, tmp_path):
    api.bake_light(SCENE, tmp_path / "light", BAKE)
    viewer, film = radiosity.open_viewer(tmp_path / "light"), replace(SCENE.film, width=256, height=256)
    before = card.peak = card.used
    roomy = viewer.picture(SCENE.cameras[0], film)
    card.hidden = card.memory - before - int(0.8 * (card.peak - before))
    assert apart(viewer.picture(SCENE.cameras[0], film), roomy) < 1e-6
    assert viewer.chunk < 256 * 256


class Greedy(Render):
    """Before it renders, it wants a share of the card, and then a fixed amount."""

    share = fixed = 0

    def compute(self, run):
        size = gpu_memory.affordable(1 << 30, 1, self.share) if device.on_cuda() else 0
        torch.empty(size + self.fixed, dtype=torch.uint8, device=device.torch_device())
        return super().compute(run)


@pytest.mark.parametrize(
    ("share", "fixed", "ends_on", "words"),
    [(1, 0, "cuda", "smaller sizes"), (0, 65 * MEGABYTE, "cpu", "too little memory for this job")],
)
def test_a_job_that_runs_out_between_steps_goes_on(card, monkeypatch, share, fixed, ends_on, words):
    card.memory, card.hidden = 64 * MEGABYTE, 40 * MEGABYTE
    monkeypatch.setattr(Greedy, "share", share)
    monkeypatch.setattr(Greedy, "fixed", fixed)
    picture = runner.run(Greedy(scene=SCENE, settings=RenderSettings(samples=4)), monitor := Monitor())
    assert device.current() == ends_on and words in monitor.warnings[-1] and picture[..., :3].mean() > 0.1


def test_a_card_that_was_asked_for_is_not_given_up(card, monkeypatch):
    card.memory = MEGABYTE
    monkeypatch.setattr(Greedy, "fixed", 2 * MEGABYTE)
    with pytest.raises(torch.OutOfMemoryError) as caught:
        runner.run(Greedy(scene=SCENE, settings=RenderSettings(device="cuda")))
    assert runner.explain(caught.value).startswith("The GPU has not enough memory. Set the device to auto")


def test_a_fault_of_the_card_hands_a_run_to_the_cpu_at_its_checkpoint(card, tmp_path, monkeypatch, capsys):
    class Stopping(Monitor):
        def progress(self, stage, fraction, seconds_left=None):
            self.stop_requested = stage == "Baking" and fraction >= 0.5

    settings, taken, step = replace(BAKE, steps=8), [], radiosity.Fit.step
    api.bake_light(SCENE, tmp_path / "light", settings, monitor=Stopping())

    def failing(fit, index, progress):
        if device.on_cuda():
            raise RuntimeError("CUDA error: no kernel image is available\nFor debugging consider...")
        taken.append(index)
        step(fit, index, progress)

    monkeypatch.setattr(radiosity.Fit, "step", failing)
    api.bake_light(SCENE, tmp_path / "light", settings, resume=True, monitor=(monitor := Monitor()))
    assert taken == [4, 5, 6, 7] and "Traceback" in capsys.readouterr().err
    assert monitor.warnings == [
        "The GPU failed (CUDA error: no kernel image is available), so the job went on with the CPU."
    ]
    assert np.isfinite(api.render(SCENE, RenderSettings(samples=1), cache=tmp_path / "light")).all()


def test_an_error_that_drjit_has_wrapped_is_known():
    try:
        try:
            raise RuntimeError("jit_malloc(): out of memory! Could not allocate 268435456 bytes")
        except RuntimeError as inner:
            raise RuntimeError("record(): error encountered while recording a frozen function") from inner
    except RuntimeError as error:
        assert gpu_memory.ran_out(error) and not gpu_memory.ran_out(RuntimeError(str(error)))
