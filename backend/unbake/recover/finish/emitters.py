"""Which surfaces are lamps: those that send out more light than a white surface could in their place."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import torch
from scipy.spatial import KDTree

from unbake_kernels.core.arrays import Vec2, Vec3
from unbake_kernels.fields.cache import decode
from unbake_kernels.scene.scene import Scene

from ...device import to_torch
from ...photos.ray_queries import bounce, hits, pixel_rays, repeat_rays
from ..methods.estimator import Request, sampling
from ..problem import Problem

PROBES, PATHS_A_PROBE, NEIGHBOURS = 1 << 15, 8, 12
# A part is one lamp if most of it exceeds a white surface by this factor.
GLOW, MAJORITY = 1.4, 0.7
# On any other part a lamp must exceed both a white surface and the photos' typical radiance by these.
SHINE, BRIGHTNESS = 2.5, 4.0


@dataclass(frozen=True)
class Probes:
    """Points that the photos show, and points that light those."""

    position: np.ndarray
    part: np.ndarray
    backfacing: np.ndarray
    photographed: np.ndarray
    radiance: np.ndarray
    white: np.ndarray  # what a white surface would send out there


def _probe(problem: Problem) -> Probes:
    fit, recipe = problem.fit, problem.fit.recipe
    geometry, count = fit.estimator.scene.geometry, min(PROBES, len(fit.photos.usable))
    direct = pixel_rays(fit.photos, fit.photos.draw(count, torch.Generator().manual_seed(1)), 1, 1)
    columns = []
    for rays in (direct, bounce(geometry, direct, 1)):
        request = Request(
            repeat_rays(rays, PATHS_A_PROBE), fit.estimator.rules(2), sampling(1, PATHS_A_PROBE)
        )
        found, hit = fit.estimator.trace(request), hits(geometry, rays)
        raw, reflected, slope, color = map(
            to_torch, (found.raw_cache, found.reflected, found.radiance_by_albedo, found.base_color)
        )
        radiance = raw[:3].exp()
        if recipe.additive:
            radiance = radiance + reflected
        elif rays is not direct:  # where no photo looks, the cache counts only as far as it is trusted
            radiance = torch.lerp(reflected, radiance, recipe.alpha(raw))
        layers = radiance.mean(0), (reflected + slope * (1 - color)).mean(0), to_torch(found.direct)
        radiance, white, rough = (x.nan_to_num().view(-1, PATHS_A_PROBE).mean(1) for x in layers)
        values = (
            hit.position,
            hit.triangle,
            hit.backfacing,
            torch.full_like(hit.valid, rays is direct),
            radiance,
            white,
        )
        columns.append([x[hit.valid & (rough == 1)].cpu().numpy() for x in values])
    position, triangle, *rest = (np.concatenate(column) for column in zip(*columns, strict=True))
    return Probes(position, problem.triangles.parts[triangle], *rest)


def _cached(
    scene: Scene, triangle: np.ndarray, barycentric: np.ndarray, backfacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cache's (n, 3) radiance and (n,) alpha, looking straight at one side of each point."""
    assert scene.cache
    index = mi.UInt32(triangle.astype(np.uint32))
    at: Vec2 = mi.Vector2f(np.ascontiguousarray(barycentric.T))
    surface = scene.geometry.surface(index, at, mi.Vector3f(0, 0, 1))
    direction: Vec3 = surface.face_normal * dr.select(
        surface.backfacing == mi.Bool(backfacing), mi.Float(-1), 1
    )
    radiance, alpha = decode(
        scene.cache.lookup(scene.geometry.surface(index, at, direction), direction, mi.Bool(True))
    )
    dr.eval(radiance, alpha)
    return radiance.numpy().T, alpha.numpy()


def find_emission(
    problem: Problem, triangle: np.ndarray, barycentric: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """The emitted radiance at each of these points: all that the cache holds on a lamp, and zero elsewhere."""
    probes, typical, parts = _probe(problem), problem.fit.photos.typical, problem.triangles.parts[triangle]
    emission = np.zeros((len(triangle), 3), np.float32)
    for part in np.unique(probes.part[probes.radiance > GLOW * probes.white]):
        own, points = np.flatnonzero(probes.part == part), np.flatnonzero(parts == part)
        tree = KDTree(probes.position[own])
        near = own[tree.query(probes.position[own], min(NEIGHBOURS, len(own)))[1].reshape(len(own), -1)]
        ratio = probes.radiance[near].mean(1) / (probes.white[near].mean(1) + 1e-3 * typical)
        photographed = probes.photographed[own]
        voters = photographed if photographed.any() else ~photographed
        glowing = (ratio > GLOW) & (probes.radiance[own] > GLOW * probes.white[own])
        whole = glowing[voters].mean() > MAJORITY and np.median(probes.radiance[own][voters]) > typical
        # The median passes over the thin rim where a neighbouring lamp's pixels have brightened the cache.
        bright = (
            np.minimum(probes.radiance[own], np.median(probes.radiance[near], axis=1)) > BRIGHTNESS * typical
        )
        shining = glowing & bright & (ratio > SHINE)
        if not len(points) or not (whole or shining.any()):
            continue
        lamps = own[glowing & voters if whole else shining]
        distance, nearest = KDTree(probes.position[lamps]).query(position[points], workers=-1)
        scene, lamp = problem.fit.estimator.scene, lamps[nearest]
        radiance, alpha = _cached(scene, triangle[points], barycentric[points], probes.backfacing[lamp])
        if not photographed.any() and not problem.fit.recipe.additive:
            radiance = radiance * (alpha[:, None] if problem.fit.recipe.fixed_alpha is None else 1)
        if not whole:  # the probes say roughly where the lamp is, and the cache says where it ends
            spacing = tree.query(position[points], min(3, len(own)), workers=-1)[0].reshape(len(points), -1)[
                :, -1
            ]
            radiance = (
                radiance * ((distance <= spacing) & (radiance.mean(1) > 0.5 * probes.radiance[lamp]))[:, None]
            )
        emission[points] = radiance
    return emission
