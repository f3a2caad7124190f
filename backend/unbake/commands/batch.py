"""`unbake batch`."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

from ..batch.jobs import read_jobs
from ..batch.run import run_here, run_on_ray
from ..formats.settings import Settings
from ..jobs import runner
from ..jobs.job import blender_option
from ..options import JobParser, add_settings
from ..scene_jobs import Export
from .terminal import Terminal, say


def add_parser(commands: Any) -> None:
    text = "Run a list of jobs, and skip those that are finished"
    parser = commands.add_parser("batch", help=text, description=text)
    parser.add_argument("jobs", type=Path, metavar="JOBS.toml")
    parser.add_argument("--ray", metavar="ADDRESS", help="run them on this Ray cluster, such as host:6379")
    parser.add_argument("--blender", **blender_option().metadata["parsing"])
    add_settings(parser, Settings)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, terminal: Terminal) -> int:
    def cameras_of(scene: Path) -> list[str]:
        return [camera.name for camera in runner.run(Export(scene=scene, blender=args.blender)).cameras]

    settings = Settings(
        **{f.name: getattr(args, f.name) for f in dataclasses.fields(Settings) if f.name in args}
    )
    given = {name: value for name, value in vars(settings).items() if value != getattr(Settings, name)}
    jobs = read_jobs(
        args.jobs, JobParser(), cameras_of, given | ({"blender": args.blender} if args.blender else {})
    )
    waiting, failed = [job for job in jobs if not job.finished], 0
    terminal.progress("Running jobs", 0)
    for count, (job, failure) in enumerate(
        run_on_ray(waiting, args.ray) if args.ray else run_here(waiting), 1
    ):
        terminal.progress("Running jobs", count / len(waiting))
        if failure:
            failed += 1
            terminal.warn(f"{job.out.name} failed: {failure}")
    terminal.close()
    say(
        f"{len(waiting) - failed} jobs done, {len(jobs) - len(waiting)} skipped as finished, {failed} failed."
    )
    if failed:
        say(
            f"error: {failed} of the jobs failed. Correct what the warnings name, and run this again.",
            file=sys.stderr,
        )
    return int(failed > 0)
