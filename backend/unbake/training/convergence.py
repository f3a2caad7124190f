"""Ending a fit that the clock would keep going after its error has stopped falling."""

from collections.abc import Sequence

import torch

WINDOW = 150  # steps, whose median error is held against that of the window before
LEAST_GAIN = 0.005  # of that error
COOLING_STEPS = 300  # in which a converged fit then runs through the rest of its schedule


class Convergence:
    """Hurries a schedule. `releases` are the progress values at which further unknowns begin to move."""

    def __init__(self, releases: Sequence[float]) -> None:
        self.releases = sorted(releases)
        self.reached = False
        self._errors: list[torch.Tensor] = []
        self._before = float("inf")
        self._cooling = 0.0  # progress a step

    def least_progress(self, progress: float, error: torch.Tensor) -> float:
        """For the next step, after one that was taken at that progress."""
        if self.reached:
            return progress + self._cooling
        self._errors.append(error)
        if len(self._errors) < WINDOW:
            return progress
        before, self._before = self._before, float(torch.stack(self._errors).median())
        self._errors = []
        if self._before < (1 - LEAST_GAIN) * before:
            return progress
        if later := [release for release in self.releases if release > progress]:
            self._before = float("inf")
            return later[0]
        self.reached, self._cooling = True, (1 - progress) / COOLING_STEPS
        return progress
