"""How many CPU threads run the kernels."""

import os

import drjit as dr

VARIABLE = "UNBAKE_THREADS"


def limit_threads() -> None:
    """For processes that share a machine: Dr.Jit starts a thread for each core, and those spin while idle.

    `OMP_NUM_THREADS` would not do, since Ray sets it to 1 for jobs that may use a whole node.
    """
    limit = os.environ.get(VARIABLE, "")
    if limit.isdecimal() and 0 < int(limit) < dr.thread_count():
        dr.set_thread_count(int(limit))
