"""A new job is its own class and one line of the registry, and every front end then has it."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from unbake import api, registry
from unbake.batch.jobs import read_jobs
from unbake.formats.errors import UnbakeError
from unbake.formats.protocol import CommandJob, decode_message, encode
from unbake.formats.protocol import Job as Order
from unbake.jobs import job as declare
from unbake.jobs.job import Job
from unbake.jobs.outputs import replacing
from unbake.options import JobParser


@dataclass(frozen=True, kw_only=True)
class Count(Job[int]):
    """Count a scene's cameras"""

    command = "count cameras"

    scene: Path = declare.scene_option()  # noqa: RUF009
    out: Path | None = declare.out_option("a text file")  # noqa: RUF009
    times: int = declare.option("a factor", 1, type=int)

    def load(self, run):
        run.load_scene(self.scene)

    def compute(self, run):
        return self.times * len(run.scene.cameras)

    def deliver(self, result, out, run):
        with replacing(out, run.monitor) as scratch:
            scratch.write_text(str(result))

    def summary(self, result):
        return f"{result} cameras"


def test_a_new_job_is_a_command_a_function_and_an_entry_of_a_list(box, unbake, monkeypatch):
    monkeypatch.setitem(sys.modules, "counting", sys.modules[__name__])
    monkeypatch.setattr(registry, "SPECS", [*registry.SPECS, "counting:Count"])
    out = box.with_name("count.txt")
    code, said = unbake("count", "cameras", box, "--out", out, "--times=2")
    assert code == 0 and f"Wrote {out}: 16 cameras.\n" in said
    assert api.run("count cameras", scene=str(box), out=str(out), times=3) == 24 and out.read_text() == "24"
    for options, words in (
        ({"scene": box}, "needs its 'out'"),
        ({"scene": box, "tims": 1}, "no option 'tims'"),
    ):
        with pytest.raises(UnbakeError, match=words):
            api.run("count cameras", **options)
    box.with_name("jobs.toml").write_text(
        '[[job]]\ncommand = "count cameras"\nscene = "box"\nout = "count.txt"'
    )
    assert [job.out for job in read_jobs(box.with_name("jobs.toml"), JobParser(), list, {})] == [out]


def test_the_worker_runs_any_command(box):
    order = Order(
        command=CommandJob(str(box.parent), ["export", str(box), "--out", str(box.with_name("copy"))])
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-m", "unbake.worker"], **pipes) as worker:
        worker.stdin.write(encode(order))
        messages = list(filter(None, map(decode_message, worker.stdout)))
    assert messages[-1].kind == "done" and api.load_scene(box.with_name("copy")).cameras


def test_the_commands_load_without_a_device():
    probe = (
        "import sys, unbake.cli, unbake.api, unbake.worker; unbake.registry.all_jobs(); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", probe], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "unbake.recover.spec" in loaded and not {"torch", "drjit", "mitsuba"} & set(loaded)
