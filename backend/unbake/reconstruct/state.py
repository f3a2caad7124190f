"""A reconstruction's state, for going on later. The materials keep a recovery's checkpoint beside it."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import nn

from ..formats.bundle import Bundle
from ..formats.reconstruction import Solid
from ..formats.store import FolderFormat
from ..jobs.checkpoint import Checkpoints, JobState, Place
from ..jobs.fingerprint import older_checksum, older_spelling, photo_inputs, scene_inputs
from .region import Lattice

Stage = Literal["volume", "shape", "materials"]


@dataclass
class State(JobState):
    """Its seconds and steps are those of its stage."""

    region: tuple[float, ...]
    footprint: float  # the size of a pixel on the object
    stage: Stage = "volume"
    lattice: Lattice | None = None
    distances: np.ndarray | None = None
    networks: dict[str, np.ndarray] = field(default_factory=dict)
    solid: Solid | None = None  # without the offsets
    offsets: np.ndarray | None = None

    @property
    def box(self) -> np.ndarray:
        return np.reshape(self.region, (2, 3))

    def keep(self, networks: nn.Module) -> None:
        self.networks = {name: value.cpu().numpy() for name, value in networks.state_dict().items()}

    def restore(self, networks: nn.Module) -> None:
        networks.load_state_dict(
            {name: torch.from_numpy(a) for name, a in self.networks.items()}, strict=False
        )


# Version 1 had no `inputs`.
STATE = FolderFormat(State, "reconstruction checkpoint", "state.json", 2, "Start the reconstruction anew.")


def open_checkpoints(
    place: Place, bundle: Bundle, files: dict[str, Path], goal: str, lighting: str = "unknown"
) -> Checkpoints[State]:
    """The scene's meshes are an input only of their own refinement."""
    inputs = photo_inputs(bundle, files) | {"goals": goal}
    inputs |= {} if lighting == "unknown" else {"lighting settings": lighting}
    inputs |= scene_inputs(bundle, "geometry") if goal == "offsets" else {}

    def older_fits(state: State, scene: Bundle) -> bool:
        spelling = older_spelling([scene.cameras, scene.meshes, scene.instances])
        return state.fingerprint == older_checksum((spelling, goal))

    own = replace(place, folder=place.folder / "shape") if place.folder else place
    return Checkpoints(STATE, own, bundle, inputs, older_fits)
