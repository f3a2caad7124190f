"""The built zip in Blender's Windows module, with the backend that its own Install Backend has made."""

import shutil
from pathlib import Path

import pytest

from unbake.install.downloads import LOCK
from wine.setup_steps import ROOT

EXTENSION_CASES = ROOT / "tests" / "extension"
COMPILE = """
from unbake import device
from unbake.formats.process_tree import leave
print("on", device.select())
import sys, drjit as dr, mitsuba as mi
for factor in range(int(sys.argv[1]), int(sys.argv[1]) + 20):
    assert (dr.arange(mi.Float, 40) * (factor + 0.5))[2] == 2 * factor + 1
leave(0)
"""
AWAIT_THEIR_END = """
import psutil, sys
alive = [process for process in psutil.process_iter() if str(process.pid) in sys.argv[1:]]
assert not psutil.wait_procs(alive, 60)[1]
"""


def test_install_backend(backend, windows):
    """The fixture has begun one, cancelled it and installed again."""
    locked = (ROOT / "backend" / "unbake" / "install" / LOCK).read_text().split()
    found = [
        path.stem.lower().replace("-", "==").replace("_", "-") for path in backend.glob("Lib/*/*.dist-info")
    ]
    assert [name.split("==")[0] for name in found if name not in locked] == ["unbake"]
    assert backend.is_relative_to(windows.home) and list(backend.glob("Lib/*/torch/lib/torch_cpu.dll"))


@pytest.mark.parametrize(
    "case",
    [
        "newcomer",
        "pipes",
        "exit_that_would_hang",
        "children_end",
        "input_closes",
        "stop_kill_and_resume",
        "live",
        "baked_viewport",
    ],
)
def test_case(blender, backend, folder, case):
    blender(case, backend, folder)


@pytest.mark.parametrize("own_llvm", [False, True])
def test_kernels_compile_on_a_sound_heap_for_any_user_name(backend, windows, folder, own_llvm):
    """Wine's checks of the heap end a process at its first COFF kernel, where a plain heap may last for hundreds."""
    variables = {"WINEDEBUG": "-all,warn+heap"}
    cache = windows.home / "AppData" / "Local" / "Temp" / "drjit"
    before = len(list(cache.glob("*.bin")))  # the first factor too, so that these kernels are new
    if own_llvm:
        library = shutil.copy(backend / "share" / "unbake-llvm" / "LLVM.dll", folder)
        variables["DRJIT_LIBLLVM_PATH"] = Path(library)
    program = backend / "Scripts" / "python.exe"
    assert "on cpu" in windows.run(program, "-c", COMPILE, before, cwd=folder, **variables)
    assert len(list(cache.glob("*.bin"))) >= before + 20


def test_reconstruction(blender, backend, folder):
    blender("photos_to_mesh", backend, folder, script=EXTENSION_CASES / "shapes_in_blender.py")


def test_nothing_outlives_a_blender_that_crashes(blender, backend, folder, windows, blender_python):
    pids = blender("blender_crashes", backend, folder, code=1).split("leaving")[1].split()[:3]
    windows.run(blender_python, "-c", AWAIT_THEIR_END, *pids, cwd=folder)
