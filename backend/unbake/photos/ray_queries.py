"""Rays through the photos' pixels, and what they and their first bounce meet."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from torch import Tensor

from unbake_kernels.core.arrays import FAR, UInt, basis, unit
from unbake_kernels.core.frozen import freeze
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.scene.camera import Cameras, Rays, View
from unbake_kernels.scene.geometry import Geometry, intersect, occluded

from ..device import to_kernel, to_torch
from ..formats.errors import UnbakeError
from ..layout.unwrap import Coverage
from .loading import Photos

STATISTICS_PIXELS = 1 << 20  # at most, drawn from all photos
EXTENT_STRIDE = 7  # one in this many of their hits measures the scene's size
EXTENT_PERCENTILES = (1, 99)  # of those hits along each axis, so that outliers do not count
SMALLEST_EXTENT = 1e-3  # metres
UNSEEN_COARSENESS = 32  # what no photo shows gets the median density of pixels over this
PIXEL_STREAM = 0x51ED270B  # mixed into a seed, so that these random numbers are not a path's
BOUNCE_STREAM = 0x7F4A7C15  # likewise


@freeze
def _pixel_rays(cameras: Cameras, view: UInt, pixel: UInt, seed: UInt, group: UInt) -> Rays:
    lane = dr.arange(mi.UInt32, dr.width(pixel))
    return cameras.sample(view, pixel, Sampler.stratified(seed ^ PIXEL_STREAM, lane // group, lane % group))


_central_rays = freeze(lambda cameras, view, pixel: cameras.rays(view, pixel, None))


def pixel_rays(
    photos: Photos, pixels: Tensor, samples: int, seed: int | None, stratify: bool = False
) -> Rays:
    """`samples` consecutive rays for each pixel; without a seed, through its centre."""
    view, pixel = (to_kernel(index.repeat_interleave(samples)) for index in photos.locate(pixels))
    if seed is None:
        return _central_rays(photos.cameras, view, pixel)
    counters = (dr.opaque(mi.UInt32, value) for value in (seed, samples if stratify else 1))
    return _pixel_rays(photos.cameras, view, pixel, *counters)


def pixel_states(photos: Photos, pixels: Tensor, samples: int) -> UInt | None:
    """The state of the light for each of `pixel_rays`, if that changes between the photos."""
    if not photos.lightings:
        return None
    return to_kernel(
        pixels.new_tensor(photos.lightings.state)[photos.locate(pixels)[0]].repeat_interleave(samples)
    )


@freeze
def _bounce(geometry: Geometry, rays: Rays, seed: UInt) -> Rays:
    hit = intersect(geometry.caster, rays, coherent=True)
    surface = geometry.surface(hit.triangle, hit.barycentric, rays.direction)
    sampler = Sampler.independent(seed ^ BOUNCE_STREAM, dr.arange(mi.UInt32, dr.width(rays.direction)))
    local = mi.warp.square_to_cosine_hemisphere(mi.Point2f(sampler.next_2d()))
    s, t = basis(surface.face_normal)
    direction = s * local.x + t * local.y + surface.face_normal * local.z
    return Rays(surface.towards(direction), direction, dr.select(hit.valid, mi.Float(FAR), 0))


def bounce(geometry: Geometry, rays: Rays, seed: int) -> Rays:
    """A diffuse bounce off what each ray hits; a ray of no length where it hits nothing."""
    return _bounce(geometry, rays, dr.opaque(mi.UInt32, seed))


def repeat_rays(rays: Rays, count: int) -> Rays:
    return Rays(
        dr.repeat(rays.origin, count), dr.repeat(rays.direction, count), dr.repeat(rays.length, count)
    )


@dataclass(frozen=True)
class Hits:
    """Where rays end, in torch: (rays,) and (rays, 3)."""

    valid: Tensor
    triangle: Tensor
    distance: Tensor
    position: Tensor
    backfacing: Tensor
    normal: Tensor = field(default_factory=torch.Tensor)  # of the face, on the side that the ray comes from
    smooth_normal: Tensor = field(default_factory=torch.Tensor)
    part: Tensor = field(default_factory=torch.Tensor)
    barycentric: Tensor = field(default_factory=torch.Tensor)  # (rays, 2)


@freeze
def _hits(geometry: Geometry, rays: Rays) -> tuple[object, ...]:
    hit = intersect(geometry.caster, rays)
    surface = geometry.surface(hit.triangle, hit.barycentric, rays.direction)
    return (
        hit.valid,
        mi.Int32(hit.triangle),
        hit.distance,
        surface.position,
        surface.backfacing,
        surface.face_normal,
        surface.normal,
        mi.Int32(surface.part),
        hit.barycentric,
    )


def hits(geometry: Geometry, rays: Rays) -> Hits:
    valid, triangle, distance, position, back, normal, smooth, part, at = map(to_torch, _hits(geometry, rays))
    return Hits(valid, triangle.long(), distance, position.T, back, normal.T, smooth.T, part.long(), at.T)


def unblocked(geometry: Geometry, origin: Tensor, offset: Tensor) -> Tensor:
    """Whether nothing lies between (n, 3) points and the points that are `offset` from them."""
    if not len(origin):
        return torch.zeros(0, dtype=torch.bool, device=origin.device)
    start, way = (mi.Vector3f(*(to_kernel(axis.clone()) for axis in x.T)) for x in (origin, offset))
    return ~to_torch(occluded(geometry.caster, Rays(start, unit(way), dr.norm(way)), True))


def project(view: View, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The four pixels around each point with their weights, its offset to the camera, and whether it is in view."""
    at, depth = view.picture_from_world(points)
    matrix = points.new_tensor(view.world_from_camera)
    last = at.new_tensor(view.size) - 1
    inside = (depth > view.clip[0]) & ((at >= 0.5) & (at < last + 0.5)).all(1)
    at = torch.where(inside[:, None], at - 0.5, 0)
    corners = at.floor()[:, None] + at.new_tensor([[0, 0], [1, 0], [0, 1], [1, 1]])
    weights = (1 - (corners - at[:, None]).abs()).prod(2)
    corners = corners.minimum(last).long()
    eye = matrix[:3, 2] * depth[:, None] if view.orthographic else matrix[:3, 3] - points
    return corners[..., 1] * view.size[0] + corners[..., 0], weights, eye, inside


