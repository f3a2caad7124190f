"""Kill each job on a closed and an open scene at random moments, and resume it. POSIX only."""

import argparse
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from unbake.registry import all_jobs

from .scenes import write_inputs
from .trial import Command, Trial, digest, kill_and_resume

TERMINATED = 0.25  # the share of kills by SIGTERM; the rest are SIGKILL
FIT = "--minutes=0.15"  # sets a checkpoint every second; the steps set the length


def commands(inputs: Path, results: Path) -> dict[str, Command]:
    scene, photos, proxy = (str(inputs / name) for name in ("scene.blend", "photos", "scene.proxy"))
    lights, shape = ["--lights", str(inputs / "lights.json")], ["--texture-size=64", "--faces=1000", FIT]
    table = {
        "import": ([photos, "--overwrite"], "scene.blend"),
        "export": ([scene], "bundle"),
        "render": ([scene, "--samples=1024"], "picture.exr"),
        "recover": ([scene, "--photos", photos, "--texture-size=64", "--steps=300", FIT], "result.blend"),
        "reconstruct": (
            [photos, "--overwrite", "--region", *["-1", "-1", "-1", "1", "1", "1"], "--steps=200", *shape],
            "result.blend",
        ),
        "refine": ([scene, "--photos", photos, "--steps=200", *shape], "result.blend"),
        "proxy train": ([scene, "--steps=100", FIT], "result.proxy"),
        "proxy render": ([proxy, *lights], "picture.exr"),
        "proxy solve": ([proxy, *lights, "--target", f"{photos}/view11.jpg"], "solved.json"),
        "radiosity train": ([scene, "--steps=200", FIT], "result.light"),
    }
    assert table.keys() == all_jobs().keys(), "a job of the registry is missing here"
    return {job: Command(job, arguments, results / job / out) for job, (arguments, out) in table.items()}


def _trials(command: Command, kills: int, random: np.random.Generator, folder: Path) -> list[Trial]:
    """An undisturbed run comes first: it gives the span of the moments, and the result that must survive."""

    def trial(moment: float) -> Trial:
        how = signal.SIGTERM if random.random() < TERMINATED else signal.SIGKILL
        temporary = Path(tempfile.mkdtemp(dir=folder))
        found = kill_and_resume(command, temporary, lambda seconds: seconds > moment, how)
        for fault in found.faults:
            print(
                f"  {command.job}, {how.name} at {moment:.1f} s: {fault}. See {temporary / 'log'}", flush=True
            )
        return found

    start = time.monotonic()
    trials, span = [trial(np.inf)], time.monotonic() - start
    while sum(one.killed for one in trials) < kills and not trials[0].faults:
        trials.append(trial(moment := random.uniform(0, span)))
        span = span if trials[-1].killed else moment  # with its kernels compiled, it is faster than at first
    return trials


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.kills", description=__doc__)
    parser.add_argument("--kills", type=int, default=5, help="for each job and scene (default: 5)")
    parser.add_argument("--scenes", nargs="+", choices=("closed", "open"), default=("closed", "open"))
    parser.add_argument("--jobs", nargs="+", choices=list(all_jobs()), default=list(all_jobs()))
    parser.add_argument("--seed", type=int, default=0)
    args, folder, faults = parser.parse_args(), Path(tempfile.mkdtemp(prefix="unbake-kills-")), 0
    print(f"{'scene':8}{'job':18}kills  after a checkpoint  faults")
    for scene in args.scenes:
        inputs, random = folder / scene, np.random.default_rng([args.seed, scene == "open"])
        write_inputs(inputs, scene == "closed")
        before, table = digest(inputs), commands(inputs, folder / f"{scene}-results")
        for job in args.jobs:
            trials = _trials(table[job], args.kills, random, folder)
            killed, late = sum(x.killed for x in trials), sum(x.steps_kept > 0 for x in trials)
            failed = sum(bool(x.faults) for x in trials) + (digest(inputs) != before)
            print(f"{scene:8}{job:18}{killed:5}{late:20}{failed:8}", flush=True)
            faults += failed
    print(f"{faults} faults. The files are in {folder}.")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
