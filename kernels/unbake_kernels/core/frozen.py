"""Functions whose kernels are recorded once, and then replayed."""

import dataclasses
import functools
import gc
from collections.abc import Callable
from typing import Any

import drjit as dr

from .threads import awake

_PLAIN = frozenset((bool, int, float, str, type(None)))


@functools.cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind)) if dataclasses.is_dataclass(kind) else ()


def _repeats(*arguments: Any, **named: Any) -> frozenset[object]:
    """The plain values among the arguments, and which of the other objects are one and the same.

    Of an object that it meets twice, Dr.Jit 1.5 notes only that it was met before. Once both True and False have
    been met, it would replay the same kernel whatever the later flags are.
    """
    values, places = [], []
    first: dict[int, int] = {}
    queue = [*arguments, *named.values()]
    for place, item in enumerate(queue):
        kind: Any = type(item)
        if kind in _PLAIN:
            values.append(item)
        elif (earlier := first.setdefault(id(item), place)) != place:
            places.append((place, earlier))
        elif names := _field_names(kind):
            queue += [getattr(item, name) for name in names]
        elif isinstance(item, tuple | list | dict):
            queue += item.values() if isinstance(item, dict) else item
    return frozenset([(tuple(values), tuple(places))])  # which Dr.Jit compares as a whole


def freeze(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`dr.freeze`, keyed by `_repeats` too, and with Python's collector of cycles paused during a call.

    Dr.Jit aborts the process if a ray caster or a borrowed tensor is freed while it records, and the collector may
    come upon one that an earlier job has left at any moment.
    """
    if function is None:
        return functools.partial(freeze, **options)
    frozen = dr.freeze(function, state_fn=_repeats, **options)  # noqa: TID251

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()
        try:
            with awake():
                return frozen(*arguments, **named)
        finally:
            if collecting:
                gc.enable()

    return call
