"""The training loop: budget, progress, previews, checkpoints and stopping."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch

from unbake_kernels.core.threads import resting

from ..device import current
from ..device_survey import limit_spinning
from ..formats.errors import UnbakeError
from ..gpu_memory import made_room
from ..monitor import Monitor
from .convergence import Convergence
from .guard import Guard

PREVIEW_SHARE = 0.02  # of the time
CHECKPOINT_SECONDS = 60.0  # or a tenth of the run, if that is less


class Trainable(Protocol):
    """If it also has `optimizers`, a step that leaves a NaN in their parameters is undone.

    With an `error` of its last step as well, it goes back to its best state when that rises. With
    `halve_batch`, which returns whether it could, a step that runs out of memory is taken again.
    """

    def step(self, index: int, progress: float) -> None: ...
    def preview(self) -> np.ndarray: ...


@dataclass
class Budget:
    """Time for a whole job, of which an earlier run may have spent some. With `steps` the clock is ignored.

    With a `pace` above 1 its clock runs fast, which leaves room for other work. Only `left` and `taken` are real time.
    """

    seconds: float
    steps: int = 0
    spent_before: float = 0.0
    steps_done: int = 0
    pace: float = 1.0
    afterwards: float = 0.0  # the seconds that the job is expected to take once this is spent
    skipped: float = 0.0  # of `spent`, by a fit that converged
    _start: float = field(default_factory=lambda: time.perf_counter())

    @property
    def spent(self) -> float:
        return self.spent_before + (time.perf_counter() - self._start) * self.pace

    @property
    def taken(self) -> float:
        return (self.spent - self.skipped) / self.pace

    @property
    def left(self) -> float:
        return max(self.seconds - self.spent, 0) / self.pace

    def set_spent(self, seconds: float) -> None:
        """From here on the clock counts as if exactly that much had passed."""
        self.spent_before += seconds - self.spent

    def skip_to(self, seconds: float) -> None:
        ahead = max(seconds - self.spent, 0)
        self.spent_before += ahead
        self.skipped += ahead

    def report(self, monitor: Monitor, stage: str) -> None:
        if self.steps:
            monitor.progress(stage, self.steps_done / self.steps)
        else:
            monitor.progress(stage, min(self.spent / self.seconds, 1), self.left + self.afterwards)


@contextlib.contextmanager
def taking_turns() -> Iterator[None]:
    """For code that alternates between torch and kernels.

    Dr.Jit's idle threads spin for a while, and torch's would wait for them: one thread is faster than two.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(max(before // 4, 1))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _can_share_cores() -> bool:
    return current() == "cpu" and limit_spinning()


def sharing_cores() -> contextlib.AbstractContextManager[None]:
    """In its place where all kernels are frozen, and torch has large tensors: each gets every core in turn."""
    return resting() if _can_share_cores() else contextlib.nullcontext()


def alternating() -> contextlib.AbstractContextManager[None]:
    """`sharing_cores` where that works, and else `taking_turns`."""
    return resting() if _can_share_cores() else taking_turns()


def save_if_possible(save: Callable[[], None], monitor: Monitor) -> None:
    """A full disk must not end a run: there may be room again when its result is due."""
    try:
        save()
    except UnbakeError as error:
        monitor.warn(f"The run goes on without a new checkpoint. {error}")


def _step(task: Trainable, index: int, progress: float, monitor: Monitor) -> None:
    while True:
        try:
            return task.step(index, progress)
        except (RuntimeError, MemoryError) as error:
            if not made_room(error, getattr(task, "halve_batch", lambda: False)):
                raise
        monitor.warn("Memory ran out, so the fit went on in smaller batches. Its result may be noisier.")


def train(
    task: Trainable,
    budget: Budget,
    reserve: float,
    monitor: Monitor,
    save: Callable[[], None] | None = None,
    title: str = "Fitting",
    convergence: Convergence | None = None,
) -> None:
    """Step until only `reserve` seconds of the budget are left, or the user stops.

    Progress runs from 0 to 1 over that time. A fresh run starts counting after its first step, which compiles
    the kernels, so that a slow compiler cannot skip the early phases of a schedule. A `convergence` skips time.
    """
    interval = min(CHECKPOINT_SECONDS, max(budget.seconds / 10, 1))
    origin, next_preview, next_save = 0.0, 0.0, budget.taken + interval
    guard = Guard(monitor)
    guard.check(getattr(task, "optimizers", ()))
    while not monitor.stop_requested:
        span = max(budget.seconds - reserve - origin, 1e-6)
        progress = (budget.spent - origin) / span
        if budget.steps or not budget.steps_done:
            progress = budget.steps_done / max(budget.steps, 1)
        if progress >= 1:
            break
        _step(task, budget.steps_done, progress, monitor)
        guard.check(getattr(task, "optimizers", ()))
        if (error := getattr(task, "error", None)) is not None:
            guard.watch(getattr(task, "optimizers", ()), error)
            if convergence and budget.steps_done and not budget.steps:
                budget.skip_to(origin + span * min(convergence.least_progress(progress, error), 1))
        if not budget.steps_done:
            origin = budget.spent
        budget.steps_done += 1
        budget.report(monitor, title)
        if monitor.wants_previews and (before := budget.taken) >= next_preview:
            monitor.preview(task.preview())
            next_preview = budget.taken + float(np.clip((budget.taken - before) / PREVIEW_SHARE, 3, 10))
        if save and (before := budget.taken) >= next_save:
            save_if_possible(save, monitor)
            next_save = budget.taken + max(interval, 20 * (budget.taken - before))
    if save:
        save_if_possible(save, monitor)
