"""Stage 1: a signed distance field and a radiance field, fitted to the photos by volume rendering."""

from __future__ import annotations

import math
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.core.arrays import Float, UInt, Vec3, upload
from unbake_kernels.core.records import load
from unbake_kernels.fields import sdf
from unbake_kernels.fields.sdf import BAND, STRETCHES, TETRAHEDRON, Grid

from ..device import to_kernel, to_torch
from ..photos.loading import Photos
from ..photos.ray_queries import pixel_rays
from .appearance import (
    Appearance,
    Background,
    color_errors,
    glints,
    off_highlights,
    side_by_side,
    without_grain,
)
from .region import Lattice, masks

RAYS = {"cpu": 8192, "cuda": 1 << 16}
# The progress at which each resolution begins, and its voxel in units of the finest.
LEVELS = ((0.0, 2.8), (0.2, 2.0), (0.42, 1.4), (0.68, 1.0))
WIDTHS = 0.28, 0.17  # of the surface, in voxels, at the first and the last step
EIKONAL, FLATNESS, MASK = 0.003, (0.002, 0.004), 1.0  # against one ray's colour loss, for each voxel
VOXEL_RATE, PATCH_RATE, PATCH = 0.06, 0.15, 3  # all in voxels
GLOSS_PULL = 0.5
# The inward push for each unit of a ray's error. Without masks nothing pushes back, so it is gentler.
CARVING, CARVING_UNMASKED = 0.2, 0.07
# It ends at this progress, or after these steps. Its depth grows with the steps, and what is dug too deep stays.
CARVING_ENDS, CARVING_STEPS = 0.6, 900
BAND_STEPS, PREVIEW_WIDTH = 10, 192


@dr.freeze(warn_after=100)
def _march(grid: Grid, rays: Float, lane: UInt, width: Float, count: int) -> Float:
    """A new `count` makes Dr.Jit record again, which it must for the size of the result."""
    return sdf.march(grid, load(sdf.GridRay, rays, lane), width)


@dr.freeze(warn_after=100)
def _slopes(grid: Grid, x: Float, y: Float, z: Float) -> Vec3:
    return grid.gradient(mi.Vector3f(x, y, z))


@dr.freeze(warn_after=100)
def _gradient(
    grid: Grid, samples: list[Float], band: UInt, eikonal: Float, flatness: Float, voxels: int
) -> Float:
    target = dr.zeros(mi.Float, voxels)
    grid.add(target, mi.Vector3f(*samples[:3]), samples[3])
    grid.regularise(target, band, eikonal, flatness)
    return target


def _pooled(values: Tensor) -> Tensor:
    x, y, z = (math.ceil(side / PATCH) for side in values.shape)
    return functional.adaptive_avg_pool3d(values[None], (x, y, z))[0]


def _columns(values: Tensor) -> list[Float]:
    return [to_kernel(column.clone()) for column in values.T]


class Distances:
    """The field, in voxels."""

    def __init__(self, lattice: Lattice, values: Tensor) -> None:
        self.lattice, self.values = lattice, values.contiguous()
        self._shape, self.low = upload([*lattice.shape, 0]), values.new_tensor(lattice.low)
        self.close()

    @property
    def grid(self) -> Grid:
        return Grid(to_kernel(self.values), self._shape)

    def close(self) -> None:
        """Keep the border outside, so that the surface has no holes."""
        for axis in range(3):
            for layer, least in ((0, 1.5), (1, 0.5), (-2, 0.5), (-1, 1.5)):
                self.values.select(axis, layer).clamp_(min=least)

    def slopes(self, points: Tensor) -> Tensor:
        """At (n, 3) points in the world."""
        return to_torch(_slopes(self.grid, *_columns((points - self.low) / self.lattice.voxel))).T

    def resampled(self, lattice: Lattice) -> Distances:
        at = (lattice.points().to(self.low.device) - self.low) / self.lattice.voxel
        values = to_torch(self.grid.value(mi.Vector3f(*_columns(at)))) * (self.lattice.voxel / lattice.voxel)
        return Distances(lattice, values.view(lattice.shape).clone())

    def band(self) -> UInt:
        near = functional.pad(self.values[1:-1, 1:-1, 1:-1].abs() < BAND, (1,) * 6)
        return to_kernel(near.flatten().nonzero()[:, 0])


