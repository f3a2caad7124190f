"""Patches of each photo, carried over the mesh into other photos and sought there.

A patch is log brightness less its best plane, at unit contrast, so exposure, tone curve and vignetting drop out.
It is placed by inverse compositional Gauss-Newton steps (Lucas-Kanade). Patches at depth edges, hidden ones and
those that do not correlate are dropped, and the others are given a covariance: an edge fixes only one direction.
"""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.camera import View
from unbake_kernels.scene.geometry import Geometry

from ...photos.loading import Photos
from ...photos.ray_queries import hits, pixel_rays, unblocked
from ..config.alignment import AlignmentConfig

PAIRS_AT_ONCE = 1 << 20  # of a patch and a camera, which bounds memory
TINY = 1e-12  # keeps a divisor from 0
FRAME_CENTER = 4  # among the nine points of a patch's frame
LEAST_MISFIT = 1e-4  # the share of a patch's variance that even a perfect match leaves
MOST_DEVIATION = 10  # times a match's reach: along an edge, its place is as good as unknown


@dataclass(frozen=True)
class Rows:
    """Tensors that share their first axis."""

    def __getitem__(self, index: Tensor | slice) -> Self:
        return type(self)(*(getattr(self, one.name)[index] for one in fields(self)))

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))


@dataclass(frozen=True)
class Pinholes(Rows):
    """Views as tensors. Their axes broadcast with those of the points, which are (..., 3)."""

    axes: Tensor  # (..., 3, 3): right, up and back, as columns
    position: Tensor
    focal: Tensor  # (..., 2): pixels per unit of the window; y is negative, as rows run down
    center: Tensor  # (..., 2), in pixels from the centre of the top left pixel
    size: Tensor  # (..., 2)
    parallel: Tensor  # (..., 1): orthographic
    near: Tensor  # (..., 1)

    @staticmethod
    def of(views: list[View], device: torch.device) -> "Pinholes":
        def column(values: list | np.ndarray) -> Tensor:
            return torch.tensor(np.array(values), dtype=torch.float32, device=device)

        matrix = column([v.world_from_camera for v in views])
        window = column([v.window for v in views])
        size = column([v.size for v in views])
        left, bottom, width, height = window.T
        focal = size / torch.stack([width, -height], 1)
        corner = torch.stack([left, bottom + height], 1)
        parallel = column([[v.orthographic] for v in views]) > 0
        near = column([v.clip[:1] for v in views])
        return Pinholes(
            matrix[:, :3, :3], matrix[:, :3, 3], focal, -corner * focal - 0.5, size, parallel, near
        )

    def local(self, points: Tensor) -> Tensor:
        return torch.einsum("...i,...ij->...j", points - self.position, self.axes)

    def divisor(self, local: Tensor) -> Tensor:
        """(..., 1): the depth, or 1 for parallel rays."""
        return torch.where(self.parallel, 1, (-local[..., 2:]).clamp_min(1e-9))

    def project(self, local: Tensor) -> Tensor:
        return local[..., :2] / self.divisor(local) * self.focal + self.center

    def footprint(self, local: Tensor) -> Tensor:
        """(..., 1): the width of a pixel there, in metres."""
        return self.divisor(local) / self.focal[..., :1]

    def to_eye(self, points: Tensor, local: Tensor) -> Tensor:
        """The way from each point to the near plane."""
        depth = -local[..., 2:]
        way = torch.where(self.parallel, self.axes[..., 2], (self.position - points) / self.divisor(local))
        return way * (depth - self.near)

    def picture_by_local(self, local: Tensor) -> Tensor:
        """(n, 2, 3): the derivative of `project`."""
        slope = torch.where(self.parallel, 0, local[:, :2] / self.divisor(local))
        flat = torch.cat([torch.eye(2, device=local.device).expand(len(local), 2, 2), slope[..., None]], 2)
        return flat * (self.focal / self.divisor(local))[..., None]


@dataclass(frozen=True)
class Matches(Rows):
    """Each says that a patch of one photo lies elsewhere in another than cameras and mesh predict."""

    source: Tensor  # the photo that the patch is from
    target: Tensor
    point: Tensor  # (n, 3), on the mesh
    source_from_target: Tensor  # (n, 2, 2): small steps along the surface, between the two pictures
    offset: Tensor  # (n, 2): found less predicted, in the source's pixels at full size
    covariance: Tensor  # (n, 2, 2), of `offset`


