"""Which devices this machine has, and what keeps each from being used."""

import functools
import importlib.metadata
import os
import platform
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from . import __version__, device_check
from .formats.devices import DeviceState, read_states, write_states
from .install import llvm, machine, nvidia

VARIANTS = {"cuda": "cuda_ad_rgb", "metal": "metal_ad_rgb", "cpu": "llvm_ad_rgb"}
TESTED_PACKAGES = ("torch", "drjit", "mitsuba", "pyoidn")  # a new version of one calls for a new self-test
NO_LLVM = (
    "Computing on the CPU needs LLVM 16 or later, and none works here. "
    "In Blender, install the backend again; elsewhere, run `unbake doctor --fix`."
)
RETEST = "Update the graphics driver. Check Backend (`unbake doctor`) tests it again."


@functools.cache
def limit_spinning() -> bool:
    """Or torch's idle threads hold the cores that the kernels need next. Returns whether it is known to work."""
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault(
        "GOMP_SPINCOUNT", "20000"
    )  # GNU's threads then wait half a millisecond for more work
    return sys.platform == "linux" and "torch" not in sys.modules


@functools.cache
def available() -> tuple[str, ...]:
    """The devices that the libraries can open, best first."""
    limit_spinning()
    has_llvm = llvm.works()
    import drjit as dr
    import mitsuba as mi
    import torch

    ready = {
        "cuda": torch.cuda.is_available() and dr.has_backend(dr.JitBackend.CUDA),
        "metal": dr.has_backend(dr.JitBackend.Metal),
        "cpu": has_llvm,
    }
    return tuple(name for name, variant in VARIANTS.items() if ready[name] and variant in mi.variants())


def card_index() -> int:
    """torch's number for the card that Dr.Jit takes."""
    import torch

    indices = range(torch.cuda.device_count())
    return next((i for i in indices if torch.cuda.get_device_capability(i) >= nvidia.LEAST_CAPABILITY), 0)


def _cuda() -> DeviceState | None:
    opens = "cuda" in available()  # before torch is loaded
    import torch

    if opens:
        return DeviceState("cuda", torch.cuda.get_device_name(card_index()))
    if not (cards := nvidia.cards()):
        return None
    card = next((card for card in cards if not nvidia.obstacle(card)), cards[0])
    if torch.version.cuda is None:
        cause = f"The backend has no CUDA build of PyTorch for the {card.name}. Install the backend again."
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        cause = f"The variable CUDA_VISIBLE_DEVICES hides the {card.name}. Unset it."
    else:
        library = "Dr.Jit" if torch.cuda.is_available() else f"PyTorch for CUDA {torch.version.cuda}"
        cause = (
            f"{library} cannot open the {card.name}. Update the graphics driver, and restart the computer."
        )
    return DeviceState("cuda", card.name, nvidia.obstacle(card) or cause)


def _metal() -> DeviceState | None:
    if "metal" in available():
        return DeviceState("metal", "Apple GPU")
    if sys.platform != "darwin":
        return None
    cause = machine.metal_obstacle() or "Dr.Jit cannot open Metal on this Mac. Update macOS."
    return DeviceState("metal", "Apple GPU", cause)


def _cpu() -> DeviceState:
    return DeviceState("cpu", f"{os.cpu_count()} cores", "" if "cpu" in available() else NO_LLVM)


def _circumstances(state: DeviceState) -> str:
    """All that the verdict of a self-test depends on. On a Mac, the system is the driver."""
    drivers = sorted({".".join(map(str, card.driver)) for card in nvidia.cards()})
    driver = f"driver {', '.join(drivers)}" if state.name == "cuda" else platform.platform()
    packages = [f"{name} {importlib.metadata.version(name)}" for name in TESTED_PACKAGES]
    unbake = f"unbake {__version__}, self-test {device_check.REVISION}"
    return ", ".join([state.hardware, driver, unbake, *packages])


def _tested(state: DeviceState) -> DeviceState:
    fault = device_check.fault_of(state.name, "cpu" in available())
    if fault and device_check.lacks_memory(fault):  # that passes, so it is no verdict
        cause = f"The {state.hardware} has no memory to spare. Close other programs that use it."
        return replace(state, obstacle=cause, tested_with="too little memory")
    cause = f"The {state.hardware} fails its self-test: {fault}. {RETEST}" if fault else ""
    return replace(state, obstacle=cause, tested_with=_circumstances(state))


def forget(passes: bool = False) -> None:
    """Let each GPU that has failed take the self-test again, and with `passes` each other one too."""
    python = Path(sys.executable)
    if states := read_states(python):
        write_states(python, [x for x in states if not x.tested_with or not (passes or x.obstacle)])


def survey(wanted: str = "auto", announce: Callable[[str], None] = lambda _: None) -> list[DeviceState]:
    """Best first. A GPU that is wanted takes the self-test, unless its verdict is known.

    A verdict holds until the driver or a version changes.
    """
    python, states = Path(sys.executable), []
    earlier = read_states(python)
    for state in filter(None, (_cuda(), _metal())):
        if not state.obstacle:
            if known := [x for x in earlier if x.tested_with == _circumstances(state)]:
                state = known[0]
            elif wanted in ("auto", state.name):
                announce("Testing the GPU")
                state = _tested(state)
        states.append(state)
    states.append(_cpu())
    if states != earlier:
        write_states(python, states)
    return states
