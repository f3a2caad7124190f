"""The random walk in slabs, whose answers are known. One kernel walks them all."""

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from bundles import bundle_of, camera, cube, material, mesh_of, shaded
from unbake.formats.bundle import Instance
from unbake.scene import materials_of, unlit_scene
from unbake.triangles import flatten
from unbake_kernels.core.arrays import FAR
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.integrators.step import Path, PathStep, start
from unbake_kernels.scene.camera import Rays

WALKS = 1 << 14  # in each slab
APART = 10.0
COLOR = (0.7, 0.4, 0.1)
FREE_PATH = 0.02
RADIUS = 4 * np.pi * FREE_PATH
# Each slab's thickness, colour and radius.
SLABS = {
    "thick": (2, COLOR, (RADIUS, RADIUS / 3, RADIUS / 10)),
    "thick, with another object in it": (2, COLOR, (RADIUS, RADIUS / 3, RADIUS / 10)),
    "thin and white": (2 * FREE_PATH, (1, 1, 1), (RADIUS, RADIUS * 2, RADIUS / 2)),
    "thin and black": (FREE_PATH, (0.004,) * 3, (RADIUS, RADIUS * 2, RADIUS / 2)),
    "without a radius for blue": (2, COLOR, (RADIUS, RADIUS, 0)),
}


def box(index, thickness):
    """With its top at z = 0."""
    faces = cube(index)
    positions = np.concatenate([face.positions for face in faces]) * (2, 2, thickness / 2) - (
        0,
        0,
        thickness / 2,
    )
    return mesh_of(positions, np.concatenate([face.triangles + 4 * i for i, face in enumerate(faces)]), index)


def placed(mesh, x, z=0.0):
    return Instance(f"at {x}, {z}", mesh, (1, 0, 0, x, 0, 1, 0, 0, 0, 0, 1, z, 0, 0, 0, 1))


@pytest.fixture(scope="module")
def walks():
    """For each slab, the weights of rays from straight above, and where they come out, from the entry."""
    materials = [
        shaded("SUBSURFACE_SCATTERING", Color=color, Radius=radius, Scale=1, Roughness=0, IOR=1.4)
        for _, color, radius in SLABS.values()
    ]
    meshes = [box(i, slab[0]) for i, slab in enumerate(SLABS.values())] + [box(len(SLABS), FREE_PATH)]
    bundle = bundle_of(meshes, [*materials, material()], [camera("c", (0, 0, 5), (0, 1, 0))])
    instances = [placed(i, i * APART) for i in range(len(SLABS))] + [
        placed(len(SLABS), APART, -FREE_PATH / 4)
    ]
    bundle = replace(bundle, instances=instances)
    triangles = flatten(bundle)
    step = PathStep(unlit_scene(bundle, triangles, triangles.geometry(), materials_of(bundle, triangles)))

    lane = dr.arange(mi.UInt32, WALKS * len(SLABS))
    entry = mi.Vector3f(mi.Float(lane // WALKS) * APART + 0.3, 0.1, 0)
    rays = Rays(entry + mi.Vector3f(0, 0, 1), 0 * entry - mi.Vector3f(0, 0, 1), mi.Float(FAR))
    path = Path(*start(rays, Sampler.stratified(mi.UInt32(0), lane // WALKS, lane % WALKS)))
    vertex = step.next_surface(path)
    vertex, shading, _ = step.beneath(path, vertex, step.shading(path, vertex)[0])
    found = path.throughput * step.bsdf(vertex, shading).diffuse_albedo(), vertex.surface.position - entry
    dr.eval(found)
    weights, exits = (np.split(x.numpy().T, len(SLABS)) for x in found)
    return dict(zip(SLABS, zip(weights, exits, strict=True), strict=True))


@pytest.mark.parametrize("slab", ["thick", "thick, with another object in it", "without a radius for blue"])
def test_a_thick_slab_has_its_colour(walks, slab):
    """Light that enters along the normal goes deepest, so somewhat less of it comes back than of diffuse light."""
    weights, _ = walks[slab]
    assert (weights.mean(0) < np.multiply(COLOR, 1.02)).all()
    assert weights.mean(0) == pytest.approx(COLOR, abs=0.06)


def test_another_object_does_not_stop_the_walk(walks):
    alone, crossed = (walks[slab][0].mean(0) for slab in ("thick", "thick, with another object in it"))
    assert crossed == pytest.approx(alone, rel=0.03)


def test_light_spreads_in_proportion_to_the_radius(walks):
    def spread(slab):
        weights, exits = walks[slab]
        return np.linalg.norm(exits, axis=1) @ weights / weights.sum(0)

    narrow, wide = spread("thick"), spread("without a radius for blue")
    assert narrow[1] == pytest.approx(wide[1] / 3, rel=0.05)
    assert wide[2] < 1e-5


def test_a_thin_white_slab_loses_nothing_and_lets_much_through(walks):
    weights, exits = walks["thin and white"]
    assert weights.mean(0) == pytest.approx(1, abs=0.02)
    through = (exits[:, 2] < -FREE_PATH) @ weights / WALKS
    # Chandrasekhar's X and Y functions give these for optical depths of 2 and 1, along the normal.
    assert through[:2] == pytest.approx((0.4825, 0.6587), abs=0.015)


def test_light_that_crosses_unscattered_follows_beers_law(walks):
    weights, exits = walks["thin and black"]
    straight = np.linalg.norm(exits - (0, 0, -FREE_PATH), axis=1) < FREE_PATH / 100
    assert straight @ weights / WALKS == pytest.approx(np.exp([-1, -0.5, -2]), rel=0.1)
