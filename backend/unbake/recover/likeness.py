"""Which cells are alike, so that a scan without material slots can be told "this is one paint"."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .cells import Cells, sum_by
from .config.light import LikenessConfig


@dataclass(frozen=True)
class Pairs:
    first: Tensor
    second: Tensor

    def pooled(self, values: Tensor, weight: Tensor) -> Tensor:
        """Each cell's (cells, k) values, averaged with its partners' by the pairs' (pairs,) weights."""
        here, there = torch.cat([self.first, self.second]), torch.cat([self.second, self.first])
        weight = weight.repeat(2)[:, None]
        return (values + sum_by(here, values[there] * weight, len(values))) / (
            1 + sum_by(here, weight, len(values))
        )


def chroma(color: Tensor) -> Tensor:
    logs = (color.clamp_min(0) + 0.08 * color.mean(1, keepdim=True).clamp_min(0) + 1e-3).log()
    return logs - logs.mean(1, keepdim=True)


class Likeness:
    """Candidates lie at all distances. They are alike by colour ratios and fine contrast, which light changes least."""

    def __init__(
        self,
        cells: Cells,
        seen: Tensor,
        grain: Tensor,
        material: Tensor,
        extent: float,
        config: LikenessConfig,
    ) -> None:
        """`seen` lists the cells that take part."""
        self.config, random = config, np.random.default_rng(0)
        position, count = cells.position[seen].cpu().numpy(), len(seen) * config.candidates
        first, way = np.arange(count) // config.candidates, random.normal(size=(count, 3))
        reach = (
            extent
            * np.exp(random.uniform(np.log(config.reach[0]), np.log(config.reach[1]), count))
            / np.linalg.norm(way, axis=1)
        )
        reach += cells.size[seen].cpu().numpy()[first] / 2
        second = KDTree(position).query(position[first] + way * reach[:, None], eps=1)[1] if count else first
        self.first, self.second = (
            seen[torch.from_numpy(x[first != second]).to(seen.device)] for x in (first, second)
        )
        texture = (grain + config.plainest).log()
        self.fixed = (-0.5 * ((texture[self.first] - texture[self.second]) / config.texture).square()).exp()
        self.fixed *= torch.where(material[self.first] == material[self.second], 1, config.other_material)

    def draw(self, albedo: Tensor, trust: Tensor, seed: int, progress: float = 1.0) -> Pairs:
        """Pairs, each as often as it is likely to be one material. `trust` is for each cell."""
        tints = chroma(albedo)
        spread = float(np.interp(progress, (0, 1), self.config.chroma))
        apart = (tints[self.first] - tints[self.second]).square().mean(1) / spread**2
        chance = self.fixed * trust[self.first] * trust[self.second] / (1 + apart / 2) ** 3
        chance *= len(chance) * self.config.pairs / self.config.candidates / chance.sum().clamp_min(1e-9)
        kept = (
            torch.rand(len(chance), generator=torch.Generator().manual_seed(seed)).to(chance.device) < chance
        )
        return Pairs(self.first[kept], self.second[kept])
