"""From a trained fit to a `Recovery`: the polish, the textures and the report."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..formats.result import Pin, Recovery
from ..monitor import Monitor
from ..training.loop import Budget
from ..training.pyramid import join_tiles, split_tiles, upsample
from . import polish
from .deliver import Textures, deliver, seen_texels
from .outlines import Shown
from .problem import Problem
from .report import Check, write_report
from .shading import unexplained_shading


def conclude(
    problem: Problem,
    edges: Tensor,
    whole: Any,
    budget: Budget,
    monitor: Monitor,
    figures: dict[str, float],
    pin: Pin | None,
) -> Recovery:
    """`whole` casts rays at all the triangles, those that are cut out too."""
    textures, checks = _finish(problem, edges, whole, budget, monitor)
    figures = figures | {"steps": budget.steps_done, "optimisation_seconds": budget.spent}
    if tests := [check.psnr for check in checks if check.held_out]:
        figures["held_out_psnr"] = float(np.mean(tests))
    if checks:
        figures["misfit"] = float(np.mean([check.misfit for check in checks]))

    monitor.progress("Writing textures", 1)
    start, sides = time.monotonic(), problem.layout.sides
    recovery = deliver(problem, textures, figures, pin)
    recovery.figures["delivery_seconds"] = time.monotonic() - start
    tiles = zip(textures.shown.pixels.cpu().split((sides**2).tolist()), sides, strict=True)
    seen = [seen_texels(tile.view(side, side).numpy()) for tile, side in tiles]
    monitor.warn(*recovery.doubts)
    report = write_report(problem.bundle, recovery, checks, seen, problem.fit.errors, monitor.warnings)
    return replace(recovery, report=report)


@torch.no_grad()
def _finish(
    problem: Problem, edges: Tensor, whole: Any, budget: Budget, monitor: Monitor
) -> tuple[Textures, list[Check]]:
    """The textures at full size, and pictures for the report."""
    fit, sides, start = problem.fit, problem.layout.sides, time.monotonic()
    fitted, photos, config = fit.model(), fit.photos, fit.config.polish
    fit.refresh(fitted, budget.steps_done)
    bumps = [fitted.bumps[:, :2]] * bool(len(fitted.bumps))
    values = torch.cat([fitted.color_roughness, fitted.metallic[:, None], *bumps], 1)
    ones = torch.ones_like(photos.color[:, :1])
    under = polish.footprints(fit, sides, 2)
    shown = polish.splat(under, sides, torch.cat([ones, photos.color, photos.clipped], 1))
    overshot = [] if photos.overshot is None else polish.footprints(fit, sides, 2, photos.overshot, whole)
    sky = polish.splat(overshot, sides, ones)[:, 0]
    pass_seconds = time.monotonic() - start

    def textures(values: Tensor, shading: Tensor | None = None) -> Textures:
        return Textures(values, Shown(shown[:, 0], shown[:, 1:4], shown[:, 4:]), sky, shading)

    def checks(color: Tensor) -> list[Check]:
        views = [v for v in fit.photos.held_out or [fit.photos.most_varied] if len(fit.photos.usable_in(v))]
        return [check for view in views if not (check := polish.check(fit, view, color, sides)).is_empty]

    if not fit.settings.polish:
        return textures(values), checks(values[:, :3])
    values = join_tiles(
        [
            upsample(tiles, int(sides[0]) // fit.model.textures.sides[0])
            for tiles in split_tiles(values, fit.model.textures.sides)
        ]
    )

    def hurry() -> bool:
        budget.report(monitor, "Sharpening")
        return monitor.stop_requested

    # A round of the solver costs about as much as the coverage just did.
    solving = (config.rounds + len(config.leniencies) + 3) * pass_seconds
    doubt = config.gloss_doubt * problem.surface.solution.doubt if problem.surface else 0.0
    observed = polish.observe(fit, edges, None if budget.steps else budget.left - solving, hurry, doubt)

    def training(observed: polish.Observations) -> polish.Observations:
        weight = torch.zeros_like(observed.weight)
        weight[fit.photos.training] = observed.weight[fit.photos.training]
        return replace(observed, weight=weight)

    fitted = values[:, :3].contiguous()
    color = polish.solve(fit, training(observed), fitted, sides, under)
    for leniency in config.leniencies:
        if not hurry():
            trusted = polish.without_strays(fit, observed, color, under, leniency)
            color = polish.solve(fit, training(trusted), fitted, sides, under)
    if not hurry():
        observed, color = polish.without_strays(fit, observed, color, under), fitted
        for seed in range(config.rounds):
            color = polish.solve(
                fit, training(observed), color, sides, polish.footprints(fit, sides, 10 + seed)
            )
    found = checks(color)
    values[:, :3] = polish.solve(fit, observed, color, sides, under) if photos.held_out else color
    shading = (
        unexplained_shading(problem.surface, observed, fit.config.shading, fit.settings.even_shading)
        if problem.surface
        else None
    )
    return textures(values, shading), found
