"""The worker and the commands on the emulated card, which their child processes have too."""

import subprocess
import sys
import time
from pathlib import Path

import pytest
from watching import SCENE, apart

import reconstruct_scenes
from unbake.cli import main
from unbake.diagnosis import scenes
from unbake.formats.bundle import BUNDLE
from unbake.formats.frames import SETTLED, Frames
from unbake.formats.lights import Lighting
from unbake.formats.protocol import CommandJob, Job, LiveJob, Request, decode_message, encode
from unbake.formats.radiosity import Look, WalkJob

pytestmark = pytest.mark.whole_pass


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


def test_a_capture_becomes_a_blend_and_a_bundle_by_the_commands(steps, tmp_path, brief_light_solve):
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


def test_the_report_times_each_job_on_each_device(card, tmp_path):
    assert main(["doctor", "--report", str(tmp_path / "report.txt")]) == 0
    text = (tmp_path / "report.txt").read_text(encoding="utf-8")
    for name in ("cpu", "cuda"):
        assert f"Self-test of {name}\n  passed" in text
        rows = text.partition(f"Tiny jobs on {name}\n")[2].split("\n\n")[0].splitlines()[1:]
        assert len(rows) == 8 and all(float(x) >= 0 for row in rows for x in row.split()[-2:])
    assert "Emulated GeForce: driver 580.65" in text
    assert not any(folder in text for folder in (sys.prefix, str(Path.home()), str(tmp_path)))
