"""Each job's speed-up from one core to two, on Linux, and the serial share that Amdahl's law gives for it.

Every job takes a fixed number of steps, in a process of its own, whose start counts too. Nothing is kept between runs.
SCENE is a folder with truth.blend, scan.blend and photos_phone/; `delight` and `reconstruct` need its textured.glb
and its capture/.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from unbake.kept import ROOM
from unbake.monitor import Monitor

JOBS = {
    "render": "render {scene}/truth.blend --out {out}/render.exr --size 960x540 --samples 64 --denoise",
    "recover": "recover {scene}/scan.blend --photos {scene}/photos_phone --out {out}/result.blend "
    "--minutes 2 --steps 400",
    "textures": "textures {out}/result.blend --out {out}/maps",
    "delight": "delight {scene}/textured.glb --out {out}/delit.blend --minutes 1 --steps 200",
    "reconstruct": "reconstruct {scene}/capture --out {out}/made.blend --minutes 2 --steps 300",
    "proxy": "proxy train {scene}/truth.blend --out {out}/a.proxy --size 480x270 --minutes 1 --steps 60",
    "bake": "radiosity train {scene}/truth.blend --out {out}/a.light --minutes 2 --steps 800",
}


class Stages(Monitor):
    def __init__(self) -> None:
        super().__init__()
        self.stage, self.since, self.seconds = "Starting", time.perf_counter(), Counter[str]()

    def progress(self, stage: str, fraction: float, seconds_left: float | None = None) -> None:
        self.seconds[self.stage] += time.perf_counter() - self.since  # type: ignore[assignment]
        self.stage, self.since = stage, time.perf_counter()


def run_here(words: list[str]) -> None:
    from unbake.jobs.runner import run
    from unbake.options import JobParser

    run(JobParser()(words), stages := Stages())
    stages.progress("", 1)
    print(json.dumps(stages.seconds), flush=True)
    os._exit(0)


def timed(words: list[str], cores: int) -> dict[str, float]:
    own, start = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, __file__, "--here", *words],
        env=os.environ | {ROOM: "0", "OMP_NUM_THREADS": str(cores)},
        preexec_fn=lambda: os.sched_setaffinity(0, own),
    )
    return {"all": time.perf_counter() - start, **json.loads(output.splitlines()[-1])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scene", type=Path)
    parser.add_argument("--only", nargs="+", choices=JOBS)
    parser.add_argument("--results", type=Path, default=Path("out/benchmarks/cores"))
    args = parser.parse_args()
    for name in args.only or JOBS:
        one, two = (
            timed(
                [x.format(scene=args.scene, out=args.results / str(cores)) for x in JOBS[name].split()], cores
            )
            for cores in (1, 2)
        )
        speed_up = one["all"] / two["all"]
        seconds = {stage: [round(x.get(stage, 0), 1) for x in (one, two)] for stage in one if one[stage] > 1}
        figures = {"job": name, "speed_up": round(speed_up, 2), "serial": round(2 / speed_up - 1, 2)}
        print(json.dumps(figures | seconds), flush=True)


if __name__ == "__main__":
    run_here(sys.argv[2:]) if sys.argv[1:2] == ["--here"] else main()
