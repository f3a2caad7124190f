"""What a backend found out about this machine's devices. It keeps that in a file, which Blender's panel reads."""

import contextlib
import json
import os
import zlib
from dataclasses import dataclass
from pathlib import Path

from .errors import UnbakeError
from .plain import from_json, parse_json, to_json
from .store import DAMAGE, write_text
from .user_cache import cache_folder

NAMES = {"cuda": "CUDA", "metal": "Metal", "cpu": "CPU"}
REPORT_NAME = "unbake-report.txt"  # of `unbake doctor --report`, unless another is given
NO_GPU = "No NVIDIA or Apple GPU was found, and Unbake cannot use others."


@dataclass(frozen=True)
class DeviceState:
    name: str  # a key of `NAMES`
    hardware: str  # as its maker calls it
    obstacle: str = ""  # why it is not used, with the remedy
    tested_with: str = ""  # the driver and the versions that took the self-test; empty if none has

    @property
    def title(self) -> str:
        return f"{NAMES[self.name]}: {self.hardware}"


def choose(states: list[DeviceState], wanted: str) -> DeviceState | None:
    """The states are best first. A GPU that was asked for and has failed its self-test gives way too."""
    asked = [state for state in states if wanted in ("auto", state.name)]
    if any(state.obstacle and state.tested_with for state in asked):
        asked += [state for state in states if state.name == "cpu"]
    return next((state for state in asked if not state.obstacle), None)


def why_not_gpu(states: list[DeviceState], wanted: str) -> str:
    """Empty where a GPU is used."""
    if (chosen := choose(states, wanted)) and chosen.name != "cpu":
        return ""
    gpus = [state for state in states if state.name != "cpu"]
    if obstacles := [state.obstacle for state in gpus if state.obstacle]:
        return " ".join(obstacles)
    if not gpus:
        return NO_GPU
    return f"The device is set to {NAMES[wanted]}, so the {gpus[0].hardware} is not used."


def file_of(python: Path) -> Path:
    """One for each environment. Its Python may be a link to another's, so only the folder is resolved."""
    folder = os.path.normcase(python.parent.resolve())
    return cache_folder() / "devices" / f"{zlib.crc32(os.fsencode(folder)):08x}.json"


def read_states(python: Path) -> list[DeviceState]:
    """Empty if that backend has not looked yet."""
    try:
        states = from_json(list[DeviceState], parse_json(file_of(python).read_bytes()))
    except DAMAGE:
        return []
    return [state for state in states if state.name in NAMES]


def write_states(python: Path, states: list[DeviceState]) -> None:
    """Without a cache folder, each run looks again."""
    with contextlib.suppress(UnbakeError, RuntimeError):
        write_text(file_of(python), json.dumps(to_json(states), indent=1))
