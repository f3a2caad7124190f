"""Mixes of shaders, and the nodes that depend on the ray or cast rays, rendered here and by Cycles."""

from dataclasses import replace

import bpy
import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from benchmarks.node_trees import material_of

from blender_scenes import assert_agrees_with_cycles, cycles, empty_scene, lamp, primitive, principled, sky
from graph_scenes import SPACING, cell, swatches
from unbake.formats.bundle import BUNDLE, Material
from unbake.formats.errors import UnbakeError
from unbake.formats.settings import RenderSettings
from unbake.formats.shader import Graph, Option
from unbake.render import render
from unbake.scene import materials_of
from unbake.triangles import flatten
from unbake_blender.export.scene import export_scene

PIXELS = 10
RED, BLUE = (0.8, 0.1, 0.1, 1), (0.1, 0.3, 0.9, 1)


def three_leaves(n):
    diffuse = n.BsdfDiffuse(RED)
    return n.MixShader(
        0.25, n.MixShader(0.5, diffuse, n.BsdfDiffuse(BLUE)), n.MixShader(0.6, diffuse, mirror(n))
    )


def mirror(n):
    return n.BsdfAnisotropic(Roughness=0.05)


def grouped_cutout(n):
    def leaf(n):
        image = n.image(alpha=True)
        return n.BsdfPrincipled(
            image, Alpha=image.outputs["Alpha"], Emission_Color=BLUE, Emission_Strength=0.5
        )

    return n.group([], "Shader", leaf)


def ray(n, name):
    return n.LightPath().outputs[f"Is {name} Ray"]


SHADERS = {
    "three leaves": three_leaves,
    "sum": lambda n: n.AddShader(n.BsdfDiffuse(RED), n.BsdfDiffuse(BLUE)),
    "empty socket": lambda n: n.MixShader(0.6, n.BsdfDiffuse(), None),
    "glowing": lambda n: n.MixShader(n.LayerWeight(), n.BsdfDiffuse(BLUE), n.Emission(RED, 2)),
    "tinted": lambda n: n.BsdfTransparent(BLUE),
    "ghost": lambda n: n.AddShader(n.BsdfTransparent((0.7, 0.7, 0.7, 1)), n.Emission(RED, 0.3)),
    "fresnel pane": lambda n: n.MixShader(n.Fresnel(), n.BsdfTransparent(), mirror(n)),
    "no shadow": lambda n: n.MixShader(ray(n, "Shadow"), n.BsdfDiffuse(RED), n.BsdfTransparent()),
    "unseen lamp": lambda n: n.MixShader(ray(n, "Camera"), n.Emission(BLUE, 4), n.BsdfTransparent()),
    "half held out": lambda n: n.MixShader(0.5, n.BsdfDiffuse(), n.Holdout()),
    "grouped cutout": grouped_cutout,
    "solid shadow": lambda n: n.BsdfPrincipled(Alpha=0.2),
    "occlusion": lambda n: n.BsdfDiffuse(
        n.Math(n.AmbientOcclusion(Distance=2, samples=4).outputs[1], 4, operation="POWER")
    ),
    "inside": lambda n: n.BsdfDiffuse(
        n.AmbientOcclusion(Distance=1.5, samples=2, inside=True, only_local=True)
    ),
    "bevel": lambda n: n.BsdfDiffuse(
        n.VectorMath(
            n.VectorMath(n.Bevel(0.6), n.NewGeometry().outputs[1], operation="DISTANCE").outputs[1],
            (2, 2, 2),
            operation="MULTIPLY",
        )
    ),
    "bump": lambda n: n.BsdfDiffuse(Normal=n.Bump(1, 0.3, Height=n.image(interpolation="Cubic"))),
}


@pytest.fixture(scope="module")
def wall():
    """The balls before a wall that takes their shadows and their light. Its bundle, and Cycles' picture."""
    scene = empty_scene()
    scene.render.film_transparent, scene.cycles.max_bounces = True, 2
    balls = dict(
        zip(SHADERS, swatches(scene, [material_of(*one) for one in SHADERS.items()], PIXELS), strict=True)
    )
    bpy.data.materials["solid shadow"].use_transparent_shadow = False
    balls["bevel"].data = bpy.data.meshes.new("Box")
    corners = [(x, y, z) for x in (-0.7, 0.7) for y in (-0.7, 0.7) for z in (-0.7, 0.7)]
    sides = (0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)
    balls["bevel"].data.from_pydata(corners, [], sides)
    balls["bevel"].data.materials.append(bpy.data.materials["bevel"])
    backdrop = primitive("plane", principled("Wall")[0], location=(0, 1.2, -0.5), rotation=(np.pi / 2, 0, 0))
    backdrop.scale = 6 * SPACING, SPACING, 1
    sky((0.2, 0.2, 0.2, 1))
    lamp("SUN", 2, (1, -4, 2))
    return export_scene(bpy.context), cycles(256)


@pytest.fixture(scope="module")
def ours(wall):
    return render(wall[0], RenderSettings(samples=256))


