"""Stage 2: vertex offsets, driven by the radiance field, the masks' outlines and the physically based fit.

A ray's triangle comes from the BVH, which is rebuilt every few steps, and its point on that triangle is computed
again in torch. Offsets run along the first normals, so triangles cannot slide over each other.
"""

from __future__ import annotations

import math

import igl
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.geometry import Geometry

from ..device import to_torch, torch_device
from ..layout.projection import neighbours
from ..layout.texels import Texels, locate_texels
from ..layout.unwrap import weld
from ..photos.loading import Photos
from ..photos.ray_queries import hits, pixel_rays, unblocked
from ..recover.methods.model import BUMPS_BEGIN
from ..recover.problem import Problem
from ..scene import Triangles
from .appearance import GLINT, Appearance, color_loss, glints, side_by_side
from .region import has_masks, masks, read_at
from .volume import GLOSS_PULL

RAYS, OUTLINE_VIEWS, REBUILD_STEPS, PREVIEW_WIDTH = {"cpu": 16_384, "cuda": 1 << 17}, 2, 6, 192
RATE, SMOOTHING_ROUNDS = 0.15, 2  # the first in pixels
# Equations 13, 14 and 15 against one ray's colour loss, each for a pixel's worth of surface; then the other losses.
LAPLACIAN, OFFSET, NORMAL, OUTLINE, SHADING = 0.01, 2e-5, 0.06, 0.1, 0.03


class Shape:
    """The world's triangles over welded vertices. `offsets` is in pixels on the surface."""

    def __init__(self, triangles: Triangles, movable: np.ndarray, footprint: float) -> None:
        """`movable` is for each triangle."""
        rest, index = weld(triangles.corners)
        free = np.ones(len(rest), bool)
        free[index[~movable]] = False
        edges, (*pairs, shared) = igl.edges(index.astype(np.int64)), neighbours(index)
        arrays = (
            rest,
            index.astype(np.int64),
            free,
            np.r_[edges, edges[:, ::-1]].T,
            np.stack(pairs),
            shared,
            triangles.normals,
        )
        self.rest, self.index, self.free, self.links, self.pairs, self.shared, self.first_normals = (
            torch.from_numpy(np.ascontiguousarray(a)).to(torch_device()) for a in arrays
        )
        self.footprint, self.pixels = footprint, float(triangles.areas[movable].sum()) / footprint**2
        self.degree = torch.bincount(self.links[0], minlength=len(rest)).clamp_min(1)
        self.outward = self.normals(self.rest)[1]
        self.offsets = torch.zeros_like(self.rest[:, 0]).requires_grad_()

    def around(self, values: Tensor) -> Tensor:
        """The mean over each vertex's neighbours."""
        return (
            torch.zeros_like(values).index_add(0, self.links[0], values.index_select(0, self.links[1]))
            / self.degree
        )

    def heights(self) -> Tensor:
        """Smoothed, so that a step moves whole patches."""
        heights = self.offsets
        for _ in range(SMOOTHING_ROUNDS):
            heights = (heights + 2 * self.around(heights)) / 3
        return heights * self.free

    def positions(self, heights: Tensor) -> Tensor:
        return self.rest + self.outward * (heights[:, None] * self.footprint)

    def normals(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Of the faces, as long as twice their area, and of the vertices."""
        a, b, c = (positions.index_select(0, corner) for corner in self.index.T)
        faces, sums = torch.linalg.cross(b - a, c - a), torch.zeros_like(positions)
        for corner in self.index.T:
            sums = sums.index_add(0, corner, faces)
        return faces, functional.normalize(sums, dim=1, eps=1e-30)

    @torch.no_grad()
    def place(self, geometry: Geometry) -> None:
        positions = self.positions(self.heights())
        turned = self.first_normals + (self.normals(positions)[1] - self.outward)[self.index]
        geometry.move(positions[self.index].cpu().numpy(), turned.cpu().numpy())

    def moved(self, triangles: Triangles, vertices: np.ndarray, which: np.ndarray, count: int) -> np.ndarray:
        """(count, 3) offsets in the world, for a mesh whose triangles `which` have these (n, 3) vertices."""
        offsets, index = np.zeros((count, 3), np.float32), self.index.cpu().numpy()[which]
        index = np.where(triangles.mirrored[which, None], index[:, ::-1], index)
        offsets[vertices] = (self.positions(self.heights()) - self.rest).detach().cpu().numpy()[index]
        return offsets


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
        self.batch = min(RAYS[torch_device().type], max(len(photos.training) // 8, 512))
        self.glints = glints(photos)
        shape.place(geometry)

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.optimizer]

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
        # At a grazing angle the smallest offset would move the point far.
        t = torch.where(
            facing.abs() > 0.2,
            gap / facing.abs().clamp_min(0.2).copysign(facing),
            found.distance[found.valid, None],
        )
        normal = functional.normalize((normals[1][corners] * weights).sum(1), dim=1)
        normal = normal.detach().lerp(normal, GLOSS_PULL)
        t = t.detach().lerp(t, 1 / (1 + (self.glints[pixels[found.valid], None] / GLINT) ** 2))
        return found.valid, self.appearance(origin + direction * t, direction, normal, detail)[0], normal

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

    def step(self, index: int, progress: float, turns: tuple[Tensor, Tensor, Tensor] | None = None) -> None:
        """`turns` is the physically based loss's gradient by the normal: triangles, (n, 3) weights and vectors."""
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
            loss = loss + 10 * OUTLINE * share * self._outline(
                view, positions, normals, int(self.cold * 4 * max(0.7 - progress, 0))
            )
        if turns:
            blended = (normals[1][self.shape.index[turns[0]]] * turns[1][..., None]).sum(1)
            loss = loss + SHADING * (functional.normalize(blended, dim=1) * turns[2]).sum()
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


def tangent_frames(texels: Texels, triangles: Triangles, uv: np.ndarray) -> np.ndarray:
    """(texels, 2, 3): where a normal map's first two channels lean the normal. `uv` is for each triangle."""
    edges, steps = (x[:, 1:] - x[:, :1] for x in (triangles.corners, uv.astype(np.float64)))
    inverse = (
        np.stack([steps[:, 1, ::-1] * (1, -1), steps[:, 0, ::-1] * (-1, 1)], 2)
        * np.sign(np.linalg.det(steps))[:, None, None]
    )
    along, normal = (inverse @ edges)[texels.triangle], texels.blend(triangles.normals)
    normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-20)
    tangent = along[:, 0] - normal * (normal * along[:, 0]).sum(1, keepdims=True)
    tangent /= np.maximum(np.linalg.norm(tangent, axis=1, keepdims=True), 1e-30)
    bitangent = np.cross(normal, tangent)
    return np.stack(
        [tangent, bitangent * np.sign((bitangent * along[:, 1]).sum(1, keepdims=True))], 1
    ).astype(np.float32)


