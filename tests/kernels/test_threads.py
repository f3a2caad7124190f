"""The limit on the kernels' threads, which each process reads as it imports them."""

import os
import subprocess
import sys

import pytest

COUNT = "import drjit as dr; dr.set_thread_count(3); import unbake_kernels; print(dr.thread_count())"


@pytest.mark.parametrize(("limit", "threads"), [("2", 2), ("64", 3), ("0", 3), ("all", 3)])
def test_the_variable_only_ever_lowers_the_count(limit, threads):
    environ = os.environ | {"UNBAKE_THREADS": limit}
    assert int(subprocess.check_output([sys.executable, "-c", COUNT], env=environ)) == threads
