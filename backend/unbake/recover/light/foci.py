"""Where to aim rays: spheres around the bright surfaces, and around the openings that the sky comes through."""

import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.core.arrays import FAR
from unbake_kernels.guiding.focal import FocalGuide

from ..cells import Cells, mean_by, sum_by
from ..config.light import TransportConfig
from .objective import OPEN_SKY_POWER
from .transport import Segments

VOTING_ROUNDS = 3  # each gathers a ray's vote where the others' are densest
CLUSTERING_ROUNDS = 6  # of k-means
RECEIVERS = 1024  # cells that stand for all in weighing the foci
VOTING_REACH = 1.5  # scene sizes along each ray
CLOSED_SKY = 0.2  # the share of the sky's light that asks for rays aimed at it, on a cell that hardly sees it
SKY_BY_OPENNESS = 3  # how that share grows with the share of the cell's rays that escape
FARTHEST = 10  # scene sizes: no focus lies further along a ray
BOX_OUTLIERS = 0.001  # the share of the cells that may lie beyond each side of the scene's box
BOX_MARGIN = 1e-3  # scene sizes around it, so that a flat scene has a volume
RADIUS = 1.7  # of a focus, in RMS distances of its points from its centre
LEAST_RADIUS = 0.003  # scene sizes, added to that
DIMMEST = 0.1  # of the median light: darker cells weigh no more in a focus's strength


def _openings(start: Tensor, direction: Tensor, box: Tensor, voxels: int) -> Tensor:
    """For each escaping ray, the point on it where most of the others pass too."""
    size = float((box[1] - box[0]).max()) / voxels
    low = box[0] - size
    steps = (torch.arange(int(VOTING_REACH * voxels), device=start.device) + 0.5) * size
    points = start[:, None] + direction[:, None] * steps[:, None]
    at = ((points - low) / size).floor().long()
    inside = ((at >= 0) & (points < box[1] + size)).all(2)
    side = voxels + 3
    voxel = (at.clamp(0, side - 1) * at.new_tensor([side**2, side, 1])).sum(2)
    votes = inside.float()
    for _ in range(VOTING_ROUNDS):
        density = sum_by(voxel.flatten(), votes.flatten(), side**3).view(1, 1, side, side, side)
        votes = functional.avg_pool3d(density, 3, 1, 1).flatten()[voxel].square() * inside
        votes = votes / votes.sum(1, keepdim=True).clamp_min(1e-20)
    return points[torch.arange(len(points), device=start.device), votes.argmax(1)]


def clusters(points: Tensor, count: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Centres by k-means++, and each point's."""
    centres = points[:1]
    distance = (points - points[0]).norm(dim=1)
    while len(centres) < count and distance.any():
        centres = torch.cat([centres, points[torch.multinomial(distance.cpu(), 1, generator=random)]])
        distance = distance.minimum((points - centres[-1]).norm(dim=1))
    for _ in range(CLUSTERING_ROUNDS):
        used, owner = torch.cdist(points, centres).argmin(1).unique(return_inverse=True)
        centres = mean_by(owner, points, torch.ones_like(points), len(used))
    return centres, owner


def place_foci(
    paths: Segments,
    radiance: Tensor,
    white: Tensor,
    texels: int,
    cells: Cells,
    extent: float,
    config: TransportConfig,
) -> tuple[FocalGuide, float]:
    """The guide and the sky's share of rays, from some rays of each cell and the (sources,) and (cells,) light."""
    source, weight, start, direction, distance = paths
    met = radiance[source]
    mean = white[:, None].clamp_min(1e-6)
    excess = (
        weight.nan_to_num(0, 0, 0) * (met - config.focus_contrast * mean).clamp_min(0) / mean
    ).clamp_max(1)
    on_sky = (source > len(cells)) & (source <= len(cells) + texels)
    openness = (weight * on_sky).sum(1, True).clamp(0, 1)
    sky_share = float(
        (excess * on_sky * (CLOSED_SKY + SKY_BY_OPENNESS * openness).clamp_max(1)).sum(1).mean()
    )
    # Under an open sky, the sky's own distribution is the better guide.
    excess = torch.where(on_sky, excess * (1 - openness) ** OPEN_SKY_POWER, excess)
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
    strata = (torch.arange(config.focus_samples, device=total.device) + 0.5) * (
        total[-1] / config.focus_samples
    )
    ray = torch.searchsorted(total, strata).clamp_max(len(total) - 1)
    start = start.flatten(1).T[ray]
    direction = direction.flatten(1).T[ray]
    distance = distance.flatten()[ray]
    points = start + direction * distance.clamp_max(FARTHEST * extent)[:, None]
    escaped = distance >= FAR / 2
    if escaped.any():
        box = cells.position.quantile(points.new_tensor([BOX_OUTLIERS, 1 - BOX_OUTLIERS]), 0)
        box = box + points.new_tensor([[-BOX_MARGIN], [BOX_MARGIN]]) * extent
        points[escaped] = _openings(start[escaped], direction[escaped], box, config.voting_voxels)
    return _guide_to(points, share, white, cells, extent, config), sky_share


def _guide_to(
    points: Tensor, share: float, white: Tensor, cells: Cells, extent: float, config: TransportConfig
) -> FocalGuide:
    """Spheres around these points, each of which brings as much light. It takes that `share` of the rays."""
    origin = points[0].clone()
    centres, owner = clusters(points - origin, config.foci, torch.Generator().manual_seed(0))
    spread = mean_by(
        owner, (points - origin - centres[owner]).square(), torch.ones_like(points), len(centres)
    )
    centres = centres + origin
    radii = RADIUS * spread.sum(1).sqrt() + LEAST_RADIUS * extent
    # What a focus brings, over the solid angle that it takes up, allows for what hides it.
    some = slice(None, None, len(cells) // RECEIVERS + 1)
    offset = centres[:, None] - cells.position[some]
    sine = (radii[:, None] / offset.norm(dim=2)).clamp_max(1)
    facing = ((functional.normalize(offset, dim=2) * cells.normal[some]).sum(2) + sine / 2).clamp(0, 1)
    coverage = (sine.square() * facing / white[some].clamp_min(DIMMEST * white.median() + 1e-9)).mean(1)
    strength = owner.bincount() / coverage.clamp_min(1e-12)
    places, sizes, strengths = (x.cpu().numpy() for x in (centres, radii, strength / strength.max()))
    return FocalGuide.build(places, sizes, strengths, share)
