"""`unbake doctor`: what works on this machine, and what to do about the rest."""

import importlib.metadata
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass

from . import __version__, device, device_check
from .formats.errors import UnbakeError

PACKAGES = ("torch", "drjit", "mitsuba", "numpy", "scipy", "OpenImageIO", "pyoidn", "xatlas")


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


def _devices() -> Finding:
    chosen = device.select()
    import drjit as dr

    if chosen != "cpu":
        return Finding("Device", f"{chosen}; also {', '.join(device.available()[1:]) or 'no other'}")
    text = f"cpu, {dr.thread_count()} threads, LLVM {'.'.join(map(str, dr.detail.llvm_version()))}"
    idle_gpu = "An NVIDIA driver is present but unused. Install a CUDA build of torch, or update the driver."
    return Finding("Device", text, idle_gpu if shutil.which("nvidia-smi") else "")


def _ray_casting() -> Finding:
    device.select()
    import numpy as np

    from .layout.raster import rasterize

    under, _ = rasterize(np.array([[[0, 0], [1, 0], [0, 1.0]]]), np.array([0]), np.array([8]))
    if abs((under >= 0).mean() - 0.5) > 0.1:
        raise UnbakeError("Rays miss a test triangle. Try --device cpu, and update the graphics driver.")
    return Finding("Ray casting", "works")


def _denoiser() -> Finding:
    import numpy as np

    from .denoise import denoise

    noise = np.random.default_rng(0).random((64, 64, 3), np.float32)
    clean = denoise(noise, np.full_like(noise, 0.5), np.broadcast_to([0, 0, 1], noise.shape))
    if not np.abs(clean - 0.5).mean() < 0.1:
        raise UnbakeError("The denoiser leaves a test picture noisy. Reinstall pyoidn.")
    return Finding("Denoiser", "works")


def _blender() -> Finding:
    probe = [sys.executable, "-c", "import bpy; print('version', bpy.app.version_string)"]
    done = subprocess.run(probe, capture_output=True, text=True, check=False)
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


CHECKS: dict[str, Callable[[], Finding]] = {
    "Packages": _packages,
    "Device": _devices,
    "Ray casting": _ray_casting,
    "Denoiser": _denoiser,
}


def examine(with_blender: bool = True) -> list[Finding]:
    """Stops at the first fault, since the later checks depend on the earlier."""
    system = f"{__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    findings = [Finding("Unbake", f"{system}, {os.cpu_count()} cores")]
    for topic, check in CHECKS.items():
        try:
            findings.append(check())
        except UnbakeError as error:
            return [*findings, Finding(topic, "does not work", str(error), fatal=True)]
        except (ImportError, OSError, RuntimeError) as error:
            return [*findings, Finding(topic, str(error), "Install Unbake's backend again.", fatal=True)]
    return [*findings, _blender()] if with_blender else findings


def self_test() -> list[Finding]:
    """Each device against exact answers, and each GPU against the CPU."""
    remedy = "Update the graphics driver; until then the CPU is used."
    return [
        Finding(
            f"Self-test of {name}", fault, remedy if name != "cpu" else "Install the backend again.", True
        )
        if (fault := device_check.fault_of(name, "cpu" in device.available()))
        else Finding(f"Self-test of {name}", "passed")
        for name in device.available()
    ]
