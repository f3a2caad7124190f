"""Each approximation of the BSDF against the BSDF itself."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from unbake_kernels.bsdf import microfacet
from unbake_kernels.bsdf.basis import LambertBasis, SpecularBasis
from unbake_kernels.bsdf.lambert import cosine_direction
from unbake_kernels.bsdf.prefiltered import PrefilteredBSDF
from unbake_kernels.bsdf.principled import Principled, Shading
from unbake_kernels.bsdf.resampling import ResamplingLobe
from unbake_kernels.core.arrays import mean, upload
from unbake_kernels.core.sampler import Sampler

COLOR = (0.6, 0.3, 0.1)


class Point:
    """A flat surface, seen from 37 degrees, and directions above it."""

    def __init__(self, metallic):
        up = mi.Vector3f(0, 0, 1)
        inputs = mi.Float(0.4), dr.opaque(mi.Float, metallic), mi.Float(0.5), None, mi.Float(1.5), mi.Float(1)
        self.shading = Shading(mi.Vector3f(*COLOR), *inputs, mi.UInt32(0), up, None, up, mi.Bool(False))
        self.view = mi.Vector3f(0.6, 0, 0.8)
        self.tables = upload(microfacet.albedo_table(1.5, 1.5))
        self.bsdf = Principled(self.shading, self.view, self.tables)
        sampler = Sampler.stratified(mi.UInt32(0), mi.UInt32(0), dr.arange(mi.UInt32, 4096))
        self.directions = cosine_direction(up, sampler.next_2d())
        self.value = self.bsdf.evaluate(self.directions).value

    def error(self, value):
        return np.abs((value - self.value).numpy()).sum() / self.value.numpy().sum()


@pytest.mark.parametrize(("metallic", "tolerance"), [(0, 0.02), (0.5, 0.01), (1, 0.001)])
def test_the_prefiltered_bsdf_of_two_equal_samples_is_the_bsdf(metallic, tolerance):
    """Schlick's term is the metal's own, and only approximates a dielectric's."""
    point = Point(metallic)
    total = PrefilteredBSDF.black(1)
    for _ in range(2):
        total.add(PrefilteredBSDF.of(point.bsdf, mi.Vector3f(1), mi.Bool(False)), mi.Bool(True))
    averaged = total.averaged(mi.Float(2), mi.Float(2))
    assert point.error(averaged.evaluate(point.view, point.directions, mi.Float(0))) < tolerance


@pytest.mark.parametrize(("metallic", "tolerance"), [(0, 1e-5), (1, 0.05)])
def test_the_basis_adds_up_to_the_bsdf(metallic, tolerance):
    point = Point(metallic)
    specular = SpecularBasis(point.shading, point.shading.roughness, point.view, point.tables)
    values = specular.values(point.directions, specular.evaluate(point.directions))
    diffuse = LambertBasis(point.shading).evaluate(point.directions).value * specular.diffuse_weights()[0]
    color = point.shading.base_color
    assert point.error(color * values.metal if metallic else color * diffuse + values.weight) < tolerance


@pytest.mark.parametrize("metallic", [0, 1])
def test_the_resampling_lobe_follows_the_bsdf_and_is_positive_below_the_surface(metallic):
    point = Point(metallic)
    lobe = ResamplingLobe.of(point.shading, point.view)
    assert np.corrcoef(lobe(point.directions).numpy(), mean(point.value).numpy())[0, 1] > 0.9
    assert lobe(-point.directions).numpy().min() > 0
