"""Catching a NaN or a rising loss in training, and going back to before it."""

import copy
import math
import time
from collections.abc import Sequence
from typing import Any

import torch
from torch.optim import Optimizer

from ..formats.errors import UnbakeError
from ..monitor import Monitor

COPY_STEPS = 20  # at least, between two copies, once the run is that far
COPY_SECONDS = 5.0  # likewise
MOST_IN_A_ROW = 5  # steps that are not finite, before the fit gives up
WINDOW = 25  # steps over which an error is averaged
RISE = 2.0  # an error has risen if it exceeds this multiple of its lowest ...
SLACK = 0.01  # ... and this much more
Copies = dict[Optimizer, tuple[list[torch.Tensor], Any]]


class Guard:
    """Keeps a recent, finite copy of all that some optimisers train, with their own state."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self._failures = 0
        self._steps = 0
        self._next_step = 0
        self._next_time = 0.0
        self._copies: Copies = {}
        self._errors: list[torch.Tensor] = []
        self._best: tuple[float, Copies] = math.inf, {}

    @staticmethod
    def _parameters(optimizer: Optimizer) -> list[torch.Tensor]:
        return [parameter for group in optimizer.param_groups for parameter in group["params"]]

    def _keep(self, optimizers: Sequence[Optimizer]) -> None:
        self._copies = {
            one: ([p.detach().clone() for p in self._parameters(one)], copy.deepcopy(one.state_dict()))
            for one in optimizers
        }
        self._next_step = self._steps + min(self._steps, COPY_STEPS)
        self._next_time = time.perf_counter() + COPY_SECONDS * (self._steps > COPY_STEPS)

    def _go_back(self, optimizer: Optimizer) -> None:
        if optimizer not in self._copies:  # it was made in this very step
            optimizer.state.clear()
            for parameter in self._parameters(optimizer):
                parameter.nan_to_num_(0, 0, 0)
            return
        values, state = self._copies[optimizer]
        optimizer.load_state_dict(copy.deepcopy(state))
        for parameter, value in zip(self._parameters(optimizer), values, strict=True):
            parameter.copy_(value)

    @torch.no_grad()
    def watch(self, optimizers: Sequence[Optimizer], error: torch.Tensor) -> None:
        """After each step. If the error rises, go back to where it was lowest, and halve each group's `rate`."""
        self._errors.append(error)
        if len(self._errors) < WINDOW:
            return
        mean = max(float(torch.stack(self._errors).mean()), 0)
        lowest, copies = self._best
        self._errors = []
        if mean > RISE * lowest + SLACK:
            self.monitor.warn(
                "The loss rose. The fit went back to its best state, and carried on more slowly."
            )
            self._copies = copies
            for optimizer in optimizers:
                self._go_back(optimizer)
                for group in optimizer.param_groups:
                    group["rate"] /= 2
            mean = lowest
        elif mean >= lowest:
            return
        self._keep(optimizers)
        self._best = mean, self._copies

    @torch.no_grad()
    def check(self, optimizers: Sequence[Optimizer]) -> None:
        """Call it before the first step, and after each."""
        sums = [parameter.sum() for one in optimizers for parameter in self._parameters(one)]
        self._steps += 1
        if not sums or torch.stack(sums).isfinite().all():
            self._failures = 0
            due = self._steps >= self._next_step and time.perf_counter() >= self._next_time
            if due or set(optimizers) != self._copies.keys():
                self._keep(optimizers)
            return
        self._failures += 1
        if self._failures > MOST_IN_A_ROW:
            raise UnbakeError(
                "The fit keeps producing numbers that are not finite. Look for extreme light, scale or photo "
                "values, or try another --seed, or --device cpu."
            )
        self.monitor.warn(
            "A step produced numbers that are not finite. The fit went back a little, and carried on."
        )
        for optimizer in optimizers:
            self._go_back(optimizer)
