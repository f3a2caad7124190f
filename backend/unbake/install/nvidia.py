"""The NVIDIA cards of this machine, as their driver lists them, and whether Unbake can use each.

The driver's own program is asked, so this works before torch is installed, and inside Blender.
"""

import contextlib
import functools
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass

LEAST_CAPABILITY = (7, 5)  # Dr.Jit 1.5 skips older cards, and CUDA 13 has no code for them
LEAST_DRIVER = 580  # what CUDA 13 needs; torch's build for CUDA 12.6 has no code for the RTX 50 series
UNKNOWN = (0, 0)  # the capability of a card whose driver is too old to tell it
PATIENCE_SECONDS = 10.0  # a sleeping card answers within a few, and a broken driver never
MEBIBYTE = 1 << 20  # bytes; the unit in which the driver gives memory


@dataclass(frozen=True)
class Card:
    name: str
    capability: tuple[int, int]
    driver: tuple[int, ...]
    memory: int  # bytes; 0 if the driver does not say


def _program() -> str | None:
    return None if sys.platform == "darwin" else shutil.which("nvidia-smi")


def has_driver() -> bool:
    """Whether a driver is installed, even one that does not answer."""
    return _program() is not None


def _query(program: str, fields: str) -> list[str] | None:
    """A line for each card, or None if the driver refuses the question."""
    flags = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    command = [program, f"--query-gpu={fields}", "--format=csv,noheader,nounits"]
    # A process that is stuck in the driver outlives a kill, so neither its pipe nor its end is waited for.
    with tempfile.TemporaryFile() as answer:
        child = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=answer, stderr=subprocess.DEVNULL, creationflags=flags
        )
        try:
            code = child.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            child.kill()
            raise
        answer.seek(0)
        lines = answer.read().decode(errors="replace").splitlines()
    # One card that has fallen off the bus gives an exit code, but the others are still listed.
    return lines if not code or any(map(_card, lines)) else None


def _numbers(text: str) -> tuple[int, ...]:
    """Of "580.65.06"; none for "[N/A]"."""
    return tuple(map(int, text.split("."))) if re.fullmatch(r"[0-9]+(\.[0-9]+)*", text) else ()


def _card(line: str) -> Card | None:
    """The name comes last, since it may hold commas."""
    fields = [field.strip() for field in line.split(",", 3)]
    if len(fields) < 4 or not _numbers(fields[1]):
        return None
    capability, driver, memory = map(_numbers, fields[:3])
    major, minor = capability if len(capability) == 2 else UNKNOWN
    return Card(fields[3], (major, minor), driver, memory[0] * MEBIBYTE if memory else 0)


@functools.cache
def cards() -> list[Card]:
    """In the driver's order. Empty without a driver, or with one that does not answer."""
    lines = None
    if program := _program():
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            lines = _query(program, "compute_cap,driver_version,memory.total,name")
            if lines is None:  # old drivers, such as 470, refuse compute_cap
                lines = [f",{line}" for line in _query(program, "driver_version,memory.total,name") or []]
    return [card for card in map(_card, lines or []) if card]


def _dotted(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))


def obstacle(card: Card) -> str | None:
    """Why Unbake cannot use that card, and the remedy."""
    if UNKNOWN < card.capability < LEAST_CAPABILITY:
        return (
            f"The {card.name} is too old: its compute capability is {_dotted(card.capability)}, and Unbake needs "
            f"{_dotted(LEAST_CAPABILITY)}. Use a GeForce GTX 16, an RTX or a later card."
        )
    if card.driver < (LEAST_DRIVER,):
        return (
            f"The {card.name} has driver {card.driver[0]}, and Unbake needs {LEAST_DRIVER} or later. "
            "Update the NVIDIA driver, and install the backend again."
        )
    return None
