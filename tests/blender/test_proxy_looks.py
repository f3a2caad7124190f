"""Node graphs, further lobes and lamps' nodes through a proxy, against Cycles."""

import math

import bpy
import numpy as np
import pytest
from bpy_extras.object_utils import world_to_camera_view

from blender_scenes import aim, cycles, image_node, lamp, primitive, principled
from proxy_scenes import assert_matches, psnr
from unbake.formats.proxy import PROXY
from unbake.formats.settings import ProxySettings
from unbake.proxy.job import train_proxy
from unbake.proxy.relighter import Relighter
from unbake_blender.export.scene import export_scene
from unbake_blender.relight import lighting

SIZE = (96, 48)
RADIUS = 0.5
REGION = 9  # pixels around each thing's middle


def shaded(name, *shaders, factor=0.5):
    """A material of one shader, or of a mix of two, each given as its node's type and inputs."""
    material, tree, _ = principled(name)
    outputs = []
    for kind, inputs in shaders:
        node = tree.nodes.new(kind)
        for key, value in inputs.items():
            node.inputs[key].default_value = value
        outputs.append(node.outputs[0])
    if len(outputs) > 1:
        mix = tree.nodes.new("ShaderNodeMixShader")
        mix.inputs[0].default_value = factor
        for output, socket in zip(outputs, mix.inputs[1:], strict=True):
            tree.links.new(output, socket)
        outputs = mix.outputs
    tree.links.new(outputs[0], tree.get_output_node("ALL").inputs["Surface"])
    return material


def things():
    coated = principled("Coat", Base_Color=(0.5, 0.02, 0.02, 1), Coat_Weight=1, Coat_Roughness=0.15)[0]
    wax = principled("Wax", Base_Color=(0.9, 0.7, 0.5, 1), Subsurface_Weight=1, Subsurface_Scale=0.4)[0]
    leaf = shaded(
        "Leaf",
        ("ShaderNodeBsdfDiffuse", {"Color": (0.1, 0.4, 0.1, 1)}),
        ("ShaderNodeBsdfTranslucent", {"Color": (0.8, 0.8, 0.1, 1)}),
        factor=0.37,
    )
    gel = shaded("Gel", ("ShaderNodeBsdfTransparent", {"Color": (0.2, 0.5, 0.9, 1)}))
    for x, material in ((-2.1, coated), (-0.7, wax)):
        ball = primitive("uv_sphere", material, radius=RADIUS, location=(x, 0, RADIUS + 0.01))
        ball.data.shade_smooth()
        yield ball
    for x, material in ((0.7, leaf), (2.1, gel)):
        yield primitive("plane", material, size=1.1, location=(x, 0, 0.56), rotation=(math.pi / 2, 0, 0))


def test_each_look_keeps_its_own_light(scene, tmp_path):
    scene.render.resolution_x, scene.render.resolution_y = SIZE
    aim(scene.camera, (0, -8, 3), (0, 0, 0.3))
    primitive("plane", principled("Floor", Base_Color=(0.4, 0.4, 0.4, 1))[0], size=20)
    shown = list(things())
    lamp("SUN", 3, (-1, 3, 2.5), angle=0.02)
    gobo = lamp("SPOT", 400, (-2, -4, 3), spot_size=1.2, shadow_soft_size=0.05)
    gobo.data.use_nodes = True
    tree = gobo.data.node_tree
    tree.links.new(image_node(tree).outputs["Color"], tree.nodes["Emission"].inputs["Color"])
    portal = lamp("AREA", 500)
    portal.data.cycles.is_portal = True
    PROXY.save(train_proxy(export_scene(bpy.context), ProxySettings(steps=3)), tmp_path / "looks.proxy")
    view = Relighter.open(tmp_path / "looks.proxy")

    aim(gobo, (-3, -3, 3))
    bpy.context.view_layer.update()
    live = lighting.read_lighting(scene, bpy.context.view_layer, [view.info], [])
    assert len(live.lamps) == 2 and not view.info.doubts(live.lamps)
    found, expected = view.render(live), cycles(256)
    assert_matches(found, expected, decibels=34, tolerance=0.03)
    for obj in shown:
        x, y, _ = world_to_camera_view(scene, scene.camera, obj.location)
        column, row = round(x * SIZE[0]), round((1 - y) * SIZE[1])
        around = np.s_[row - REGION : row + 2 * REGION, column - REGION : column + REGION]
        assert psnr(found[around], expected[around]) > 30, obj.active_material.name
        middle = np.s_[row - 4 : row + 4, column - 4 : column + 4]
        ours, theirs = (np.median(x[middle], (0, 1)) for x in (found, expected))
        assert ours == pytest.approx(theirs, rel=0.2, abs=0.002), obj.active_material.name
