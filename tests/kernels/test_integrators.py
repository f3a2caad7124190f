"""The integrators share one path step, so where they estimate the same thing they must agree."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from bundles import bundle_of, camera, cube, material, quad
from proxy_scenes import lamp
from unbake.scene import lit_scene, view_of
from unbake.triangles import flatten
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators.cache_blending import CacheBlendingIntegrator, CacheUse, Termination
from unbake_kernels.integrators.cache_query import CacheQueryIntegrator
from unbake_kernels.integrators.path import PathIntegrator
from unbake_kernels.integrators.step import Path, PathStep, start
from unbake_kernels.scene.camera import Cameras, Rays
from unbake_kernels.scene.materials import Materials

SIDE = 64  # pixels
BOUNCES = 10


@pytest.fixture(scope="module")
def traced():
    """An open box with a pane of glass, a glowing wall, a lamp and a sky; camera rays; and the path integrator's."""
    meshes = [*cube([0, 1, 0, 0, 0, 0])[:5], quad((-0.5, -0.5, 0.2), (1, 0, 0), (0, 1, 0.3), 2)]
    materials = [material(), material(emission=(2, 1, 0)), material(color=0.9, roughness=0.1, transmission=1)]
    view = camera("c", (-1.2, 0.2, 3), (0, 0, 0))
    world = np.full((1, 1, 3), 0.5, np.float32)
    bundle = bundle_of(meshes, materials, [view], SIDE, world=world, lamps=[lamp(radius=0.2)])
    triangles = flatten(bundle)
    scene = lit_scene(bundle, triangles, triangles.geometry(), Materials.build(materials, []))
    pixel = dr.arange(mi.UInt32, SIDE**2)
    rays = Cameras.build([view_of(view, bundle.film, (SIDE, SIDE))]).rays(mi.UInt32(0), pixel, None)
    sampler = Sampler.independent(mi.UInt32(1), pixel)
    sample = PathIntegrator(scene, mi.UInt32(BOUNCES), True).trace(rays, sampler)
    dr.eval(sample)
    return scene, rays, sampler, sample


def test_cache_blending_without_a_cache_is_path_tracing(traced):
    scene, rays, sampler, sample = traced
    termination = Termination(mi.UInt32(BOUNCES), mi.UInt32(2), mi.Float(0.5), mi.UInt32(4))
    estimate = CacheBlendingIntegrator(scene, termination, CacheUse(), True).trace(rays, sampler)
    dr.eval(estimate.seen, estimate.reflected)
    assert estimate.reflected.numpy().mean() > 0.1
    np.testing.assert_allclose(estimate.seen.numpy(), sample.seen.numpy(), rtol=1e-3, atol=1e-5)
    total = estimate.seen.numpy() + estimate.reflected.numpy()
    np.testing.assert_allclose(total, sample.radiance.numpy(), rtol=1e-3, atol=1e-5)


def test_a_cache_query_knows_the_light_up_to_the_first_rough_surface(traced):
    scene, rays, sampler, sample = traced
    query = CacheQueryIntegrator(PathStep(scene), mi.UInt32(64)).trace(rays, sampler)
    dr.eval(query.known, query.bounces)
    assert (query.bounces.numpy() > 0).mean() > 0.05  # through the glass
    np.testing.assert_allclose(query.known.numpy(), sample.seen.numpy(), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("brightest", "survivors"), [(0.05, 0.25), (0.3, 1), (np.inf, 0)])
def test_russian_roulette_keeps_the_mean_throughput(brightest, survivors):
    lane = dr.arange(mi.UInt32, 1 << 16)
    rays = Rays(mi.Vector3f(0), dr.zeros(mi.Vector3f, len(lane)), mi.Float(1))
    throughput = [brightest, 0.02, 0]
    path = Path(*start(rays, Sampler.independent(mi.UInt32(0), lane)), dr.opaque(mi.Vector3f, throughput))
    path.roulette(0.2)
    assert path.active.numpy().mean() == pytest.approx(survivors, abs=0.01)
    assert path.throughput.numpy().mean(1) == pytest.approx(throughput if survivors else [0] * 3, rel=0.03)
