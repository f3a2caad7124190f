"""A monitor that follows a fit."""

from unbake.monitor import Monitor


class Watcher(Monitor):
    """Notes how far each step of these stages has come, and stops halfway if asked to."""

    def __init__(self, *stages, stops=False):
        super().__init__()
        self.stages, self.stops, self.fractions = stages or ("Fitting", "Baking"), stops, []

    def progress(self, stage, fraction, seconds_left=None):
        if stage in self.stages:
            self.fractions.append(fraction)
            self.stop_requested |= self.stops and fraction >= 0.5
