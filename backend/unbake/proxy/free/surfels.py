"""Placing surfels: densely where cameras are likely to look closely, and thinly on all the rest."""

from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.spatial import KDTree

from unbake_kernels.core.arrays import FAR, upload
from unbake_kernels.core.records import columns, pack
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators import surfels as kernels
from unbake_kernels.integrators.surfels import NEIGHBOURS, OFF_PLANE, Surfel, openness, wander
from unbake_kernels.integrators.transfer import LEAF, ClusterTree
from unbake_kernels.scene.camera import Cameras, Rays
from unbake_kernels.scene.scene import Scene

from ...formats.free_view import Surfels
from ...formats.proxy import LOBE_COLUMNS, RECEIVERS
from ...scene import view_of
from ..shot import Shot
from ..transfer.clusters import Clusters, cluster
from ..transfer.view import ALBEDO, EXTENT, NORMAL, View, float_lanes

POINTS_A_SURFEL = 24  # from which its paths start
WALKS = 1 << 16  # at a time, at most
WALK_STEPS = 6  # of which the first looks from a camera
MOST_ROUNDS = 60  # of those walks, in a scene that is mostly empty
EVEN_SHARE = (
    0.06  # of the points, which lie evenly on both sides of all faces, for views that no walk reaches
)
LIFT = 1e-4  # of one plus the largest coordinate: how far above its face such a point lies
CAMERA_PIXELS = 256  # along the width of a camera's frame, among which its rays are drawn
DENSITY_NEIGHBOUR = 8  # the point whose distance tells how dense they lie
DENSEST = 0.1  # of the typical gap between points
DENSITY_POWER = 0.5  # of that density in a point's weight: at 1 all surfels would have as many points
TURN_SPACINGS = 1.5  # between surfels, that count as much as a unit of difference between normals
TURN_RADII = 2.0  # of a cluster, that count as much at least
SPACING_RADII = 6**0.5  # the side of a square, over the root mean square distance from its middle
MEDIUM_TURNS = 100  # such units from a surface to a medium
SPACING_NEIGHBOURS = slice(1, 6)  # whose mean distance is a surfel's spacing
OPENNESS_RAYS = 8  # from each point
CANDIDATES = 4 * NEIGHBOURS  # the nearest, whatever their planes
EVENING_PASSES = 2  # that average the spacings of neighbours
SIGMA = 0.5  # of its spacing: the standard deviation of its weight

# The columns of the features that are clustered.
POSITION = slice(0, 3)
IN_MEDIUM = 3
SIDE = slice(4, 7)
TURN = 7  # the distance that counts as much as a unit of difference between normals; it is not clustered by


class Placed(NamedTuple):
    surfels: Surfels
    points: View  # as white fragments
    receivers: np.ndarray  # of each point, and their weights, as in `Transfer`
    weights: np.ndarray


def _first_rays(shot: Shot, cameras: Cameras, count: int, sampler: Sampler) -> Rays:
    """From all cameras, and half of them from the shot's. Every other one is turned anywhere."""
    views = len(shot.bundle.cameras) + 1
    view = dr.select(sampler.next_1d() < 0.5, 0, sampler.next_bits() % views)
    rays = cameras.rays(view, sampler.next_bits() % count, None)
    anywhere = mi.Vector3f(mi.warp.square_to_uniform_sphere(mi.Point2f(sampler.next_2d())))
    return Rays(rays.origin, dr.select(sampler.next_1d() < 0.5, rays.direction, anywhere), mi.Float(FAR))


