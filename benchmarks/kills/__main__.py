"""Kill each job on a closed and an open scene at random moments, and resume it. POSIX only."""

import argparse
import math
import signal
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .commands import commands
from .scenes import write_inputs
from .trial import Command, Trial, digest, kill_and_resume, saved_steps

TERMINATED = 0.25  # the share of kills by SIGTERM; the rest are SIGKILL


@dataclass
class _Clock:
    """It runs from the start of a command, or from its first checkpoint."""

    out: Path
    from_checkpoint: bool
    moment: float = math.inf
    first_checkpoint: float = math.inf
    seconds: float = 0.0

    def __call__(self, seconds: float) -> bool:
        self.seconds = seconds
        if seconds < self.first_checkpoint and saved_steps(self.out):
            self.first_checkpoint = seconds
        return self.elapsed(self.from_checkpoint) > self.moment

    def elapsed(self, from_checkpoint: bool) -> float:
        return self.seconds - (self.first_checkpoint if from_checkpoint else 0)


def _trials(command: Command, kills: int, random: np.random.Generator, folder: Path) -> list[Trial]:
    """An undisturbed run comes first: it gives the span of the moments, and the result that must survive.

    Jobs this small spend most of their time starting, so every other moment is drawn after the first checkpoint.
    """
    trials: list[Trial] = []
    clock = whole = _Clock(command.out, False)
    while (done := sum(trial.killed for trial in trials)) < kills and not (trials and trials[0].faults):
        if trials:
            late = done % 2 == 0 and whole.elapsed(True) > 0
            clock = _Clock(command.out, late, random.uniform(0, whole.elapsed(late)))
        how = signal.SIGTERM if random.random() < TERMINATED else signal.SIGKILL
        temporary = Path(tempfile.mkdtemp(dir=folder))
        trials.append(kill_and_resume(command, temporary, clock, how))
        whole = whole if trials[-1].killed else clock  # with its kernels compiled, it is faster than at first
        for fault in trials[-1].faults:
            print(f"  {how.name} at {clock.seconds:.1f} s: {fault}. See {temporary / 'log'}", flush=True)
    return trials


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.kills", description=__doc__)
    parser.add_argument("--kills", type=int, default=5, help="for each job and scene (default: 5)")
    parser.add_argument("--scenes", nargs="+", choices=("closed", "open"), default=("closed", "open"))
    jobs = list(commands(Path(), Path()))
    parser.add_argument("--jobs", nargs="+", choices=jobs, default=jobs)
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
