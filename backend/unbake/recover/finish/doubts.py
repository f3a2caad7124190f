"""How a run knows that it has failed. Each doubt names its sign and a remedy."""

import numpy as np

from ..light.objective import BLACK
from ..light.surface import SolvedSurface
from ..problem import Problem


def _share_at_ceiling(problem: Problem, surface: SolvedSurface) -> float:
    """Of the light, from emission that is about as strong as the model allows."""
    config = problem.fit.config
    solution = surface.solution
    emission = solution.emission.mean(1)
    light = emission * surface.cell_importance
    ceiling = config.light.emission_unit * (config.light.brightest - 1) * surface.typical
    return float(
        light[emission > config.doubts.near_ceiling * ceiling].sum()
        / (light.sum() + solution.sky_share + 1e-20)
    )


def _of_light(problem: Problem, glowing: float, kept: float, pinned: bool) -> list[str]:
    config = problem.fit.config.doubts
    surface = problem.surface
    found = []
    if glowing > config.most_glowing:
        found.append(
            "The light is implausible: much of the surface came out as lamps. Use photos that are less "
            "overexposed, and check that the cameras match the mesh."
        )
    if surface and not surface.solution.lamps and kept < config.least_kept:
        found.append(
            f"The lamps that were written back give only about {kept:.0%} of the light, so renders will be darker "
            "than the photos. Add photos that show the lamps, or light the scene yourself."
        )
    if surface and _share_at_ceiling(problem, surface) > config.most_at_ceiling:
        found.append(
            "The light is implausible: a source grew as strong as it may, so the base colour may be too dark. "
            "Add photos that show the lamps, or pin a known colour."
        )
    if surface and surface.solution.confidence.any() and not pinned:
        # Wood tints the light that it bounces. Light of the wrong colour tints the surfaces the other way.
        light, albedo = (
            x[surface.solution.confidence > 0].median(0).values
            for x in (surface.solution.white, surface.solution.albedo)
        )
        light = light / albedo.clamp_min(BLACK)
        if light.max() > config.most_tint * light.min():
            found.append(
                "The light is implausible: it is strongly coloured, so the textures may have the opposite tint. "
                "Pin a known colour."
            )
    return found


def doubts(
    problem: Problem,
    color: np.ndarray,
    pixels: np.ndarray,
    lamp: np.ndarray,
    kept: float,
    figures: dict[str, float],
    pinned: bool,
) -> list[str]:
    """From each texel's base colour, the pixels that show it, and whether it is a lamp.

    `kept` is the share of the solved light that is written back. A result that is `pinned` has the tint it was given.
    """
    fit = problem.fit
    found = []
    steps = int(figures["steps"])
    config = fit.config.doubts
    rounds = problem.surface.solution.rounds if problem.surface else None
    if steps < config.fewest_steps or (rounds is not None and rounds < config.fewest_rounds):
        done = f"{steps} step{'s' * (steps != 1)}"
        done += "" if rounds is None else f" and {rounds} round{'s' * (rounds != 1)} of solving the light"
        found.append(
            f"The fit had only {done}, which is too few. Give it more minutes, or a machine that is less busy."
        )
    # By pixels or by texels: most photos may show the dim half of a room.
    is_white = (color.max(1) > config.white) & ~lamp
    white = max(x[is_white].sum() / max(x.sum(), 1) for x in (pixels, pixels > 0))
    glowing = pixels[lamp].sum() / max(pixels.sum(), 1)
    if white > config.most_white:
        found.append(
            f"The base colour piles up at white on {white:.0%} of what the photos show, so light was missed. "
            "Add photos that show the lamps and windows, or pin a known colour."
        )
    if not fit.estimator.known_light:
        found += _of_light(problem, glowing, kept, pinned)
    if (misfit := figures.get("misfit", 0)) > config.most_misfit:
        found.append(
            f"The fit misses the photos by about {misfit:.0%}. Check that the cameras match the mesh, "
            "and that the light did not change between photos."
        )
    return found
