"""One text file for a bug report: the machine, the self-test and a timing of each job, on each device."""

import contextlib
import getpass
import platform
import re
import sys
import tempfile
from pathlib import Path

from .. import device, device_check, doctor
from ..formats.errors import UnbakeError
from ..formats.store import write_text
from ..install import nvidia
from ..monitor import Monitor
from ..registry import all_jobs

TITLE = "Unbake's report on this computer"
TIMING_SECONDS = 3600  # for all jobs on one device
# From a drive, a share or the root to the last separator before the next quote or colon: folders may hold spaces.
FOLDERS = re.compile(r"""(?<![\w>.])(?:[A-Za-z]:[\\/]|\\\\|~?/)[^"':<>|\n]*[\\/]""")


def without_personal(text: str) -> str:
    """Folders go, and so do the names of the user and of the computer. A file keeps its name."""
    known = {sys.prefix: "<environment>", tempfile.gettempdir(): "<temporary>"}
    names = [platform.node()]
    with contextlib.suppress(OSError, KeyError, RuntimeError, ImportError):  # a user without a name or a home
        known[str(Path.home())] = "<home>"
        names += [Path.home().name, getpass.getuser()]
    for folder in sorted(known, key=len, reverse=True):
        if len(Path(folder).parts) > 1:
            for spelling in (folder.replace("\\", "\\\\"), folder):
                text = re.sub(
                    rf"""{re.escape(spelling)}(?!\w)([^"':<>|\n]*(?=[\\/]))?""", known[folder], text
                )
    text = FOLDERS.sub("<folder>/", text)
    for name in filter(None, names):
        text = re.sub(rf"(?<![\w<]){re.escape(name)}(?![\w>])", "<name>", text)
    return text


def _machine() -> list[str]:
    cards = [
        f"{card.name}: driver {'.'.join(map(str, card.driver))}, compute capability "
        f"{'.'.join(map(str, card.capability))}, {card.memory / 2**30:.1f} GB"
        for card in nvidia.cards()
    ]
    return [platform.platform(), *filter(None, [platform.processor()]), *(cards or ["No NVIDIA card"])]


def _self_test(found: device_check.Results | str, on_cpu: device_check.Results) -> list[str]:
    if isinstance(found, str):
        return [f"failed: {found}"]
    deviations = device_check.deviations(found, on_cpu)
    fault = device_check.difference(found, on_cpu)
    return [
        f"failed: {fault}" if fault else "passed",
        *(f"{name:24}{x:7.2%} off" for name, x in deviations.items()),
    ]


def _timings(name: str) -> list[str]:
    lines, fault = device_check.run_module("unbake.diagnosis.timings", name, seconds=TIMING_SECONDS)
    outcomes = {line["job"]: line for line in lines}
    rows = [f"{'seconds':16}{'first run':>10}{'second':>10}"]
    for command in (command for command, kind in all_jobs().items() if kind.engine):
        outcome = outcomes.get(command, {"fault": f"not reached: {fault}"})
        rows.append(
            f"{command:16}{outcome.get('fault') or ''.join(f'{x:10.1f}' for x in outcome['seconds'])}"
        )
    return rows


def check_destination(path: Path) -> None:
    """Only an earlier report is replaced."""
    if path.exists():
        with contextlib.suppress(OSError), path.open("rb") as file:
            if file.read(len(TITLE)) == TITLE.encode():
                return
        raise UnbakeError(f"{path} is there already, and is no report. Choose another name.")


def write_report(path: Path, findings: list[doctor.Finding], monitor: Monitor) -> None:
    """A backend that does not work gets one too, with the findings alone."""
    check_destination(path)
    sections = {
        "Computer": _machine(),
        "Backend": [line for one in findings for line in str(one).splitlines()],
    }
    names: tuple[str, ...] = ()
    with contextlib.suppress(ImportError, OSError, RuntimeError):  # the findings have that
        names = device.available()[::-1]
    on_cpu: device_check.Results = {}
    for index, name in enumerate(names):
        monitor.progress(f"Testing {name}", index / len(names))
        sections[f"Self-test of {name}"] = _self_test(found := device_check.run_on(name), on_cpu)
        on_cpu = found if name == "cpu" and not isinstance(found, str) else on_cpu
        monitor.progress(f"Timing {name}", (index + 0.2) / len(names))
        sections[f"Tiny jobs on {name}"] = _timings(name)
    parts = ["\n  ".join([title, *lines]) for title, lines in sections.items()]
    write_text(path, "\n\n".join([TITLE, without_personal("\n\n".join(parts))]) + "\n")
    monitor.progress("Done", 1)
