"""Stopped runs: where they lie, what they go on with, and who may replace them."""

import shutil
import signal
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.kills.commands import commands
from benchmarks.kills.trial import Command, kill_and_resume, saved_steps
from samples import RELEASED

from bundles import lit_box
from reconstruct_scenes import scene as ball_scene
from reconstruct_scenes import write_capture
from unbake import api, scratch
from unbake.formats.bundle import Lamp
from unbake.formats.errors import UnbakeError
from unbake.formats.lights import placement
from unbake.formats.proxy import read_info
from unbake.formats.radiosity import LIGHT_CACHE
from unbake.formats.result import RECOVERY
from unbake.formats.settings import ProxySettings, RadiositySettings, RecoverSettings
from unbake.formats.store import unfinished
from unbake.images import read_image, write_image
from unbake.jobs import runner, workspace
from unbake.monitor import Monitor
from unbake.options import JobParser
from unbake.proxy.spec import TrainProxy
from unbake.registry import all_jobs
from watcher import Watcher

pytestmark = pytest.mark.usefixtures("progress_by_stage")
RECOVER = RecoverSettings(minutes=0.1, steps=4, method="paper", polish=False, find_lamps=False)
PROXY = ProxySettings(steps=4)
BAKE = RadiositySettings(minutes=0.05, steps=4)


def test_a_recovery_goes_on_only_with_its_own_photos_and_cameras(box):
    photos, out, scene = box.with_name("photos"), box.with_name("result"), lit_box()
    api.recover(box, photos, RECOVER, out=out, monitor=Watcher(stops=True))
    other = shutil.copytree(photos, box.with_name("other"))
    write_image(other / "view 1.exr", read_image(photos / "view 1.exr") * 2)
    moved = replace(scene, cameras=[scene.cameras[0].moved((0.1, 0, 0)), *scene.cameras[1:]])
    for changed, words in (((box, other), "other photos\\."), ((moved, photos), "other cameras\\.")):
        with pytest.raises(UnbakeError, match=words):
            api.recover(*changed, RECOVER, out=out, resume=True)
    # Neither where the photos lie nor a lamp that is not trusted is an input.
    lit = replace(scene, lamps=[Lamp("lamp", "POINT", placement((0, 0, 0)), (1.0, 1.0, 1.0))])
    api.recover(
        lit, photos.rename(box.with_name("moved")), RECOVER, out=out, resume=True, monitor=(seen := Watcher())
    )
    assert (
        seen.fractions == [0.75, 1]
        and RECOVERY.load(out).figures["steps"] == 4
        and not unfinished(out).exists()
    )


def test_stopped_runs_of_one_name_stay_apart_and_none_is_overwritten(box):
    proxy, light = box.with_name("room.proxy"), box.with_name("room.light")
    api.train_proxy(box, proxy, PROXY, size=(16, 16), monitor=Watcher(stops=True))
    api.bake_light(box, light, BAKE, monitor=Watcher(stops=True))
    with pytest.raises(UnbakeError, match="other geometry"):
        api.bake_light(replace(lit_box(), instances=lit_box().instances[1:]), light, BAKE, resume=True)
    api.bake_light(box, light, BAKE, resume=True, monitor=(seen := Watcher()))
    assert seen.fractions == [0.75, 1] and LIGHT_CACHE.load(light).info.figures["steps"] == 4

    api.train_proxy(box, proxy, PROXY, size=(16, 16), monitor=(seen := Watcher()))
    (aside,) = box.parent.glob("*-unfinished*")
    assert len(seen.fractions) == 4 and str(aside) in seen.warnings[0]
    aside.rename(unfinished(proxy))
    api.train_proxy(box, proxy, PROXY, size=(16, 16), resume=True, monitor=(seen := Watcher()))
    assert seen.fractions == [0.75, 1] and not list(box.parent.glob("*-unfinished*"))


def test_a_front_end_that_does_not_ask_goes_on_if_it_can(box):
    job = TrainProxy(scene=box, out=box.with_name("room.proxy"), settings=PROXY, size=(16, 16))
    for again, steps in ((job, 2), (replace(job, camera="view 1"), 4)):
        runner.run(job, Watcher(stops=True))
        runner.run(again, seen := Watcher(), resume_if_possible=True)
        assert len(seen.fractions) == steps and any("other inputs" in x for x in seen.warnings) == (
            steps == 4
        )


