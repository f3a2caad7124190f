"""Node graphs, lobes and a lamp's nodes in baked light and in a recovery, against Cycles' picture."""

import bpy
import numpy as np
import pytest

from blender_scenes import cycles, lamp, primitive, principled, psnr, sky
from unbake.formats.color import linear_from_srgb
from unbake.formats.radiosity import LIGHT_CACHE
from unbake.formats.settings import RadiositySettings, RecoverSettings
from unbake.images import write_image
from unbake.radiosity.job import bake_light, open_viewer
from unbake.recover.job import recover
from unbake_blender.export.scene import export_scene

FLOOR = (0.6, 0.4, 0.2)


def mixed(name, factor, *shaders):
    material, tree, _ = principled(name)
    mix = tree.nodes.new("ShaderNodeMixShader")
    mix.inputs[0].default_value = factor
    for socket, (kind, color) in zip(mix.inputs[1:], shaders, strict=True):
        shader = tree.nodes.new(kind)
        shader.inputs["Color"].default_value = (*color, 1)
        tree.links.new(shader.outputs[0], socket)
    tree.links.new(mix.outputs[0], tree.get_output_node("ALL").inputs["Surface"])
    return material


@pytest.fixture
def floor(scene):
    """With a leaf, a tinted gauze and a ball of wax on it, under a lamp whose nodes colour its sides."""
    floor = primitive("plane", principled("Floor", Base_Color=(*FLOOR, 1), Roughness=0.8)[0], size=6)
    leaf = mixed(
        "Leaf",
        0.5,
        ("ShaderNodeBsdfDiffuse", (0.1, 0.1, 0.8)),
        ("ShaderNodeBsdfTranslucent", (0.2, 0.9, 0.1)),
    )
    gauze = mixed(
        "Gauze", 0.4, ("ShaderNodeBsdfTransparent", (1, 0.5, 0.5)), ("ShaderNodeBsdfDiffuse", (0.8,) * 3)
    )
    for x, material in ((-1.1, leaf), (1.3, gauze)):
        primitive("plane", material, size=1.2, location=(x, -0.5, 0.7), rotation=(np.pi / 2, 0, 0))
    wax = principled("Wax", Base_Color=(0.9, 0.7, 0.5, 1), Subsurface_Weight=1, Subsurface_Scale=0.2)[0]
    primitive("ico_sphere", wax, radius=0.5, location=(0.1, 0, 0.55))
    sky((0.1, 0.1, 0.1, 1))
    light = lamp("POINT", 300, (0, 2, 3), shadow_soft_size=0.6).data
    light.use_nodes = True
    tree = light.node_tree
    where, bright = tree.nodes.new("ShaderNodeNewGeometry"), tree.nodes.new("ShaderNodeVectorMath")
    bright.inputs[1].default_value = 1.2, 1.2, 1.6
    tree.links.new(where.outputs["Incoming"], bright.inputs[0])
    tree.links.new(bright.outputs[0], tree.nodes["Emission"].inputs["Color"])
    return floor


def test_baked_light(floor, tmp_path):
    bundle, truth = export_scene(bpy.context), cycles()
    settings = RadiositySettings(minutes=0.2, steps=100, guiding=False)
    LIGHT_CACHE.save(bake_light(bundle, settings), tmp_path / "cache")
    viewer = open_viewer(tmp_path / "cache", bundle)
    one, other = (viewer.picture(bundle.camera(None), bundle.film, samples=4, seed=seed) for seed in (0, 1))
    np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-6, err_msg="a mix has left noise")
    np.testing.assert_allclose(one.mean((0, 1)), truth.mean((0, 1)), rtol=0.04)
    assert psnr(one, truth) > 30


def test_a_recovery_under_known_light(floor, tmp_path):
    """The floor's own material is a graph too, of which the fit keeps nothing."""
    write_image(tmp_path / "photo.exr", cycles())
    floor.data.materials[0] = mixed(
        "Old", 0.5, ("ShaderNodeBsdfDiffuse", (0, 0, 1)), ("ShaderNodeBsdfSheen", (1, 1, 1))
    )
    bundle = export_scene(bpy.context, {floor})
    settings = RecoverSettings(steps=60, lighting="known", texture_size=16, align_photos=False)
    (found,) = recover(bundle, {"Camera": tmp_path / "photo.exr"}, settings).materials
    color = linear_from_srgb(found.base_color / 255).reshape(-1, 3)
    assert np.median(color, 0) == pytest.approx(FLOOR, abs=0.05)
