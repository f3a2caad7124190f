"""A recovery's minutes, by a clock that moves only when the test moves it."""

import time

import numpy as np
import pytest
import torch

from bundles import lit_box
from recover_fits import photograph
from unbake.formats.settings import RecoverSettings
from unbake.monitor import Monitor
from unbake.recover.job import recover
from unbake.recover.timing import Timing
from unbake.training import convergence
from unbake.training.loop import Budget, train


class Clock(Monitor):
    """Each step of a fit takes a tenth of a second."""

    def __init__(self):
        super().__init__()
        self.now, self.events = 0.0, []

    def progress(self, stage, fraction, seconds_left=None):
        self.now += 0.1 * (stage == "Fitting")
        self.events.append(stage)

    def preview(self, layers):
        self.events.append(layers)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    return clock


@pytest.mark.parametrize(("reading", "preparing", "fitting"), [(1, 2, 120), (10, 15, 85), (60, 100, 60)])
def test_the_fit_leaves_time_for_the_other_stages(clock, reading, preparing, fitting):
    timing = Timing(0)
    clock.now += reading
    timing.note_reading()
    clock.now += preparing
    budget = timing.budget(RecoverSettings(minutes=2), clock)
    assert budget.left == pytest.approx(fitting) and bool(clock.warnings) == (fitting == 60)
    clock.now += fitting / 2
    assert budget.spent == pytest.approx(60) and budget.taken == pytest.approx(fitting / 2)


class Falling:
    def __init__(self, error_at):
        self.error_at, self.progress = error_at, []

    def step(self, index, progress):
        self.error = torch.tensor(self.error_at(index))
        self.progress.append(progress)


@pytest.mark.parametrize(("floor", "steps"), [(0.0, 3001), (0.9, 1050)])
def test_only_an_error_that_stands_still_ends_a_fit_early(clock, floor, steps):
    task = Falling(lambda index: max(0.999**index, floor))
    train(task, Budget(300), 0, clock, convergence=convergence.Convergence([0, 0.3]))
    assert len(task.progress) == pytest.approx(steps, abs=160)
    assert task.progress[-1] > 0.99 and np.diff(task.progress).min() >= 0
    assert sum(progress >= 0.3 for progress in task.progress) > 500, "what is released late gets its steps"


def test_a_recovery_shows_a_fit_first_and_says_when_it_has_converged(clock, tmp_path, monkeypatch):
    monkeypatch.setattr(convergence, "WINDOW", 20)
    monkeypatch.setattr(convergence, "COOLING_STEPS", 20)
    clock.wants_previews = True
    found = recover(lit_box(), photograph(lit_box(), tmp_path, 16), RecoverSettings(minutes=2), clock)
    assert found.figures["steps"] < 400 and found.figures["optimisation_seconds"] < 40
    assert any("converged" in warning for warning in clock.warnings)
    early = clock.events[: [x if isinstance(x, str) else "" for x in clock.events].index("Unwrapping")]
    (photo, _, grey, *_), (_, _, color, *_) = (x for x in early if isinstance(x, np.ndarray))
    red = [(x[..., 0] - x[..., 1]).ravel() for x in (photo.clip(0, 0.3), color)]
    assert np.ptp(grey) == 0 and np.corrcoef(*red)[0, 1] > 0.7
