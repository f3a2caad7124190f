"""Time, memory and quality of `unbake recover` on a folder with task.blend, photos/ and truth.blend.

Arguments that this script does not know go to `unbake recover`. The quality gate generates such folders.
The scorer is the quality gate's, so a rig.json and an expected.npz may stand in for truth.blend.
"""

import argparse
import json
import sys
from pathlib import Path

from quality.runs import recover
from quality.score import score

from unbake.images import write_image

METHODS = {
    "ours": [],
    "alpha-0.5": ["--fixed-alpha", "0.5", "--method", "fixed-alpha"],
    "alpha-0": ["--fixed-alpha", "0", "--method", "fixed-alpha"],
    "no-emitter-sampling": ["--no-emitter-sampling"],
    **{name: ["--method", name] for name in ("paper", "naive", "hadadan", "hadadan-star", "prb")},
}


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
        status, log, figures = recover(
            folder / "task.blend", folder / "photos", result, METHODS[method] + options
        )
        print(log, end="", file=sys.stderr)
        if status:
            sys.exit(status)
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
