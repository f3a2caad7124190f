"""A bake so far, for going on later."""

from dataclasses import dataclass

import numpy as np

from ..formats.bundle import Bundle
from ..formats.radiosity import Shape
from ..formats.settings import RadiositySettings
from ..formats.store import FolderFormat
from ..jobs.checkpoint import Checkpoints, JobState, Place
from ..jobs.fingerprint import scene_inputs


@dataclass
class State(JobState):
    shape: Shape
    parameters: dict[str, np.ndarray]
    guide: dict[str, np.ndarray]
    rate_scale: float  # of the learning rates


# Version 1 did not say whether the light is limited.
STATE = FolderFormat(State, "light cache checkpoint", "bake.json", 2, "Bake the light anew.")


def open_checkpoints(place: Place, bundle: Bundle, settings: RadiositySettings) -> Checkpoints[State]:
    return Checkpoints(STATE, place, bundle, scene_inputs(bundle) | {"settings (the model)": settings.model})
