"""A furnace and a chi-square test for each BSDF node and each optional lobe. All of them share a few kernels."""

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest

from chi_square import direction_p_value, sampler
from unbake_kernels.bsdf import microfacet
from unbake_kernels.bsdf.closures import closure, lobes_of
from unbake_kernels.bsdf.lambert import cosine_direction
from unbake_kernels.bsdf.prefiltered import PrefilteredBSDF
from unbake_kernels.bsdf.principled import Principled
from unbake_kernels.bsdf.shading import ABSENT, ANY_IOR, GLASS, Shading
from unbake_kernels.core.arrays import divide, upload
from unbake_kernels.core.frozen import freeze

EVERY_LOBE = frozenset({*ABSENT, GLASS, ANY_IOR})
WHITE = (1.0, 1.0, 1.0)
SLANTED = (0.8, 0.6, 0.0)
MULTI = {"distribution": "MULTI_GGX"}


def principled(**inputs):
    named = {name.replace("_", " "): value for name, value in inputs.items()}
    return "BSDF_PRINCIPLED", {"Base Color": WHITE, "Roughness": 0.5} | named, MULTI


def node(kind, options=None, **inputs):
    named = {name.replace("_", " "): value for name, value in inputs.items()}
    return (
        kind,
        {"Color": WHITE, "Base Color": WHITE, "Roughness": 0.5, "Tangent": SLANTED} | named,
        options or {},
    )


def hair(**inputs):
    return node(
        "BSDF_HAIR_PRINCIPLED", Radial_Roughness=0.4, Offset=0.05, Normal=(0.3, -0.4, 0.866), **inputs
    )


# Each white node, and the bounds of what it gives back under a white sky.
ALL = (0.985, 1.015)
NODES = {
    "any index": (principled(IOR=2.3, Specular_IOR_Level=0.8), ALL),
    "coat": (principled(Coat_Weight=1, Coat_Roughness=0.4, Coat_IOR=1.7, Coat_Normal=(0.1, 0.1, 1)), ALL),
    "sheen": (principled(Sheen_Weight=1, Sheen_Roughness=0.4), ALL),
    "anisotropy": (
        principled(Metallic=1, Anisotropic=0.7, Anisotropic_Rotation=0.1, Tangent=SLANTED),
        (0.93, 1.02),
    ),
    "anisotropy beside glass": (principled(Transmission_Weight=0.5, Anisotropic=0.7, Tangent=SLANTED), ALL),
    "specular tint": (principled(Specular_Tint=(1, 0.2, 0.2)), ALL),
    "F82 tint": (principled(Metallic=1, Specular_Tint=(0.2, 0.2, 0.2)), (0.9, 0.995)),
    "rough diffuse": (node("BSDF_DIFFUSE", Roughness=1), ALL),
    "thin film": (principled(Metallic=1, Thin_Film_Thickness=400), (0.95, 1.01)),
    "bubble": (node("BSDF_GLASS", MULTI, IOR=1.3, Thin_Film_Thickness=400, Thin_Film_IOR=1.8), ALL),
    "glossy": (node("BSDF_GLOSSY", MULTI), ALL),
    "Beckmann": (node("BSDF_GLOSSY", {"distribution": "BECKMANN"}, Anisotropy=0.3), (0.9, 1)),
    "conductor": (
        node(
            "BSDF_METALLIC",
            MULTI | {"fresnel_type": "PHYSICAL_CONDUCTOR"},
            IOR=(0.01,) * 3,
            Extinction=(4,) * 3,
        ),
        ALL,
    ),
    "glass": (node("BSDF_GLASS", MULTI, IOR=1.8), ALL),
    "refraction": (node("BSDF_REFRACTION", {"distribution": "BECKMANN"}, Roughness=0.6), (0.95, 1.001)),
    "translucent": (node("BSDF_TRANSLUCENT"), ALL),
    "microfibres": (node("BSDF_SHEEN", Roughness=1), (0.3, 0.6)),
    "velvet": (node("BSDF_SHEEN", {"distribution": "ASHIKHMIN"}, Roughness=1), (0.2, 0.7)),
    "toon": (node("BSDF_TOON", Size=0.5), ALL),
    "glossy toon": (node("BSDF_TOON", {"component": "GLOSSY"}, Size=0.13, Smooth=0.1), (0.58, 0.66)),
    "hair": (hair(Coat=0.4), ALL),
    "hair reflection": (node("BSDF_HAIR", RoughnessU=0.2, RoughnessV=0.7, Offset=0.1), ALL),
    "hair transmission": (
        node("BSDF_HAIR", {"component": "Transmission"}, RoughnessU=0.2, RoughnessV=0.5),
        ALL,
    ),
    "subsurface, unwalked": (node("SUBSURFACE_SCATTERING", Scale=1, Radius=WHITE), ALL),
}


@pytest.fixture(scope="module")
def tables():
    return upload(microfacet.albedo_tables([], graded=True))


def flat_point():
    up = mi.Vector3f(0, 0, 1)
    numbers = map(mi.Float, (0.5, 0, 0.5))
    return Shading(
        mi.Vector3f(0.5), *numbers, None, mi.Float(1.5), mi.Float(1), None, up, None, up, mi.Bool(False)
    )


