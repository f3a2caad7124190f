"""Loops that stay loops in the kernel, so that a texture's code does not grow with its detail."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi

from ...core.arrays import Float


def fold(count: Float | int, step: Callable[..., tuple[Any, ...]], *state: Any) -> tuple[Any, ...]:
    """The state after `state = step(i, *state)` for each i from 0 to below `count`.

    Its parts are arrays or lists of them. A Python number stands for a Float.
    """

    def fresh(value: Any) -> Any:
        if isinstance(value, list):
            return [fresh(part) for part in value]
        return mi.Float(value) if isinstance(value, int | float) else type(value)(value)

    def body(i: Float, *state: Any) -> tuple[Any, ...]:
        return i + 1, *map(fresh, step(i, *state))

    start = mi.Float(0), *map(fresh, state)
    return tuple(dr.while_loop(start, lambda i, *_: i < count, body, mode="symbolic", max_iterations=-1)[1:])


def fold_cells(
    dimensions: int, reach: int, step: Callable[..., tuple[Any, ...]], *state: Any
) -> tuple[Any, ...]:
    """`fold` over the offsets to the cells within `reach` along each axis, of which the first changes fastest."""

    def visit(_: Float, offset: list[Float], *state: Any) -> tuple[Any, ...]:
        following, carry = [], mi.Bool(True)
        for x in offset:
            wraps = carry & (x == reach)
            following.append(dr.select(wraps, -reach, dr.select(carry, x + 1, x)))
            carry = wraps
        return following, *step(offset, *state)

    return fold((2 * reach + 1) ** dimensions, visit, [-reach] * dimensions, *state)[1:]
