"""Sky that photos show where a scan has faces: webbing between roofs, and outlines that overshoot.

Each photo proposes the patches of mesh into which its sky runs on without a step, and that end at a sharp
silhouette. The other photos then vote on the same points. A wrong hole is worse than a smear, so doubt keeps a face.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage

from unbake_kernels.scene.geometry import Geometry

from ...device import to_torch
from ...photos.loading import DARK, Photos
from ...photos.ray_queries import hits, pixel_rays, project, unblocked
from ..config.backdrop import BackdropConfig

GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))  # radians between a spiral's directions, so that no two line up
DEFAULTS = BackdropConfig()
SQUARE = np.ones((3, 3), bool)  # a pixel and its eight neighbours
RAYS_A_BATCH = 1 << 18  # bounds memory
OPAQUE = 0.99  # the alpha from which a pixel of a masked photo counts
FAR = 1e6  # metres: beyond any scene


@dataclass(frozen=True)
class _Proposal:
    """What one photo says by itself, each as (rows, columns)."""

    on_mesh: np.ndarray
    alike: np.ndarray  # on the mesh, and of the colour of the sky nearby
    patches: np.ndarray  # numbered from 1 where that is joined to the sky, else 0


def without_backdrop(photos: Photos, geometry: Geometry, config: BackdropConfig = DEFAULTS) -> Photos:
    """Move pixels that show sky on the mesh from `usable` to `overshot`. Without any, `photos` is returned.

    Up is +Z. Only cameras under an open sky propose anything, so this is safe and quick in a room.
    """
    found = {view: _propose(photos, geometry, view, config) for view in _outdoors(photos, geometry, config)}
    proposals = {view: proposal for view, proposal in found.items() if proposal}
    if not any(proposal.patches.any() for proposal in proposals.values()):
        return photos
    overshot, keep = torch.zeros((2, len(photos.color)), dtype=torch.bool, device=photos.color.device)
    keep[photos.usable] = True
    for view, proposal in proposals.items():
        sky, outvoted = _confirm(proposal, _agreement(photos, geometry, view, proposals, config), config)
        mixed = _grown(sky | outvoted, config.margin) & proposal.on_mesh
        pixels = photos.all_of(view)
        overshot[pixels] = torch.from_numpy(sky.ravel()).to(keep.device)
        keep[pixels] &= ~torch.from_numpy(mixed.ravel()).to(keep.device)
    if not (overshot.any() and keep.any()):
        return photos
    return replace(photos, usable=keep.nonzero()[:, 0], overshot=overshot.nonzero()[:, 0])


def _grown(mask: np.ndarray, steps: int) -> np.ndarray:
    return np.asarray(ndimage.maximum_filter(mask, 2 * steps + 1))


def _means(labels: np.ndarray, values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The mean of `values` for each label, over `where`; 0 for a label that is not there."""
    sums, counts = (np.bincount(labels[where], w, labels.max() + 1) for w in (values[where], None))
    return sums / np.maximum(counts, 1)


def _outdoors(photos: Photos, geometry: Geometry, config: BackdropConfig) -> list[int]:
    """The views whose cameras have sky above them, by a cosine-weighted spiral of rays."""
    index = torch.arange(config.probes, device=photos.color.device)
    radius = ((index + 0.5) / config.probes).sqrt()
    turn = index * GOLDEN_ANGLE
    up = torch.stack([radius * turn.cos(), radius * turn.sin(), (1 - radius**2).sqrt()], 1)
    eyes = up.new_tensor(np.array([view.world_from_camera for view in photos.views]))[:, :3, 3]
    escaped = unblocked(geometry, eyes.repeat_interleave(config.probes, 0), FAR * up.repeat(len(eyes), 1))
    return (escaped.view(len(eyes), -1).float().mean(1) >= config.least_open).nonzero()[:, 0].tolist()


def _look(photos: Photos, geometry: Geometry, view: int) -> list[np.ndarray]:
    """Whether each pixel's ray meets the mesh, the sine of its elevation, and the Z of the normal that it meets."""
    parts = []
    for pixels in photos.all_of(view).split(RAYS_A_BATCH):
        rays = pixel_rays(photos, pixels, 1, None)
        found = hits(geometry, rays)
        parts.append((found.valid, to_torch(rays.direction)[2], found.normal[:, 2]))
    shape = photos.views[view].size[::-1]
    return [torch.cat(column).cpu().numpy().reshape(shape) for column in zip(*parts, strict=True)]


