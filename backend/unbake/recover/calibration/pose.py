"""Corrects the cameras' poses until their photos agree on the mesh, if held-out surface confirms it.

Each round, from coarse to fine, matches patches and takes one robust Gauss-Newton step for all cameras together:

    minimise  sum over matches of  cauchy(|offset - J_target x_target + J_source x_source|²)  +  |x / prior|²

The norm is that of a match's covariance, widened along the way that an error in the mesh's depth would move it.
Each x is a camera's whole correction, so the prior always pulls towards the pose that was given.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.camera import Cameras, View
from unbake_kernels.scene.geometry import Geometry

from ...photos.loading import Photos
from ..config.alignment import AlignmentConfig
from .matches import Matches, Pinholes, find_matches

FREEDOMS = 6  # a rotation vector and a translation, both in the camera's axes
ROTATION = slice(0, 3)
TRANSLATION = slice(3, 6)
Prior = Callable[[np.ndarray | None], sparse.sparray]  # a precision, given the solution so far, if any
HASH = np.array([73856093, 19349663, 83492791])  # large primes, which scatter neighbouring cubes


@dataclass(frozen=True)
class Equations:
    """Two linear equations for each match, in standard deviations. They are small, and are solved on the CPU."""

    jacobian: sparse.csr_array  # (2 * matches, unknowns)
    offset: np.ndarray  # (2 * matches,)
    cube: np.ndarray  # (matches,): of space, around the match
    config: AlignmentConfig

    @staticmethod
    def of(
        matches: Matches,
        jacobian: Tensor,
        columns: Tensor,
        unknowns: int,
        size: float,
        config: AlignmentConfig,
    ) -> "Equations":
        """`jacobian` is (matches, 2, k), by the unknowns in `columns`, (matches, k). A pixel is `size` metres."""
        xx, xy, _, yy = matches.covariance.double().flatten(1).T
        rest = (yy - xy * xy / xx).clamp_min(1e-9).rsqrt()
        whiten = torch.stack([xx.rsqrt(), 0 * xx, -xy / xx * rest, rest], 1).view(-1, 2, 2).float()
        values, offset = (
            (whiten @ x).flatten().double().cpu().numpy() for x in (jacobian, matches.offset[..., None])
        )
        indices = columns.repeat_interleave(2, 0).flatten().int().cpu().numpy()
        starts = np.arange(0, len(values) + 1, columns.shape[1], dtype=np.int32)
        cube = (matches.point / (config.held_out_cell * size)).floor().long().cpu().numpy()
        return Equations(
            sparse.csr_array((values, indices, starts), (len(offset), unknowns)),
            offset,
            np.bitwise_xor.reduce(cube * HASH, 1),
            config,
        )

    @property
    def held_out(self) -> np.ndarray:
        return self.cube % self.config.held_out_every == 0

    def errors(self, solution: np.ndarray) -> np.ndarray:
        """Squared, for each match."""
        return np.square(self.offset - self.jacobian @ solution).reshape(-1, 2).sum(1)

    def _outlier(self, errors: np.ndarray) -> float:
        return self.config.outlier**2 * max(float(np.median(errors)), 1)

    def solve(self, prior: Prior, start: np.ndarray, hold_out: bool) -> np.ndarray:
        """By reweighted least squares. A fit of all matches goes on from one that held some out, and is shorter."""
        used = np.flatnonzero(~(self.held_out & hold_out).repeat(2))
        solution = start
        if not len(used):
            return solution
        jacobian = self.jacobian[used]
        offset = self.offset[used]
        transposed = jacobian.T.tocsr()
        values = transposed.data
        for index in range(self.config.reweightings if hold_out else self.config.final_reweightings):
            errors = np.square(offset - jacobian @ solution).reshape(-1, 2).sum(1)
            weights = 1 / (1 + errors / self._outlier(errors))
            transposed.data = values * weights.repeat(2)[transposed.indices]
            normal = transposed @ jacobian + prior(solution if index or not hold_out else None)
            wanted = transposed @ offset
            solution = cg(
                normal,
                wanted,
                solution,
                atol=self.config.solver_tolerance * float(np.linalg.norm(wanted)),
                maxiter=self.config.solver_steps,
                M=sparse.dia_array((1 / normal.diagonal(), 0), normal.shape),
            )[0]
        return solution

    def gains(self, old: np.ndarray, new: np.ndarray, groups: list[np.ndarray] | None = None) -> np.ndarray:
        """The share of held-out error that `new` removes, in all or for each list of matches; 0 if that may be luck."""
        before = self.errors(old)
        after = self.errors(new)
        held_out = self.held_out
        outlier = self._outlier(after)
        before = np.log1p(before / outlier)
        after = np.log1p(after / outlier)

        def gain(group: np.ndarray) -> float:
            if len(group := group[held_out[group]]) < self.config.least_matches:
                return 0
            # Matches in one cube share their errors, so each cube is one observation.
            saved = np.bincount(
                np.unique(self.cube[group], return_inverse=True)[1], before[group] - after[group]
            )
            certain = saved.sum() > self.config.least_significance * np.sqrt(np.square(saved).sum())
            return float(saved.sum() / before[group].sum()) if certain else 0

        return np.array([gain(group) for group in groups or [np.arange(len(before))]])


def _picture_by_pose(cameras: Pinholes, points: Tensor) -> Tensor:
    """(n, 2, FREEDOMS): how each point moves in the picture as its camera turns and moves."""
    local = cameras.local(points)
    by_local = cameras.picture_by_local(local)
    return torch.cat([torch.linalg.cross(by_local, local[:, None]), -by_local], 2)


def _moved(view: View, step: np.ndarray) -> View:
    if not step.any():
        return view
    change = np.eye(4)
    change[:3, :3] = Rotation.from_rotvec(step[ROTATION]).as_matrix()
    change[:3, 3] = step[TRANSLATION]
    return replace(view, world_from_camera=view.world_from_camera @ change)


def _equations(
    matches: Matches, cameras: Pinholes, scale: int, size: float, config: AlignmentConfig
) -> Equations:
    source = cameras[matches.source]
    target = cameras[matches.target]
    point = matches.point
    by_target = matches.source_from_target @ _picture_by_pose(target, point)
    local = source.local(point)
    deeper = functional.normalize(source.to_eye(point, local), dim=1) * source.footprint(local)
    slide = by_target[..., TRANSLATION] @ (target.axes.mT @ deeper[..., None]) * (config.mesh_error * scale)
    columns = torch.stack([matches.source, matches.target], 1)[..., None] * FREEDOMS
    return Equations.of(
        replace(matches, covariance=matches.covariance + slide @ slide.mT),
        torch.cat([-_picture_by_pose(source, point), by_target], 2),
        (columns + torch.arange(FREEDOMS, device=point.device)).flatten(1),
        len(cameras) * FREEDOMS,
        size,
        config,
    )


def _by_photo(matches: Matches, count: int) -> list[np.ndarray]:
    """The matches that each photo takes part in."""
    photo = torch.cat([matches.source, matches.target]).cpu().numpy()
    return np.split(photo.argsort() % len(matches), np.bincount(photo, minlength=count).cumsum()[:-1])


def _prior(matches: Matches, cameras: Pinholes, scale: int, config: AlignmentConfig) -> Prior:
    """Heavy-tailed around the given poses, and as wide as the corrections turn out to be.

    Most captures are off everywhere by a like amount, but some in a few photos by far more.
    """
    view = torch.cat([matches.source, matches.target])
    speed = _picture_by_pose(cameras[view], matches.point.repeat(2, 1)).norm(dim=1).view(-1, 2, 3).amax(2)
    logs = speed.log().cpu().numpy()
    view_of = view.cpu().numpy()
    counts = np.bincount(view_of, minlength=len(cameras))[:, None]
    sums = np.stack([np.bincount(view_of, column, len(cameras)) + column.mean() for column in logs.T], 1)
    pixels = np.exp(sums / (counts + 1))  # (photos, 2): of motion in the picture, per radian and per metre

    def precision(solution: np.ndarray | None) -> sparse.sparray:
        variance = np.full_like(pixels, (config.pose_prior * scale) ** 2)
        if solution is not None:
            own = np.square(solution.reshape(-1, 2, 3) * pixels[..., None]).mean(2)
            usual = np.median(own[counts[:, 0] > 0], axis=0) + (config.least_pose_prior * scale) ** 2
            variance = (1 - config.own_prior_share) * usual + config.own_prior_share * own
        diagonal = (pixels**2 / variance).repeat(3) / config.evidence
        return sparse.dia_array((diagonal, 0), (len(diagonal), len(diagonal)))

    return precision


def _shifts(before: list[View], after: list[View], matches: Matches) -> np.ndarray:
    """The mean distance in pixels by which the matched points move in each photo."""
    view = torch.cat([matches.source, matches.target])
    point = matches.point.repeat(2, 1)
    old, new = (Pinholes.of(views, point.device)[view] for views in (before, after))
    distance = (old.project(old.local(point)) - new.project(new.local(point))).norm(dim=1)
    counts = view.bincount(minlength=len(before)).clamp_min(1)
    return (view.bincount(distance, len(before)) / counts).cpu().numpy()


def with_views(photos: Photos, views: list[View]) -> Photos:
    return replace(photos, views=views, cameras=Cameras.build(views))


def _corrected(views: list[View], correction: np.ndarray) -> list[View]:
    return list(map(_moved, views, correction.reshape(-1, FREEDOMS)))


def _confirmed(equations: Equations, trial: np.ndarray, matches: Matches, shifts: np.ndarray) -> np.ndarray:
    """Which cameras the held-out matches show to be off: all, a few, or none. `trial` moves them by `shifts`."""
    config = equations.config
    given = np.zeros_like(trial)
    if equations.gains(given, trial)[0] > config.least_gain and np.median(shifts) > config.least_pose_shift:
        return np.ones(len(shifts), bool)
    lone = equations.gains(given, trial, _by_photo(matches, len(shifts))) > config.least_lone_gain
    return lone & (shifts > config.least_lone_shift)


def correct_poses(
    photos: Photos,
    geometry: Geometry,
    levels: list[list[Tensor]],
    footprint: float,
    progress: Callable[[float], None],
    config: AlignmentConfig,
) -> tuple[Photos, np.ndarray]:
    """Also returns how many pixels each photo moved. `levels` are those of `pyramid`.

    Coarse levels only bring the cameras within reach of the finest, which alone judges and fixes the correction.
    """
    current = photos
    correction = np.zeros(len(photos.views) * FREEDOMS)
    last = None
    for level in reversed(range(len(levels))):
        progress(1 - (level + 1) / len(levels))
        scale = 1 << level
        last = None
        for _ in range(config.most_repeats):
            if (matches := find_matches(current, geometry, levels[level], scale, config)) is None:
                break
            cameras = Pinholes.of(current.views, photos.color.device)
            equations = _equations(matches, cameras, scale, footprint * scale, config)
            equations = replace(equations, offset=equations.offset + equations.jacobian @ correction)
            prior = _prior(matches, cameras, scale, config)
            trial = equations.solve(prior, correction, hold_out=True)
            last = matches, equations, prior, trial
            if equations.gains(correction, trial)[0] < config.least_further_gain:
                break
            correction = equations.solve(prior, trial, hold_out=False)
            before = current.views
            current = with_views(photos, _corrected(photos.views, correction))
            if _shifts(before, current.views, matches).max() < config.settled * scale:
                break
    if last is not None:
        matches, equations, prior, trial = last
        off = _confirmed(
            equations, trial, matches, _shifts(photos.views, _corrected(photos.views, trial), matches)
        )
        if off.any():
            free = off.repeat(FREEDOMS)
            equations.jacobian.data *= free[equations.jacobian.indices]
            views = _corrected(photos.views, equations.solve(prior, trial * free, hold_out=False))
            return with_views(photos, views), _shifts(photos.views, views, matches)
    return photos, np.zeros(len(photos.views))
