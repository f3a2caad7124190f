"""The solved light as emission textures. The cells say how much a lamp emits, and the photos where it ends."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .cells import mean_by
from .fill import blurred
from .problem import Problem
from .surface import Located


def outline_lamps(
    problem: Problem, located: Located, covered: np.ndarray, pixels: Tensor, color: Tensor, clipped: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """(texels, 3) emission, and which texels are lamps that reflect nothing.

    `pixels`, `color` and `clipped` are the photos' sums on each texel.
    """
    assert problem.surface
    solution, config, sides = located.solution, problem.fit.config.emission, problem.layout.sides
    typical, seen, on = (
        problem.fit.photos.typical,
        solution.observed,
        torch.from_numpy(covered).to(pixels.device),
    )
    white, radiance = (
        solution.white.mean(1) * (1 + config.sunlit * solution.sky_share**4),
        solution.radiance[:-1],
    )
    # Gloss can outshine white too, but not once it has been taken off.
    shines = (radiance.mean(1) > config.glow * white) & (radiance.mean(1) > config.brightness * typical)
    shines &= (solution.trust < 0.5) | (solution.albedo.mean(1) > config.glow)
    # A lamp's radiance is not a lower bound that some noise in the light has lifted over white.
    shines &= (solution.emission.mean(1) > config.glow * white) | (solution.alpha > 0.9)
    faint = solution.emission.mean(1) > config.faintest * white
    emitted = torch.where(shines[:, None], radiance, solution.emission * faint[:, None])
    if not emitted.any():
        return np.zeros((len(covered), 3), np.float32), np.zeros(len(covered), bool)

    def at_texels(values: Tensor, cell: Tensor) -> Tensor:
        result = values.new_zeros(len(covered), values.shape[1])
        result[on] = pad(values, (0, 0, 0, 1))[cell]
        return result

    # Blender emits from both sides. Their mean, by what each lights, leaves the room as bright as it was.
    weights = pad(solution.exposure, (0, 1))[located.sides]
    sides_emit = pad(torch.cat([emitted, shines[:, None]], 1), (0, 0, 0, 1))[located.sides]
    hidden = emitted.new_zeros(len(covered), 4)
    hidden[on] = (sides_emit * (weights / weights.sum(0).clamp_min(1e-20))[..., None]).sum(0)
    hidden = blurred(hidden, on.float(), sides, config.smoothing)[0]

    # What a cell sends beyond the photos' clipping comes from its clipped texels.
    beyond = (radiance - seen.radiance * typical).clamp_min(0) / seen.cell_clipped.clamp_min(1e-3)
    lit = shines | (faint & (seen.cell_clipped.amin(1) > 0))
    columns = at_texels(
        torch.cat([beyond * (seen.cell_clipped > 0), white[:, None], lit[:, None]], 1), located.sides[0]
    )
    columns = blurred(columns, on.float(), sides, 2 * config.smoothing)[0]
    shown, evidence = blurred(
        torch.cat([color, clipped], 1) / pixels[:, None].clamp_min(1e-9), pixels, sides, 1
    )
    sent, photographed = shown[:, :3] + shown[:, 3:] * columns[:, :3], on & (evidence > 0.02)
    glows = sent.mean(1) > (config.glow * columns[:, 3]).clamp_min(config.brightness * typical)
    glows &= columns[:, 4] > 0.05
    # The outline lies halfway up the blur of the lens, and a mean of the brightest stands for the top.
    top = blurred(
        sent.mean(1, keepdim=True), glows * photographed * sent.mean(1), sides, 2 * config.smoothing
    )[0]
    glows &= sent.mean(1) > 0.4 * top[:, 0]
    lamp = torch.where(photographed, glows.float(), hidden[:, 3])
    lamp = on & (blurred(lamp[:, None], on.float(), sides, config.smoothing)[0][:, 0] > 0.5)
    emission = torch.where(photographed[:, None], sent * lamp[:, None], hidden[:, :3])

    # Only where emission is nearly all of the radiance is the base colour unknown.
    excess = torch.where(photographed, 1 - columns[:, 3] / sent.mean(1).clamp_min(1e-9), 1)
    black = lamp & (excess > 1 - 1 / config.black) & (~photographed | (shown[:, :3].amax(1) > columns[:, 3]))

    # An object whose material is mostly lamp is one lamp, to its very edge.
    parts, reached = int(located.part.max()) + 1, (located.sides[0] < len(white)).float()[:, None]
    whole = mean_by(located.part, lamp[on, None].float(), reached, parts)[located.part, 0] > config.majority
    usual = mean_by(located.part, emission[on], lamp[on, None].float(), parts)[located.part]
    emission[on] = torch.where((whole & ~lamp[on])[:, None], usual, emission[on])
    black[on] |= whole
    emission = torch.where((lamp & ~black)[:, None], emission * excess.clamp_min(0)[:, None], emission)
    return emission.cpu().numpy(), black.cpu().numpy()
