"""Where the object is, and a first shape for it: the masks' visual hull, or the hull of the sparse points."""

from __future__ import annotations

import contextlib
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

LEAST_VIEWS = 6
LEAST_SPREAD = 1e-3  # of the cameras' axes, as a mean squared sine: parallel ones meet nowhere
SEARCH_VOXELS = 250_000  # of the lattice on which the region is looked for
SEARCH_REACH = 0.8  # of the cameras' usual distance: half the side of that lattice
LEAST_SHARED = 8  # of its points that most cameras must see
CHECK_VOXELS = 4096  # of the lattice on which a given region is checked
SHORTEST_SIDE = 8  # voxels, of any lattice
IN_VIEW = 0.6  # of the photos: what fewer have in their frame is not the subject

MOST_RIM_ALPHA = 0.3  # the mean along a masked photo's border
MOST_ALPHA = 0.9  # the mean over all masked photos
SOLID_ALPHA = 0.3  # above it, a pixel shows the object
DEEP_INSIDE = -1e3  # voxels: the distance of a point that no mask removes
HULL_ROUNDS = 2  # each on a lattice over the box that the last one found
HULL_SLACK = 0.7  # voxels outside the visual hull that still count as inside
HULL_PADDING = 2  # voxels around those
HULL_GROWTH = 0.02  # of the box's size, on each side

LEAST_POINTS = 50  # sparse ones, to find the subject among
NEIGHBOURS = 12  # the distance to the last of these is a point's spacing
OUTLIER_SPACING = 3  # times the median
CLUSTER_CELL = 4  # times the median spacing: points in touching cells are one cluster
MOST_CLUSTER_CELLS = 200  # along a side
SUBJECT_PERCENTILES = (0.5, 99.5)  # of the cluster, along each axis
SUBJECT_GROWTH = 0.15  # of that box's size, on each side
BLIND_SHRINK = 0.15  # likewise, off the box that the cameras share, where there are neither masks nor points
BLIND_RADIUS = 0.7  # of the region's half sides: the ellipsoid that is then the first shape
CHUNK = 1 << 15  # voxels at a time, against all planes of the points' hull
# Around the points' hull, of the region's shortest side. What the first shape cuts off goes to the background.
MARGIN = 0.1
ONE_SIDED = 0.85  # the length of the cameras' mean direction from the subject: less than a third of a circle
LEAST_SUBJECT = 0.01  # the share of the sparse points that lie on it
ONLY_OBJECTS = (
    "From photos alone, only an object that they circle can be reconstructed. For a room, use a scan with depth, such "
    "as Polycam's or Record3D's, or import a mesh from a photogrammetry tool. For one object in it, give masks or "
    "a region."
)
NO_VOLUME = f"The cameras share no volume that they all look at, so check their poses. {ONLY_OBJECTS}"


@dataclass(frozen=True)
class Lattice:
    low: tuple[float, ...]
    voxel: float
    shape: tuple[int, ...]

    @staticmethod
    def over(box: np.ndarray, voxels: float) -> Lattice:
        """About that many, in a (2, 3) box."""
        voxel = float(np.prod(box[1] - box[0]) / voxels) ** (1 / 3)
        shape = np.maximum(np.ceil((box[1] - box[0]) / voxel).astype(int) + 1, SHORTEST_SIDE)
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
    parts = photos.split(photos.alpha.float())
    return [part.view(view.size[::-1]) for part, view in zip(parts, photos.views, strict=True)]


def has_masks(photos: Photos) -> bool:
    """Transparency that only pads a photo or fills the corners of an undistorted one is no mask."""
    rims = [torch.cat([m[0], m[-1], m[:, 0], m[:, -1]]).mean() for m in masks(photos)]
    return (
        float(torch.stack(rims).median()) < MOST_RIM_ALPHA and float(photos.alpha.float().mean()) < MOST_ALPHA
    )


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
    if reach <= 1e-6 * np.abs(eyes).max() or np.linalg.eigvalsh(across.mean(0))[0] < LEAST_SPREAD:
        raise UnbakeError(NO_VOLUME)
    lattice = Lattice.over(centre + reach * np.array([[-SEARCH_REACH], [SEARCH_REACH]]), SEARCH_VOXELS)
    points = lattice.points()
    seen = points[_framed(views, points) >= IN_VIEW].numpy()
    if len(seen) < LEAST_SHARED:
        raise UnbakeError(NO_VOLUME)
    return np.array([seen.min(0) - lattice.voxel, seen.max(0) + lattice.voxel])


def check_region(box: np.ndarray, views: list[View]) -> None:
    shared_box(views)
    if not (np.isfinite(box).all() and (box[1] > box[0]).all()):
        raise UnbakeError(
            "The region has no volume. Give its lowest corner first, and scale it along every axis."
        )
    if _framed(views, Lattice.over(box, CHECK_VOXELS).points()).max() < IN_VIEW / 2:
        raise UnbakeError("Too few cameras look at the region. Move it onto the object, or let it be found.")