@dataclass(frozen=True)
class Rendering:
    """The first three are for each ray, and the rest for each stretch, in voxels."""

    color: Tensor
    opacity: Tensor
    normal: Tensor
    ends: Tensor
    values: Tensor  # at those; it takes a gradient
    middles: Tensor
    slopes: Tensor  # likewise
    heights: Tensor  # for each ray, the distance at what it shows; raising it carves

    def gradient(self) -> Tensor:
        """(n, 4): points with the gradient of the distance there."""
        assert self.values.grad is not None and self.slopes.grad is not None
        ways = self.middles.new_tensor(TETRAHEDRON)
        points = torch.cat([self.ends, self.middles[:, None] + ways], 1)
        gradients = torch.cat([self.values.grad, GLOSS_PULL * self.slopes.grad @ ways.T], 1)
        return torch.cat([points, gradients[..., None]], 2).flatten(0, 1)


class VolumeFit:
    def __init__(
        self,
        photos: Photos,
        box: np.ndarray,
        finest: float,
        distances: Distances,
        appearance: Appearance,
        background: Background | None,
        seed: int,
    ) -> None:
        """`finest` is the number of voxels at the end. Without a background, the photos' alpha is a mask."""
        self.photos, self.box, self.finest, self.seed = photos, box, finest, seed
        self.appearance, self.background, self.width, self.detail = appearance, background, WIDTHS[0], 0.0
        groups = appearance.parameter_groups(0.03)
        if background:
            groups.append({"params": list(background.parameters()), "rate": 0.03, "eps": 1e-4})
        self.optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
        self.pool = photos.usable if background else self._near_masks()
        self.batch = min(RAYS[self.pool.device.type], max(len(self.pool) // 16, 512))
        self.glints, self.blurred = glints(photos), without_grain(photos)
        self._use(distances)

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.optimizer, self.shaper]

    def _near_masks(self) -> Tensor:
        grown = [functional.max_pool2d(mask[None], 13, 1, 6).flatten() for mask in masks(self.photos)]
        return (torch.cat(grown) > 0).nonzero()[:, 0]

    def _use(self, distances: Distances) -> None:
        self.distances, self._band = distances, distances.band()
        self.shaper = torch.optim.Adam([distances.values], betas=(0.9, 0.99), eps=3e-3, fused=True)
        self._patches = torch.zeros_like(_pooled(distances.values))
        self.shaper.add_param_group({"params": [self._patches], "eps": 1e-4})

    def _move(self, gradient: Tensor, coarsely: bool) -> None:
        """A voxel is held back by its neighbours, so whole patches take a step of their own besides."""
        values = self.distances.values
        values.grad, self._patches.grad = gradient, _pooled(gradient) if coarsely else None
        self._patches.zero_()
        self.shaper.step()
        if coarsely:
            values += functional.interpolate(self._patches[None, None], values.shape, mode="trilinear")[0, 0]
        self.distances.close()

    def _stretches(self, origin: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """`origin` is in voxels. Returns the slot of each stretch among (rays, STRETCHES), and its numbers."""
        planes = (
            torch.stack([-origin, origin.new_tensor(self.distances.lattice.shape) - 1 - origin]) / direction
        )
        enters, leaves = (
            planes.nan_to_num().amin(0).amax(1, True).clamp_min(0),
            planes.nan_to_num().amax(0).amin(1, True),
        )
        rays, lane = (
            torch.cat([origin, enters, direction, leaves], 1),
            torch.arange(len(origin), device=origin.device),
        )
        found = to_torch(
            _march(
                self.distances.grid,
                to_kernel(rays),
                to_kernel(lane),
                dr.opaque(mi.Float, self.width),
                len(lane),
            )
        ).view(-1, 4)
        slots = found[:, 2].nonzero()[:, 0]
        return slots, found[slots]

    def render(self, pixels: Tensor, seed: int | None) -> Rendering:
        rays, field = pixel_rays(self.photos, pixels, 1, seed), self.distances
        eye, direction = to_torch(rays.origin).T, to_torch(rays.direction).T
        origin = (eye - field.low) / field.lattice.voxel
        slots, found = self._stretches(origin, direction)
        ray, values = slots // STRETCHES, found[:, 1::2].clone().requires_grad_()
        logs = functional.logsigmoid(values / self.width)
        passed = origin.new_zeros(len(origin) * STRETCHES).index_put((slots,), logs[:, 1] - logs[:, 0])
        left = passed.view(-1, STRETCHES).cumsum(1)
        weights, clear = (
            ((left.flatten() - passed).exp() - left.flatten().exp())[slots, None],
            left[:, -1].exp(),
        )
        ends = origin[ray, None] + direction[ray, None] * found[:, ::2, None]
        middle = logs.detach().exp().mean(1).logit(1e-6) * self.width
        along = ((found[:, 1] - middle) / (found[:, 1] - found[:, 3]).clamp_min(1e-6)).clamp(0, 1)
        middles = ends[:, 0].lerp(ends[:, 1], along[:, None])
        color, normal, slopes = torch.zeros_like(origin), torch.zeros_like(origin), torch.zeros_like(middles)
        heights = torch.zeros_like(clear)
        if len(slots) > 1:
            points = middles * field.lattice.voxel + field.low
            slopes = field.slopes(points).requires_grad_()
            normals = functional.normalize(slopes, dim=1, eps=0.2)
            colors, diffuse = self.appearance(points, direction[ray], normals, self.detail)
            color = color.index_add(
                0, ray, colors * off_highlights(weights, diffuse, self.photos, pixels[ray], self.glints)
            )
            shown = off_highlights(values * weights.detach(), diffuse, self.photos, pixels[ray], self.glints)
            heights = heights.index_add(0, ray, shown.mean(1))
            normal = normal.index_add(0, ray, (normals * weights).detach())
        if self.background and len(open_ := (clear > 0.02).nonzero()[:, 0]) > 1:
            behind = self.background(eye[open_], direction[open_], torch.Generator().manual_seed(seed or 0))
            color = color.index_add(0, open_, behind * clear[open_, None])
        return Rendering(color, 1 - clear, normal, ends, values, middles, slopes, heights)

    def _schedule(self, index: int, progress: float) -> None:
        coarseness = [size for begins, size in LEVELS if progress >= begins][-1]
        lattice = Lattice.over(self.box, self.finest / coarseness**3)
        if lattice.voxel < 0.95 * self.distances.lattice.voxel:
            self._use(self.distances.resampled(lattice))
        elif index % BAND_STEPS == 0:
            self._band = self.distances.band()
        self.width, self.detail = float(np.interp(progress, (0, 0.9), WIDTHS)), 0.6 + progress
        decay = 0.05 + 0.95 * (0.5 + 0.5 * math.cos(math.pi * max(progress - 0.6, 0) / 0.4))
        for group in self.optimizer.param_groups:
            group["lr"] = group["rate"] * decay
        for group, rate in zip(
            self.shaper.param_groups, (VOXEL_RATE, PATCH_RATE * (1 - progress)), strict=True
        ):
            group["lr"] = rate * decay * min(progress / 0.03, 1)

    def _push(self, color: Tensor, errors: Tensor, pixels: Tensor, index: int, progress: float) -> Tensor:
        """Grain and highlights are missed even in the right place, so neither counts."""
        left = max(1 - max(progress / CARVING_ENDS, index / CARVING_STEPS), 0)
        misfit = errors.minimum(color_errors(color, self.photos, pixels, self.blurred))
        darker = (self.photos.color[pixels] / self.photos.typical - color).mean(1) < 0
        return (CARVING_UNMASKED if self.background else CARVING) * left * misfit * darker

    def step(self, index: int, progress: float) -> None:
        self._schedule(index, progress)
        seed = int(np.random.SeedSequence([self.seed, index]).generate_state(1)[0])
        pixels = self.photos.draw(self.batch, torch.Generator().manual_seed(seed), self.pool)
        found = self.render(pixels, seed)
        errors = color_errors(found.color, self.photos, pixels)
        push = self._push(found.color.detach(), errors.detach(), pixels, index, progress)
        loss = (errors - push * found.heights).sum()
        if not self.background:
            loss = loss + MASK * (found.opacity - self.photos.alpha[pixels]).square().sum()
        if len(found.values) < 2 or len(self._band) < 2:
            return
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        # The terms are for each voxel, so they are scaled by the rays that a voxel of the surface gets.
        rays = self.batch * 2 * BAND / len(self._band)
        samples = _columns(found.gradient())
        weights = (
            dr.opaque(mi.Float, weight * rays)
            for weight in (EIKONAL, float(np.interp(progress, (0.2, 0.7), FLATNESS)))
        )
        gradient = to_torch(
            _gradient(self.distances.grid, samples, self._band, *weights, self.distances.values.numel())
        )
        self._move(gradient.view_as(self.distances.values).div_(rays), progress < LEVELS[-1][0])

    @torch.no_grad()
    def preview(self) -> np.ndarray:
        pixels = self.photos.grid(self.photos.most_varied, PREVIEW_WIDTH)
        found = self.render(pixels.flatten(), None)
        return side_by_side(self.photos, pixels, found.color, found.normal)
