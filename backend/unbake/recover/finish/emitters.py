"""Which surfaces are lamps: those that send out more light than a white surface could in their place."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from scipy.spatial import KDTree

from unbake_kernels.core.arrays import upload, upload_points
from unbake_kernels.fields.cache import decode
from unbake_kernels.scene.camera import Rays

from ...device import to_torch
from ...photos.ray_queries import bounce, hits, pixel_rays, repeat_rays
from ..methods.estimator import Estimator, Request, sampling
from ..problem import Problem

PROBES = 1 << 15  # pixels, at most; each gives a second probe one bounce on
PATHS_A_PROBE = 8
NEIGHBOURS = 12  # probes that are averaged before one is judged
GLOW = 1.4  # times a white surface's radiance: a part is one lamp if ...
MAJORITY = 0.7  # ... this share of its probes exceed that
SHINE = 2.5  # times a white surface's radiance, which a lamp on any other part must exceed ...
BRIGHTNESS = 4.0  # ... as well as this many times the photos' typical radiance
WHITE_FLOOR = 1e-3  # of the typical radiance, added to a white surface's before dividing by it
REACH_RANK = 3  # a point may belong to a lamp if a probe of it is among this many nearest to the point
RIM = 0.5  # of that probe's radiance: where the cache is darker, the lamp has ended


@dataclass(frozen=True)
class Probes:
    """Points that the photos show, and points that light those."""

    position: np.ndarray
    part: np.ndarray
    backfacing: np.ndarray
    photographed: np.ndarray
    radiance: np.ndarray
    white: np.ndarray  # what a white surface would send out there


def _probe_along(problem: Problem, rays: Rays, photographed: bool) -> Probes:
    estimator = problem.fit.estimator
    recipe = problem.fit.recipe
    request = Request(repeat_rays(rays, PATHS_A_PROBE), estimator.termination(2), sampling(1, PATHS_A_PROBE))
    estimate = estimator.trace(request)
    raw, reflected, by_albedo, color = map(
        to_torch, (estimate.raw_cache, estimate.reflected, estimate.radiance_by_albedo, estimate.base_color)
    )
    radiance = raw[:3].exp()
    if recipe.additive:
        radiance = radiance + reflected
    elif not photographed:  # where no photo looks, the cache counts only as far as alpha says
        radiance = torch.lerp(reflected, radiance, recipe.alpha(raw))
    layers = radiance.mean(0), (reflected + by_albedo * (1 - color)).mean(0), to_torch(estimate.direct)
    radiance, white, rough = (x.nan_to_num().view(-1, PATHS_A_PROBE).mean(1) for x in layers)
    hit = hits(estimator.scene.geometry, rays)

    def kept(values: torch.Tensor) -> np.ndarray:
        return values[hit.valid & (rough == 1)].cpu().numpy()

    return Probes(
        position=kept(hit.position),
        part=problem.triangles.parts[kept(hit.triangle)],
        backfacing=kept(hit.backfacing),
        photographed=kept(torch.full_like(hit.valid, photographed)),
        radiance=kept(radiance),
        white=kept(white),
    )


def _probe(problem: Problem) -> Probes:
    photos = problem.fit.photos
    pixels = photos.draw(min(PROBES, len(photos.usable)), torch.Generator().manual_seed(1))
    rays = pixel_rays(photos, pixels, 1, 1)
    shown = _probe_along(problem, rays, photographed=True)
    lighting = _probe_along(
        problem, bounce(problem.fit.estimator.scene.geometry, rays, 1), photographed=False
    )
    return Probes(*map(np.concatenate, zip(vars(shown).values(), vars(lighting).values(), strict=True)))


def _cached(
    estimator: Estimator, triangle: np.ndarray, barycentric: np.ndarray, backfacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cache's (n, 3) radiance and (n,) alpha, looking straight at one side of each point."""
    geometry = estimator.scene.geometry
    cache = estimator.cache_use.cache
    assert cache
    index, at = upload_points(triangle, barycentric)
    behind = upload(backfacing, mi.UInt32, padded=False) != 0
    surface = geometry.surface(index, at, mi.Vector3f(0, 0, 1))
    direction = surface.face_normal * dr.select(surface.backfacing == behind, mi.Float(-1), 1)
    radiance, alpha = decode(cache.lookup(geometry.surface(index, at, direction), direction, mi.Bool(True)))
    dr.eval(radiance, alpha)
    return radiance.numpy().T, alpha.numpy()


def _lamp_probes(probes: Probes, own: np.ndarray, tree: KDTree, typical: float) -> tuple[np.ndarray, bool]:
    """Those of a part's `own` probes that lie on a lamp, and whether the whole part is one."""
    near = own[tree.query(probes.position[own], min(NEIGHBOURS, len(own)))[1].reshape(len(own), -1)]
    ratio = probes.radiance[near].mean(1) / (probes.white[near].mean(1) + WHITE_FLOOR * typical)
    photographed = probes.photographed[own]
    voters = photographed if photographed.any() else ~photographed
    glowing = (ratio > GLOW) & (probes.radiance[own] > GLOW * probes.white[own])
    if glowing[voters].mean() > MAJORITY and np.median(probes.radiance[own][voters]) > typical:
        return own[glowing & voters], True
    # The median passes over the thin rim where a neighbouring lamp's pixels have brightened the cache.
    bright = np.minimum(probes.radiance[own], np.median(probes.radiance[near], axis=1)) > BRIGHTNESS * typical
    return own[glowing & bright & (ratio > SHINE)], False


def find_emission(
    problem: Problem, triangle: np.ndarray, barycentric: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """The emitted radiance at each of these points: all that the cache holds on a lamp, and zero elsewhere."""
    fit = problem.fit
    probes = _probe(problem)
    parts = problem.triangles.parts[triangle]
    emission = np.zeros((len(triangle), 3), np.float32)
    for part in np.unique(probes.part[probes.radiance > GLOW * probes.white]):
        own = np.flatnonzero(probes.part == part)
        points = np.flatnonzero(parts == part)
        tree = KDTree(probes.position[own])
        lamps, whole = _lamp_probes(probes, own, tree, fit.photos.typical)
        if not (len(points) and len(lamps)):
            continue
        distance, nearest = KDTree(probes.position[lamps]).query(position[points], workers=-1)
        lamp = lamps[nearest]
        radiance, alpha = _cached(
            fit.estimator, triangle[points], barycentric[points], probes.backfacing[lamp]
        )
        if not probes.photographed[own].any() and not fit.recipe.additive and fit.recipe.fixed_alpha is None:
            radiance = radiance * alpha[:, None]
        if not whole:  # the probes say roughly where the lamp is, and the cache says where it ends
            reach = tree.query(position[points], [min(REACH_RANK, len(own))], workers=-1)[0][:, 0]
            radiance = (
                radiance * ((distance <= reach) & (radiance.mean(1) > RIM * probes.radiance[lamp]))[:, None]
            )
        emission[points] = radiance
    return emission