def test_a_live_run_and_a_folder_of_the_users_are_left_alone(box, unbake, monkeypatch):
    out = box.with_name("room.proxy")
    monkeypatch.setattr(workspace, "LOCK_SECONDS", 0)
    with workspace.Workspace(unfinished(out)).claimed():
        assert "Another run is working" in unbake("proxy", "train", box, "--out", out)[1]
    assert "no stopped run" in unbake("proxy", "train", box, "--out", out, "--resume")[1]
    unfinished(out).mkdir()
    (unfinished(out) / "sketch.png").touch()
    assert "holds other things" in unbake("proxy", "train", box, "--out", out)[1]
    assert (unfinished(out) / "sketch.png").exists()


def test_only_the_runs_own_files_go_with_its_checkpoint(box):
    work = box.with_name("work")
    api.recover(box, box.with_name("photos"), RECOVER, out=work / "result", checkpoint=work)
    assert [path.name for path in sorted(work.iterdir())] == ["result", "result-report.html"]


def test_the_scratch_folder_of_a_killed_run_goes_and_that_of_a_live_one_stays(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(scratch, "SETTLING_SECONDS", -1)
    (tmp_path / f"{scratch.SCRATCH_PREFIX}killed" / "bundle").mkdir(parents=True)
    with scratch.scratch_folder() as live, scratch.scratch_folder() as second:
        assert set(tmp_path.iterdir()) == {live, second}
    assert not list(tmp_path.iterdir())


def test_a_result_that_cannot_be_delivered_is_kept(box, monkeypatch):
    out = box.with_name("room.proxy")
    monkeypatch.setattr("tempfile.tempdir", str(box.parent))

    class Intruder(Monitor):
        def progress(self, *_):
            out.write_text("mine")

    with pytest.raises(UnbakeError, match=r"pass --resume\. The proxy is kept in") as failure:
        api.train_proxy(box, out, PROXY, size=(16, 16), monitor=Intruder())
    (kept,) = box.parent.glob("unbake-kept-*/result")
    assert (
        str(kept) in str(failure.value)
        and read_info(kept).figures["steps"] == 4
        and out.read_text() == "mine"
    )


def test_a_capture_with_other_photos_does_not_resume(tmp_path):
    ball_capture = tmp_path / "capture"
    write_capture(scene := ball_scene(), ball_capture)
    for view in scene.cameras:
        write_image(ball_capture / f"{view.name}.png", np.full((64, 64, 4), (0.5, 0.5, 0.5, 1), np.float32))

    class StopAtOnce(Monitor):
        def progress(self, stage, *_):
            if stage == "Finding the shape":
                raise KeyboardInterrupt

    options = {"out": tmp_path / "ball.blend", "minutes": 0.05, "steps": 4, "region": (-1, -1, -1, 2, 1, 2)}
    with pytest.raises(KeyboardInterrupt):
        api.run("reconstruct", capture=ball_capture, monitor=StopAtOnce(), **options)
    shutil.copytree(
        RELEASED / "reconstruction-checkpoint-1", unfinished(options["out"]) / "checkpoint" / "shape"
    )
    write_image(ball_capture / "v03.png", np.ones((64, 64, 4), np.float32))
    with pytest.raises(UnbakeError, match="other photos"):
        api.run("reconstruct", capture=ball_capture, resume=True, **options)


@pytest.mark.parametrize(
    ("job", "options", "how", "early"),
    [
        ("recover", ["--method=paper", "--no-find-lamps", "--no-polish"], signal.SIGKILL, False),
        ("radiosity train", [], signal.SIGTERM, False),
        ("proxy train", ["--size=16x16"], signal.SIGKILL, True),
    ],
)
def test_a_killed_job_resumes(box, tmp_path_factory, job, options, how, early):
    """A few of `benchmarks.kills`. The first run could go on for hours, so the kill always comes in time."""
    out = tmp_path_factory.mktemp("out") / {"recover": "x.recovery", "proxy train": "x.proxy"}.get(
        job, "x.light"
    )
    photos = ["--photos", str(box.with_name("photos"))] * (job == "recover")
    command = Command(job, [str(box), *photos, *options, "--minutes=0.05", "--steps=10000000"], out)

    def due(_):
        begun = (unfinished(out) / "job.json").exists() if early else bool(saved_steps(out))
        command.arguments[-1] = "--steps=2"
        return begun

    trial = kill_and_resume(command, tmp_path_factory.mktemp("temporary"), due, how)
    assert trial.killed and trial.faults == [] and (early or trial.steps_kept)


def test_the_benchmark_of_kills_has_a_valid_command_for_each_job(tmp_path):
    table = commands(tmp_path, tmp_path / "results")
    assert table.keys() == all_jobs().keys() - {"mask"}
    for job, command in table.items():
        JobParser()([*job.split(), *command.arguments, "--out", str(command.out)])
