"""One run of `unbake recover`, as a user starts it, and its score."""

import contextlib
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from unbake.images import write_image

from .score import Figures, score

POLL_SECONDS = 0.25  # between two readings of the memory in use

# The .blend of each form, and the folders that may hold its photos, in order of preference.
FORMS = {
    "exact": ("task.blend", ("photos", "photos_jpeg")),
    "scan": ("scan.blend", ("photos_phone",)),
    "exact-phone": ("task.blend", ("photos_phone",)),
    "scan-clean": ("scan.blend", ("photos", "photos_jpeg")),
}


@dataclass(frozen=True)
class Case:
    folder: Path
    form: str
    seed: int
    steps: int  # 0 follows the clock

    @property
    def name(self) -> str:
        return f"{self.folder.name}-{self.form}-seed{self.seed}-steps{self.steps}"


@dataclass(frozen=True)
class Outcome:
    case: Case
    figures: Figures
    warnings: list[str] = field(default_factory=list)
    error: str = ""  # why there is no score


def inputs(folder: Path, form: str) -> tuple[Path, Path] | None:
    """The .blend and its photos, if the folder has this form."""
    blend, names = FORMS[form]
    photos = next((folder / name for name in names if (folder / name).is_dir()), None)
    return (folder / blend, photos) if photos and (folder / blend).exists() else None


def recover(blend: Path, photos: Path, out: Path, flags: Sequence[str]) -> tuple[int, str, Figures]:
    """The exit status, all that was printed, and the time and peak memory with child processes counted."""
    files = [str(blend), "--photos", str(photos), "--out", str(out)]
    command = [sys.executable, "-m", "unbake", "recover", *files, *flags]
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        with subprocess.Popen(command, stdout=log, stderr=log) as child:
            while child.poll() is None:
                with contextlib.suppress(psutil.Error):
                    parent = psutil.Process(child.pid)
                    family = parent, *parent.children(recursive=True)
                    peak = max(peak, sum(process.memory_info().rss for process in family))
                time.sleep(POLL_SECONDS)
        log.seek(0)
        return child.returncode, log.read(), {"seconds": time.perf_counter() - start, "peak_gb": peak / 1e9}


def run(case: Case, results: Path, flags: Sequence[str] = ()) -> Outcome:
    """Leaves the case's .blend, report, log and sheet in `results`."""
    if not (files := inputs(case.folder, case.form)):
        return Outcome(case, {}, error=f"{case.folder} lacks the files of the form {case.form}")
    results.mkdir(parents=True, exist_ok=True)
    out = results / f"{case.name}.blend"
    status, log, cost = recover(*files, out, ["--seed", str(case.seed), "--steps", str(case.steps), *flags])
    out.with_suffix(".log").write_text(log, encoding="utf-8")
    warnings = re.findall(r"warning: (.*)", log)
    if status:
        last_line = log.strip().rpartition("\n")[2]
        return Outcome(case, cost, warnings, f"recover ended with status {status}: {last_line}")
    figures, sheet = score(case.folder, out)
    write_image(out.with_suffix(".png"), sheet)
    return Outcome(case, figures | cost, warnings)