def _propose(photos: Photos, geometry: Geometry, view: int, config: BackdropConfig) -> _Proposal | None:
    """None if the photo shows no sky beside the mesh."""
    on_mesh, rise, facing = _look(photos, geometry, view)
    pixels = photos.all_of(view)
    possible = (rise > 0) | ((rise > -config.tilt) & ~(on_mesh & (facing > config.ground)))
    if len(photos.alpha):
        possible &= (photos.alpha[pixels] > OPAQUE).cpu().numpy().reshape(rise.shape)
    if not on_mesh.any() or (possible & ~on_mesh).mean() < config.least_sky:
        return None
    logs = np.log(photos.color[pixels].cpu().numpy().reshape(*rise.shape, 3) + DARK * photos.typical)
    level = logs.mean(2)
    plain = ndimage.maximum_filter(level, 3) - ndimage.minimum_filter(level, 3) < config.plain
    bright = level > np.median(level[on_mesh]) + config.brighter
    openings, _ = ndimage.label(possible & plain & bright & ~_grown(on_mesh, 1))
    large = np.bincount(openings.ravel(), rise.ravel() > 0) >= config.least_sky * level.size
    sky = (openings > 0) & large[openings]
    if not sky.any():
        return None

    distance, (rows, columns) = ndimage.distance_transform_edt(~sky, return_indices=True)
    excess = logs - logs[rows, columns]
    alike = possible & (excess.min(2) > -config.darker_sky) & (excess.max(2) < config.lighter_sky)

    def patches_from(seeds: np.ndarray) -> np.ndarray:
        joined = ndimage.binary_propagation(seeds, mask=alike & plain)
        # Next to an edge nothing is plain, so the last pixels up to it are taken by their colour alone.
        joined = ndimage.binary_dilation(joined, SQUARE, config.band - 1, mask=alike)
        patches, _ = ndimage.label(joined & on_mesh, SQUARE)
        return np.asarray(
            patches * _look_like_sky(patches, possible & on_mesh, excess, distance, config)[patches]
        )

    # From a patch that has passed, but not from the open sky, it goes on behind wires and railings.
    patches = patches_from(sky)
    if patches.any():
        wider = patches_from(sky | (_grown(patches > 0, config.wire) & alike & plain & on_mesh))
        patches = np.where(wider > 0, wider + patches.max(), patches)
    near = distance < config.reach * max(level.shape)
    return _Proposal(on_mesh, alike & on_mesh & (near | (patches > 0)), patches)


def _look_like_sky(
    patches: np.ndarray, inside: np.ndarray, excess: np.ndarray, distance: np.ndarray, config: BackdropConfig
) -> np.ndarray:
    """For each patch. `excess` is the contrast to the nearest sky beside the mesh, which is `distance` away."""
    some = patches > 0
    shallow = _means(patches, distance > config.reach * max(patches.shape), some) <= config.most_beyond
    outline = some & (distance <= 2 * config.band)
    step = np.abs([_means(patches, excess[..., channel], outline) for channel in range(3)]).max(0)
    rim = some & _grown(inside & ~some, 1)
    contrast = ndimage.maximum_filter(np.abs(excess).max(2), 2 * config.band + 1)
    edged = _means(patches, contrast > config.darker_sky + config.edge, rim) >= config.least_edged
    # A real edge leaves a line of mixed pixels on the mesh, but no pixel that is sky all around.
    solid = _means(patches, ~_grown(inside & ~some, 1), some) > 0
    return np.asarray(shallow & (step < config.most_step) & edged & solid)