@dataclass(frozen=True)
class SceneStatistics:
    coverage: Coverage
    extent: float  # the size of what the photos show, in metres
    openness: float  # the share of bounced rays that leave the scene
    footprint: float = 0.0  # the usual size of a pixel on the surface


def scene_statistics(
    photos: Photos, geometry: Geometry, sources: np.ndarray, source_count: int
) -> SceneStatistics:
    """`sources` maps the world's triangles to those that the coverage is counted for."""
    pixels = photos.draw(min(STATISTICS_PIXELS, len(photos.usable)), torch.Generator().manual_seed(0))
    rays = pixel_rays(photos, pixels, 1, 0)
    found = hits(geometry, rays)
    if not found.valid.any():
        raise UnbakeError(
            "No camera with a photo looks at a mesh. Check the cameras' positions and clipping."
        )
    view, distance, triangle = (
        t[found.valid].cpu().numpy() for t in (photos.locate(pixels)[0], found.distance, found.triangle)
    )
    spread = np.array([v.window[2] * v.window[3] / math.prod(v.size) for v in photos.views])[view]
    parallel = np.array([v.orthographic for v in photos.views])[view]
    detail = 1 / (spread * np.where(parallel, 1, np.maximum(distance, 1e-6) ** 2))
    weight = len(photos.usable) / len(pixels)
    counts, sums = (np.bincount(sources[triangle], w, source_count) * weight for w in (None, detail))
    positions = found.position[found.valid][::EXTENT_STRIDE].cpu().numpy()
    low, high = np.percentile(positions, EXTENT_PERCENTILES, axis=0)
    escaped = ~hits(geometry, bounce(geometry, rays, 0)).valid[found.valid]
    coverage = Coverage(counts, sums, float(np.median(detail)) / UNSEEN_COARSENESS)
    extent = max(float((high - low).max()), SMALLEST_EXTENT)
    return SceneStatistics(coverage, extent, float(escaped.float().mean()), float(np.median(detail)) ** -0.5)
