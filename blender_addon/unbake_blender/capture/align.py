"""Which coordinates a mesh's file is in, and whether it belongs to the cameras at all.

Exporters turn meshes without saying so. Each likely turn is tried against what the capture knows: where its
cameras look, its sparse points, its masks, and whether its photos agree on the colours of the surface.
"""

from dataclasses import dataclass

import numpy as np

from unbake.formats.bundle import Camera, listing
from unbake.formats.capture import ImportPlan, MeshFrame
from unbake.formats.errors import UnbakeError

SAMPLES = 20_000  # points on the mesh
DOUBT = 0.1  # of cost: by how much another frame must beat the likeliest
DEPTH_CELLS = 24  # along a side of the depth buffer, which the samples must fill
DEPTH_SLACK = 0.05  # of the mesh's size: a point this far behind the nearest of its cell still counts as seen
TRANSPARENT = 0.05  # alpha, below which a pixel is outside the mask
OPAQUE = 0.95  # alpha, above which its colour counts
LEAST_SHARED = 100  # points that two photos show, for their colours to be compared
VARIANCE_FLOOR = 1e-4  # so that a mesh of one colour favours no frame
SPARSE_POINTS = 300  # about as many are compared with the mesh
NEAREST_SHARE = 0.2  # of those, the ones that should lie on it
# Weights in a frame's cost, where the discord has 1.
BLIND_WEIGHT = 3
OUTSIDE_WEIGHT = 3
GAP_WEIGHT = 20  # up to a cost of 1
MOST_BLIND = 0.75  # of the cameras; with more the import stops
MOST_OUTSIDE = 0.3  # of `Fit.outside`, without a warning
MOST_GAP = 0.05  # of `Fit.gap`, likewise


@dataclass(frozen=True)
class Fit:
    frame: MeshFrame
    blind: list[str]  # the cameras that see none of the mesh
    outside: float  # the share of the mesh that lands on transparent pixels
    discord: float  # the variance of a point's colour among photos, over that among all points
    gap: float  # the distance from the nearer sparse points to the mesh, over its size


def _project(camera: Camera, aspect: float, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices of the points in the frame, their places from its top left (0 to 1), and their depths."""
    matrix = np.reshape(camera.world_from_camera, (4, 4))
    left, bottom, width, height = camera.window(aspect)
    x, y, z = ((points - matrix[:3, 3]) @ matrix[:3, :3]).T
    depth = np.maximum(-z, 1e-12)
    places = np.stack([1 - (y / depth - bottom) / height, (x / depth - left) / width], 1)
    inside = np.flatnonzero(((places >= 0) & (places < 1)).all(1) & (z < 0))
    return inside, places[inside], depth[inside]


def _in_front(places: np.ndarray, depth: np.ndarray, slack: float) -> np.ndarray:
    cells = (places * DEPTH_CELLS).astype(int) @ (DEPTH_CELLS, 1)
    nearest = np.full(DEPTH_CELLS**2, np.inf)
    np.minimum.at(nearest, cells, depth)
    return depth < nearest[cells] + slack


def _against_photos(plan: ImportPlan, points: np.ndarray, size: float) -> tuple[float, float]:
    """`Fit.outside` and `Fit.discord`."""
    counts, sums, squares = np.zeros(len(points)), np.zeros((len(points), 3)), np.zeros(len(points))
    landed = outside = 0
    for planned in plan.cameras:
        if planned.thumbnail is None:
            continue
        inside, places, depth = _project(planned.camera, plan.size[0] / plan.size[1], points)
        texels = planned.thumbnail[tuple((places * planned.thumbnail.shape[:2]).astype(int).T)]
        color, alpha = texels[:, :3], texels[:, 3]
        landed += len(inside)
        outside += int((alpha < TRANSPARENT).sum())
        seen = _in_front(places, depth, DEPTH_SLACK * size) & (alpha > OPAQUE)
        counts[inside[seen]] += 1
        sums[inside[seen]] += color[seen]
        squares[inside[seen]] += np.square(color[seen]).sum(1)
    shared = counts > 1
    discord = 1.0
    if shared.sum() > LEAST_SHARED:
        counts, sums, squares = counts[shared], sums[shared], squares[shared]
        within = (squares - np.square(sums).sum(1) / counts).sum() / (counts - 1).sum()
        overall = squares.sum() / counts.sum() - np.square(sums.sum(0) / counts.sum()).sum()
        discord = (within + VARIANCE_FLOOR) / (overall + VARIANCE_FLOOR)
    return outside / max(landed, 1), discord


def _gap(sparse: np.ndarray, points: np.ndarray) -> float:
    """Most sparse points may lie on a background that was cut from the mesh, so only the nearest count."""
    sparse = sparse[np.isfinite(sparse).all(1)]
    if not len(sparse):
        return 0.0
    middle = points.mean(0)
    chosen, points = sparse[:: len(sparse) // SPARSE_POINTS + 1] - middle, points - middle
    squares = (np.square(points).sum(1) - 2 * chosen @ points.T).min(1) + np.square(chosen).sum(1)
    return float(np.sqrt(max(np.quantile(squares, NEAREST_SHARE), 0)))


def _fit(plan: ImportPlan, frame: MeshFrame, samples: np.ndarray) -> Fit:
    matrix = np.reshape(frame.capture_from_mesh, (4, 4))
    points = samples @ matrix[:3, :3].T + matrix[:3, 3]
    size, aspect = max(float(np.linalg.norm(np.ptp(points, axis=0))), 1e-12), plan.size[0] / plan.size[1]
    cameras = [planned.camera for planned in plan.cameras if planned.camera.photo]
    blind = [camera.name for camera in cameras if not len(_project(camera, aspect, points)[0])]
    return Fit(frame, blind, *_against_photos(plan, points, size), _gap(plan.points, points) / size)


def align(plan: ImportPlan, samples: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """capture_from_mesh, and warnings. `samples` lie on the mesh, in its file's coordinates."""
    fits = [_fit(plan, frame, samples) for frame in plan.mesh_frames]
    cameras = sum(bool(planned.camera.photo) for planned in plan.cameras)

    def cost(fit: Fit) -> float:
        doubt = 0 if fit is fits[0] else DOUBT
        unseen = BLIND_WEIGHT * len(fit.blind) / cameras + OUTSIDE_WEIGHT * fit.outside
        return unseen + fit.discord + min(GAP_WEIGHT * fit.gap, 1) + doubt

    best = min(fits, key=cost)
    remedy = (
        "Export the mesh and the cameras from one solution in the same coordinates, or set the mesh's axes."
    )
    if len(best.blind) > MOST_BLIND * cameras:
        raise UnbakeError(
            f"The poses in {plan.source} do not face the mesh {plan.mesh}: {len(best.blind)} of the {cameras} "
            f"cameras see none of it. {remedy}"
        )
    warnings = [f"These cameras see none of the mesh: {listing(best.blind)}."] if best.blind else []
    if best.outside > MOST_OUTSIDE or best.gap > MOST_GAP:
        evidence = (
            "lies far from the sparse points" if best.gap > MOST_GAP else "reaches far outside the masks"
        )
        warnings.append(f"The mesh {plan.mesh} {evidence}. Look through a camera to check it. {remedy}")
    if best is not fits[0]:
        warnings.append(f"The mesh's axes are taken as {best.frame.name!r}, which fits the cameras best.")
    return np.reshape(best.frame.capture_from_mesh, (4, 4)), warnings
