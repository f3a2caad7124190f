"""Local improvement of a set of lamps.

Derivatives by position, size and turn are differences between two evaluations of the proxy with the same
rays. They serve every model and lamp alike, and unlike a renderer's own they see shadows move.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...formats.bundle import Lamp
from .goal import Subset
from .parameters import COLOR, COUNT, SHAPE, Parameters

# Lengths are in the units of `Parameters`, where 1 is a large change in any number.
LEARNING_RATE = 0.12  # Adam's first
DECAY = 0.92  # the rate falls as (1 - DECAY * progress) ** DECAY_POWER
DECAY_POWER = 1.5
BETAS = (0.7, 0.9)  # Adam's; a descent has only dozens of steps
SHORTEST_DIFFERENCE = 0.04  # Adam's differences shrink with its rate, down to this
COLOR_DIFFERENCE = 1e-3  # it can be tiny, since a colour's effect needs no rays

FIRST_DAMPING = 1e-3  # Levenberg's, as a share of the mean curvature
LEAST_DAMPING = 1e-5
MOST_DAMPING = 0.1  # where even this finds no better step, the descent ends
DAMPING_GROWTH = 300  # after a failure; about the range that the tries have just covered
LONGEST_STEP = 0.7  # of Gauss-Newton, in any one number
STALLED = 0.99  # it ends when a step leaves more than this share of the loss
STALLED_IN_EXTRA = 0.95  # likewise, for the steps beyond those asked for


class Try(NamedTuple):
    """Factors on a step of Gauss-Newton."""

    damping: float
    length: float


# Noise in the differences adds to the curvature, so that along a shallow valley the plain step falls short.
TRIES = (Try(0.05, 2.2), Try(0.05, 1), Try(1, 1), Try(20, 1))


class Descent:
    def __init__(self, parameters: list[Parameters], random: np.random.Generator) -> None:
        self.parameters = parameters
        self.random = random
        self.free = np.array([p.free for p in parameters])
        self.steps = np.zeros((len(parameters), COUNT))

    def lamps(self, steps: np.ndarray | None = None) -> list[Lamp]:
        rows = self.steps if steps is None else steps
        return [p.decode(row) for p, row in zip(self.parameters, rows, strict=True)]

    def _linearise(
        self, subset: Subset, stride: float, effort: int, sides: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and their derivatives by the free numbers, as (free numbers, errors)."""
        lamps = self.lamps()
        owners, numbers = self.free[:, SHAPE].nonzero()
        nudges = np.eye(COUNT)[numbers] * (stride * self.random.choice((-1, 1), (len(numbers), 1)))
        if sides == 2:  # a wide difference to one side would be the slope at another place
            nudges *= np.array([p.widths for p in self.parameters])[owners]
        nudged = [
            self.parameters[i].decode(self.steps[i] + sign * nudge)
            for sign in (1, -1)[:sides]
            for i, nudge in zip(owners, nudges, strict=True)
        ]
        images, ahead, behind = np.split(
            subset.images(lamps + nudged, effort), [len(lamps), len(lamps) + len(owners)]
        )
        powers = np.array([lamp.power for lamp in lamps])
        changes = np.zeros((len(lamps), COUNT, *subset.target.shape), np.float32)
        slopes = (ahead - (behind if sides == 2 else images[owners])) / (sides * nudges.sum(1))[:, None, None]
        changes[owners, numbers] = slopes * powers[owners, None]
        for i, p in enumerate(self.parameters):
            tinted = p.power(self.steps[i] + COLOR_DIFFERENCE * np.eye(COUNT)[COLOR])
            tints = (tinted - p.power(self.steps[i])) / COLOR_DIFFERENCE
            changes[i, COLOR] = images[i] * tints[:, None]
        errors, error_by_radiance = subset.errors(subset.radiance(lamps, images))
        return errors.ravel(), (changes[self.free] * error_by_radiance).reshape(self.free.sum(), -1)

    def adam(self, draw: Callable[[], Subset], iterations: int) -> Iterator[None]:
        """The paper's optimiser, with a new subset of pixels for each step."""
        mean, square = np.zeros((2, self.free.sum()))
        for index in range(iterations):
            rate = LEARNING_RATE * (1 - DECAY * index / iterations) ** DECAY_POWER
            errors, jacobian = self._linearise(draw(), max(rate, SHORTEST_DIFFERENCE), effort=1, sides=1)
            gradient = jacobian @ errors
            mean, square = (
                b * m + (1 - b) * g
                for b, m, g in zip(BETAS, (mean, square), (gradient, gradient**2), strict=True)
            )
            first, second = (1 - beta ** (index + 1) for beta in BETAS)
            self.steps[self.free] -= rate * (mean / first) / (np.sqrt(square / second) + 1e-12)
            yield

    def gauss_newton(
        self, subset: Subset, iterations: int, effort: int, stride: float, extra: int = 0
    ) -> Iterator[None]:
        """With Levenberg's damping. A step is taken only if the loss falls.

        Up to `extra` more steps follow for as long as each lowers the loss by a twentieth.
        """
        damping = FIRST_DAMPING
        for index in range(iterations + extra):
            errors, jacobian = self._linearise(subset, stride, effort, sides=2)
            curvature = jacobian.astype(float) @ jacobian.T
            loss = np.square(errors).mean()
            trials = np.repeat(self.steps[None], len(TRIES), 0)
            for trial, factors in zip(trials, TRIES, strict=True):
                ridge = np.eye(len(curvature)) * (
                    damping * factors.damping * curvature.diagonal().mean() + 1e-20
                )
                step = factors.length * np.linalg.solve(curvature + ridge, jacobian @ errors)
                trial[self.free] -= np.clip(step, -LONGEST_STEP, LONGEST_STEP)
            sets = [self.lamps(trial) for trial in trials]
            images = np.split(subset.images([lamp for lamps in sets for lamp in lamps], effort), len(sets))
            losses = [subset.loss(subset.radiance(*pair)) for pair in zip(sets, images, strict=True)]
            best = int(np.argmin(losses))
            if losses[best] < loss:
                self.steps = trials[best]
                damping = max(damping * TRIES[best].damping, LEAST_DAMPING)
            elif damping > MOST_DAMPING:
                return
            else:
                damping *= DAMPING_GROWTH
            yield
            if loss > losses[best] > (STALLED if index + 1 < iterations else STALLED_IN_EXTRA) * loss:
                return