@pytest.mark.parametrize("name", SHADERS)
def test_a_shader_looks_as_in_cycles(wall, ours, name):
    found, expected = (cell(picture, list(SHADERS).index(name), PIXELS) for picture in (ours, wall[1]))
    np.testing.assert_allclose(found.mean((0, 1)), expected.mean((0, 1)), rtol=0.025)
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.1 * expected.mean()


def test_skylight_counts_once_through_glass_without_a_shadow():
    empty_scene()
    window = material_of(
        "Window", lambda n: n.MixShader(ray(n, "Shadow"), n.BsdfGlass(Roughness=0), n.BsdfTransparent())
    )
    primitive("plane", principled()[0], size=8)
    primitive("cube", window, location=(0, 0, 3.5)).scale = 15, 15, 0.01
    sky()
    assert_agrees_with_cycles(decibels=30, samples=64)


def on_a_triangle(bundle, name, lanes, materials=None):
    triangles = flatten(bundle)
    first = np.argmax(triangles.materials == [one.name for one in bundle.materials].index(name))
    at = dr.full(mi.UInt32, int(first), lanes), mi.Vector2f(0.3), mi.Vector3f(0, 1, 0)
    return materials_of(bundle, triangles, materials), triangles.geometry().surface(*at)


def test_each_leaf_has_an_interval_of_its_weight(wall):
    materials, surface = on_a_triangle(wall[0], "three leaves", 1000)
    surface.choice = (dr.arange(mi.Float, 1000) + 0.5) / 1000
    leaf = materials.leaf(surface)
    dr.eval(leaf)
    ends, counts = np.unique(leaf.end.numpy(), return_counts=True)
    np.testing.assert_allclose(sorted(counts / 1000), [0.15, 0.375, 0.475], atol=2e-3)
    np.testing.assert_allclose(ends, np.cumsum(counts) / 1000, atol=2e-3)
    assert np.mean(leaf.mirror_or_glass.numpy()) == pytest.approx(0.15, abs=2e-3)


def test_the_summary_and_what_recovery_keeps(wall):
    bundle = wall[0]
    named = {one.name: one for one in bundle.materials}
    mixed = named["three leaves"]
    expected = 0.475 * np.array(RED) + 0.375 * np.array(BLUE) + 0.15 * 0.8
    np.testing.assert_allclose(mixed.base_color.constant, expected[:3], atol=1e-5)
    assert mixed.metallic.constant[0] == pytest.approx(0.15) and mixed.emission.is_zero() and not mixed.kept
    assert not named["glowing"].emission.is_zero() and named["Wall"].graph is None

    recovered = [Material(one.name, graph=one.kept) for one in bundle.materials]
    materials, surface = on_a_triangle(bundle, "solid shadow", 1, recovered)
    assert materials.opacity(surface)[0] == pytest.approx(0.2)
    materials, surface = on_a_triangle(bundle, "bump", 1, recovered)
    kept, whole = materials.shading(surface), on_a_triangle(bundle, "bump", 1)[0].shading(surface)
    assert dr.dot(kept.normal, whole.normal)[0] > 0.9999 > dr.dot(kept.normal, surface.normal)[0]
    assert kept.specular[0] == 0.5 and whole.specular[0] == 0


def test_materials_of_one_structure_share_their_code_and_switches_are_folded():
    scene = empty_scene()

    def switched(n, color, on):
        group = n.group(
            ["Bool"], "Color", lambda n, on: n.MixRGB(on, n.TexChecker(Color1=color), n.TexNoise())
        )
        return n.BsdfDiffuse(n.set(group, on))

    looks = (RED, False), (BLUE, False), (RED, True)
    swatches(
        scene, [material_of("Switched", lambda n, look=look: switched(n, *look)) for look in looks], PIXELS
    )
    bundle = export_scene(bpy.context)
    checker, noise = materials_of(bundle, flatten(bundle)).graphs.programs
    assert not checker.has("TEX_NOISE", "MIX_RGB") and not noise.has("TEX_CHECKER", "MIX_RGB")


DAMAGE = {
    "a link": lambda node: replace(node, inputs=(replace(node.inputs[-1], node=99),)),
    "a texture": lambda node: replace(node, texture=99),
    "a kind": lambda node: replace(node, kind="FRESNEK"),
    "a socket": lambda node: replace(node, inputs=node.inputs[:1], options=(Option("a", "b"),)),
    "a width": lambda node: replace(node, inputs=tuple(replace(x, value=x.value * 3) for x in node.inputs)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_graph_gives_one_message(wall, tmp_path, damage):
    bundle = wall[0]
    pane = next(one for one in bundle.materials if one.name == "fresnel pane")
    graph = Graph(
        tuple(DAMAGE[damage](node) if node.kind == "FRESNEL" else node for node in pane.graph.nodes)
    )
    BUNDLE.save(
        replace(bundle, materials=[replace(pane, graph=graph)] * len(bundle.materials)), tmp_path / "b"
    )
    with pytest.raises(UnbakeError, match="Export the scene again"):
        render(BUNDLE.load(tmp_path / "b"), RenderSettings(samples=1))
