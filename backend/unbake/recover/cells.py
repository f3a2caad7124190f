"""The surface in cells: those that the photos show, and those that light them.

A cell is large enough to average out texture, noise in the scan and a pixel's error in the cameras.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.bsdf.lambert import cosine_direction
from unbake_kernels.core.arrays import FAR, Float, UInt, upload
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.fields.cells import CellIndex, octree_keys
from unbake_kernels.integrators.random_walk import follow_specular_chain
from unbake_kernels.scene.camera import Rays
from unbake_kernels.scene.geometry import Geometry
from unbake_kernels.scene.scene import Scene

from ..device import to_kernel, to_torch, to_vectors
from ..formats.errors import UnbakeError
from ..photos.loading import Photos
from ..photos.ray_queries import pixel_rays
from .config.light import CellConfig

LATTICE_ORIGIN = (
    341.37,
    170.61,
    213.83,
)  # voxels from the first camera: odd, so that no wall lies between two
DISTANCE_WEIGHTS = (0.3, 3)  # the least and most that a pixel counts for its distance, over the median one
BRIGHT = 2  # times the typical radiance: a brighter pixel counts for more
CELL_OVERFILL = 1.7  # a cell's mean weight, over the least that it must have
DIAMETER = 2.5  # of a cell, in RMS distances of its points from its centre


def sum_by(group: Tensor, values: Tensor, count: int) -> Tensor:
    return values.new_zeros(count, *values.shape[1:]).index_add(0, group, values)


def mean_by(group: Tensor, values: Tensor, weight: Tensor, count: int) -> Tensor:
    """Of (n, k) values under (n, 1 or k) weights. A group without weight gets 0."""
    return sum_by(group, values * weight, count) / sum_by(group, weight, count).clamp_min(1e-20)


@dataclass(frozen=True)
class Interactions:
    """Surface interactions: points on rough surfaces, each as one ray met it."""

    ray: Tensor  # (n,): its lane
    triangle: Tensor
    barycentric: Tensor  # (n, 2)
    direction: Tensor  # (n, 3)
    position: Tensor
    normal: Tensor
    distance: Tensor
    direct: Tensor  # whether the ray passed no mirror or glass
    keys: Tensor  # (n, levels) in the octree

    def __getitem__(self, chosen: Tensor) -> Interactions:
        return Interactions(*(getattr(self, f.name)[chosen] for f in fields(self)))

    @staticmethod
    def join(parts: list[Interactions]) -> Interactions:
        return Interactions(
            *(torch.cat([getattr(part, f.name) for part in parts]) for f in fields(Interactions))
        )


@freeze(warn_after=100)
def _trace(scene: Scene, lattice: Float, rays: Rays, seed: UInt) -> tuple[list[Any], list[mi.Int32], Rays]:
    sampler = Sampler.independent(seed, dr.arange(mi.UInt32, dr.width(rays.direction)))
    end = follow_specular_chain(scene, rays, sampler, rays.length > 0)
    hit = end.hit
    surface = scene.surface(end.hit, end.rays.direction)
    onward = cosine_direction(surface.face_normal, end.sampler.next_2d())
    columns: list[Any] = [
        hit.valid & (end.weight > 0),
        mi.Int32(hit.triangle),
        hit.barycentric,
        end.rays.direction,
    ]
    columns += [surface.position, surface.normal, hit.distance, end.bounces == 0]
    keys = [mi.Int32(key) for key in octree_keys(lattice, surface)]
    return columns, keys, Rays(surface.towards(onward), onward, mi.Float(FAR))


def _interactions(scene: Scene, lattice: Float, rays: Rays, seed: int) -> tuple[Interactions, Tensor]:
    """Where the rays land, and (2, 3, interactions) origins and directions of a diffuse bounce from each."""
    (valid, *columns), keys, onward = _trace(scene, lattice, rays, dr.opaque(mi.UInt32, seed))
    ray = to_torch(valid).nonzero()[:, 0]
    values = [to_torch(column)[..., ray].movedim(-1, 0).contiguous() for column in columns]
    interactions = Interactions(*[ray, *values, torch.stack([to_torch(key)[ray] for key in keys], 1)])
    return interactions, torch.stack([to_torch(onward.origin), to_torch(onward.direction)])[..., ray]


def _bounced(scene: Scene, lattice: Float, onward: Tensor, config: CellConfig) -> list[Interactions]:
    found = []
    for depth in range(config.bounces):
        onward = onward[..., :: round(1 / config.bounce_share)]
        if onward.shape[2] < 2:
            break
        length = to_vectors(torch.full_like(onward[0], FAR)).x
        interactions, onward = _interactions(
            scene, lattice, Rays(to_vectors(onward[0]), to_vectors(onward[1]), length), depth + 1
        )
        found.append(interactions)
    return found


def _group(keys: Tensor, weight: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """Each interaction's cell, and each cell's key: the finest voxel that holds `least` weight of free interactions."""
    cell = torch.empty_like(keys[:, 0], dtype=torch.long)
    free = torch.arange(len(keys), device=keys.device)
    taken = keys.new_zeros(0)
    for level in range(keys.shape[1]):
        unique, group = keys[free, level].unique(return_inverse=True)
        heavy = sum_by(group, weight[free], len(unique)) >= (least if level + 1 < keys.shape[1] else 0)
        done = heavy[group]
        cell[free[done]] = len(taken) + (heavy.cumsum(0) - 1)[group[done]]
        taken = torch.cat([taken, unique[heavy]])
        free = free[~done]
    distinct, same = taken.unique(return_inverse=True)  # two levels can hash to one key
    return same[cell], distinct


@dataclass(frozen=True)
class Runs:
    """Runs of interactions that lie one after the other."""

    first: Tensor
    count: Tensor

    def __getitem__(self, chosen: Tensor) -> Runs:
        return Runs(self.first[chosen], self.count[chosen])


@dataclass(frozen=True)
class Cells:
    index: CellIndex
    interactions: Interactions  # by cell, and within one by photo, with those that only bounced rays met last
    runs: Runs  # of each cell, the interactions that stand for it
    position: Tensor  # (cells, 3)
    normal: Tensor
    size: Tensor  # (cells,): about its diameter
    triangle: Tensor  # (cells,): one that it lies on
    # A sighting is one cell in one photo.
    cell: Tensor  # (sightings,)
    view: Tensor
    sighted: Runs
    pixels: Tensor  # of all sightings, end to end
    sighting: Tensor  # for each of those

    def __len__(self) -> int:
        return len(self.position)

    def find(self, geometry: Geometry, triangle: Tensor, barycentric: Tensor, direction: Tensor) -> Tensor:
        """The cell of each point, as a ray along its direction meets it. One in no cell gets the last."""
        at = mi.Vector2f(*(to_kernel(axis.clone()) for axis in barycentric.T))
        surface = geometry.surface(to_kernel(triangle), at, to_vectors(direction.T))
        return to_torch(mi.Int32(self.index.find(surface, mi.Bool(True)))).long().clamp_max(len(self) - 1)


def find_cells(
    scene: Scene, photos: Photos, edges: Tensor, extent: float, minutes: float, config: CellConfig
) -> tuple[Cells, Cells]:
    """The cells to solve the light on, and finer ones. Pixels on `edges` give a cell its place, not its colour."""
    pixels = photos.training
    if len(pixels) > config.pixels:
        pixels = photos.draw(config.pixels, torch.Generator().manual_seed(7))
    voxel = config.finest * extent
    eye = photos.views[0].world_from_camera[:3, 3]
    lattice = upload([*(eye - voxel * np.array(LATTICE_ORIGIN)), 1 / voxel])
    shown, onward = _interactions(scene, lattice, pixel_rays(photos, pixels, 1, None), 0)
    pixels = pixels[shown.ray]
    if not shown.direct.any():
        raise UnbakeError(
            "The photos show only mirrors and glass, which stay as they are. Use photos of other surfaces."
        )
    sighted = shown.direct & ~edges[pixels]
    interactions = Interactions.join([shown, *_bounced(scene, lattice, onward, config)])

    # Halfway between cells of equal area and cells of equally many pixels.
    reach = (shown.distance / shown.distance.median()).clamp(*DISTANCE_WEIGHTS)
    bright = (photos.color[pixels].mean(1) / (BRIGHT * photos.typical)).clamp(1, config.brightest_weight)
    bright = torch.where(photos.clipped[pixels].all(1), config.brightest_weight, bright)
    rest = (0, len(interactions.ray) - len(pixels))
    weight = functional.pad(reach * bright, rest, value=1)
    wanted = float(np.clip(config.cells_a_minute * minutes, config.fewest_cells, config.most_cells))
    wanted = max(min(wanted, len(pixels) / config.pixels_a_cell), 1)
    least = float(weight.sum()) / wanted / CELL_OVERFILL
    views = len(photos.views)
    view = torch.where(sighted if sighted.any() else shown.direct, photos.locate(pixels)[0], views)
    view = functional.pad(view, rest, value=views)
    coarse, fine = (
        _sorted_cells(
            interactions,
            *_group(interactions.keys, weight, share),
            view,
            views,
            pixels,
            lattice,
            voxel,
            config,
        )
        for share in (least, max(least / config.refinement, min(least, 2 * config.enough_pixels)))
    )
    return coarse, fine


def _sorted_cells(
    interactions: Interactions,
    cell: Tensor,
    keys: Tensor,
    view: Tensor,
    views: int,
    pixels: Tensor,
    lattice: Float,
    voxel: float,
    config: CellConfig,
) -> Cells:
    """`cell` and `view` are for each interaction, of which those of `pixels` come first.

    A `view` of `views` is none.
    """
    pair, order = (cell * (views + 1) + view).sort(stable=True)
    interactions = interactions[order]
    cell = cell[order]
    count = len(keys)
    pairs, run, lengths = pair.unique_consecutive(return_inverse=True, return_counts=True)
    is_sighting = pairs % (views + 1) < views
    in_photo = is_sighting[run]
    every = cell.bincount(minlength=count)
    photographed = cell[in_photo].bincount(minlength=count)
    runs = Runs(
        every.cumsum(0) - every, torch.where(photographed >= config.enough_pixels, photographed, every)
    )
    ones = torch.ones_like(interactions.distance)[:, None]
    position = mean_by(cell, interactions.position.double(), ones.double(), count).float()
    spread = mean_by(cell, (interactions.position - position[cell]).square(), ones, count).sum(1)
    return Cells(
        CellIndex.build(lattice, keys.cpu().numpy().view(np.uint32)),
        interactions,
        runs,
        position,
        functional.normalize(sum_by(cell, interactions.normal, count), dim=1),
        (DIAMETER * spread.sqrt()).clamp_min(voxel),
        interactions.triangle[runs.first].long(),
        pairs[is_sighting] // (views + 1),
        pairs[is_sighting] % (views + 1),
        Runs(lengths.cumsum(0) - lengths, lengths)[is_sighting],
        pixels[order[in_photo]],
        (is_sighting.cumsum(0) - 1)[run[in_photo]],
    )
