"""Photos that miss each other on the mesh, which blurs or doubles the texture.

Poses are corrected first. What errors of lens and mesh then leave is taken out by a smooth warp of each photo,
fitted to the same kind of matches and held to the same test: it must help on surface that it was not fitted to.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from unbake_kernels.scene.geometry import Geometry

from ...kept import Arrays, entry_for, kept_arrays
from ...monitor import Monitor
from ...photos.loading import Photos
from ...photos.warp import warp
from ..config.alignment import AlignmentConfig
from .matches import Matches, Pinholes, find_matches, pyramid
from .pose import Equations, correct_poses, with_views

STAGE = "Aligning photos"
POSE_SHARE = 0.7  # of the stage's time
FULLY_USABLE = 0.99  # the share of a warped pixel that must come from usable ones
DEFAULTS = AlignmentConfig()


def _warped(photos: Photos, flows: Tensor) -> Photos:
    def each(values: Tensor, mode: str) -> Tensor:
        parts = zip(values.split(photos.starts.diff().tolist()), photos.views, flows, strict=True)
        return torch.cat(
            [warp(x.float().T.reshape(-1, *v.size[::-1]), flow, mode).flatten(1).T for x, v, flow in parts]
        )

    usable = torch.zeros_like(photos.color[:, :1])
    usable[photos.usable] = 1
    return replace(
        photos,
        color=each(photos.color, "bicubic").clamp_min(0).contiguous(),
        alpha=each(photos.alpha[:, None], "bilinear")[:, 0].half(),
        scale=each(photos.scale, "bilinear").contiguous(),
        clipped=each(photos.clipped, "nearest").contiguous() > 0,
        usable=(each(usable, "bilinear")[:, 0] > FULLY_USABLE).nonzero()[:, 0],
        flows=flows,
    )


def _knots_around(cameras: Pinholes, view: Tensor, points: Tensor, knots: int) -> tuple[Tensor, Tensor]:
    """(n, 4) knots, numbered through all photos, and their weights."""
    own = cameras[view]
    at = (own.project(own.local(points)) / (own.size - 1)).clamp(0, 1) * (knots - 1)
    corners = at.floor().clamp_max(knots - 2)[:, None] + at.new_tensor([[0, 0], [1, 0], [0, 1], [1, 1]])
    x, y = corners.long().unbind(2)
    return (view[:, None] * knots + y) * knots + x, (1 - (corners - at[:, None]).abs()).prod(2)


def _warp_prior(photos: int, scale: int, config: AlignmentConfig) -> sparse.csr_array:
    same = sparse.identity(config.knots, format="csr")
    difference = same[1:] - same[:-1]
    bend = sparse.kronsum(*[difference.T @ difference] * 2) / config.warp_bend_prior**2
    one = (bend + sparse.identity(config.knots**2) / config.warp_prior**2) / scale**2
    return sparse.csr_array(
        sparse.kron(sparse.identity(photos), sparse.kron(one, sparse.identity(2), "csr"), "csr")
    )


def _warp_step(
    photos: Photos, matches: Matches, scale: int, footprint: float, first: bool, config: AlignmentConfig
) -> Tensor | None:
    """(photos, knots, knots, 2) in pixels at full size, or None if no warp helps enough."""
    device = matches.point.device
    count = len(photos.views)
    cameras = Pinholes.of(photos.views, device)
    shape = (count, config.knots, config.knots, 2)
    (source, source_weight), (target, target_weight) = (
        _knots_around(cameras, view, matches.point, config.knots) for view in (matches.source, matches.target)
    )
    by_source = -source_weight[:, None, :, None] * torch.eye(2, device=device)[:, None]
    by_target = target_weight[:, None, :, None] * matches.source_from_target[:, :, None]
    columns = torch.cat([source, target], 1)[..., None] * 2 + torch.arange(2, device=device)
    jacobian = torch.cat([by_source, by_target], 2).flatten(2)
    equations = Equations.of(
        matches, jacobian, columns.flatten(1), math.prod(shape), footprint * scale, config
    )
    prior = _warp_prior(count, scale, config)
    none = np.zeros(math.prod(shape))
    trial = equations.solve(lambda _: prior, none, hold_out=True)
    shift = np.median(np.linalg.norm(trial.reshape(-1, 2), axis=1)[source.cpu().numpy()])
    least_gain = config.least_warp_gain if first else config.least_further_gain
    if equations.gains(none, trial)[0] < least_gain or (first and shift < config.least_warp_shift * scale):
        return None
    return matches.point.new_tensor(equations.solve(lambda _: prior, trial, hold_out=False)).view(shape)


def _find_warp(
    photos: Photos,
    geometry: Geometry,
    levels: list[list[Tensor]],
    footprint: float,
    config: AlignmentConfig,
) -> Tensor | None:
    flows = None
    for level in reversed(range(min(len(levels), config.warp_halvings + 1))):
        scale = 1 << level
        images = levels[level]
        if flows is not None:
            images = [warp(image[None], flow / scale)[0] for image, flow in zip(images, flows, strict=True)]
        matches = find_matches(photos, geometry, images, scale, config)
        step = _warp_step(photos, matches, scale, footprint, flows is None, config) if matches else None
        if step is not None:
            flows = step if flows is None else flows + step
    return flows


def _alignment(
    photos: Photos, geometry: Geometry, footprint: float, monitor: Monitor, config: AlignmentConfig
) -> Arrays:
    """How many pixels each camera moves, and where there are any, the new `poses` and the `flows` of a warp."""
    longer = np.median([max(view.size) for view in photos.views])
    halvings = int(np.clip(math.log2(longer / config.coarsest_side), 0, config.most_halvings))
    levels = pyramid(photos, halvings, config)
    posed, shifts = correct_poses(
        photos, geometry, levels, footprint, lambda done: monitor.progress(STAGE, POSE_SHARE * done), config
    )
    found = {"shifts": shifts}
    if posed is not photos:
        found["poses"] = np.array([view.world_from_camera for view in posed.views])
    monitor.progress(STAGE, POSE_SHARE)
    if (flows := _find_warp(posed, geometry, levels, footprint, config)) is not None:
        found["flows"] = flows.cpu().numpy()
    return found


def _entry(photos: Photos, mesh: Sequence[object], config: AlignmentConfig) -> Path | None:
    pixels = (x.cpu().numpy() for x in (photos.color, photos.usable, photos.clipped))
    views = (x for view in photos.views for x in vars(view).values())
    return entry_for("alignment", *mesh, *pixels, *views, config)


def align_photos(
    photos: Photos,
    geometry: Geometry,
    footprint: float,
    monitor: Monitor,
    config: AlignmentConfig = DEFAULTS,
    mesh: Sequence[object] = (),
) -> Photos:
    """`footprint` is a pixel's usual size on the surface. Photos that need nothing are returned themselves.

    With `mesh`, the arrays that the geometry was built from, the alignment is kept for the next run.
    """
    shorter = np.median([min(view.size) for view in photos.views])
    if len(photos.views) < config.least_photos or shorter < config.least_side:
        return photos
    entry = _entry(photos, mesh, config) if mesh else None
    found = kept_arrays(entry, lambda: _alignment(photos, geometry, footprint, monitor, config))
    if "poses" in found:
        views = [
            replace(x, world_from_camera=pose) for x, pose in zip(photos.views, found["poses"], strict=True)
        ]
        photos = with_views(photos, views)
    if (off := found["shifts"] > config.warn_shift).any():
        photos = replace(photos, misaligned=True)
        monitor.warn(
            f"The cameras of {off.sum()} of {len(off)} photos were off by about {np.median(found['shifts'][off]):.1f} "
            "pixels. Their poses are corrected for this recovery; the scene's cameras are not moved."
        )
    if "flows" not in found:
        return photos
    flows = photos.color.new_tensor(found["flows"])
    if (shift := float(flows.norm(dim=3).median())) > config.warn_shift:
        photos = replace(photos, misaligned=True)
        monitor.warn(
            f"The photos miss each other on the mesh by about {shift:.1f} pixels. They are warped to agree."
        )
    return _warped(photos, flows)
