"""Functions whose kernels are recorded once, and then replayed."""

import functools
import gc
from collections.abc import Callable
from typing import Any

import drjit as dr


def freeze(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`dr.freeze`, with Python's collector of cycles paused during a call.

    Dr.Jit aborts the process if a ray caster or a borrowed tensor is freed while it records, and the collector may
    come upon one that an earlier job has left at any moment.
    """
    if function is None:
        return functools.partial(freeze, **options)
    frozen = dr.freeze(function, **options)  # noqa: TID251

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return frozen(*arguments, **named)
        finally:
            if collecting:
                gc.enable()

    return call
