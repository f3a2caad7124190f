"""Whether this machine can run the backend, found out before anything is downloaded."""

import platform
import sys
from dataclasses import dataclass

LEAST_MACOS = (14, 0)  # of torch's wheel
LEAST_MACOS_FOR_METAL = (15, 0)  # Dr.Jit writes Metal Shading Language 3.2


@dataclass(frozen=True)
class Machine:
    system: str  # as `sys.platform` names it
    processor: str  # that this Python was built for
    release: tuple[int, ...] = ()  # of macOS


def _macos() -> tuple[int, ...]:
    return tuple(int(part) for part in platform.mac_ver()[0].split(".") if part.isdigit())


def metal_obstacle() -> str | None:
    """Why this Mac's graphics processor cannot be used. Other systems have none to use."""
    if sys.platform == "darwin" and () < _macos() < LEAST_MACOS_FOR_METAL:
        return f"Metal needs macOS {LEAST_MACOS_FOR_METAL[0]}, and this is {_macos()[0]}. Update macOS."
    return None


def obstacles(machine: Machine) -> list[str]:
    """What keeps the backend from running there, each with its remedy."""
    if machine.system == "darwin" and () < machine.release < LEAST_MACOS:
        return [f"The backend needs macOS {LEAST_MACOS[0]}, and this is {machine.release[0]}. Update macOS."]
    return []