@dataclass(frozen=True)
class _Patches(Rows):
    view: Tensor
    values: Tensor  # (n, pixels): high-passed, of unit length
    contrast: Tensor  # their RMS before that
    gradient: Tensor  # (n, 2, pixels): of `values`, by a shift
    frame: Tensor  # (n, 9, 3): the mesh under a 3 x 3 grid that spans the patch and its margin
    normal: Tensor


def _square(radius: int, device: torch.device) -> Tensor:
    """(pixels, 2): x and y, row by row."""
    steps = torch.arange(-radius, radius + 1, device=device)
    return torch.cartesian_prod(steps, steps).flip(1)


def _high_pass(radius: int, device: torch.device) -> Tensor:
    """The matrix that takes the best plane out of a patch."""
    plane = functional.normalize(functional.pad(_square(radius, device).float(), (0, 1), value=1), dim=0)
    return torch.eye(len(plane), device=device) - plane @ plane.T


def inverse(matrix: Tensor) -> Tensor:
    """Of (n, 2, 2). A singular one gives infinities, not an error."""
    a, b, c, d = matrix.flatten(1).T
    return (torch.stack([d, -b, -c, a], 1) / (a * d - b * c)[:, None]).view(-1, 2, 2)


def _blur(image: Tensor) -> Tensor:
    """Binomial, over 3 x 3."""
    image = functional.pad(image[None], (1, 1, 1, 1), "replicate")[0]
    image = image[:-2] + 2 * image[1:-1] + image[2:]
    return (image[:, :-2] + 2 * image[:, 1:-1] + image[:, 2:]) / 16


def pyramid(photos: Photos, halvings: int, config: AlignmentConfig) -> list[list[Tensor]]:
    """Log brightness by level and photo, NaN where unknown. Pixel k of a level is pixel k * 2^level of the photo."""
    known = torch.zeros_like(photos.clipped[:, 0])
    known[photos.usable] = True
    grey = torch.where(known & ~photos.clipped.all(1), photos.color.mean(1) / photos.typical, math.nan)
    parts = zip(grey.split(photos.starts.diff().tolist()), photos.views, strict=True)
    levels = [[_blur(part.view(view.size[::-1])) for part, view in parts]]
    for _ in range(halvings):
        levels.append([_blur(_blur(image)[::2, ::2]) for image in levels[-1]])
    return [[(image + config.dark).log() for image in level] for level in levels]


