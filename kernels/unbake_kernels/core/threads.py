"""Leaving a CPU's cores to other libraries between kernels. Dr.Jit's idle threads would spin on them for 20 ms."""

import contextlib
from collections.abc import Iterator

import drjit as dr

_resting: list[int] = []  # how many threads there were, while all but one are gone


def _set_count(count: int) -> None:
    # A sum that was traced for fewer threads has too few copies of its target for more.
    dr.eval()
    dr.sync_thread()
    dr.set_thread_count(count)


@contextlib.contextmanager
def resting() -> Iterator[None]:
    """Within it, only frozen functions have all threads."""
    if _resting or dr.thread_count() <= 1:
        yield
        return
    _resting.append(dr.thread_count())
    _set_count(1)
    try:
        yield
    finally:
        _set_count(_resting.pop())


@contextlib.contextmanager
def awake() -> Iterator[None]:
    if not _resting:
        yield
        return
    count = _resting.pop()
    _set_count(count)
    try:
        yield
    finally:
        _set_count(1)
        _resting.append(count)
