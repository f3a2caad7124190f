"""A proxy's training so far, for going on later."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.bundle import Bundle, Camera
from ..formats.proxy import Network
from ..formats.settings import ProxySettings
from ..formats.store import FolderFormat
from ..jobs.checkpoint import Checkpoints, JobState
from ..jobs.fingerprint import scene_inputs, without_arrays
from ..training.loop import Budget
from .transfer.clusters import Clusters
from .transfer.view import View

Framing = tuple[Camera, tuple[int, int], Sequence[float] | None, str]  # with the size, region and collection


@dataclass(frozen=True)
class Tallies:
    """See `TransferFit`."""

    view: View
    alpha: np.ndarray
    receivers: np.ndarray
    weights: np.ndarray
    senders: Clusters
    sums: list[np.ndarray]
    samples: int


@dataclass
class State(JobState):
    layers: dict[str, np.ndarray] = field(default_factory=dict)
    tallies: Tallies | None = None
    network: Network | None = None


# Version 1 had no `inputs`.
STATE = FolderFormat(State, "proxy checkpoint", "training.json", 2, "Train the proxy anew.")


def open_checkpoints(
    folder: Path | None, resume: bool, bundle: Bundle, framing: Framing, settings: ProxySettings
) -> Checkpoints[State]:
    """The time and the device may change from one run to the next."""
    lasting = replace(settings, minutes=1, steps=0, device="auto")
    inputs = scene_inputs(bundle) | {
        "views (camera, size, region or collection)": (framing, bundle.film),
        "settings (seed or model)": lasting,
    }
    return Checkpoints(STATE, folder, resume, inputs, lambda: _older_inputs(bundle, framing, lasting))


def _older_inputs(bundle: Bundle, framing: Framing, settings: ProxySettings) -> Iterator[Any]:
    yield without_arrays((bundle, *framing, settings))


@dataclass
class Progress:
    """What a model's fit needs in order to go on from a checkpoint, and to write the next."""

    checkpoints: Checkpoints[State]
    budget: Budget
    state: State

    def save(self, tallies: Tallies | None = None, network: Network | None = None) -> None:
        self.checkpoints.save(
            State(
                self.state.layers, tallies, network, seconds=self.budget.spent, steps=self.budget.steps_done
            )
        )