class JointFit:
    """A recovery whose gradient by the normal moves the vertices, until the normal map takes over."""

    BEGINS = 0.1  # before that the materials are too far off

    def __init__(
        self, problem: Problem, shape: Shape, photos: Photos, appearance: Appearance, pace: float = 1.0
    ) -> None:
        """`pace` scales the recovery's progress; at BUMPS_BEGIN, all of the run goes to the shape."""
        self.fit, self.pace, self.settled = problem.fit, pace, False
        self.shaper = ShapeFit(
            shape, self.fit.estimator.scene.geometry, photos, appearance, self.fit.settings.seed + 1
        )
        texels = locate_texels(
            problem.bundle, problem.triangles, problem.layout, np.array(self.fit.model.textures.sides)
        )
        frames = tangent_frames(texels, problem.triangles, problem.triangles.from_sources(problem.layout.uv))
        weights = np.c_[1 - texels.barycentric.sum(1), texels.barycentric].astype(np.float32)
        self.covered, self.triangle, self.weights, self.frames = (
            torch.from_numpy(a).to(torch_device()) for a in (texels.covered, texels.triangle, weights, frames)
        )

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return [*self.fit.optimizers, *self.shaper.optimizers]

    def step(self, index: int, progress: float) -> None:
        self.fit.step(index, progress * self.pace)
        shaping = (progress * self.pace - self.BEGINS) / (BUMPS_BEGIN - self.BEGINS)
        if 0 <= shaping < 1:
            leans = self.fit.normal_gradient[self.covered, :2]
            at = leans.any(1).nonzero()[:, 0]
            turns = (self.frames[at] * leans[at, :, None]).sum(1) * (self.shaper.batch / self.fit.batch)
            self.shaper.step(index, 0.5 + shaping / 2, (self.triangle[at], self.weights[at], turns))
        elif shaping >= 1 and not self.settled:
            self.shaper.shape.place(self.shaper.geometry)
            self.settled = True

    def preview(self) -> np.ndarray:
        layers = self.fit.preview()
        return np.concatenate(list(layers[:3]), 1)[None]
