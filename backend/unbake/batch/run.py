"""Running jobs: each is the `unbake` command in a process of its own."""

import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from ..formats.errors import UnbakeError
from ..formats.process_tree import ProcessTree
from ..jobs.workspace import workspace_of
from ..options import flag_of, options_of
from ..registry import job_named
from .jobs import Job

RETRIES = 3  # after a kill; a job that crashes by itself must not be tried for ever
# The exit codes of a job that has said why it failed, and would do so again. On Windows a kill gives 1.
EXPLAINED = (2,) if sys.platform == "win32" else (1, 2)
Outcome = tuple[Job, str | None]  # with why it failed


def _command(job: Job) -> list[str]:
    """A job that was begun before goes on from its checkpoint, or else may replace what it had written."""
    flags, more = {flag_of(field) for field in options_of(job_named(job.command))}, []
    if job.record(".log").exists():
        stopped = workspace_of(job.out, job.command).is_of(job.command)
        more = [flag for flag in ["--overwrite", *["--resume"] * stopped] if flag in flags]
    return [sys.executable, "-m", "unbake.supervised", *job.command.split(), *job.arguments, *more]


def _run(command: list[str], log: Path) -> int:
    environ = os.environ | {"PYTHONIOENCODING": "utf-8:backslashreplace"}  # Windows would take its code page
    with log.open("ab") as file:
        tree = ProcessTree(command, stdout=file, stderr=file, env=environ)
    with tree.child:
        code = tree.child.wait()
    tree.kill()  # a Blender that a killed job has left would write beside its retry
    return code


def perform(job: Job) -> str | None:
    """Returns why it failed. A job that was killed goes on from its checkpoint."""
    job.records.mkdir(exist_ok=True)
    for _ in range(1 + RETRIES):
        if job.finished:
            return None
        command = _command(job)
        job.record(".done").unlink(missing_ok=True)
        code = _run(command, job.record(".log"))
        if code == 0:
            job.record(".done").touch()
            return None
        if code in EXPLAINED:
            break
    last = job.record(".log").read_text("utf-8", "replace").strip().splitlines()[-1:]
    reason = "".join(last).removeprefix("error: ") if code in EXPLAINED else "It crashed."
    return f"{reason} The log is {job.record('.log')}"


def run_here(jobs: list[Job]) -> Iterator[Outcome]:
    """In order, and one at a time, since each uses the whole machine."""
    return ((job, perform(job)) for job in jobs)


def run_on_ray(jobs: list[Job], address: str) -> Iterator[Outcome]:
    """As they end. A job takes as many cores as the smallest node has, and a GPU if the cluster has any."""
    if importlib.util.find_spec("ray") is None:
        raise UnbakeError(f"--ray needs Ray. Install it: {sys.executable} -m pip install ray")
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    try:
        ray.init(address, log_to_driver=False, logging_level="ERROR")
    except (OSError, ValueError, RuntimeError) as error:
        raise UnbakeError(
            f"Cannot reach a Ray cluster at {address}. Check the address, and `ray status`."
        ) from error
    try:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
        cores, gpus = min((node["CPU"] for node in nodes), default=1), any(node.get("GPU") for node in nodes)
        task = ray.remote(num_cpus=cores, num_gpus=int(gpus), max_retries=RETRIES)(perform)
        running = {task.remote(job): job for job in jobs}
        while running:
            (done,), _ = ray.wait(list(running))
            job = running.pop(done)
            try:
                yield job, ray.get(done)
            except ray.exceptions.RayError as error:
                yield job, f"{str(error).strip().splitlines()[-1]} Every node needs Unbake, and these files."
    finally:
        ray.shutdown()
