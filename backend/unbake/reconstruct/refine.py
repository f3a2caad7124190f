"""Stage 2: vertex offsets, driven by the radiance field, the masks' outlines and the physically based fit.

A ray's triangle comes from the BVH, which is rebuilt every few steps, and its point on that triangle is computed
again in torch.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.geometry import Geometry

from ..device import to_torch, torch_device
from ..gpu_memory import affordable, halved
from ..photos.loading import Photos
from ..photos.ray_queries import hits, pixel_rays, unblocked
from ..recover.joint import NormalGradient
from .appearance import GLINT, Appearance, color_loss, glints, side_by_side
from .region import has_masks, masks, read_at
from .shape import Shape
from .volume import GLOSS_PULL, LEAST_RAYS

RAYS = {"cpu": 16_384, "cuda": 1 << 17}  # in a step, at most
RAY_BYTES = 4096  # that a step needs for each
OUTLINE_VIEWS = 2  # whose masks a step compares the outline with
REBUILD_STEPS = 6  # between two builds of the BVH, which cost more than a step
PREVIEW_WIDTH = 192  # pixels
RATE = 0.15  # of the offsets, in pixels
GRAZING = 0.2  # the cosine below which the smallest offset would move a ray's point far
# Weights against one ray's colour loss. The first three are each for a pixel's worth of surface.
LAPLACIAN = 0.01  # equation 13
OFFSET = 2e-5  # equation 14
NORMAL = 0.06  # equation 15
OUTLINE = 1.0  # of the masks' outlines
SHADING = 0.03  # of the physically based fit's gradient by the normal


class ShapeFit:
    def __init__(
        self,
        shape: Shape,
        geometry: Geometry,
        photos: Photos,
        appearance: Appearance,
        seed: int,
        cold: bool = False,
    ) -> None:
        """A `cold` appearance has yet to be trained, and the mesh may be several pixels off."""
        self.shape, self.geometry, self.photos, self.appearance = shape, geometry, photos, appearance
        self.seed, self.cold, self.masks = seed, cold, masks(photos) if has_masks(photos) else []
        groups = [
            {"params": [shape.offsets], "rate": RATE, "eps": 0.01},
            *appearance.parameter_groups(0.03 if cold else 0.005),
        ]
        self.optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
        wanted = min(RAYS[torch_device().type], max(len(photos.training) // 8, LEAST_RAYS))
        self.batch = affordable(wanted, RAY_BYTES, least=LEAST_RAYS)
        self.glints = glints(photos)
        shape.place(geometry)

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.optimizer]

    def halve_batch(self) -> bool:
        before, self.batch = self.batch, halved(self.batch, LEAST_RAYS)
        return self.batch < before

    def _shade(
        self,
        pixels: Tensor,
        seed: int | None,
        positions: Tensor,
        normals: tuple[Tensor, Tensor],
        detail: float = 1.0,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Equations 2 and 3: which rays meet the mesh, and their colour and normal."""
        rays = pixel_rays(self.photos, pixels, 1, seed)
        found = hits(self.geometry, rays)
        origin, direction = (to_torch(x).T[found.valid] for x in (rays.origin, rays.direction))
        triangle, (u, v) = found.triangle[found.valid], found.barycentric[found.valid].T
        corners, weights = self.shape.index[triangle], torch.stack([1 - u - v, u, v], 1)[..., None]
        face = functional.normalize(normals[0].detach()[triangle], dim=1, eps=1e-30)
        gap = ((positions[corners] * weights).sum(1) - origin).mul(face).sum(1, keepdim=True)
        facing = (direction * face).sum(1, keepdim=True)
        t = torch.where(
            facing.abs() > GRAZING,
            gap / facing.abs().clamp_min(GRAZING).copysign(facing),
            found.distance[found.valid, None],
        )
        normal = functional.normalize((normals[1][corners] * weights).sum(1), dim=1)
        normal = normal.detach().lerp(normal, GLOSS_PULL)
        t = t.detach().lerp(t, 1 / (1 + (self.glints[pixels[found.valid], None] / GLINT) ** 2))
        view = self.photos.locate(pixels[found.valid])[0]
        return (
            found.valid,
            self.appearance(origin + direction * t, direction, normal, detail, view)[0],
            normal,
        )

    def _outline(self, index: int, positions: Tensor, normals: tuple[Tensor, Tensor], blur: int) -> Tensor:
        """The mesh's outer contour belongs where the mask is one half."""
        shape, view, mask = self.shape, self.photos.views[index], self.masks[index]
        eye, fixed = positions.new_tensor(view.world_from_camera[:3, 3]), positions.detach()
        front = ((eye - fixed[shape.index[:, 0]]) * normals[0].detach()).sum(1) > 0
        ends = shape.shared[front[shape.pairs[0]] != front[shape.pairs[1]]]
        points = positions[ends].mean(1)
        beside = points.detach() + normals[1].detach()[ends].mean(1) * (0.5 * shape.footprint)
        outer = unblocked(self.geometry, eye.expand_as(beside), 3 * (beside - eye))
        at, length = (
            view.picture_from_world(points[outer])[0],
            view.picture_from_world(fixed[ends[outer]].flatten(0, 1))[0],
        )
        mask = functional.avg_pool2d(mask[None], 2 * blur + 1, 1, blur, count_include_pad=False)[0]
        framed = ((at > 1) & (at < at.new_tensor(view.size) - 1)).all(1)
        return (
            (read_at(mask, at) - 0.5).square() * length.view(-1, 2, 2).diff(dim=1).norm(dim=2)[:, 0] * framed
        ).sum() * (1 + blur)

    def _regularity(self, heights: Tensor, faces: Tensor) -> Tensor:
        """Equation 13 is taken of the offsets: of the positions, it would shrink the mesh."""
        shape, unit = self.shape, functional.normalize(faces, dim=1, eps=1e-30)
        bend = (unit.index_select(0, shape.pairs[0]) - unit.index_select(0, shape.pairs[1])).square().sum(1)
        lengths = shape.rest[shape.shared].diff(dim=1).norm(dim=2)[:, 0] / shape.footprint
        # A crease costs little more than a ripple, so that edges stay sharp.
        creases = (0.1 * (bend / 0.01).log1p() * lengths).sum() / shape.pixels
        return (
            LAPLACIAN * (heights - shape.around(heights)).square().mean()
            + OFFSET * heights.square().mean()
            + NORMAL * creases
        )

    def step(self, index: int, progress: float, by_normal: NormalGradient | None = None) -> None:
        """`by_normal` is the physically based loss's gradient, for this fit's number of rays."""
        decay = 0.05 + 0.95 * (0.5 + 0.5 * math.cos(math.pi * progress))
        for group in self.optimizer.param_groups:
            group["lr"] = group["rate"] * decay
        self.optimizer.param_groups[0]["lr"] *= progress > (0.1 if self.cold else 0.02)
        random = np.random.default_rng([self.seed, 2, index])
        seed, heights = int(random.integers(1 << 31)), self.shape.heights()
        positions, pixels = (
            self.shape.positions(heights),
            self.photos.draw(self.batch, torch.Generator().manual_seed(seed)),
        )
        normals = self.shape.normals(positions)
        met, color, _ = self._shade(pixels, seed, positions, normals, 0.5 + progress if self.cold else 1)
        loss = color_loss(color, self.photos, pixels[met]) + self.batch * self._regularity(
            heights, normals[0]
        )
        share = self.batch / len(self.photos.training) * len(self.masks) / OUTLINE_VIEWS
        for view in random.integers(len(self.masks), size=OUTLINE_VIEWS) if self.masks else ():
            loss = loss + OUTLINE * share * self._outline(
                view, positions, normals, int(self.cold * 4 * max(0.7 - progress, 0))
            )
        if by_normal:
            blended = (normals[1][self.shape.index[by_normal.triangle]] * by_normal.weights[..., None]).sum(1)
            loss = loss + SHADING * (functional.normalize(blended, dim=1) * by_normal.vector).sum()
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        if index % REBUILD_STEPS == 0 and self.shape.offsets.isfinite().all():
            self.shape.place(self.geometry)

    @torch.no_grad()
    def preview(self) -> np.ndarray:
        pixels, positions = (
            self.photos.grid(self.photos.most_varied, PREVIEW_WIDTH),
            self.shape.positions(self.shape.heights()),
        )
        layers = positions.new_zeros(2, pixels.numel(), 3)
        met, *found = self._shade(pixels.flatten(), None, positions, self.shape.normals(positions))
        layers[:, met] = torch.stack(found)
        return side_by_side(self.photos, pixels, *layers)
