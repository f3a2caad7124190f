"""`unbake doctor`: what works on this machine, and what to do about the rest."""

import importlib.metadata
import os
import platform
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass

from . import __version__, device, device_check, device_survey
from .formats.devices import why_not_gpu
from .formats.errors import UnbakeError

PACKAGES = ("torch", "drjit", "mitsuba", "numpy", "scipy", "OpenImageIO", "pyoidn", "xatlas")
REINSTALL = "Install Unbake's backend again."


@dataclass(frozen=True)
class Finding:
    topic: str
    text: str
    remedy: str = ""
    fatal: bool = False

    def __str__(self) -> str:
        return f"{self.topic}: {self.text}" + (f"\n  -> {self.remedy}" if self.remedy else "")


def _packages() -> Finding:
    return Finding("Packages", ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES))


def _devices(announce: Callable[[str], None]) -> Finding:
    """Whoever asks may have mended what a GPU failed for, so it is tested again."""
    device_survey.forget()
    states = device_survey.survey(announce=announce)
    chosen = device.select(warn=lambda _: None)
    import drjit as dr

    if chosen != "cpu":
        return Finding(
            "Device",
            f"{chosen}, {states[0].hardware}; also {', '.join(device.available()[1:]) or 'no other'}",
        )
    text = f"cpu, {dr.thread_count()} threads, LLVM {'.'.join(map(str, dr.detail.llvm_version()))}"
    return Finding("Device", text, why_not_gpu(states, "auto") if len(states) > 1 else "")


def _ray_casting() -> Finding:
    import numpy as np

    from .layout.raster import rasterize

    under, _ = rasterize(np.array([[[0, 0], [1, 0], [0, 1.0]]]), np.array([0]), np.array([8]))
    if abs((under >= 0).mean() - 0.5) > 0.1:
        raise UnbakeError("Rays miss a test triangle. Set the device to CPU, and update the graphics driver.")
    return Finding("Ray casting", "works")


def _denoiser() -> Finding:
    import numpy as np

    from .denoise import denoise

    noise = np.random.default_rng(0).random((64, 64, 3), np.float32)
    clean = denoise(noise, np.full_like(noise, 0.5), np.broadcast_to([0, 0, 1], noise.shape))
    if not np.abs(clean - 0.5).mean() < 0.1:
        raise UnbakeError(f"The denoiser leaves a test picture noisy. {REINSTALL}")
    return Finding("Denoiser", "works")


def _blender() -> Finding:
    probe = [sys.executable, "-c", "import bpy; print('version', bpy.app.version_string)"]
    done = subprocess.run(probe, capture_output=True, text=True, errors="replace", check=False)
    if "version " in done.stdout:
        return Finding("Blender module", done.stdout.split("version ")[-1].splitlines()[0])
    if "No module named" in done.stderr:
        return Finding(
            "Blender module", "not installed; only the command line needs it, or else --blender PATH"
        )
    reason = done.stderr.strip().splitlines()[-1:]
    return Finding(
        "Blender module", "".join(reason), "Install the X11 and OpenGL libraries that the README lists."
    )


def examine(with_blender: bool = True, announce: Callable[[str], None] = lambda _: None) -> list[Finding]:
    """Stops at the first fault, since the later checks depend on the earlier."""
    system = f"{__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    findings = [Finding("Unbake", f"{system}, {os.cpu_count()} cores")]
    checks: dict[str, Callable[[], Finding]] = {
        "Packages": _packages,
        "Device": lambda: _devices(announce),
        "Ray casting": _ray_casting,
        "Denoiser": _denoiser,
    }
    for topic, check in checks.items():
        try:
            findings.append(check())
        except UnbakeError as error:
            return [*findings, Finding(topic, "does not work", str(error), fatal=True)]
        except (ImportError, OSError, RuntimeError) as error:
            return [*findings, Finding(topic, str(error), REINSTALL, fatal=True)]
    return [*findings, _blender()] if with_blender else findings


def self_test() -> list[Finding]:
    """Each GPU against the CPU, unless its verdict is known, and the CPU against exact answers."""
    findings = []
    for state in device_survey.survey():
        topic = f"Self-test of {state.name}"
        if state.name == "cpu" and not state.obstacle and (fault := device_check.fault_of("cpu")):
            findings.append(Finding(topic, fault, REINSTALL, fatal=True))
        elif state.name in device.available():
            findings.append(
                Finding(topic, "failed" if state.obstacle else "passed", state.obstacle, bool(state.obstacle))
            )
    return findings
