"""Chi-square tests: each sampler draws with the density that it reports."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from chi_square import COUNT, direction_p_value, p_value, sampler
from unbake.formats.bundle import Lamp
from unbake_kernels.bsdf import microfacet
from unbake_kernels.bsdf.guided import GuidedBSDF
from unbake_kernels.bsdf.principled import Principled, Shading
from unbake_kernels.core.arrays import upload
from unbake_kernels.core.sampler import Sampler
from unbake_kernels.lights.environment import Environment
from unbake_kernels.lights.lamps import Lamps
from unbake_kernels.lights.patches import Patches


def bsdf(roughness, cosine, metallic=0.0, transmission=0.0, inside=False):
    up, number = mi.Vector3f(0, 0, 1), lambda x: dr.opaque(mi.Float, x)
    inputs = map(number, (roughness, metallic, 0.5, transmission, 1.5, 1))
    shading = Shading(
        mi.Vector3f(0.3, 0.2, 0.1), *inputs, mi.UInt32(0), up, None, up, dr.opaque(mi.Bool, inside)
    )
    view = mi.Vector3f(number(np.sqrt(1 - cosine**2)), 0, number(cosine))
    return Principled(shading, view, upload(microfacet.albedo_table(1.5, 1.5)))


def bsdf_directions(lobes):
    random = sampler()
    return lobes.sample(random.next_1d(), random.next_2d())


@pytest.mark.parametrize("cosine", [0.95, 0.3])
@pytest.mark.parametrize("roughness", [0.4, 0.9])
@pytest.mark.parametrize(
    "inputs",
    [{}, {"metallic": 1}, {"transmission": 1}, {"transmission": 0.6, "metallic": 0.3, "inside": True}],
    ids=str,
)
def test_bsdf(inputs, roughness, cosine):
    lobes = bsdf(roughness, cosine, **inputs)
    assert direction_p_value(bsdf_directions(lobes), lambda d: lobes.evaluate(d).pdf) > 1e-3


def test_the_test_notices_a_wrong_density():
    assert (
        direction_p_value(bsdf_directions(bsdf(0.5, 0.7, 1)), lambda d: bsdf(0.52, 0.7, 1).evaluate(d).pdf)
        < 1e-6
    )


def test_guided_bsdf():
    world = Environment.build(np.random.default_rng(0).random((8, 12, 3), np.float32) ** 4)
    lobes = GuidedBSDF(bsdf(0.4, 0.7), world, mi.Float(0.3))
    assert direction_p_value(bsdf_directions(lobes), lambda d: lobes.evaluate(d).pdf) > 1e-3


def test_environment():
    world, random = Environment.build(np.random.default_rng(0).random((8, 12, 3), np.float32) ** 4), sampler()
    assert direction_p_value(world.sample(random.next_1d(), random.next_2d()), world.pdf) > 1e-3


@pytest.mark.parametrize(
    "shape",
    [
        {"kind": "POINT", "radius": 0.8},
        {"kind": "POINT", "radius": 3.0},
        {"kind": "POINT", "radius": 0.8, "soft_falloff": True},
        {"kind": "AREA", "size": (2.0, 1.0), "angle": np.pi},
        {"kind": "AREA", "size": (2.0, 1.0), "angle": np.pi, "ellipse": True},
        {"kind": "AREA", "size": (6.0, 6.0), "angle": 1.6},
        {"kind": "SUN", "angle": 1.3},
    ],
    ids=str,
)
def test_lamps(shape):
    matrix = (1, 0, 0, 0.7, 0, 0.8, 0.6, 0.3, 0, -0.6, 0.8, 1.0, 0, 0, 0, 1)
    lamps, random = (
        Lamps.build([Lamp("l", world_from_lamp=matrix, power=(1, 1, 1), **shape)], np.ones(1)),
        sampler(),
    )

    def pdf(direction):
        light, hit = lamps.intersect(mi.UInt32(0), mi.Vector3f(0), direction)
        return dr.select(hit, light.pdf, 0)

    assert (
        direction_p_value(lamps.sample(mi.Vector3f(0), random.next_1d(), random.next_2d()).direction, pdf)
        > 1e-3
    )


def test_patches_are_found_again_and_drawn_by_weight():
    patches, random = Patches.build(np.array([4.0, 1.0, 0.001]), budget=60), sampler()
    weights = np.random.default_rng(0).random(patches.count)
    patches.weigh(weights)
    drawn = patches.distribution.sample(random.next_1d())
    triangle, at = patches.point(drawn, random.next_2d())
    assert (at.numpy().sum(0) <= 1 + 1e-6).all()
    assert (patches.locate(triangle, at) == drawn).numpy().mean() > 0.9999
    mass = weights * patches.area.numpy()
    assert p_value(np.bincount(drawn.numpy(), minlength=patches.count), COUNT * mass / mass.sum()) > 1e-3


def test_a_pixels_samples_are_stratified_in_every_dimension():
    random = Sampler.stratified(mi.UInt32(3), mi.UInt32(7), dr.arange(mi.UInt32, 64))
    for _ in range(5):
        x, y = (random.next_2d().numpy() * 8).astype(int)
        assert len(set(zip(x, y, strict=True))) == 64
    assert len(set(random.next_1d().numpy())) == 64
