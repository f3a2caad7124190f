"""Stage 1: a signed distance field and a radiance field, fitted to the photos by volume rendering."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.core.arrays import Float, UInt, Vec3, upload
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.records import load
from unbake_kernels.fields import sdf
from unbake_kernels.fields.sdf import BAND, END, END_VALUE, START, START_VALUE, STRETCHES, TETRAHEDRON, Grid

from ..device import to_kernel, to_torch
from ..gpu_memory import affordable, halved
from ..photos.loading import Photos
from ..photos.ray_queries import pixel_rays
from ..training.encoding import RECORDINGS
from .appearance import (
    GRID_EPSILON,
    Appearance,
    Background,
    color_errors,
    glints,
    off_highlights,
    side_by_side,
    without_grain,
)
from .region import Lattice, masks


class Level(NamedTuple):
    begins: float  # progress
    voxel: float  # in units of the finest


LEVELS = (Level(0.0, 2.8), Level(0.2, 2.0), Level(0.42, 1.4), Level(0.68, 1.0))
LEAST_REFINEMENT = 0.95  # the field is resampled if its voxel shrinks below this share
RAYS = {"cpu": 8192, "cuda": 1 << 16}  # a step, at most
LEAST_RAYS = 512
RAY_BYTES = 8192  # that a step needs for each, with all its stretches
PIXELS_A_RAY = 16  # small photos get fewer rays
MASK_REACH = 6  # pixels around the masks, from which rays are drawn too
WIDTHS = (0.28, 0.17)  # of the surface, in voxels ...
WIDTHS_AT = (0, 0.9)  # ... at this progress
FIRST_DETAIL = 0.6  # the share of the colour grid's levels at the start; progress adds to it
BAND_STEPS = 10  # between two searches for the voxels near the surface
BORDER = (1.5, 0.5)  # voxels: the least distance in the lattice's outermost layer, and in the next
LEAST_GRADIENT = 0.2  # a shorter one is not stretched to a unit normal
LEAST_CLEAR = 0.02  # the transmittance below which a ray leaves the background out

# Weights against one ray's colour loss.
EIKONAL = 0.003  # for each voxel
FLATNESS = (0.002, 0.004)  # likewise ...
FLATNESS_AT = (0.2, 0.7)  # ... at this progress
MASK = 1.0
GLOSS_PULL = 0.5  # the share of the normals' gradient that reaches the shape
CARVING = 0.2  # the inward push for each unit of a ray's error
CARVING_UNMASKED = 0.07  # without masks nothing pushes back, so it is gentler
CARVING_ENDS = 0.6  # progress
CARVING_STEPS = 900  # or sooner: its depth grows with the steps, and what is dug too deep stays

# A mirror is missed everywhere, also where its surface is right. Carving would flatten its relief.
MIRROR_MISFITS = (0.006, 0.018)  # the median error of masked pixels, between which an object turns into one
MIRROR_FLATNESS = 2.0  # a factor on the flatness, since its images also raise ripples
MIRROR_STEPS = 200  # in which that is judged; later the colours have learned some of the images by heart

# Adam.
BETAS = (0.9, 0.99)
COLOR_RATE = 0.03
VOXEL_RATE = 0.06  # voxels a step
VOXEL_EPSILON = 3e-3
PATCH = 3  # voxels along a side of the patches that take a step of their own
PATCH_RATE = 0.15  # voxels a step
PATCH_EPSILON = 1e-4
RAMP = 0.03  # the progress over which the shape's rates first rise
DECAY_BEGINS = 0.6  # progress: all rates then follow a cosine ...
LAST_RATE = 0.05  # ... to this share of themselves

PREVIEW_WIDTH = 192  # pixels


@freeze(warn_after=RECORDINGS)
def _march(grid: Grid, rays: Float, lane: UInt, width: Float, count: int) -> Float:
    """A new `count` makes Dr.Jit record again, which it must for the size of the result."""
    return sdf.march(grid, load(sdf.GridRay, rays, lane), width)


@freeze(warn_after=RECORDINGS)
def _gradients(grid: Grid, x: Float, y: Float, z: Float) -> Vec3:
    return grid.gradient(mi.Vector3f(x, y, z))


@freeze(warn_after=RECORDINGS)
def _backward(
    grid: Grid, samples: list[Float], band: UInt, eikonal: Float, flatness: Float, voxels: int
) -> Float:
    target = dr.zeros(mi.Float, voxels)
    x, y, z, adjoint = samples
    grid.add(target, mi.Vector3f(x, y, z), adjoint)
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
        self.lattice = lattice
        self.values = values.contiguous()
        self._shape = upload([*lattice.shape, 0])
        self.low = values.new_tensor(lattice.low)
        self.close()

    @property
    def grid(self) -> Grid:
        return Grid(to_kernel(self.values), self._shape)

    def close(self) -> None:
        """Keep the border outside, so that the surface has no holes."""
        for axis in range(3):
            for depth, least in enumerate(BORDER):
                for layer in (depth, -1 - depth):
                    self.values.select(axis, layer).clamp_(min=least)

    def gradients(self, points: Tensor) -> Tensor:
        """At (n, 3) points in the world."""
        return to_torch(_gradients(self.grid, *_columns((points - self.low) / self.lattice.voxel))).T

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
    gradients: Tensor  # of the distance, at those; it takes a gradient too
    heights: Tensor  # for each ray, the distance at what it shows; raising it carves

    def adjoints(self, gloss_pull: float) -> Tensor:
        """(n, 4): points, each with the loss's derivative by the distance there."""
        assert self.values.grad is not None and self.gradients.grad is not None
        taps = self.middles.new_tensor(TETRAHEDRON)
        points = torch.cat([self.ends, self.middles[:, None] + taps], 1)
        adjoints = torch.cat([self.values.grad, gloss_pull * self.gradients.grad @ taps.T], 1)
        return torch.cat([points, adjoints[..., None]], 2).flatten(0, 1)


