"""The light solve between two rounds, as a checkpoint holds it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...jobs.fingerprint import fingerprint
from ..calibration.camera import Calibration
from ..likeness import Neighbourhoods
from .gloss import Finish
from .solve import LightSolve, Progress

OF_SOLVE = ("adjoint", "sky_gradient", "importance")  # the tensors that a round leaves to the next
OF_CACHE = ("white", "guessed", "albedo", "glare", "reflects")


@dataclass(frozen=True)
class SolveState:
    """Its rays are not kept: they are most of its memory, and are soon traced again."""

    problem: int  # a fingerprint of its settings, cells and unknowns; the time budget sets the cells
    progress: Progress
    sky_share: float  # of the rays
    misfit: float
    parts: dict[str, dict[str, np.ndarray]]  # tensors, by their owner and their name


def _problem(solve: LightSolve) -> int:
    shapes = {name: tuple(value.shape) for name, value in solve.model.state_dict().items()}
    cells = solve.cells.triangle.cpu().numpy(), solve.model.groups.cpu().numpy()
    return fingerprint((cells, shapes, solve.config, solve.seed, solve.camera.wanted))


def state_of(solve: LightSolve) -> SolveState:
    parts: dict[str, dict[str, Tensor]] = {
        "solve": {name: getattr(solve, name) for name in OF_SOLVE},
        "cache": {name: getattr(solve.cache, name) for name in OF_CACHE},
        "around": vars(solve.cache.around) if solve.cache.around else {},
        "finish": vars(solve.finish),
        "calibration": vars(solve.camera.calibration),
        "model": solve.model.state_dict(),
    }
    for name, parameter in solve.model.named_parameters():
        parts[f"moments of {name}"] = solve.optimizer.state.get(parameter, {})
    copies = {
        owner: {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}
        for owner, tensors in parts.items()
    }
    return SolveState(_problem(solve), replace(solve.progress), solve.sky_share, solve.misfit, copies)


def restore(solve: LightSolve, state: SolveState) -> bool:
    """Whether the state is of this problem. If not, the solve is left to start anew."""
    if state.problem != _problem(solve):
        return False
    parts = {
        owner: {name: torch.tensor(array, device=solve.adjoint.device) for name, array in arrays.items()}
        for owner, arrays in state.parts.items()
    }
    solve.camera.calibration = Calibration(**parts["calibration"])
    solve.photos = solve.camera.corrected()
    solve.cache.observe(solve.photos)
    for owner, names, tensors in ((solve, OF_SOLVE, parts["solve"]), (solve.cache, OF_CACHE, parts["cache"])):
        for name in names:
            setattr(owner, name, tensors[name])
    solve.cache.around = Neighbourhoods(**parts["around"]) if parts["around"] else None
    solve.finish = Finish(**parts["finish"])
    solve.model.load_state_dict(parts["model"])
    for name, parameter in solve.model.named_parameters():
        solve.optimizer.state[parameter] = parts[f"moments of {name}"]
    solve.progress = replace(state.progress)
    solve.sky_share = state.sky_share
    solve.misfit = state.misfit
    solve.trace_again()
    return True
