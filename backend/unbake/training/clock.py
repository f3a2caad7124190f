"""Measuring how long work took, in order to size the next."""

import time

SHORTEST_SECONDS = 1e-6  # less than any work takes


def seconds_since(start: float) -> float:
    """From a reading of `time.perf_counter`. Never zero, even within one tick, so it can be divided by."""
    return max(time.perf_counter() - start, SHORTEST_SECONDS)
