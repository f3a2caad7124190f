"""The kernels' threads."""

import os
import subprocess
import sys

import drjit as dr
import mitsuba as mi
import pytest

from unbake import device
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.threads import resting


@pytest.mark.skipif(sys.platform != "linux", reason="it asks GNU's OpenMP")
def test_torch_is_told_not_to_spin_before_it_is_loaded():
    clean = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    command = [sys.executable, "-c", "from unbake import device; device.select('cpu')"]
    told = subprocess.run(
        command, env=clean | {"OMP_DISPLAY_ENV": "verbose"}, capture_output=True, check=True
    )
    assert b"GOMP_SPINCOUNT = '20000'" in told.stderr


def test_sums_stay_whole_while_threads_come_and_go():
    def counted(lanes):
        total = dr.zeros(mi.Float, 8)
        dr.scatter_add(total, 1, lanes % 8)
        return total

    before, lanes, seen = dr.thread_count(), dr.arange(mi.UInt32, 1 << 18), []
    frozen = freeze(lambda lanes: (seen.append(dr.thread_count()), counted(lanes))[1])
    dr.set_thread_count(3)
    try:
        with resting():
            totals = [counted(lanes), frozen(lanes), frozen(lanes), counted(lanes)]
            seen.append(dr.thread_count())
        assert [seen[0], seen[-1], dr.thread_count()] == [3, 1, 3]
        assert all((total.numpy() == 1 << 15).all() for total in totals)
    finally:
        dr.set_thread_count(before)


@pytest.mark.parametrize(("limit", "threads"), [("2", 2), ("64", 3), ("0", 3), ("all", 3)])
def test_the_variable_only_ever_lowers_the_count(monkeypatch, limit, threads):
    before = dr.thread_count()
    with monkeypatch.context() as patch:
        patch.setenv("UNBAKE_THREADS", limit)
        dr.set_thread_count(3)
        device.use("cpu")
    found = dr.thread_count()
    dr.set_thread_count(before)
    device.use("cpu")
    assert found == threads