def _seen_points(shot: Shot, count: int, seed: int) -> np.ndarray:
    """(n, 6): positions and normals."""
    size = CAMERA_PIXELS, max(CAMERA_PIXELS * shot.size[1] // shot.size[0], 1)
    cameras = Cameras.build([view_of(x, shot.bundle.film, size) for x in (shot.camera, *shot.bundle.cameras)])
    corner, extent = (dr.opaque(mi.Vector3f, list(v)) for v in (shot.region[0], np.ptp(shot.region, axis=0)))
    lane = dr.arange(mi.UInt32, min(count // WALK_STEPS + 2, WALKS))
    found: list[np.ndarray] = []
    for turn in range(MOST_ROUNDS):
        seeds = (dr.opaque(mi.UInt32, hash((seed, turn, step)) % 2**31) for step in range(WALK_STEPS + 1))
        rays = _first_rays(shot, cameras, size[0] * size[1], Sampler.independent(next(seeds), lane))
        for step_seed in seeds:
            rays.length = dr.full(mi.Float, FAR, len(lane))
            dr.make_opaque(rays)  # so that every step is the same kernel
            dr.eval(glance := wander(shot.scene, rays, Sampler.independent(step_seed, lane), corner, extent))
            found.append(np.vstack([glance.position.numpy(), glance.normal.numpy()]).T[glance.valid.numpy()])
            rays = glance.onward
        if sum(map(len, found)) >= count:
            break
    points = np.concatenate(found)
    return points[np.isfinite(points).all(1)]


def _even_points(shot: Shot, count: int, random: np.random.Generator) -> np.ndarray:
    triangles = shot.triangles
    corners = triangles.by_area(count, random)
    normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normal *= random.choice((-1, 1), (count, 1)) / np.linalg.norm(normal, axis=1, keepdims=True).clip(1e-30)
    position = np.einsum("nk,nkc->nc", random.dirichlet(np.ones(3), count), corners)
    return np.hstack([position + normal * LIFT * (1 + np.abs(position).max(1, keepdims=True)), normal])


def _leaves(tree: Clusters, features: np.ndarray) -> np.ndarray:
    node = np.zeros(len(features), np.int64)
    while len(going := np.flatnonzero(node < LEAF)):
        planes = tree.planes[node[going]]
        side = np.einsum("nc,nc->n", planes[:, :-1], features[going]) + planes[:, -1] > 0
        node[going] = tree.children[node[going], side.astype(int)]
    return node - LEAF


def _as_fragments(points: np.ndarray) -> View:
    lobes = np.zeros((len(points), LOBE_COLUMNS), np.float32)
    lobes[:, NORMAL], lobes[:, ALBEDO], lobes[:, EXTENT] = points[:, 3:], 1, ~points[:, 3:].any(1)
    return View(np.arange(len(points), dtype=np.int32), points[:, :3].astype(np.float32), lobes)


def _metric(centre: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Where points are sparse and surfels large, their normals must count for more too.

    So they must in a large cluster. The two sides of a wall then part early, while the outer still has points.
    """
    matrix, normal = np.eye(len(centre)), centre[SIDE]
    matrix[POSITION, POSITION] += (OFF_PLANE - 1) * np.outer(normal, normal)
    matrix[IN_MEDIUM, IN_MEDIUM] = MEDIUM_TURNS * centre[TURN]
    matrix[SIDE, SIDE] *= max(centre[TURN], TURN_RADII * np.sqrt(variances[POSITION].sum()))
    matrix[TURN, TURN] = 0
    return matrix


def _neighbours(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each one's nearest, and their distances. Where there are too few, it takes their place itself."""
    own, turn = np.arange(len(centres))[:, None], centres[:, TURN, None]
    sides = np.column_stack([centres[:, IN_MEDIUM] * MEDIUM_TURNS, centres[:, SIDE]])
    nearest = np.empty((len(centres), CANDIDATES), int)
    octave = np.round(np.log2(turn[:, 0]))
    for one in np.unique(octave):  # a wide surfel must look past the small ones on the other side of its wall
        rough = np.hstack([centres[:, POSITION], sides * 2**one])
        nearest[octave == one] = KDTree(rough).query(rough[octave == one], CANDIDATES)[1]
    missing = nearest >= len(centres)
    nearest = np.where(missing, own, nearest)
    nearest[:, :1] = own
    offsets = centres[nearest, POSITION] - centres[:, None, POSITION]
    height = np.einsum("nkc,nkc->nk", offsets, centres[nearest, SIDE])
    squares = np.square(offsets).sum(2) + (OFF_PLANE**2 - 1) * np.square(height)
    distance = np.sqrt(squares + np.square(sides[nearest] - sides[:, None]).sum(2) * np.square(turn))
    order = np.argsort(np.where(missing, np.inf, distance), kind="stable")[:, :NEIGHBOURS]
    return nearest[own, order], np.where(missing, turn, distance)[own, order]


def _surfels(tree: Clusters) -> Surfels:
    centres = tree.centres
    nearest, distance = _neighbours(centres)
    spacing, turn = distance[:, SPACING_NEIGHBOURS].mean(1).clip(centres[:, TURN] * 1e-3), centres[:, TURN]
    for _ in range(EVENING_PASSES):  # or a wide surfel would end abruptly, where it is no longer a neighbour
        spacing, turn = (1 / (1 / x)[nearest[:, : SPACING_NEIGHBOURS.stop]].mean(1) for x in (spacing, turn))
    place = {"position": centres[:, POSITION], "normal": centres[:, SIDE]}
    table = pack(
        Surfel, len(centres), sharpness=0.5 / np.square(SIGMA * spacing), turn=np.square(turn), **place
    )
    return Surfels(np.delete(tree.planes, TURN, 1), tree.children, table, nearest.astype(np.uint16))


def _shares(surfels: Surfels, points: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's own surfel and those that `Surfels.blend` weighs most, by which the matrix's noise is filtered."""
    at = columns(Surfel)
    others = surfels.neighbours[own]
    exponents = np.empty(others.shape, np.float32)
    for number, other in enumerate(others.T):
        rows = surfels.table[other]
        offset, normal = points[:, :3] - rows[:, at["position"]], rows[:, at["normal"]]
        apart = np.square(offset).sum(1) + (OFF_PLANE**2 - 1) * np.square((offset * normal).sum(1))
        apart += np.square(points[:, 3:] - normal).sum(1) * rows[:, at["turn"].start]
        exponents[:, number] = apart * rows[:, at["sharpness"].start]
    exponents[:, 0] = exponents.min(1)
    chosen = np.argsort(exponents, kind="stable")[:, :RECEIVERS]
    weights = np.exp(exponents[:, :1] - np.take_along_axis(exponents, chosen, 1))
    return np.take_along_axis(others, chosen, 1), (weights / weights.sum(1, keepdims=True)).astype(np.float16)


def place_surfels(shot: Shot, count: int, seed: int) -> Placed:
    """At most `count`."""
    random = np.random.default_rng(seed)
    wanted = count * POINTS_A_SURFEL
    seen = random.permutation(_seen_points(shot, wanted, seed))[:wanted]
    points = np.vstack(
        [seen, _even_points(shot, int(len(seen) * EVEN_SHARE) + 2 * DENSITY_NEIGHBOUR, random)]
    )
    gaps = KDTree(points[:, :3]).query(points[:, :3], [DENSITY_NEIGHBOUR], workers=-1)[0][:, 0]
    typical = max(float(np.median(gaps)), 1e-9)
    gaps = np.maximum(gaps, typical * DENSEST)
    turns = TURN_SPACINGS * typical * np.sqrt(np.pi * POINTS_A_SURFEL / DENSITY_NEIGHBOUR)
    turns *= (gaps / typical) ** ((1 + DENSITY_POWER) / 2)  # as the surfels' spacing grows
    features = np.column_stack([points[:, :3], ~points[:, 3:].any(1), points[:, 3:], turns])
    count = max(min(count, len(points) // POINTS_A_SURFEL), 1)
    tree = cluster(features, (gaps / typical) ** (-2 * DENSITY_POWER), count, _metric)
    own = _leaves(tree, features)
    squares = np.square(points[:, :3] - tree.centres[own, POSITION]).sum(1)
    radii = np.sqrt(
        np.bincount(own, squares, len(tree.centres)) / np.bincount(own, None, len(tree.centres)).clip(1)
    )
    tree.centres[:, TURN] = np.maximum(tree.centres[:, TURN], TURN_SPACINGS * SPACING_RADII * radii)
    surfels = _surfels(tree)

    # Rounding may have moved all of a tiny cluster's points across a plane.
    empty = np.setdiff1d(np.arange(len(tree.centres)), own)
    borrowed = KDTree(features).query(tree.centres[empty])[1] if len(empty) else empty
    points, own = np.vstack([points, points[borrowed]]), np.r_[own, empty]
    return Placed(surfels, _as_fragments(points), *_shares(surfels, points, own))


def uploaded(surfels: Surfels) -> kernels.Surfels:
    tree = ClusterTree(upload(surfels.planes), upload(surfels.children, mi.UInt32))
    return kernels.Surfels(tree, upload(surfels.table), upload(surfels.neighbours, mi.UInt32))


def mean_openness(scene: Scene, placed: Placed) -> np.ndarray:
    """Of each surfel's points."""
    points, table = placed.points, upload(np.zeros((len(placed.surfels.table), 4)))
    position, normal = (
        mi.Vector3f(*map(float_lanes, x.T)) for x in (points.position, points.lobes[:, NORMAL])
    )
    on_surface = dr.squared_norm(normal) > 0
    dr.eval(reach := uploaded(placed.surfels).blend(table, mi.UInt32(0), position, normal, on_surface)[1])
    total = np.zeros(len(points.pixel))
    for index in range(OPENNESS_RAYS):
        sampler = Sampler.stratified(
            mi.UInt32(0), dr.arange(mi.UInt32, len(total)), dr.opaque(mi.UInt32, index)
        )
        sample = mi.Vector3f(*sampler.next_2d(), sampler.next_2d().x)
        total += openness(scene, position, normal, reach, sample, on_surface).numpy()
    own = placed.receivers[:, 0]
    return (np.bincount(own, total) / np.bincount(own) / OPENNESS_RAYS).astype(np.float32)