def visual_hull(photos: Photos, lattice: Lattice) -> Tensor:
    """A signed distance in voxels. It takes two masks to remove a point, so that one bad mask does no harm."""
    points = lattice.points().to(photos.alpha.device)
    worst = points.new_full((2, len(points)), DEEP_INSIDE)
    for view, mask in zip(photos.views, masks(photos), strict=True):
        solid = mask.cpu().numpy() > SOLID_ALPHA
        if not solid.any() or solid.all():
            continue
        pixels = points.new_tensor(
            ndimage.distance_transform_edt(~solid) - ndimage.distance_transform_edt(solid)
        )
        at, depth = view.picture_from_world(points)
        size = view.pixel_width * (1 if view.orthographic else depth.abs()) / lattice.voxel
        distance = torch.where(depth > 0, read_at(pixels, at) * size, DEEP_INSIDE)
        worst = torch.stack([worst[0].maximum(distance), worst[1].maximum(distance.minimum(worst[0]))])
    return worst[1].view(lattice.shape)


def subject_points(views: list[View], points: np.ndarray | None) -> np.ndarray | None:
    """The largest dense cluster among the sparse points that most cameras look at."""
    if points is None or len(points) < LEAST_POINTS:
        return None
    points = points[(_framed(views, torch.from_numpy(points).float()) >= IN_VIEW).numpy()]
    if len(points) < LEAST_POINTS:
        return None
    spacing = KDTree(points).query(points, NEIGHBOURS)[0][:, -1]
    points = points[spacing < OUTLIER_SPACING * np.median(spacing)]
    cell = max(CLUSTER_CELL * np.median(spacing), np.ptp(points, axis=0).max() / MOST_CLUSTER_CELLS)
    cells = ((points - points.min(0)) / cell).astype(int)
    filled = np.zeros(cells.max(0) + 1, bool)
    filled[tuple(cells.T)] = True
    labels = ndimage.label(filled, np.ones((3, 3, 3)))[0][tuple(cells.T)]
    return points[labels == np.bincount(labels).argmax()]


def check_subject(views: list[View], points: np.ndarray | None) -> None:
    """Without masks, only photos from around an object tell it from all else."""
    box = shared_box(views)
    ways = np.array([view.world_from_camera[:3, 3] for view in views]) - box.mean(0)
    one_sided = np.linalg.norm((ways / np.linalg.norm(ways, axis=1, keepdims=True)).mean(0)[:2]) > ONE_SIDED
    empty = False
    if points is not None and len(points) >= LEAST_POINTS:
        subject = subject_points(views, points)
        empty = subject is None or len(subject) < LEAST_SUBJECT * len(points)
    if one_sided or empty:
        sign = "all look from one side" if one_sided else "have no subject in common"
        raise UnbakeError(f"The photos {sign}, as those of a room or a facade do. {ONLY_OBJECTS}")


def grown(box: np.ndarray, share: float) -> np.ndarray:
    return box + np.array([[-1], [1]]) * share * math.sqrt(np.square(box[1] - box[0]).mean())


def find_region(photos: Photos, views: list[View], points: np.ndarray | None) -> np.ndarray:
    """A (2, 3) box. `views` are the whole frames."""
    box = shared_box(views)
    if not has_masks(photos):
        subject = subject_points(views, points)
        if subject is None:
            return grown(box, -BLIND_SHRINK)
        return grown(np.percentile(subject, SUBJECT_PERCENTILES, axis=0), SUBJECT_GROWTH)
    for _ in range(HULL_ROUNDS):
        lattice = Lattice.over(box, SEARCH_VOXELS)
        places = lattice.points()
        in_hull = visual_hull(photos, lattice).flatten().cpu() < HULL_SLACK
        inside = places[in_hull & (_framed(views, places) >= IN_VIEW / 2)]
        if not len(inside):
            raise UnbakeError(
                "No point lies inside all the masks. Check that they are white on the object, and the poses."
            )
        padding = HULL_PADDING * lattice.voxel
        box = np.array([inside.amin(0).numpy() - padding, inside.amax(0).numpy() + padding])
    return grown(box, HULL_GROWTH)


def _hull_distance(points: np.ndarray, places: Tensor) -> Tensor:
    """From each place to the farthest plane of the points' convex hull; negative inside."""
    normals, offsets = places.new_tensor(ConvexHull(points).equations).T.split(3)
    return torch.cat([(some @ normals + offsets).amax(1) for some in places.split(CHUNK)])


def first_shape(photos: Photos, views: list[View], points: np.ndarray | None, lattice: Lattice) -> Tensor:
    """A signed distance in voxels."""
    if has_masks(photos):
        return visual_hull(photos, lattice)
    places = lattice.points()
    low, high = places[0], places[-1]
    radius = ((2 * places - low - high) / (high - low)).norm(dim=1)
    distance = (radius - BLIND_RADIUS) * min(lattice.shape) / 2
    if (subject := subject_points(views, points)) is not None:
        inside = ((subject > low.numpy()) & (subject < high.numpy())).all(1)
        with contextlib.suppress(QhullError, ValueError):  # they lie in a plane, or outside the artist's box
            distance = _hull_distance(subject[inside], places) / lattice.voxel - MARGIN * min(lattice.shape)
    return distance.view(lattice.shape).to(photos.alpha.device)
