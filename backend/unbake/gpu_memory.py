"""Sizing work by the memory that a CUDA card has free, and going on when it runs out.

Elsewhere work is sized for a CPU: Metal shares the computer's memory, and torch stays on the CPU there.
"""

import contextlib
import contextvars
import gc
import traceback
from collections.abc import Callable, Iterator

from .device import on_cuda, release_memory
from .device_check import lacks_memory

BATCH_SHARE = (
    0.5  # of the free memory, for one step. Each of the two allocators holds on to what it once had.
)
_allowance = contextvars.ContextVar("allowance", default=1.0)


@contextlib.contextmanager
def allowing(share: float) -> Iterator[None]:
    """Within it, only this share of the free memory counts."""
    token = _allowance.set(share)
    try:
        yield
    finally:
        _allowance.reset(token)


def affordable(wanted: int, bytes_each: float, share: float = BATCH_SHARE, least: int = 1) -> int:
    """How many items to take. It goes by halves, so that a run can be repeated although the free memory varies."""
    if not on_cuda():
        return wanted
    import torch

    release_memory()
    room = torch.cuda.mem_get_info()[0] * share * _allowance.get()
    while wanted * bytes_each > room and wanted // 2 >= least:
        wanted //= 2
    return wanted


def halved(count: int, unit: int) -> int:
    """Half as many, in whole units, and at least one of them."""
    return min(max(count // 2 // unit, 1) * unit, count)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """Dr.Jit wraps what is raised in a loop or in a frozen function."""
    while error:
        yield error
        error = error.__cause__ or error.__context__


def ran_out(error: BaseException) -> bool:
    return any(isinstance(one, MemoryError) or lacks_memory(str(one)) for one in _chain(error))


def let_go(error: BaseException) -> None:
    """Free what the calls that it ended still hold."""
    for one in _chain(error):
        traceback.clear_frames(one.__traceback__)
    gc.collect()
    release_memory()


def made_room(error: BaseException, halve: Callable[[], bool]) -> bool:
    """Whether to try again: memory ran out, and `halve` could make the work smaller."""
    if not (ran_out(error) and halve()):
        return False
    let_go(error)
    return True
