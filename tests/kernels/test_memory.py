"""Memory that passes between torch and Dr.Jit."""

import gc
import re
import subprocess
import sys
from pathlib import Path

import drjit as dr
import mitsuba as mi
import pytest
import torch

from unbake.device import to_kernel, to_torch


def test_a_tensor_is_shared_but_dr_jit_never_borrows_its_own_memory():
    """Freeing that would deadlock a frozen call, once in a long while."""
    own = torch.ones(1024)
    lent = to_torch(dr.opaque(mi.Float, 1, 2048)).view(2, -1)[0]
    gc.collect()
    shared = to_kernel(own)
    copied = to_kernel(lent)
    own += 1
    lent += 1
    assert shared.numpy().min() == 2
    assert copied.numpy().max() == 1


AT_THE_END_OF_A_PAGE = """
import ctypes, mmap
from unbake import device
device.select("cpu")
import numpy as np, torch
from unbake_kernels.core.arrays import upload
pages = np.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE), np.float32).reshape(2, -1)
assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(pages[1].ctypes.data), mmap.PAGESIZE, 0)
values = pages[0, -101:]
for array in (upload(values), device.to_kernel(torch.from_numpy(values))):
    assert (array + 1).numpy().sum() == 101
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
def test_no_kernel_reads_past_the_end_of_an_array():
    """Windows' heap leaves pages out, so there it ended a job now and then."""
    assert subprocess.run([sys.executable, "-c", AT_THE_END_OF_A_PAGE], check=False).returncode == 0


def test_numpys_arrays_reach_the_kernels_through_upload():
    root, direct = Path(__file__).parents[2], re.compile(r"mi\.[A-Z]\w*\((np\.|[\w.]+\.astype\()")
    sources = [file for folder in ("backend", "kernels") for file in (root / folder).rglob("*.py")]
    assert sources and not [file.name for file in sources if direct.search(file.read_text(encoding="utf-8"))]


GARBAGE_IN_A_RECORDING = """
import gc
from unbake import device
device.select("cpu")
import torch
from unbake_kernels.core.frozen import freeze

def doubled(values):
    assert [[] for _ in range(100_000)]  # enough to set the collector off
    return 2 * values

values, frozen = device.to_kernel(torch.ones(64)), freeze(doubled)
gc.collect()
cycle = [device.to_kernel(torch.ones(64))]
cycle.append(cycle)
del cycle
assert frozen(values)[0] == 2 and gc.isenabled()
"""


def test_garbage_is_not_collected_while_a_kernel_is_recorded():
    assert subprocess.run([sys.executable, "-c", GARBAGE_IN_A_RECORDING], check=False).returncode == 0