def _agreement(
    photos: Photos, geometry: Geometry, view: int, proposals: dict[int, _Proposal], config: BackdropConfig
) -> np.ndarray:
    """Among the other photos that see a pixel's point, the share that show sky there; NaN if none sees it.

    A photo that shows no sky anywhere votes too: it is the best witness that a pale wall is a wall.
    """
    asked = proposals[view].alike
    share = np.full(asked.shape, np.nan, np.float32)
    if not asked.any():
        return share
    pixels = photos.all_of(view)[torch.from_numpy(asked.ravel()).to(photos.color.device)]
    points = hits(geometry, pixel_rays(photos, pixels, 1, None)).position
    others = [other for other in range(len(photos.views)) if other != view]
    seen, votes = points.new_zeros((2, len(points)))
    for other in others[:: math.ceil(len(others) / config.witnesses) or 1]:
        corners, weights, eye, visible = project(photos.views[other], points)
        at = visible.nonzero()[:, 0]
        start = points[at] + config.clearance * eye[at]
        at = at[unblocked(geometry, start, (1 - config.clearance) * eye[at])]
        seen[at] += 1
        if other in proposals:
            says = torch.from_numpy(proposals[other].patches.ravel() > 0).to(points.device)
            votes[at] += (says[corners[at]] * weights[at]).sum(1)
    share[asked] = (votes / seen).cpu().numpy()
    return share


def _confirm(proposal: _Proposal, share: np.ndarray, config: BackdropConfig) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that show sky, and those that do so on a surface which the other photos show to be real.

    One that no other photo sees goes with the rest of its patch.
    """
    patches = proposal.patches
    witnessed = np.isfinite(share)
    agreed = (patches > 0) & (_means(patches, share, witnessed) >= config.patch_agreement)[patches]
    outvoted = agreed & (share < config.pixel_agreement)
    return (agreed & ~outvoted) | (share >= config.pocket_agreement), outvoted


def cutout(
    surface: np.ndarray, sky: np.ndarray, covered: np.ndarray, config: BackdropConfig = DEFAULTS
) -> np.ndarray | None:
    """A tile's uint8 alpha, 0 or 255 at each texel, or None if nothing is to be cut.

    `surface` and `sky` count the usable and the overshot pixels on each of its (side, side) texels, and may be
    sparse. Texels that are not `covered` by a triangle follow the nearest that is, so that no seam shows.
    """
    covered = covered.astype(bool)
    if not covered.any():
        return None
    # A pixel at a chart's border may land on a texel whose centre is just off the triangles.
    surface, sky = (np.where(_grown(covered, 1), counts, 0).astype(np.float32) for counts in (surface, sky))
    if sky.sum() < config.least_hole:
        return None
    cut = covered & (_sky_share(surface, sky, covered, config) > config.cut_share)
    holes, _ = ndimage.label(cut)
    cut &= (np.bincount(holes.ravel(), sky.ravel()) >= config.least_hole)[holes]
    if not cut.any():
        return None
    islands, _ = ndimage.label(covered & ~cut)
    # An island that few pixels vouch for goes, unless it is a wide stretch that no photo shows.
    vouched = np.bincount(islands.ravel(), surface.ravel()) >= config.least_island
    inland = np.bincount(islands.ravel(), ~_grown(cut, round(2 * config.least_blur)).ravel()) > 0
    cut |= covered & ~(vouched | inland)[islands]
    nearest = ndimage.distance_transform_edt(~covered, return_distances=False, return_indices=True)
    return np.where(cut[tuple(nearest)], 0, 255).astype(np.uint8)


def _sky_share(
    surface: np.ndarray, sky: np.ndarray, covered: np.ndarray, config: BackdropConfig
) -> np.ndarray:
    """Around each texel, pooled as narrowly as the pixels there allow; 0 where there are too few."""
    share = np.zeros(sky.shape, np.float32)
    pending = np.ones(sky.shape, np.float32)
    charts, _ = ndimage.label(covered)
    for level in range(config.levels):
        sigma = config.least_blur * 2**level
        for_sky, total, area = (
            ndimage.gaussian_filter(x, sigma, mode="constant", truncate=3)
            for x in (sky, sky + surface, covered.astype(np.float32))
        )
        pooled = 4 * math.pi * sigma**2 * total / np.maximum(area, 1e-3)  # the Gaussian's effective count
        weight = pending * np.minimum(pooled / config.votes, 1)
        share += weight * for_sky / np.maximum(total, 1e-12)
        pending -= weight
    # Wide pooling reaches across the gaps between charts, which need not be neighbours on the mesh.
    return np.asarray(share * (np.bincount(charts.ravel(), sky.ravel()) > 0)[charts])
