"""From a trained fit to a `Recovery`: the polish, the textures and the report."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...formats.result import Pin, Recovery
from ...monitor import Monitor
from ...training.loop import Budget
from ...training.pyramid import join_tiles, split_tiles, upsample
from ..fill import blurred
from ..methods.fit import Fit
from ..problem import Problem
from . import albedo_solve
from .deliver import Textures, deliver, seen_texels
from .outlines import Shown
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
    tiles = zip(textures.pixels.cpu().split((sides**2).tolist()), sides, strict=True)
    seen = [seen_texels(tile.view(side, side).numpy()) for tile, side in tiles]
    monitor.warn(*recovery.doubts)
    report = write_report(problem.bundle, recovery, checks, seen, problem.fit.errors, monitor.warnings)
    return replace(recovery, report=report)


def _sharpened(
    fit: Fit,
    observed: albedo_solve.Observations,
    fitted: Tensor,
    sides: np.ndarray,
    under: albedo_solve.Footprints,
    hurry: Callable[[], bool],
) -> tuple[Tensor, albedo_solve.Observations]:
    """Base colour from every photo, and the observations with little weight left on those that contradict it."""
    config, trusted = fit.config.polish, observed
    color = albedo_solve.solve(fit, observed, fitted, sides, under)
    for leniency in config.leniencies:
        if hurry():
            return color, trusted
        trusted = albedo_solve.without_strays(fit, observed, color, under, leniency)
        if leniency == config.leniencies[-1]:  # until then, a passer-by has the right photos distrusted too
            weight = albedo_solve.with_quorum(observed.weight, trusted.weight, sides, under, config)
            trusted = replace(trusted, weight=weight)
        color = albedo_solve.solve(fit, trusted, fitted, sides, under)
    for seed in range(config.rounds):
        color = albedo_solve.solve(fit, trusted, color, sides, albedo_solve.footprints(fit, sides, 10 + seed))
    return color, trusted


def _without_held_out(
    fit: Fit,
    observed: albedo_solve.Observations,
    color: Tensor,
    sides: np.ndarray,
    under: albedo_solve.Footprints,
) -> Tensor:
    """Base colour that the held-out photos can test."""
    weight = torch.zeros_like(observed.weight)
    weight[fit.photos.training] = observed.weight[fit.photos.training]
    for _ in range(2):
        color = albedo_solve.solve(fit, replace(observed, weight=weight), color, sides, under)
    return color


def _fitted(fit: Fit, steps: int) -> Tensor:
    """(texels, 5 or 7), at the size that descent has. The kernels are left with these values."""
    fitted = fit.model()
    fit.refresh(fitted, steps)
    bumps = [fitted.bumps[:, :2]] * bool(len(fitted.bumps))
    return torch.cat([fitted.color_roughness, fitted.metallic[:, None], *bumps], 1)


def _with_photos(
    values: Tensor, fit: Fit, sides: np.ndarray, under: albedo_solve.Footprints, edges: Tensor, whole: Any
) -> Textures:
    photos, ones = fit.photos, torch.ones_like(fit.photos.color[:, :1])
    inner = torch.cat([ones, photos.color, photos.clipped], 1) * ~edges[:, None]
    pixels, count, *sums = albedo_solve.splat(under, sides, torch.cat([ones, inner], 1)).split(
        [1, 1, 3, 3], 1
    )
    overshot = (
        [] if photos.overshot is None else albedo_solve.footprints(fit, sides, 2, photos.overshot, whole)
    )
    return Textures(
        values, pixels[:, 0], Shown(count[:, 0], *sums), albedo_solve.splat(overshot, sides, ones)[:, 0]
    )


def _uncertainty(
    observed: albedo_solve.Observations, sides: np.ndarray, under: albedo_solve.Footprints
) -> Tensor:
    """(texels,): that of the light, over the photos that made each texel."""
    weight = observed.weight + 1e-3
    sums, weight = albedo_solve.splat(
        under, sides, torch.stack([observed.uncertainty * weight, weight], 1)
    ).unbind(1)
    return blurred((sums / weight.clamp_min(1e-9))[:, None], weight, sides, 2)[0][:, 0]


def _checks(fit: Fit, color: Tensor, sides: np.ndarray) -> list[Check]:
    views = [v for v in fit.photos.held_out or [fit.photos.most_varied] if len(fit.photos.usable_in(v))]
    return [check for view in views if not (check := albedo_solve.check(fit, view, color, sides)).is_empty]


@torch.no_grad()
def _finish(
    problem: Problem, edges: Tensor, whole: Any, budget: Budget, monitor: Monitor
) -> tuple[Textures, list[Check]]:
    """The textures at full size, and pictures for the report."""
    fit, sides, start, surface = problem.fit, problem.layout.sides, time.monotonic(), problem.surface
    values, under, config = (
        _fitted(fit, budget.steps_done),
        albedo_solve.footprints(fit, sides, 2),
        fit.config.polish,
    )
    textures = _with_photos(values, fit, sides, under, edges, whole)
    if not fit.settings.polish:
        return textures, _checks(fit, values[:, :3], sides)

    def hurry() -> bool:
        budget.report(monitor, "Sharpening")
        return monitor.stop_requested

    # A round of the solver costs about as much as the coverage just did.
    solving = (config.rounds + len(config.leniencies) + 4) * (time.monotonic() - start)
    doubt = config.gloss_doubt * surface.solution.doubt if surface else 0.0
    observed = albedo_solve.observe(fit, edges, None if budget.steps else budget.left - solving, hurry, doubt)
    small = fit.model.textures.sides
    values = join_tiles([upsample(tiles, int(sides[0]) // small[0]) for tiles in split_tiles(values, small)])
    fitted = values[:, :3].clone()
    values[:, :3], observed = _sharpened(fit, observed, fitted, sides, under, hurry)
    tested = _without_held_out(fit, observed, fitted, sides, under) if fit.photos.held_out else values[:, :3]
    textures = replace(textures, values=values)
    if surface:
        shading = unexplained_shading(surface, observed, fit.config.shading, fit.settings.even_shading)
        textures = replace(textures, uncertainty=_uncertainty(observed, sides, under), shading=shading)
    return textures, _checks(fit, tested, sides)