def shading_of(kind, inputs, options, lobes=EVERY_LOBE):
    arrays = {name: mi.Vector3f(*x) if isinstance(x, tuple) else mi.Float(x) for name, x in inputs.items()}
    return closure(kind, arrays, options, flat_point(), lobes)


def opaque(*values):
    values = dr.copy(values)
    dr.make_opaque(values)
    return values


def view_at(cosine):
    return mi.Vector3f(float(np.sqrt(1 - cosine**2)), 0, cosine)


@freeze
def draw(shading, view, tables):
    random = sampler()
    return Principled(shading, view, tables).sample(random.next_1d(), random.next_2d())


@freeze
def evaluate(shading, view, tables, directions):
    bsdf = Principled(shading, view, tables)
    found = bsdf.evaluate(directions)
    weight = dr.select(dr.squared_norm(directions) > 0, divide(found.value, found.pdf), 0)
    return weight, found.pdf, bsdf.albedo() + 0 * directions


@pytest.mark.parametrize("name", NODES)
def test_furnace_and_chi_square(name, tables):
    inputs, (least, most) = NODES[name]
    point = (*opaque(shading_of(*inputs), view_at(0.6)), tables)
    directions = draw(*point)
    weight, _, albedo = (x.numpy() for x in evaluate(*point, directions))
    assert least < weight.mean(1, dtype=float).max() < most
    assert albedo[:, 0] == pytest.approx(
        weight.mean(1, dtype=float), abs=0.02 if (least, most) == ALL else 0.15
    )
    assert direction_p_value(directions, lambda d: evaluate(*point, *opaque(d))[1], fine=32) > 1e-4


@pytest.mark.parametrize("name", NODES)
def test_a_node_names_every_lobe_that_it_needs(name, tables):
    kind, inputs, options = NODES[name][0]
    own = lobes_of(kind, options, lambda socket: tuple(np.ravel(inputs[socket])))
    view, directions = opaque(view_at(0.6), mi.Vector3f(*([x, -x, x] for x in (-0.48, 0.6, 0.64))))
    narrowed = shading_of(kind, inputs, options, own).with_lobes(EVERY_LOBE)
    some, every = (
        evaluate(*opaque(shading), view, tables, directions)[0].numpy()
        for shading in (narrowed, shading_of(kind, inputs, options))
    )
    assert some == pytest.approx(every, rel=1e-4)


def test_a_learned_point_has_the_plain_gradients_among_any_lobes(tables):
    """Recovery makes its own points `plain`, in a kernel that has the lobes of every other object."""
    inputs = principled(
        Coat_Weight=1, Sheen_Weight=1, Anisotropic=1, Thin_Film_Thickness=300, Diffuse_Roughness=1
    )
    view, directions = opaque(view_at(0.6), mi.Vector3f(-0.48, 0.6, 0.64))

    def gradients(shading):
        (shading,) = opaque(replace(shading, base_color=mi.Vector3f(0.6, 0.3, 0.1), metallic=mi.Float(0.3)))
        learned = shading.base_color, shading.roughness, shading.metallic, shading.normal
        dr.enable_grad(learned)
        found = Principled(shading, view, tables).evaluate(directions)
        dr.backward(found.value)
        results = *dr.grad(learned), found.by_albedo, found.pdf
        dr.eval(results)
        return np.concatenate([x.numpy().ravel() for x in results])

    plain = gradients(shading_of(*inputs, frozenset({ANY_IOR})))
    assert np.count_nonzero(plain) > len(plain) - 2
    assert gradients(shading_of(*inputs).plain(*opaque(mi.Bool(True)))) == pytest.approx(
        plain, rel=1e-3, abs=1e-5
    )


def test_the_prefiltered_bsdf_keeps_a_coat(tables):
    inputs = principled(
        Base_Color=(0.1, 0.1, 0.1), Roughness=0.4, Coat_Weight=1, Coat_Roughness=0.4, Coat_IOR=2
    )
    shading, view = opaque(shading_of(*inputs, frozenset({ANY_IOR, "coat"})), view_at(0.8))
    bsdf = Principled(shading, view, tables)
    directions = cosine_direction(shading.normal, sampler().next_2d())
    folded = PrefilteredBSDF.of(bsdf, mi.Vector3f(1), mi.Bool(False)).evaluate(view, directions, mi.Float(0))
    exact = bsdf.evaluate(directions).value.numpy()
    assert np.abs(folded.numpy() - exact).sum() < 0.05 * exact.sum()


def test_filter_glossy_regains_no_light(tables):
    """Cycles widens a lobe after it has weighed it, so a blurred mirror is a rough one with single scattering."""
    blurred = shading_of(*principled(Metallic=1, Roughness=0)).blurred(mi.Float(0.49))
    rough = shading_of(*node("BSDF_GLOSSY", {"distribution": "GGX"}, Roughness=0.7)).blurred(mi.Float(0))
    view, direction = opaque(view_at(0.6), mi.Vector3f(-0.48, 0.6, 0.64))
    lean = frozenset({ANY_IOR})
    found, expected = (
        Principled(x.only(lean), view, tables).evaluate(direction).value for x in (blurred, rough)
    )
    assert found.numpy() == pytest.approx(expected.numpy(), rel=1e-3)