def _composite(values: Tensor, width: float, slots: Tensor, rays: int) -> tuple[Tensor, Tensor]:
    """Each stretch's weight, from the distances at its two ends, and each ray's transmittance after all."""
    start, end = functional.logsigmoid(values / width).unbind(1)
    passed = values.new_zeros(rays * STRETCHES).index_put((slots,), end - start)
    left = passed.view(-1, STRETCHES).cumsum(1)
    weights = (left.flatten() - passed).exp() - left.flatten().exp()
    return weights[slots, None], left[:, -1].exp()


def _middles(ends: Tensor, values: Tensor, width: float) -> Tensor:
    """The point of each stretch before which half of its weight lies."""
    middle = functional.logsigmoid(values / width).exp().mean(1).logit(1e-6) * width
    start, end = values.unbind(1)
    along = ((start - middle) / (start - end).clamp_min(1e-6)).clamp(0, 1)
    return ends[:, 0].lerp(ends[:, 1], along[:, None])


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
        self.photos = photos
        self.box = box
        self.finest = finest
        self.seed = seed
        self.appearance = appearance
        self.background = background
        self.width = WIDTHS[0]
        self.detail = 0.0
        self.mirror: float | None = None  # how far the object is one
        groups = appearance.parameter_groups(COLOR_RATE)
        if background:
            groups.append({"params": list(background.parameters()), "rate": COLOR_RATE, "eps": GRID_EPSILON})
        self.optimizer = torch.optim.Adam(groups, betas=BETAS, fused=True)
        self.pool = photos.usable if background else self._near_masks()
        wanted = min(RAYS[self.pool.device.type], max(len(self.pool) // PIXELS_A_RAY, LEAST_RAYS))
        self.batch = affordable(wanted, RAY_BYTES, least=LEAST_RAYS)
        self.glints = glints(photos)
        self.blurred = without_grain(photos)
        self._use(distances)

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.optimizer, self.shape_optimizer]

    def halve_batch(self) -> bool:
        before, self.batch = self.batch, halved(self.batch, LEAST_RAYS)
        return self.batch < before

    def _near_masks(self) -> Tensor:
        side = 2 * MASK_REACH + 1
        grown = [
            functional.max_pool2d(mask[None], side, 1, MASK_REACH).flatten() for mask in masks(self.photos)
        ]
        return (torch.cat(grown) > 0).nonzero()[:, 0]

    def _use(self, distances: Distances) -> None:
        self.distances = distances
        self._band = distances.band()
        self.shape_optimizer = torch.optim.Adam(
            [distances.values], betas=BETAS, eps=VOXEL_EPSILON, fused=True
        )
        self._patches = torch.zeros_like(_pooled(distances.values))
        self.shape_optimizer.add_param_group({"params": [self._patches], "eps": PATCH_EPSILON})

    def _move(self, gradient: Tensor, coarsely: bool) -> None:
        """A voxel is held back by its neighbours, so whole patches take a step of their own besides."""
        values = self.distances.values
        values.grad = gradient
        self._patches.grad = _pooled(gradient) if coarsely else None
        self._patches.zero_()
        self.shape_optimizer.step()
        if coarsely:
            values += functional.interpolate(self._patches[None, None], values.shape, mode="trilinear")[0, 0]
        self.distances.close()

    def _stretches(self, origin: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """`origin` is in voxels. Returns the slot of each stretch among (rays, STRETCHES), and its columns."""
        last = origin.new_tensor(self.distances.lattice.shape) - 1
        planes = (torch.stack([-origin, last - origin]) / direction).nan_to_num()
        enters = planes.amin(0).amax(1, True).clamp_min(0)
        leaves = planes.amax(0).amin(1, True)
        rays = to_kernel(torch.cat([origin, enters, direction, leaves], 1))  # as `sdf.GridRay`
        lane = to_kernel(torch.arange(len(origin), device=origin.device))
        width = dr.opaque(mi.Float, self.width)
        stretches = to_torch(_march(self.distances.grid, rays, lane, width, len(origin))).view(-1, 4)
        slots = stretches[:, END].nonzero()[:, 0]
        return slots, stretches[slots]

    def render(self, pixels: Tensor, seed: int | None) -> Rendering:
        field = self.distances
        rays = pixel_rays(self.photos, pixels, 1, seed)
        eye, direction = to_torch(rays.origin).T, to_torch(rays.direction).T
        origin = (eye - field.low) / field.lattice.voxel
        slots, stretches = self._stretches(origin, direction)
        ray = slots // STRETCHES
        values = stretches[:, [START_VALUE, END_VALUE]].requires_grad_()
        weights, clear = _composite(values, self.width, slots, len(origin))
        ends = origin[ray, None] + direction[ray, None] * stretches[:, [START, END], None]
        middles = _middles(ends, values.detach(), self.width)
        color, normal = torch.zeros_like(origin), torch.zeros_like(origin)
        gradients, heights = torch.zeros_like(middles), torch.zeros_like(clear)
        if len(slots) > 1:
            points = middles * field.lattice.voxel + field.low
            gradients = field.gradients(points).requires_grad_()
            normals = functional.normalize(gradients, dim=1, eps=LEAST_GRADIENT)
            view = self.photos.locate(pixels)[0][ray]
            colors, diffuse = self.appearance(points, direction[ray], normals, self.detail, view)
            color = color.index_add(
                0, ray, colors * off_highlights(weights, diffuse, self.photos, pixels[ray], self.glints)
            )
            shown = off_highlights(values * weights.detach(), diffuse, self.photos, pixels[ray], self.glints)
            heights = heights.index_add(0, ray, shown.mean(1))
            normal = normal.index_add(0, ray, (normals * weights).detach())
        if self.background and len(open_ := (clear > LEAST_CLEAR).nonzero()[:, 0]) > 1:
            behind = self.background(eye[open_], direction[open_], torch.Generator().manual_seed(seed or 0))
            color = color.index_add(0, open_, behind * clear[open_, None])
        return Rendering(color, 1 - clear, normal, ends, values, middles, gradients, heights)

    def _schedule(self, index: int, progress: float) -> None:
        coarseness = [level.voxel for level in LEVELS if progress >= level.begins][-1]
        lattice = Lattice.over(self.box, self.finest / coarseness**3)
        if lattice.voxel < LEAST_REFINEMENT * self.distances.lattice.voxel:
            self._use(self.distances.resampled(lattice))
        elif index % BAND_STEPS == 0:
            self._band = self.distances.band()
        self.width = float(np.interp(progress, WIDTHS_AT, WIDTHS))
        self.detail = FIRST_DETAIL + progress
        cosine = math.cos(math.pi * max(progress - DECAY_BEGINS, 0) / (1 - DECAY_BEGINS))
        decay = LAST_RATE + (1 - LAST_RATE) * (0.5 + 0.5 * cosine)
        for group in self.optimizer.param_groups:
            group["lr"] = group["rate"] * decay
        for group, rate in zip(
            self.shape_optimizer.param_groups, (VOXEL_RATE, PATCH_RATE * (1 - progress)), strict=True
        ):
            group["lr"] = rate * decay * min(progress / RAMP, 1)

    def _push(self, color: Tensor, errors: Tensor, pixels: Tensor, index: int, progress: float) -> Tensor:
        """Grain and highlights are missed even in the right place, so neither counts."""
        left = max(1 - max(progress / CARVING_ENDS, index / CARVING_STEPS), 0)
        misfit = errors.minimum(color_errors(color, self.photos, pixels, self.blurred))
        darker = (self.photos.color[pixels] / self.photos.typical - color).mean(1) < 0
        judging = index % BAND_STEPS == 0 and (index <= MIRROR_STEPS or self.mirror is None)
        if judging and not self.background and len(inside := misfit[self.photos.alpha[pixels] == 1]):
            self.mirror = float(np.interp(float(inside.median()), MIRROR_MISFITS, (0, 1)))
        left *= 1 - (self.mirror or 0)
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
        self._step_shape(found, progress)

    def _step_shape(self, found: Rendering, progress: float) -> None:
        # The terms are for each voxel, so they are scaled by the rays that a voxel of the surface gets.
        rays = self.batch * 2 * BAND / len(self._band)
        eikonal = dr.opaque(mi.Float, EIKONAL * rays)
        flatness = dr.opaque(
            mi.Float,
            float(np.interp(progress, FLATNESS_AT, FLATNESS) * MIRROR_FLATNESS ** (self.mirror or 0)) * rays,
        )
        field = self.distances
        samples = _columns(found.adjoints(GLOSS_PULL + (1 - GLOSS_PULL) * (self.mirror or 0)))
        gradient = to_torch(
            _backward(field.grid, samples, self._band, eikonal, flatness, field.values.numel())
        )
        self._move(gradient.view_as(field.values).div_(rays), progress < LEVELS[-1].begins)

    @torch.no_grad()
    def preview(self) -> np.ndarray:
        pixels = self.photos.grid(self.photos.most_varied, PREVIEW_WIDTH)
        found = self.render(pixels.flatten(), None)
        return side_by_side(self.photos, pixels, found.color, found.normal)
