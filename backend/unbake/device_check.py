"""Judging a device by what `unbake.selftest` computes on it, in a process of its own."""

import json
import subprocess
import sys
from typing import Any

import numpy as np

REVISION = 2  # of the self-test: a verdict of another is not trusted
EXACT = {"furnace": 2.0, "grid gradient": 1.0}  # the answers that are known without a CPU to compare with
EXACT_TOLERANCE = 0.03  # relative; above the noise of a short render
# Of the summed differences from the CPU's, over the sum. A GPU rounds differently and so takes other paths: this
# is over twice what other random numbers cause.
TOLERANCE = 0.05
SECONDS = 900  # for a first run, which compiles every kernel
# As torch, Dr.Jit and CUDA's libraries say it; their errors have no common type.
NO_MEMORY = (
    "out of memory",
    "allocate memory",
    "not enough memory",
    "out_of_memory",
    "alloc_failed",
    "free the allocation cache while recording",  # Dr.Jit's own remedy, which it refuses in a frozen function
)
Results = dict[str, Any]  # numbers, or lists of them, by what they are of


def lacks_memory(message: str) -> bool:
    return any(words in message.lower() for words in NO_MEMORY)


def run_module(module: str, *arguments: str, seconds: float = SECONDS) -> tuple[list[Any], str]:
    """The lines of JSON that it prints, and why it ended early if it did."""
    command = [sys.executable, "-m", module, *arguments]
    try:
        done = subprocess.run(command, capture_output=True, timeout=seconds, stdin=subprocess.DEVNULL)
    except subprocess.TimeoutExpired as late:
        output, fault = late.stdout or b"", f"it did not finish in {seconds:g} s"
    else:
        output, errors = done.stdout, done.stderr.decode(errors="replace").strip().splitlines()
        # Dr.Jit's last line only says in which call its first error was.
        telling = [line for line in errors if lacks_memory(line)] or errors
        fault = (
            ("".join(telling[-1:]).rstrip(".") or f"it crashed with code {done.returncode}")
            if done.returncode
            else ""
        )
    return [
        json.loads(line) for line in output.splitlines() if line.startswith(b'{"') and line.endswith(b"}")
    ], fault


def run_on(device: str) -> Results | str:
    """The results, or why there are none."""
    lines, fault = run_module("unbake.selftest", device)
    return fault or (dict(lines[-1]) if lines else "it gave no results")


def deviations(found: Results, on_cpu: Results) -> dict[str, float]:
    """How far each result is from the exact one or from the CPU's, relative to that. NaN if it is none."""
    result = {}
    for name, wanted in (on_cpu | EXACT).items():
        values = np.asarray(found.get(name, np.nan))
        differs = np.abs(values - wanted).sum() if values.shape == np.shape(wanted) else np.nan
        result[name] = float(differs / np.abs(wanted).sum())
    return result


def difference(found: Results, on_cpu: Results) -> str | None:
    """How a device's results differ from the exact ones and from the CPU's, if they do."""
    for name, deviation in deviations(found, on_cpu).items():
        if not np.isfinite(deviation):
            return f"its {name} is not finite"
        if deviation > (EXACT_TOLERANCE if name in EXACT else TOLERANCE):
            return f"its {name} is {deviation:.0%} off"
    return None


def fault_of(device: str, cpu_works: bool = True) -> str | None:
    if isinstance(found := run_on(device), str):
        return found
    on_cpu = run_on("cpu") if device != "cpu" and cpu_works else {}
    return difference(found, {} if isinstance(on_cpu, str) else on_cpu)
