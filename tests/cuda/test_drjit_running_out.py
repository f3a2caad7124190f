"""The emulated card counts torch's memory alone. Here Dr.Jit's own allocator is refused, as CUDA would refuse it."""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

# Dr.Jit first asks for huge pages, and takes a null pointer for a refusal.
ALLOCATOR = """
#define _GNU_SOURCE
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>
size_t refused_from = 0;
void *mmap(void *at, size_t size, int access, int flags, int file, off_t offset) {
    if (refused_from && size >= refused_from && (flags & MAP_HUGETLB)) return 0;
    return (void *)syscall(SYS_mmap, at, size, access, flags, file, offset);
}
"""


@pytest.mark.whole_pass
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and a C compiler")
def test_a_recovery_goes_on_as_if_it_had_chosen_the_smaller_batch(tmp_path):
    library = tmp_path / "allocator.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-o", library, "-"], input=ALLOCATOR.encode(), check=True
    )
    subprocess.run([sys.executable, __file__], env=os.environ | {"LD_PRELOAD": str(library)}, check=True)


def _recover(start, at, refused):
    """From step `at` on, with a quarter of the batch: because memory is refused, or by choice."""
    import drjit as dr

    from unbake.training import loop

    limit, step, batches = ctypes.c_size_t.in_dll(ctypes.CDLL(None), "refused_from"), loop._step, []

    def squeezed(task, index, *rest):
        if index == at and refused:
            dr.flush_malloc_cache()
            limit.value = 8 << 20
        elif index == at:
            task.batch //= 4
        step(task, index, *rest)
        limit.value = 0
        batches.append(task.batch)

    loop._step = squeezed
    recovery = start(method="paper", steps=6, polish=False, find_lamps=False, align_photos=False)
    loop._step = step
    return batches, recovery.materials[0].base_color.astype(float)


if __name__ == "__main__":
    from unbake.diagnosis import scenes, timings

    with tempfile.TemporaryDirectory() as folder:
        start = timings.tiny_jobs(scenes.still_life(96), Path(folder), "cpu")["recover"]
        for at in (0, 3):  # while Dr.Jit records the kernels, and while it replays them
            (batches, found), (wanted, expected) = (_recover(start, at, refused) for refused in (True, False))
            assert batches == wanted and batches[-1] == 1024, batches
            assert np.abs(found - expected).mean() < 0.1
