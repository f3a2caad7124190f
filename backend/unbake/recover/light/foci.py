"""Where to aim rays: spheres around the bright surfaces, and around the openings that the sky comes through."""

import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.core.arrays import FAR
from unbake_kernels.guiding.focal import FocalGuide

from ..cells import Cells, mean_by, sum_by
from ..config.light import TransportConfig

VOTING_ROUNDS, CLUSTERING_ROUNDS = 3, 6
RECEIVERS = 1024  # cells that stand for all in weighing the foci


def _openings(start: Tensor, direction: Tensor, box: Tensor, voxels: int) -> Tensor:
    """For each escaping ray, the point on it where most of the others pass too."""
    size = float((box[1] - box[0]).max()) / voxels
    low, steps = box[0] - size, (torch.arange(int(1.5 * voxels), device=start.device) + 0.5) * size
    points = start[:, None] + direction[:, None] * steps[:, None]
    at = ((points - low) / size).floor().long()
    inside, side = ((at >= 0) & (points < box[1] + size)).all(2), voxels + 3
    voxel = (at.clamp(0, side - 1) * at.new_tensor([side**2, side, 1])).sum(2)
    votes = inside.float()
    for _ in range(VOTING_ROUNDS):
        density = sum_by(voxel.flatten(), votes.flatten(), side**3).view(1, 1, side, side, side)
        votes = functional.avg_pool3d(density, 3, 1, 1).flatten()[voxel].square() * inside
        votes = votes / votes.sum(1, keepdim=True).clamp_min(1e-20)
    return points[torch.arange(len(points), device=start.device), votes.argmax(1)]


def clusters(points: Tensor, count: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Centres by k-means++, and each point's."""
    centres, distance = points[:1], (points - points[0]).norm(dim=1)
    while len(centres) < count and distance.any():
        centres = torch.cat([centres, points[torch.multinomial(distance.cpu(), 1, generator=random)]])
        distance = distance.minimum((points - centres[-1]).norm(dim=1))
    for _ in range(CLUSTERING_ROUNDS):
        used, owner = torch.cdist(points, centres).argmin(1).unique(return_inverse=True)
        centres = mean_by(owner, points, torch.ones_like(points), len(used))
    return centres, owner


def place_foci(
    paths: list[Tensor],
    radiance: Tensor,
    white: Tensor,
    texels: int,
    cells: Cells,
    extent: float,
    config: TransportConfig,
) -> tuple[FocalGuide, float]:
    """The guide and the sky's share of rays, from some rays of each cell and the (sources,) and (cells,) light."""
    source, weight, start, direction, distance = paths
    met, mean, random = radiance[source], white[:, None].clamp_min(1e-6), torch.Generator().manual_seed(0)
    excess = (
        weight.nan_to_num(0, 0, 0) * (met - config.focus_contrast * mean).clamp_min(0) / mean
    ).clamp_max(1)
    on_sky = (source > len(cells)) & (source <= len(cells) + texels)
    openness = (weight * on_sky).sum(1, True).clamp(0, 1)
    sky_share = float((excess * on_sky * (0.2 + 3 * openness).clamp_max(1)).sum(1).mean())
    # Under an open sky, the sky's own distribution is the better guide.
    excess = torch.where(on_sky, excess * (1 - openness) ** 4, excess)
    share, sky_share = (
        min(max(x, least), most)
        for x, (least, most) in (
            (float(excess.sum(1).mean()), config.guide_share),
            (sky_share, config.sky_share),
        )
    )
    if not excess.any():
        return FocalGuide.empty(), sky_share
    total = excess.flatten().double().cumsum(0)
    marks = (torch.arange(config.focus_samples, device=total.device) + 0.5) * (
        total[-1] / config.focus_samples
    )
    ray = torch.searchsorted(total, marks).clamp_max(len(total) - 1)
    start, direction, distance = start.flatten(1).T[ray], direction.flatten(1).T[ray], distance.flatten()[ray]
    points, escaped = start + direction * distance.clamp_max(10 * extent)[:, None], distance >= FAR / 2
    if escaped.any():
        box = cells.position.quantile(points.new_tensor([0.001, 0.999]), 0)
        box = box + points.new_tensor([[-1e-3], [1e-3]]) * extent
        points[escaped] = _openings(start[escaped], direction[escaped], box, config.voting_voxels)
    origin = points[0].clone()
    centres, owner = clusters(points - origin, config.foci, random)
    spread = mean_by(
        owner, (points - origin - centres[owner]).square(), torch.ones_like(points), len(centres)
    )
    centres, radii = centres + origin, 1.7 * spread.sum(1).sqrt() + 0.003 * extent
    # What a focus brings, over the solid angle that it takes up, allows for what hides it.
    some = slice(None, None, len(cells) // RECEIVERS + 1)
    offset = centres[:, None] - cells.position[some]
    sine = (radii[:, None] / offset.norm(dim=2)).clamp_max(1)
    facing = ((functional.normalize(offset, dim=2) * cells.normal[some]).sum(2) + 0.5 * sine).clamp(0, 1)
    exposure = (sine.square() * facing / white[some].clamp_min(0.1 * white.median() + 1e-9)).mean(1)
    strength = owner.bincount() / exposure.clamp_min(1e-12)
    places, sizes, strengths = (x.cpu().numpy() for x in (centres, radii, strength / strength.max()))
    return FocalGuide.build(places, sizes, strengths, share), sky_share
