"""Lists of jobs, here and on a cluster."""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import bpy
import pytest

from blender_scenes import principled, stage
from bundles import lit_box
from unbake.batch.jobs import read_jobs
from unbake.cli import main
from unbake.formats.bundle import BUNDLE
from unbake.images import read_image

RENDERS = """
samples = 4
[[job]]
command = "render"
scene = "b?x"
camera = "*"
out = "pictures/{scene}-{camera}.exr"
"""


@pytest.fixture
def jobs(tmp_path):
    box = lit_box()
    BUNDLE.save(
        replace(box, cameras=[box.cameras[0], replace(box.cameras[1], name="../up")]), tmp_path / "box"
    )
    (tmp_path / "jobs.toml").write_text(RENDERS)
    return tmp_path / "jobs.toml"


def pictures(jobs):
    return {file.name: read_image(file)[..., :3].mean() for file in (jobs.parent / "pictures").glob("[!.]*")}


def test_frames_are_exported_failures_are_named_and_finished_jobs_are_skipped(scene, tmp_path, capsys):
    stage(principled("Paint")[0])
    for frame in (1, 2):
        scene.camera.location.x = frame
        scene.camera.keyframe_insert("location", frame=frame)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "shot.blend"))
    (tmp_path / "broken.blend").write_text("no")
    entry = '[[job]]\ncommand = "export"\nscene = "{}.blend"\nframe = "{}"\nout = "{{scene}}-{{frame}}"\n'
    (tmp_path / "jobs.toml").write_text(
        entry.format("broken", "1-1") + entry.format("shot", "1-3"), "utf-8-sig"
    )
    (tmp_path / "shot-0003").write_text("mine")
    assert main(["batch", str(tmp_path / "jobs.toml")]) == 1
    out, errors = capsys.readouterr()
    assert "2 jobs done, 1 skipped as finished, 1 failed" in out and "cannot open" in errors
    assert [BUNDLE.load(tmp_path / f"shot-000{i}").camera(None).world_from_camera[3] for i in (1, 2)] == [
        1,
        2,
    ]
    assert (tmp_path / "shot-0003").read_text() == "mine"
    shutil.copy(tmp_path / "shot.blend", tmp_path / "broken.blend")
    assert main(["batch", str(tmp_path / "jobs.toml")]) == 0
    assert "1 jobs done, 3 skipped" in capsys.readouterr().out


def test_values_become_options(jobs):
    jobs.write_text(RENDERS.replace('"*"', '["a", "-b"]') + "denoise = false\nregion = [0, -1.5]")
    first, second = read_jobs(jobs, lambda _: None, lambda _: [], {"seed": 3})
    assert first.out == jobs.parent / "pictures/box-a.exr"
    assert second.arguments[1:3] + second.arguments[4:] == (
        *("--camera=-b", "--no-denoise", "--region", "0", "-1.5", "--samples=4", "--seed=3"),
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("samples", "sampels", "unrecognized arguments: --sampels"),
        ("samples = 4", "help = true", "unrecognized arguments: --help"),
        ("pictures/{scene}-{camera}.exr", "{camera}/..", "name of its own"),
        ('"render"', '"batch"', "must be one of"),
        ("-{camera}", "", "Two jobs"),
        ("{camera}", "{frame}", "stands for nothing"),
        ("b?x", "gone", "no scene matches"),
        ("[[job]]", "[job", "not valid TOML"),
        ("[[job]]", "", "lists no job"),
    ],
)
def test_a_wrong_list_starts_nothing(jobs, capsys, old, new, words):
    jobs.write_text(RENDERS.replace(old, new))
    assert main(["batch", str(jobs)]) == 1 and words in capsys.readouterr().err
    assert sorted(file.name for file in jobs.parent.iterdir()) == ["box", "jobs.toml"]


def test_a_lost_workers_job_is_done_elsewhere(jobs):
    apart = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*apart, "true"], check=False).returncode:
        pytest.skip("needs a network namespace")
    # Without this file, Ray's head asks the clouds' metadata services where it runs, even with reporting off.
    (jobs.parent / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
    with tempfile.TemporaryDirectory() as short:  # for the paths of its sockets
        variables = {
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_TMPDIR": short,
        }
        done = subprocess.run(
            [*apart, sys.executable, Path(__file__).with_name("ray_cluster.py"), jobs],
            env=os.environ | variables | {"HOME": str(jobs.parent)},
            capture_output=True,
            text=True,
            timeout=600,
            check=False,
        )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert "killed a worker" in done.stdout and "2 jobs done" in done.stdout
    found = pictures(jobs)
    assert set(found) == {"box-view 0.exr", "box-.._up.exr"} and min(found.values()) > 0.02
