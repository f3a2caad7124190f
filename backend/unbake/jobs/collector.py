"""Python's collector of cycles, in a process that runs one job."""

import atexit
import gc

FULL_PASS_EVERY = 1000  # passes over the middle generation, in place of 10; loading a job takes about 70


def spare_full_passes() -> None:
    """Passes over all of torch's objects free nothing, and take a second in all as it loads and as Python exits.

    Young cycles, which may hold tensors, are collected as often as before.
    """
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, FULL_PASS_EVERY)
    atexit.register(gc.freeze)
