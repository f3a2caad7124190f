"""Which cells are alike, so that a scan without material slots can be told "this is one paint"."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from .cells import Cells, sum_by
from .config.light import LikenessConfig

# Of a colour's mean: added to each channel, so that a nearly empty one is not mostly noise.
CHROMA_GREY = 0.08
CHROMA_TAIL = 3  # the power by which likeness falls with the squared difference in chroma
CHROMA_BLACK = 1e-3  # an albedo: added too, so that black is grey


@dataclass(frozen=True)
class Pairs:
    first: Tensor
    second: Tensor

    def pooled(self, values: Tensor, weight: Tensor) -> Tensor:
        """Each cell's (cells, k) values, averaged with its partners' by the pairs' (pairs,) weights."""
        here = torch.cat([self.first, self.second])
        there = torch.cat([self.second, self.first])
        weight = weight.repeat(2)[:, None]
        return (values + sum_by(here, values[there] * weight, len(values))) / (
            1 + sum_by(here, weight, len(values))
        )


def chroma(color: Tensor) -> Tensor:
    logs = (color.clamp_min(0) + CHROMA_GREY * color.mean(1, keepdim=True).clamp_min(0) + CHROMA_BLACK).log()
    return logs - logs.mean(1, keepdim=True)


@dataclass(frozen=True)
class Neighbourhoods:
    """For each cell, some cells near it and their weights."""

    members: Tensor  # (cells, k)
    weight: Tensor  # (cells, k), adding up to 1

    def mean(self, values: Tensor) -> Tensor:
        return functional.embedding_bag(self.members, values, per_sample_weights=self.weight, mode="sum")


@dataclass(frozen=True)
class Matches:
    pairs: Pairs
    patches: Neighbourhoods


def _coplanar(cells: Cells, first: Tensor, second: Tensor, extent: float, config: LikenessConfig) -> Tensor:
    """From 0 to 1: how far each pair lies close together on one plane."""
    apart = cells.position[first] - cells.position[second]
    normals = cells.normal[torch.stack([first, second])]
    level = 1 - (functional.normalize(apart, dim=1) * normals).sum(2).square().mean(0)
    near = (-apart.square().sum(1) / (config.near * extent) ** 2).exp()
    return (normals.prod(0).sum(1) * level).relu() ** (2 * config.flatness) * near


def _surroundings(cells: Cells, seen: Tensor, config: LikenessConfig) -> Tensor:
    """(cells, k): the nearest of the `seen` ones that face the same way."""
    if len(seen) <= config.patch:
        return torch.arange(len(cells), device=seen.device)[:, None]
    places = torch.cat([cells.position, cells.normal * cells.size.median() * config.turn], 1).cpu().numpy()
    nearest = KDTree(places[seen.cpu().numpy()]).query(places, [*range(1, config.patch + 1)])[1]
    return seen[torch.from_numpy(nearest).to(seen.device)]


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
        self.config = config
        random = np.random.default_rng(0)
        position = cells.position[seen].cpu().numpy()
        count = len(seen) * config.candidates
        first = np.arange(count) // config.candidates
        way = random.normal(size=(count, 3))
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
        self.texture = (grain + config.plainest).log()
        self.material = material
        self.coplanar = _coplanar(cells, self.first, self.second, extent, config) * self._slot(
            self.first, self.second
        )
        self.around = _surroundings(cells, seen, config)
        self.facing = (cells.normal[self.around] * cells.normal[:, None]).sum(2).relu() ** config.flatness

    def _slot(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.where(self.material[first] == self.material[second], 1, self.config.other_material)

    def _alike(self, first: Tensor, second: Tensor, albedo: Tensor, progress: float) -> Tensor:
        """From 0 to 1."""
        config = self.config
        tints = chroma(albedo)
        spread = float(np.interp(progress, (0, 1), (config.first_chroma, config.last_chroma)))
        apart = (tints[first] - tints[second]).square().mean(-1) / spread**2
        texture = (-0.5 * ((self.texture[first] - self.texture[second]) / config.texture).square()).exp()
        return texture * self._slot(first, second) / (1 + apart / 2) ** CHROMA_TAIL

    def _patches(self, albedo: Tensor, confidence: Tensor, progress: float) -> Neighbourhoods:
        own = torch.arange(len(albedo), device=albedo.device)[:, None]
        weight = (
            self._alike(own, self.around, albedo, progress) * self.facing * confidence[self.around] + 1e-9
        )
        return Neighbourhoods(self.around, weight / weight.sum(1, keepdim=True))

    def _drawn(self, chance: Tensor, seed: int) -> Pairs:
        wanted = len(chance) * self.config.pairs / self.config.candidates
        draws = torch.rand(len(chance), generator=torch.Generator().manual_seed(seed)).to(chance.device)
        kept = draws < chance * wanted / chance.sum().clamp_min(1e-9)
        return Pairs(self.first[kept], self.second[kept])

    def draw(self, albedo: Tensor, confidence: Tensor, seed: int, progress: float = 1.0) -> Pairs:
        """Pairs, each as often as it is likely to be one material. `confidence` is for each cell."""
        alike = self._alike(self.first, self.second, albedo, progress)
        return self._drawn(alike * confidence[self.first] * confidence[self.second], seed)

    def close(self, albedo: Tensor, confidence: Tensor, seed: int, progress: float) -> Matches:
        return Matches(
            self.draw(albedo, confidence, seed, progress), self._patches(albedo, confidence, progress)
        )

    def loose(self, albedo: Tensor, seed: int) -> Matches:
        """Also neighbours on one plane, whatever they look like: the edge of a shadow may lie between them."""
        alike = self.config.loose * self._alike(self.first, self.second, albedo, 0)
        patches = self._patches(albedo, torch.ones_like(albedo[:, 0]), 0)
        return Matches(self._drawn(alike.maximum(self.coplanar), seed), patches)
