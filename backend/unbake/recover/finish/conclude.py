"""From a trained fit to a `Recovery`: the albedo solve, the textures and the report."""

import contextlib
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...delivery.config import DEFAULTS as DETAIL
from ...device import give_back_memory
from ...formats.master import MasterPhoto
from ...formats.result import Pin, Recovery
from ...monitor import Monitor
from ...training.loop import Budget, sharing_cores
from ...training.pyramid import join_tiles, split_tiles, upsample
from ..columns import BASE_COLOR, BUMP_OFFSET
from ..methods.fit import Fit
from ..problem import Problem
from ..study import Study
from . import demodulate
from .albedo_solve import near_fitted, solve_albedo, without_held_out
from .deliver import Textures, deliver, seen_texels
from .footprints import Footprints, trace_footprints
from .master_photos import hold_more_detail, master_photos
from .outlines import PhotoSums
from .report import Check, write_report
from .shading import unexplained_shading

SPARE_ROUNDS = 4  # of the albedo solve: the time that is kept for all else that follows the tracing
UNCERTAINTY_BLUR = 2  # texels over which the light's uncertainty is taken
LEAST_WEIGHT = 1e-3  # of a pixel in that, so that a texel which only outliers show has one too


def conclude(
    problem: Problem,
    study: Study,
    uncut_caster: Any,
    budget: Budget,
    monitor: Monitor,
    figures: dict[str, float],
    pin: Pin | None,
) -> Recovery:
    """`uncut_caster` casts rays at all the triangles, those that are cut out too."""
    with contextlib.nullcontext() if problem.fit.estimator.mlp else sharing_cores():
        textures, checks, photos = _finish(problem, study, uncut_caster, budget, monitor)
    figures = figures | {"steps": budget.steps_done, "optimisation_seconds": budget.taken}
    if tests := [check.psnr for check in checks if check.held_out]:
        figures["held_out_psnr"] = float(np.mean(tests))
    if checks:
        figures["misfit"] = float(np.mean([check.misfit for check in checks]))

    monitor.progress("Writing textures", 1)
    start = time.perf_counter()
    sides = problem.layout.sides
    give_back_memory()
    recovery = deliver(problem, textures, figures, pin)
    recovery.figures["delivery_seconds"] = time.perf_counter() - start
    tiles = zip(textures.pixels.cpu().split((sides**2).tolist()), sides, strict=True)
    seen = [seen_texels(tile.view(side, side).numpy()) for tile, side in tiles]
    monitor.warn(*recovery.doubts)
    report = write_report(problem.bundle, recovery, checks, seen, problem.fit.errors, monitor.warnings)
    assert recovery.master
    return replace(recovery, report=report, master=replace(recovery.master, photos=photos))


def _fitted(fit: Fit, steps: int) -> Tensor:
    """A table of texels, at the size that descent has. The kernels are left with these values."""
    fitted = fit.model()
    fit.refresh(fitted, steps)
    offsets = [fitted.bumps[:, BUMP_OFFSET]] if len(fitted.bumps) else []
    return torch.cat([fitted.color_roughness, fitted.metallic[:, None], *offsets], 1)


def _with_photos(
    values: Tensor, fit: Fit, footprints: Footprints, edges: Tensor, uncut_caster: Any
) -> Textures:
    photos = fit.photos
    ones = torch.ones_like(photos.color[:, :1])
    inner = torch.cat([ones, photos.color, photos.clipped], 1) * ~edges[:, None]
    sums = footprints.splat(torch.cat([ones, inner], 1))
    pixels, inner_pixels, color, clipped = sums.split([1, 1, 3, 3], 1)
    sky = torch.zeros_like(pixels)
    if photos.overshot is not None:
        sky = trace_footprints(fit, footprints.sides, 2, photos.overshot, uncut_caster).splat(ones)
    return Textures(values, pixels[:, 0], PhotoSums(inner_pixels[:, 0], color, clipped), sky[:, 0])


def _uncertainty(observed: demodulate.Observations, footprints: Footprints) -> Tensor:
    """(texels,): that of the light, over the photos that made each texel."""
    weight = observed.weight + LEAST_WEIGHT
    return footprints.ratio(observed.uncertainty * weight, weight, UNCERTAINTY_BLUR)[:, 0]


def _checks(fit: Fit, color: Tensor, sides: np.ndarray) -> list[Check]:
    views = [v for v in fit.photos.held_out or [fit.photos.most_varied] if len(fit.photos.usable_in(v))]
    return [check for view in views if not (check := demodulate.check(fit, view, color, sides)).is_empty]


@torch.no_grad()
def _finish(
    problem: Problem, study: Study, uncut_caster: Any, budget: Budget, monitor: Monitor
) -> tuple[Textures, list[Check], list[MasterPhoto]]:
    """The textures at the layout's size, pictures for the report, and the photos if they hold more detail."""
    fit = problem.fit
    edges = study.edges
    sides = problem.layout.sides
    surface = problem.surface
    config = fit.config.albedo_solve
    start = time.perf_counter()
    values = _fitted(fit, budget.steps_done)
    footprints = trace_footprints(fit, sides, 2)
    textures = _with_photos(values, fit, footprints, edges, uncut_caster)
    if not fit.settings.polish:
        return textures, _checks(fit, values[:, BASE_COLOR], sides), []

    def hurry() -> bool:
        budget.report(monitor, "Sharpening")
        return monitor.stop_requested

    # A round of the solver costs about as much as the coverage just did.
    solving = (config.rounds + len(config.leniencies) + SPARE_ROUNDS) * (time.perf_counter() - start)
    doubt = config.gloss_doubt * surface.solution.doubt if surface else 0.0
    seconds = None if budget.steps else budget.left - solving
    observed = demodulate.observe(fit, edges, seconds, hurry, doubt, converged=budget.skipped > 0)
    small = fit.model.textures.sides
    values = join_tiles([upsample(tiles, int(sides[0]) // small[0]) for tiles in split_tiles(values, small)])
    fitted = values[:, BASE_COLOR].clone()
    if fit.model.all_metal:
        observed = near_fitted(observed, fitted, footprints, config)
    color, inliers = solve_albedo(fit, observed, fitted, footprints, hurry)
    photos = []
    if fit.config.full_detail and hold_more_detail(fit.photos, sides):
        photos = master_photos(study, observed, inliers, DETAIL.merit)
    observed = inliers
    values[:, BASE_COLOR] = color
    tested = without_held_out(fit, observed, fitted, footprints) if fit.photos.held_out else color
    textures = replace(textures, values=values)
    if surface:
        shading = unexplained_shading(surface, observed, fit.config.shading, fit.settings.even_shading)
        textures = replace(textures, uncertainty=_uncertainty(observed, footprints), shading=shading)
    return textures, _checks(fit, tested, sides), photos
