"""Fitting a recovery into its minutes, from the start of its job to the saved file."""

import time
from dataclasses import dataclass

from ..formats.settings import RecoverSettings
from ..monitor import Monitor
from ..training.loop import Budget

# Writing the textures, adding their detail and saving go through the same scene and photos as reading them did.
ENDING_BY_READING = 2.2
ALLOWANCE = 1.1  # of the minutes, that all stages together are planned for
LEAST_SHARE = 0.5  # of the minutes, that the fit gets however long the rest takes
NOTICED_SECONDS = 30.0  # beyond the minutes


@dataclass
class Timing:
    started: float  # by `time.perf_counter`
    reading: float = 0.0  # seconds until the scene and the photos were in memory

    def note_reading(self) -> None:
        self.reading = time.perf_counter() - self.started

    def budget(self, settings: RecoverSettings, monitor: Monitor) -> Budget:
        seconds, ending = settings.minutes * 60, ENDING_BY_READING * self.reading
        if settings.steps:
            return Budget(seconds, settings.steps)
        others = time.perf_counter() - self.started + ending
        share = min(max(ALLOWANCE - others / seconds, LEAST_SHARE), 1)
        if (whole := others + share * seconds) > ALLOWANCE * seconds + NOTICED_SECONDS:
            monitor.warn(
                f"Preparing and saving this scene leave the fit too little of {settings.minutes:g} minutes, so the "
                f"run takes about {whole / 60:.1f}. More minutes give a better fit."
            )
        return Budget(seconds, pace=1 / share, afterwards=ending)
