"""Where the object is, and a first shape for it: the masks' visual hull, or the hull of the sparse points."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import ConvexHull, KDTree, QhullError
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.camera import View

from ..formats.errors import UnbakeError
from ..photos.loading import Photos

LEAST_VIEWS, LEAST_POINTS, SEARCH_VOXELS = 6, 50, 250_000
IN_VIEW = 0.6  # of the photos: what fewer have in their frame is not the subject
# Around the points' hull, of the region's shortest side. What the first shape cuts off goes to the background.
MARGIN = 0.1
NO_VOLUME = "The cameras share no volume that they all look at. Check the poses, or circle the object."


@dataclass(frozen=True)
class Lattice:
    low: tuple[float, ...]
    voxel: float
    shape: tuple[int, ...]

    @staticmethod
    def over(box: np.ndarray, voxels: float) -> Lattice:
        """About that many, in a (2, 3) box."""
        voxel = float(np.prod(box[1] - box[0]) / voxels) ** (1 / 3)
        shape = np.maximum(np.ceil((box[1] - box[0]) / voxel).astype(int) + 1, 8)
        return Lattice(tuple((box.mean(0) - voxel * (shape - 1) / 2).tolist()), voxel, tuple(shape.tolist()))

    def points(self) -> Tensor:
        return torch.cartesian_prod(
            *(low + self.voxel * torch.arange(n) for low, n in zip(self.low, self.shape, strict=True))
        )


def read_at(image: Tensor, at: Tensor) -> Tensor:
    """A (rows, columns) image at (n, 2) positions in pixels, with its border continued."""
    grid = at * 2 / at.new_tensor(image.shape[::-1]) - 1
    return functional.grid_sample(image[None, None], grid[None, None], "bilinear", "border", False)[0, 0, 0]


def masks(photos: Photos) -> list[Tensor]:
    parts = photos.alpha.float().split(photos.starts.diff().tolist())
    return [part.view(view.size[::-1]) for part, view in zip(parts, photos.views, strict=True)]


def has_masks(photos: Photos) -> bool:
    """Transparency that only pads a photo or fills the corners of an undistorted one is no mask."""
    rims = [torch.cat([m[0], m[-1], m[:, 0], m[:, -1]]).mean() for m in masks(photos)]
    return float(torch.stack(rims).median()) < 0.3 and float(photos.alpha.float().mean()) < 0.9


def _framed(views: list[View], points: Tensor) -> Tensor:
    """The share of the views that have each point in their frame."""
    found = [view.picture_from_world(points) for view in views]
    inside = [
        (depth > 0) & ((at > 0) & (at < at.new_tensor(v.size))).all(1)
        for (at, depth), v in zip(found, views, strict=True)
    ]
    return sum(inside, torch.zeros_like(points[:, 0])) / len(views)


def shared_box(views: list[View]) -> np.ndarray:
    """Around what most cameras see."""
    if len(views) < LEAST_VIEWS:
        raise UnbakeError(
            f"{len(views)} views are too few to find a shape. Give at least {LEAST_VIEWS}, and better 40."
        )
    eyes, axes = (np.array([view.world_from_camera[:3, i] for view in views]) for i in (3, 2))
    across = np.eye(3) - axes[:, :, None] * axes[:, None]
    centre = np.linalg.lstsq(across.sum(0), (across @ eyes[..., None]).sum(0)[:, 0], rcond=1e-3)[0]
    reach = float(np.median(((eyes - centre) * axes).sum(1)))
    if reach <= 1e-6 * np.abs(eyes).max() or np.linalg.eigvalsh(across.mean(0))[0] < 1e-3:
        raise UnbakeError(NO_VOLUME)
    lattice = Lattice.over(centre + reach * np.array([[-0.8], [0.8]]), SEARCH_VOXELS)
    points = lattice.points()
    seen = points[_framed(views, points) >= IN_VIEW].numpy()
    if len(seen) < 8:
        raise UnbakeError(NO_VOLUME)
    return np.array([seen.min(0) - lattice.voxel, seen.max(0) + lattice.voxel])


def check_region(box: np.ndarray, views: list[View]) -> None:
    shared_box(views)
    if not (np.isfinite(box).all() and (box[1] > box[0]).all()):
        raise UnbakeError(
            "The region has no volume. Give its lowest corner first, and scale it along every axis."
        )
    if _framed(views, Lattice.over(box, 4096).points()).max() < IN_VIEW / 2:
        raise UnbakeError("Too few cameras look at the region. Move it onto the object, or let it be found.")


def visual_hull(photos: Photos, lattice: Lattice) -> Tensor:
    """A signed distance in voxels. It takes two masks to remove a point, so that one bad mask does no harm."""
    points = lattice.points().to(photos.alpha.device)
    worst = points.new_full((2, len(points)), -1e3)
    for view, mask in zip(photos.views, masks(photos), strict=True):
        solid = mask.cpu().numpy() > 0.3
        if not solid.any() or solid.all():
            continue
        pixels = points.new_tensor(
            ndimage.distance_transform_edt(~solid) - ndimage.distance_transform_edt(solid)
        )
        at, depth = view.picture_from_world(points)
        size = view.window[2] / view.size[0] * (1 if view.orthographic else depth.abs()) / lattice.voxel
        distance = torch.where(depth > 0, read_at(pixels, at) * size, -1e3)
        worst = torch.stack([worst[0].maximum(distance), worst[1].maximum(distance.minimum(worst[0]))])
    return worst[1].view(lattice.shape)


def subject_points(views: list[View], points: np.ndarray | None) -> np.ndarray | None:
    """The largest dense cluster among the sparse points that most cameras look at."""
    if points is None or len(points) < LEAST_POINTS:
        return None
    points = points[(_framed(views, torch.from_numpy(points).float()) >= IN_VIEW).numpy()]
    if len(points) < LEAST_POINTS:
        return None
    spacing = KDTree(points).query(points, 12)[0][:, -1]
    points = points[spacing < 3 * np.median(spacing)]
    cells = (
        (points - points.min(0)) / max(4 * np.median(spacing), np.ptp(points, axis=0).max() / 200)
    ).astype(int)
    filled = np.zeros(cells.max(0) + 1, bool)
    filled[tuple(cells.T)] = True
    labels = ndimage.label(filled, np.ones((3, 3, 3)))[0][tuple(cells.T)]
    return points[labels == np.bincount(labels).argmax()]


def grown(box: np.ndarray, share: float) -> np.ndarray:
    return box + np.array([[-1], [1]]) * share * math.sqrt(np.square(box[1] - box[0]).mean())


def find_region(photos: Photos, views: list[View], points: np.ndarray | None) -> np.ndarray:
    """A (2, 3) box. `views` are the whole frames."""
    box = shared_box(views)
    if not has_masks(photos):
        subject = subject_points(views, points)
        return (
            grown(box, -0.15) if subject is None else grown(np.percentile(subject, (0.5, 99.5), axis=0), 0.15)
        )
    for _ in range(2):
        lattice = Lattice.over(box, SEARCH_VOXELS)
        places = lattice.points()
        inside = places[
            (visual_hull(photos, lattice).flatten().cpu() < 0.7) & (_framed(views, places) >= IN_VIEW / 2)
        ]
        if not len(inside):
            raise UnbakeError(
                "No point lies inside all the masks. Check that they are white on the object, and the poses."
            )
        box = np.array(
            [inside.amin(0).numpy() - 2 * lattice.voxel, inside.amax(0).numpy() + 2 * lattice.voxel]
        )
    return grown(box, 0.02)


def first_shape(photos: Photos, views: list[View], points: np.ndarray | None, lattice: Lattice) -> Tensor:
    """A signed distance in voxels."""
    if has_masks(photos):
        return visual_hull(photos, lattice)
    places, subject = lattice.points(), subject_points(views, points)
    low, high = places[0], places[-1]
    if subject is not None:
        try:
            planes = places.new_tensor(
                ConvexHull(subject[((subject > low.numpy()) & (subject < high.numpy())).all(1)]).equations
            )
            distance = torch.cat(
                [(some @ planes[:, :3].T + planes[:, 3]).amax(1) for some in places.split(1 << 15)]
            )
            distance = distance / lattice.voxel - MARGIN * min(lattice.shape)
            return distance.view(lattice.shape).to(photos.alpha.device)
        except (QhullError, ValueError):
            pass  # they lie in a plane, or outside the artist's box
    radius = ((2 * places - low - high) / (high - low)).norm(dim=1)
    return ((radius - 0.7) * min(lattice.shape) / 2).view(lattice.shape).to(photos.alpha.device)
