"""Reading files side by side, since a decoder uses one core."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from .memory import spare_bytes

MEMORY_SHARE = 0.1  # of what is spare, for the items that are under way
MOST_THREADS = 8
T = TypeVar("T")
R = TypeVar("R")


def side_by_side(function: Callable[[T], R], items: Iterable[T], bytes_each: float) -> Iterator[R]:
    """`map`, which works ahead on as many items as there are cores and room for. It must run no kernel."""
    count = int(min(torch.get_num_threads(), MOST_THREADS, MEMORY_SHARE * spare_bytes() / bytes_each))
    if count < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(count) as pool:
        futures = (pool.submit(function, item) for item in items)
        pending = deque(itertools.islice(futures, count - 1))
        while pending:
            pending.extend(itertools.islice(futures, 1))
            yield pending.popleft().result()
