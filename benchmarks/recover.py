"""Time, memory and quality of `unbake recover` on a folder with task.blend, photos/ and truth.blend.

Arguments that this script does not know go to `unbake recover`. `python run.py demo` makes such a folder.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path

import psutil
from cycles_passes import score

from unbake.images import write_image

METHODS = {
    "ours": [],
    "alpha-0.5": ["--fixed-alpha", "0.5", "--method", "fixed-alpha"],
    "alpha-0": ["--fixed-alpha", "0", "--method", "fixed-alpha"],
    "no-emitter-sampling": ["--no-emitter-sampling"],
    **{name: ["--method", name] for name in ("paper", "naive", "hadadan", "hadadan-star", "prb")},
}


def measure(command: list[str]) -> dict[str, float]:
    """Wall time, and the peak of the memory that the command and its children hold together."""
    start, peak = time.monotonic(), 0
    with subprocess.Popen(command) as child:
        while child.poll() is None:
            with contextlib.suppress(psutil.Error):
                parent = psutil.Process(child.pid)
                peak = max(peak, sum(p.memory_info().rss for p in (parent, *parent.children(recursive=True))))
            time.sleep(0.25)
    if child.returncode:
        sys.exit(child.returncode)
    return {"seconds": time.monotonic() - start, "peak_gb": peak / 1e9}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, "all"], default=["ours"])
    parser.add_argument(
        "--results", type=Path, default=Path("out/benchmarks"), help="for .blend files and pictures"
    )
    parser.add_argument("--no-score", action="store_true", help="measure only time and memory")
    args, options = parser.parse_known_args()
    folder = args.folder.resolve()
    for method in METHODS if "all" in args.methods else args.methods:
        result = args.results.resolve() / f"{folder.name}-{method}.blend"
        files = [str(folder / "task.blend"), "--photos", str(folder / "photos"), "--out", str(result)]
        figures = measure([sys.executable, "-m", "unbake", "recover", *files, *METHODS[method], *options])
        if not args.no_score:
            quality, sheet = score(folder, result)
            write_image(result.with_suffix(".png"), sheet)
            figures |= quality
        print(
            json.dumps({"method": method} | {name: round(value, 2) for name, value in figures.items()}),
            flush=True,
        )


if __name__ == "__main__":
    main()
