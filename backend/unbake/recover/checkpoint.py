"""A recovery's state, for going on later."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..formats.bundle import Bundle, Lamp
from ..formats.settings import RecoverSettings
from ..formats.store import FolderFormat
from ..jobs.checkpoint import Checkpoints, JobState, Place
from ..jobs.fingerprint import older_checksum, older_spelling, photo_inputs, scene_inputs
from ..layout.plan import Layout
from ..training.loop import Budget
from .light.state import SolveState
from .methods.fit import Fit


@dataclass(frozen=True)
class Sky:
    """The first estimate of the world that version 2 stored. The light solve finds its own."""

    radiance: np.ndarray
    albedo: tuple[float, ...]
    roughness: float
    glows: bool = False


@dataclass
class Checkpoint(JobState):
    layout: Layout
    model: dict[str, np.ndarray]
    optimizer: dict[str, dict[str, np.ndarray]]  # by the parameter's name
    lamps: list[Lamp] = field(default_factory=list)  # as they were found, before the model's gains
    errors: list[float] = field(default_factory=list)
    sky: Sky | None = None
    solve: SolveState | None = None  # of the light; until that is solved, it has no steps and no model

    @property
    def coarsening(self) -> int:
        """How much smaller its textures are than the layout's."""
        sides = (value.shape[-1] for name, value in self.model.items() if name.startswith("textures."))
        return int(self.layout.sides[0]) // max(sides)

    def restore(self, fit: Fit) -> None:
        model, stored = fit.model, dict(self.model)
        if model.first_logits is not None and "first_logits" not in stored:
            # Up to version 2 the materials started from grey, and light was learned beside them. They go on as
            # they were, under the solved light.
            stored = {name: value for name, value in stored.items() if name.startswith(MATERIALS)}
            model.first_logits.zero_()
        state = model.state_dict()
        model.load_state_dict(state | {k: torch.from_numpy(v) for k, v in stored.items() if k in state})
        fit.errors = list(self.errors)
        for name, parameter in model.named_parameters():
            if parameter.requires_grad and name in stored:
                moments = self.optimizer.get(name, {}).items()
                fit.optimizer.state[parameter] = {
                    k: torch.from_numpy(v).to(parameter.device) for k, v in moments
                }


SHAPING_TOPIC = "settings (lighting, method, decoder, polish, texture size, field or normal map)"
FORMER_TEXTURE_SIZE = 2048  # the default of earlier releases, whose stopped runs must still resume
MATERIALS = ("shared_", "textures.", "bumps.", "field.")  # how their parameters' names begin
# Version 1 had no lamps, errors or sky, and opens with none. Version 3 adds `inputs`, `origin` and `solve`,
# and `first_logits` to the model. Version 4 adds UDIM tiles and warnings to the layout.
CHECKPOINT = FolderFormat(Checkpoint, "recovery checkpoint", "checkpoint.json", 4, "Start the recovery anew.")


def _shaping(settings: RecoverSettings) -> tuple[Any, ...]:
    """The settings that decide which parameters there are."""
    size = settings.texture_size or FORMER_TEXTURE_SIZE
    always = settings.lighting, settings.method, settings.decoder, settings.polish, size
    chosen = settings.field, settings.normal_map
    tiles = (settings.udim_tiles,) if settings.udim_tiles > 1 else ()
    return (always if chosen == ("auto", "auto") else always + chosen) + tiles


def fingerprint(bundle: Bundle, settings: RecoverSettings) -> int:
    """The single checksum of versions 1 and 2."""
    return older_checksum((older_spelling([bundle.meshes, bundle.instances]), _shaping(settings)))


def open_checkpoints(
    place: Place, bundle: Bundle, files: dict[str, Path], settings: RecoverSettings
) -> Checkpoints[Checkpoint]:
    """The scene's own light is an input only where it is trusted."""
    topics = ("geometry", "materials", "light") if settings.lighting == "known" else ("geometry", "materials")
    inputs = scene_inputs(bundle, *topics) | photo_inputs(bundle, files) | {SHAPING_TOPIC: _shaping(settings)}
    return Checkpoints(
        CHECKPOINT,
        place,
        bundle,
        inputs,
        lambda state, scene: state.fingerprint == fingerprint(scene, settings),
    )


def checkpoint_of(layout: Layout, fit: Fit, solve: SolveState | None, budget: Budget) -> Checkpoint:
    model = {name: value.cpu().numpy() for name, value in fit.model.state_dict().items()}
    optimizer = {
        name: {k: v.cpu().numpy() for k, v in fit.optimizer.state.get(parameter, {}).items()}
        for name, parameter in fit.model.named_parameters()
    }
    return Checkpoint(
        layout,
        model,
        optimizer,
        fit.estimator.lamps,
        fit.errors,
        solve=solve,
        seconds=budget.spent,
        steps=budget.steps_done,
    )
