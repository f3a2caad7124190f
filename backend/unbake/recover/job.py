"""A recovery from start to end. Select a device before importing this."""

import functools
import time
from pathlib import Path

import torch
from torch import Tensor

from ..device import torch_device
from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..formats.result import Recovery
from ..formats.settings import RecoverSettings
from ..layout.plan import plan_layout
from ..monitor import Monitor
from ..scene import flatten, mesh_starts
from ..training.loop import Budget, train
from ..training.pyramid import join_tiles, split_tiles, upsample
from . import polish
from .checkpoint import fingerprint, load_checkpoint, save_checkpoint
from .deliver import deliver
from .photos import load_photos
from .problem import COARSENING, Problem, is_fitted, set_up
from .sight import survey

POLISH_SHARE = 0.4  # of the time
# Photos are reduced to this many pixels in all, for each minute, so that the polish can afford every one.
PIXELS_A_MINUTE = {"cpu": 800_000, "cuda": 8_000_000}
PIXEL_LIMITS = 200_000, 24_000_000


class Stopped(UnbakeError):
    """The user stopped the job before it had anything to deliver."""


def recover(
    bundle: Bundle,
    photo_files: dict[str, Path],
    settings: RecoverSettings,
    monitor: Monitor | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
) -> Recovery:
    """`photo_files` is by camera name. The state is kept in the folder `checkpoint`, and `resume` goes on from it."""
    monitor, start = monitor or Monitor(), time.monotonic()

    def preparing(stage: str, fraction: float) -> None:
        if monitor.stop_requested:
            raise Stopped(
                "Stopped before the fit began, so there is no result. Start again when you are ready."
            )
        monitor.progress(stage, fraction)

    triangles, key = flatten(bundle), fingerprint(bundle, settings)
    monitor.warn(*bundle.warnings, *triangles.warnings)
    earlier = load_checkpoint(checkpoint, key) if checkpoint and resume else None
    pixels = min(
        max(PIXELS_A_MINUTE[torch_device().type] * settings.minutes, PIXEL_LIMITS[0]), PIXEL_LIMITS[1]
    )
    photos = load_photos(bundle, photo_files, pixels, monitor)
    seen = survey(photos, triangles.geometry(), triangles.sources, mesh_starts(bundle)[-1])
    fitted, report = (
        [is_fitted(m, settings) for m in bundle.materials],
        functools.partial(preparing, "Unwrapping"),
    )
    report(0)
    layout = (
        earlier.layout
        if earlier
        else plan_layout(bundle, triangles, seen.sightings, fitted, settings.texture_size, report)
    )
    problem = set_up(bundle, triangles, layout, photos, seen, settings)
    figures = {"preparation_seconds": time.monotonic() - start}

    preparing("Compiling", 0)
    budget = Budget(settings.minutes * 60, settings.steps)
    if earlier:
        earlier.restore(problem.fit)
        budget.spent_before, budget.steps_done = earlier.seconds, earlier.steps
        if earlier.seconds >= 0.98 * budget.seconds * (1 - POLISH_SHARE * settings.polish):
            budget.seconds += earlier.seconds  # it had finished, so it gets the time once more
    save = (
        functools.partial(save_checkpoint, checkpoint, key, layout, problem.fit, budget)
        if checkpoint
        else None
    )
    train(problem.fit, budget, budget.seconds * POLISH_SHARE * settings.polish, monitor, save)
    values, coverage = _finish(problem, budget, monitor)
    figures |= {"steps": budget.steps_done, "optimisation_seconds": budget.spent}

    monitor.progress("Writing textures", 1)
    start = time.monotonic()
    recovery = deliver(problem, values, coverage, figures)
    recovery.figures["delivery_seconds"] = time.monotonic() - start
    return recovery


@torch.no_grad()
def _finish(problem: Problem, budget: Budget, monitor: Monitor) -> tuple[Tensor, Tensor]:
    """(texels, 5) values at full size, and how many pixels show each texel."""
    fit, sides, start = problem.fit, problem.layout.sides, time.monotonic()
    fitted = fit.model()
    fit.refresh(fitted, budget.steps_done)
    values, coverage = (
        torch.cat([fitted.color_roughness, fitted.metallic[:, None]], 1),
        polish.coverage(fit, sides),
    )
    if not fit.settings.polish:
        return values, coverage
    values = join_tiles(
        [upsample(tiles, COARSENING) for tiles in split_tiles(values, fit.model.textures.sides)]
    )

    def hurry() -> bool:
        budget.report(monitor, "Sharpening")
        return monitor.stop_requested

    # A round of the solver costs about as much as the coverage just did.
    solving = 1.5 * polish.ROUNDS * (time.monotonic() - start)
    observed = polish.observe(fit, None if budget.steps else budget.left - solving, hurry)
    values[:, :3] = polish.solve(
        fit, observed, values[:, :3].contiguous(), sides, 1 if hurry() else polish.ROUNDS
    )
    return values, coverage