def _pick(image: Tensor, count: int, config: AlignmentConfig) -> Tensor:
    """(n, 2): x and y of the pixel with the most detail around it, in each of about `count` cells."""
    border = config.radius + max(config.margin, 1)
    if min(image.shape) <= 2 * border:
        return torch.zeros(0, 2, dtype=torch.long, device=image.device)
    detail = _blur(_blur((image - _blur(image)).square()))
    unknown = image.isnan().float()[None]
    for shape in ((1, 2 * border + 1), (2 * border + 1, 1)):
        unknown = functional.avg_pool2d(unknown, shape, 1)
    detail = detail[border:-border, border:-border].nan_to_num(0) * (unknown == 0)
    cell = max(round(math.sqrt(int((unknown == 0).sum()) / count)), config.radius)
    best, at = functional.max_pool2d(detail, cell, ceil_mode=True, return_indices=True)
    at = at[best > 0]
    return torch.stack([at % detail.shape[2], at // detail.shape[2]], 1) + border


def _patches(
    photos: Photos,
    cameras: Pinholes,
    geometry: Geometry,
    images: list[Tensor],
    scale: int,
    config: AlignmentConfig,
) -> _Patches:
    device = images[0].device
    count = max(config.patches // (scale * len(images)), config.least_patches)
    square = _square(config.radius + 1, device)
    grid = _square(1, device) * (config.radius + config.margin)
    cuts = []
    pixels = []
    for image, view, start in zip(images, photos.views, photos.starts.tolist(), strict=False):
        at = _pick(image, count, config)[:, None]
        cuts.append(image[at[..., 1] + square[:, 1], at[..., 0] + square[:, 0]])
        pixels.append(start + ((at + grid) * at.new_tensor([scale, scale * view.size[0]])).sum(2))
    side = 2 * config.radius + 3
    high_pass = _high_pass(config.radius, device)
    cut = torch.cat(cuts).view(-1, side, side)
    pixel = torch.cat(pixels)
    values = cut[:, 1:-1, 1:-1].flatten(1) @ high_pass
    slopes = torch.stack([cut[:, 1:-1, 2:] - cut[:, 1:-1, :-2], cut[:, 2:, 1:-1] - cut[:, :-2, 1:-1]], 1) / 2
    length = values.norm(dim=1, keepdim=True)
    values = values / length
    gradient = slopes.flatten(2) @ high_pass / length[..., None]
    gradient -= (gradient * values[:, None]).sum(2, keepdim=True) * values[:, None]
    view_of = photos.locate(pixel[:, 0].contiguous())[0]
    contrast = length[:, 0] / (side - 2)
    if not len(pixel):
        return _Patches(
            view_of, values, contrast, gradient, values.new_zeros(0, 9, 3), values.new_zeros(0, 3)
        )

    found = hits(geometry, pixel_rays(photos, pixel.flatten(), 1, None))
    own = cameras[view_of]
    frame = found.position.reshape(-1, 9, 3)
    center = frame.mean(1)
    along = torch.einsum("pk,npi->kni", grid.float(), frame - center[:, None])
    normal = functional.normalize(torch.linalg.cross(along[1], along[0]), dim=1, eps=TINY**2)
    relief = ((frame - center[:, None]) * normal[:, None]).sum(2).abs().amax(1)
    local = own.local(center)
    keep = (
        found.valid.view(-1, 9).all(1)
        & (contrast > config.least_contrast)
        & (relief < config.most_relief * scale * own.footprint(local)[:, 0])
        & (functional.cosine_similarity(normal, own.to_eye(center, local)) > config.least_cosine)
    )
    return _Patches(view_of, values, contrast, gradient, frame, normal)[keep]


def _candidates(patches: _Patches, cameras: Pinholes, config: AlignmentConfig) -> tuple[Tensor, Tensor]:
    """Pairs of a patch and a photo that faces it from a like distance: twice as many as are wanted, by patch."""
    random = torch.Generator().manual_seed(0)
    pairs = []
    everyone = torch.arange(len(patches), device=patches.view.device)
    for chunk in everyone.split(max(PAIRS_AT_ONCE // len(cameras), 1)):
        center = patches.frame[chunk, FRAME_CENTER, None]
        own = patches.view[chunk, None]
        local = cameras.local(center)
        at = cameras.project(local)
        size = cameras.footprint(local)[..., 0]
        way = cameras.to_eye(center, local)
        fits = (
            ((at > 0) & (at < cameras.size - 1)).all(2)
            & (-local[..., 2] > cameras.near[:, 0])
            & ((way * patches.normal[chunk, None]).sum(2) > config.least_cosine * way.norm(dim=2))
            & ((size / size.gather(1, own)).log().abs() < math.log(config.most_stretch))
        ).scatter(1, own, False)
        draws = torch.rand(fits.shape, generator=random).to(fits.device) * fits
        best, target = draws.topk(min(2 * config.partners, len(cameras)), dim=1)
        pairs.append(torch.stack([chunk[:, None].expand_as(target)[best > 0], target[best > 0]]))
    patch, target = torch.cat(pairs, 1)
    return patch, target


@dataclass(frozen=True)
class _Pairs(Rows):
    patch: Tensor
    target: Tensor
    center: Tensor  # (n, 2): where the patch should be in the target, in pixels of the level
    target_from_source: Tensor  # (n, 2, 2)
    bend: Tensor  # the square of the most that this affine map is wrong by


def _pairs(
    patches: _Patches, cameras: Pinholes, geometry: Geometry, scale: int, config: AlignmentConfig
) -> _Pairs:
    patch, target = _candidates(patches, cameras, config)
    grid = _square(1, patch.device).float() * (config.radius + config.margin)
    seen_by = cameras[target[:, None]]
    at = seen_by.project(seen_by.local(patches.frame[patch])) / scale
    center = at.mean(1)
    affine = at.mT @ (grid / grid.square().sum(0))
    bend = (at - center[:, None] - (affine @ grid.T).mT).square().sum(2).amax(1)
    a, b, c, d = affine.flatten(1).T
    similar, sheared = torch.hypot(a + d, b - c) / 2, torch.hypot(a - d, b + c) / 2  # ± gives singular values
    keep = (
        (bend < config.most_bend**2)
        & (similar + sheared < config.most_stretch)
        & (similar - sheared > 1 / config.most_stretch)
        & ((at > 0) & (at * scale < seen_by.size - 1)).flatten(1).all(1)
    )
    pairs = _Pairs(patch, target, center, affine, bend)[keep]
    rank = torch.arange(len(pairs), device=patch.device) - torch.searchsorted(pairs.patch, pairs.patch)
    partners = int((rank.bincount().cumsum(0) <= config.matches // scale).sum())
    pairs = pairs[rank < max(min(partners, config.partners), 1)]

    points = patches.frame[pairs.patch, ::2]  # corners and centre
    seen_by = cameras[pairs.target[:, None]]
    local = seen_by.local(points)
    way = seen_by.to_eye(points, local)
    gap = functional.normalize(way, dim=2) * config.clearance * seen_by.footprint(local)
    visible = unblocked(geometry, (points + gap).flatten(0, 1), (way - gap).flatten(0, 1)).view(-1, 5).all(1)
    return pairs[visible]


def _seek(image: Tensor, patches: _Patches, pairs: _Pairs, config: AlignmentConfig) -> tuple[Tensor, Tensor]:
    """The offset at which each patch fits the image best, and its correlation there."""
    square = _square(config.radius, image.device).float()
    high_pass = _high_pass(config.radius, image.device)
    unit = 2 / (image.new_tensor(image.shape[::-1]) - 1).clamp_min(1)
    affine = pairs.target_from_source * unit[:, None]
    grid = (pairs.center * unit - 1)[:, None] + (affine @ square.T).mT.contiguous()
    energy = patches.gradient @ patches.gradient.mT
    damping = config.damping * energy.diagonal(dim1=1, dim2=2).sum(1) + TINY
    solver = inverse(energy + damping[:, None, None] * torch.eye(2, device=image.device)) @ patches.gradient

    def sample(offset: Tensor) -> Tensor:
        at = grid + (affine * offset[:, None]).sum(2)[:, None]
        values = functional.grid_sample(image[None, None], at[None], "bilinear", "border", True)[0, 0]
        return functional.normalize(values @ high_pass, dim=1)

    offset = torch.zeros_like(pairs.center)
    for _ in range(config.steps):
        # The gradient is orthogonal to the patch, which so drops out of the residual.
        step = (solver * sample(offset)[:, None]).sum(2).nan_to_num(0)
        offset -= step.clamp(-config.longest_step, config.longest_step)
    return offset, (sample(offset) * patches.values).sum(1)


def _covariance(patches: _Patches, pairs: _Pairs, correlation: Tensor, config: AlignmentConfig) -> Tensor:
    misfit = (1 - correlation.square()).clamp_min(LEAST_MISFIT)[:, None]
    xx, xy, _, yy = (patches.gradient @ patches.gradient.mT).flatten(1).T
    angle = torch.atan2(2 * xy, xx - yy) / 2
    spread = torch.hypot(2 * xy, xx - yy)
    axes = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(-1, 2, 2)
    energy = torch.stack([xx + yy + spread, xx + yy - spread], 1) / 2
    signal = energy - config.noise_gradient * misfit - config.damping * (xx + yy)[:, None]
    variance = misfit / config.independent_pixels / signal.clamp_min(TINY)
    variance = variance.clamp_max((MOST_DEVIATION * config.reach) ** 2)
    bias = (
        config.match_error**2
        + config.bend_error**2 * pairs.bend
        + (config.contrast_error * patches.contrast) ** 2
    )
    return (axes * (variance + bias[:, None])[:, None]) @ axes.mT


def find_matches(
    photos: Photos, geometry: Geometry, images: list[Tensor], scale: int, config: AlignmentConfig
) -> Matches | None:
    """`images` are the level of `pyramid` whose pixels are `scale` of the photos'. None if nothing is shared."""
    cameras = Pinholes.of(photos.views, photos.color.device)
    patches = _patches(photos, cameras, geometry, images, scale, config)
    if not len(patches) or not len(pairs := _pairs(patches, cameras, geometry, scale, config)):
        return None
    pairs = pairs[pairs.target.argsort(stable=True)]
    patches = patches[pairs.patch]
    ends = pairs.target.bincount().cumsum(0).tolist()
    found = [
        _seek(image, patches[first:last], pairs[first:last], config)
        for image, first, last in zip(images, [0, *ends], ends, strict=False)
        if last > first
    ]
    offset, correlation = (torch.cat(parts) for parts in zip(*found, strict=True))
    matches = Matches(
        patches.view,
        pairs.target,
        patches.frame[:, FRAME_CENTER],
        inverse(pairs.target_from_source),
        offset * scale,
        _covariance(patches, pairs, correlation, config) * scale**2,
    )[(correlation > config.least_correlation) & (offset.norm(dim=1) < config.reach)]
    return matches if len(matches) else None
