"""The shading that the mesh does not explain: a shelf that the scan lacks, a hole, a lamp with no surface.

It is a smooth field over place and facing, found like the light: cells that look alike should have one albedo.
Its prior leaves a surface alone unless many of them say otherwise, so real differences in colour stay.
"""

import torch
from torch import Tensor

from .cells import mean_by
from .config.finish import ShadingConfig
from .fill import Spreader
from .light.objective import outlying
from .polish import Observations
from .surface import SolvedSurface

BLACK = 0.02  # an albedo: darker ones differ by their noise


def unexplained_shading(
    surface: SolvedSurface, observed: Observations, config: ShadingConfig, strength: float = 1.0
) -> Tensor | None:
    """(cells, 3): its logarithm, from the albedo that explains each pixel."""
    cells, solution = surface.cells, surface.solution
    known = (solution.trust > 0.5).nonzero()[:, 0]
    if len(known) < 2 * max(config.cells_an_anchor) or not config.steps or not strength:
        return None
    weight = observed.weight[cells.pixels, None] + 1e-9
    albedo = mean_by(
        cells.cell[cells.sighting], observed.base_color[cells.pixels], weight, len(cells)
    ).clamp_min(0)
    position, normal, slot = (
        cells.position,
        cells.normal,
        torch.zeros_like(cells.triangle),
    )  # light knows no slots
    order = known[torch.randperm(len(known), generator=torch.Generator().manual_seed(0)).to(known.device)]
    anchors = [order[::stride] for stride in config.cells_an_anchor]
    spreads = [
        Spreader(position[some], normal[some], slot[some], surface.extent).at(position, normal, slot)
        for some in anchors
    ]
    terms = [albedo.new_zeros(len(some), 3).requires_grad_() for some in anchors]
    optimizer, contrast = torch.optim.Adam(terms, config.rate, (0.8, 0.98)), solution.observed.contrast

    def field() -> Tensor:
        return torch.stack([spread(term) for spread, term in zip(spreads, terms, strict=True)]).sum(0)

    with torch.enable_grad():
        for step in range(config.steps):
            if step % (config.steps // config.rounds) == 0:
                pairs = solution.likeness.draw(albedo / field().detach().exp(), solution.trust, step)
                variance = (
                    config.noise**2 + config.texture_noise**2 * contrast[pairs.first] * contrast[pairs.second]
                )
                gloss = solution.finish.roughness.log()
                alike = (
                    -0.5 * ((gloss[pairs.first] - gloss[pairs.second]) / config.roughness).square()
                ).exp()
            logs = (albedo + BLACK).log() - field()
            apart = (logs.index_select(0, pairs.first) - logs.index_select(0, pairs.second)).square().mean(1)
            # The pull fades out before it reaches the contrast between two materials.
            apart = apart / (1 + apart / config.contrast**2)
            loss = strength * (outlying(apart, variance) * alike).sum() / max(len(apart), 1)
            for term in terms:
                level = term.mean(1, keepdim=True)
                loss = (
                    loss
                    + config.prior * level.square().mean()
                    + config.tint_prior * (term - level).square().mean()
                )
            optimizer.param_groups[0]["lr"] = config.rate * min(1, 2.1 - 2 * step / config.steps)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return field().detach()
