"""Judging a device by what `unbake.selftest` computes on it, in a process of its own."""

import json
import math
import subprocess
import sys

EXACT = {"furnace": 2.0, "grid gradient": 1.0}  # the answers that are known without a CPU to compare with
TOLERANCE = 0.03  # relative; above the noise of these short renders
SECONDS = 600  # for a first run, which compiles every kernel


def run_on(device: str) -> dict[str, float] | str:
    """The results, or why there are none."""
    try:
        done = subprocess.run(
            [sys.executable, "-m", "unbake.selftest", device],
            capture_output=True,
            text=True,
            timeout=SECONDS,
            check=False,
            stdin=subprocess.DEVNULL,
        )
        return dict(json.loads(done.stdout.splitlines()[-1]))
    except subprocess.TimeoutExpired:
        return f"it did not finish in {SECONDS} s"
    except (ValueError, IndexError):
        return "".join(done.stderr.strip().splitlines()[-1:]) or f"it crashed with code {done.returncode}"


def difference(found: dict[str, float], on_cpu: dict[str, float]) -> str | None:
    """How a device's results differ from the exact ones and from the CPU's, if they do."""
    for name, wanted in (on_cpu | EXACT).items():
        if not math.isclose(found.get(name, math.nan), wanted, rel_tol=TOLERANCE):
            return f"its {name} is {found.get(name, math.nan):.4g} instead of {wanted:.4g}"
    return None


def fault_of(device: str, cpu_works: bool = True) -> str | None:
    if isinstance(found := run_on(device), str):
        return found
    on_cpu = run_on("cpu") if device != "cpu" and cpu_works else {}
    return difference(found, {} if isinstance(on_cpu, str) else on_cpu)
