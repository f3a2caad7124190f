"""The quality gate. Flags that it does not know go to `unbake recover`. See docs/quality.md."""

import argparse
import itertools
import json
import sys
from pathlib import Path

from unbake.formats.errors import UnbakeError
from unbake.images import write_image

from . import table
from .floors import FLOORS, Floor, regressions, shortfalls
from .runs import FORMS, Case, Outcome, inputs, run
from .scenes.catalogue import HELD_OUT, TUNING
from .scenes.generate import FULL, SMALL, scene_folder
from .score import score

CACHE = Path(__file__).parents[2] / "out" / "quality"
QUICK_SEEDS = [0]
QUICK_STEPS = [400]  # enough for the light to settle, and a divergence to begin
LONG_SEEDS = [0, 1, 2]
LONG_STEPS = [400, 2000, 10_000]  # from a draft to what a fast machine takes in ten minutes


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.quality", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    names = ", ".join([*TUNING, *HELD_OUT])
    add("--scenes", nargs="+", metavar="SCENE", help=f"folders, or any of: {names}")
    add("--forms", nargs="+", choices=FORMS, default=["exact", "scan"])
    add("--long", action="store_true", help="several seeds and step counts, with the held-out scenes")
    add("--held-out", action="store_true", help="add the scenes that nothing may be tuned on")
    add("--seeds", "--seed", nargs="+", type=int, metavar="N", help="of the fit; the scenes stay the same")
    add("--steps", nargs="+", type=int, metavar="N", help="0 follows --minutes")
    add("--small", action="store_true", help="the scenes at the size that the tests use, without floors")
    add("--floor", nargs=2, type=float, metavar=("RELIT", "ALBEDO"), help="rescaled dB, for every run")
    add("--results", type=Path, default=CACHE / "results", help="for .blend files, logs and sheets")
    add("--json", type=Path, help="default: results.json among the results")
    add("--generate", action="store_true", help="only write the scenes")
    add("--score", type=Path, metavar="BLEND", help="only score this result against the one scene given")
    return parser


def _folders(args: argparse.Namespace) -> list[Path]:
    held_out = args.held_out or (args.long and not args.scenes)
    names = list(dict.fromkeys([*(args.scenes or TUNING), *(HELD_OUT if held_out else ())]))
    generated = TUNING | HELD_OUT
    if unknown := [name for name in names if name not in generated and not Path(name).is_dir()]:
        raise UnbakeError(f"{unknown[0]} is neither a folder nor one of {', '.join(generated)}.")
    cache, detail = (CACHE / "small", SMALL) if args.small else (CACHE, FULL)
    return [
        scene_folder(name, cache, detail) if name in generated else Path(name).resolve() for name in names
    ]


def _cases(args: argparse.Namespace, folders: list[Path]) -> list[Case]:
    """Shorter runs come first, so that each longer one is judged as soon as it ends."""
    seeds = args.seeds or (LONG_SEEDS if args.long else QUICK_SEEDS)
    steps = sorted(args.steps or (LONG_STEPS if args.long else QUICK_STEPS))
    cases = []
    for folder in folders:
        forms = [form for form in args.forms if inputs(folder, form)]
        if not forms:
            raise UnbakeError(f"{folder} lacks the .blend or the photos of {' and '.join(args.forms)}.")
        cases += [Case(folder, *choice) for choice in itertools.product(forms, seeds, steps)]
    return cases


def _gate(args: argparse.Namespace, cases: list[Case], flags: list[str]) -> int:
    path, floors = args.json or args.results / "results.json", {} if args.small else FLOORS
    path.parent.mkdir(parents=True, exist_ok=True)
    outcomes: list[Outcome] = []
    records = []
    print(table.HEADING, flush=True)
    for case in cases:
        outcome = run(case, args.results, flags)
        floor = Floor(*args.floor) if args.floor else floors.get((case.folder.name, case.form))
        failures = shortfalls(outcome, floor) + regressions(outcome, outcomes)
        outcomes.append(outcome)
        records.append(table.record(outcome, failures))
        path.write_text(json.dumps({"flags": flags, "runs": records}, indent=1))
        print(table.lines(outcome, failures), flush=True)
    failed = sum(bool(record["failures"]) for record in records)
    print(f"{failed} of {len(records)} runs failed. The sheets are in {args.results}.")
    return int(failed > 0)


def _score_only(args: argparse.Namespace, folder: Path) -> None:
    figures, sheet = score(folder, args.score)
    args.results.mkdir(parents=True, exist_ok=True)
    write_image(args.results / f"{folder.name}-{args.score.stem}.png", sheet)
    print(json.dumps({name: round(value, 3) for name, value in figures.items()}))


def main() -> int:
    parser = _parser()
    args, flags = parser.parse_known_args()
    if args.score and not (args.score.is_file() and len(args.scenes or ()) == 1):
        parser.error("--score needs a .blend that exists, and one scene after --scenes")
    try:
        folders = _folders(args)
        if args.score:
            _score_only(args, folders[0])
        elif not args.generate:
            return _gate(args, _cases(args, folders), flags)
    except UnbakeError as error:
        parser.error(str(error))
    return 0


if __name__ == "__main__":
    sys.exit(main())
