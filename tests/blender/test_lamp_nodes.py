"""Lamps with nodes. Each lamp stands over a floor of its own, walled off from the others."""

from dataclasses import replace

import bpy
import numpy as np
import pytest

from blender_scenes import add, cycles, image_node, primitive, principled
from node_variants import ies_text, with_profile
from unbake.formats.settings import RenderSettings
from unbake.render import render
from unbake_blender.export.lights import export_lamp
from unbake_blender.export.scene import export_scene
from unbake_blender.writeback import lamps as writeback

CELL = 8  # pixels across a floor, which is 2 m wide
COLUMNS = 6


class Nodes:
    """A lamp's tree."""

    def __init__(self, obj):
        obj.data.use_nodes = True
        self.light, self.tree = obj.data, obj.data.node_tree
        self.emission = self.tree.nodes["Emission"]

    def feed(self, socket, value):
        if isinstance(value, bpy.types.Node | bpy.types.NodeSocket):
            self.tree.links.new(getattr(value, "outputs", [value])[0], socket)
        else:
            socket.default_value = value

    def new(self, kind, *inputs, **settings):
        node = self.tree.nodes.new(f"ShaderNode{kind}")
        for name, value in settings.items():
            setattr(node, name, value)
        for socket, value in zip((s for s in node.inputs if s.enabled), inputs, strict=False):
            self.feed(socket, value)
        return node

    def emit(self, color=(1, 1, 1, 1), strength=1.0):
        self.feed(self.emission.inputs["Color"], color)
        self.feed(self.emission.inputs["Strength"], strength)

    def output(self, shader):
        self.feed(self.tree.nodes["Light Output"].inputs[0], shader)

    def coordinates(self, name):
        return self.new("TexCoord").outputs[name]


def blackbody(nodes):
    nodes.emit(nodes.new("Blackbody", nodes.new("Math", 30, 90, operation="MULTIPLY")), 1.5)


def mixed(nodes):
    line = nodes.new("Emission", nodes.new("Wavelength", 480), 2)
    both = nodes.new("AddShader", nodes.emission, nodes.new("BsdfDiffuse"))
    nodes.output(nodes.new("MixShader", 0.7, both, line))


def by_object(nodes):
    info = nodes.new("ObjectInfo")
    nodes.emit(nodes.new("CombineColor", info.outputs["Random"], 0.8, 1, mode="HSV"))


def switched_off(nodes):
    nodes.emit((1, 0, 0, 1), 5)
    nodes.light.use_nodes = False


def profile(nodes):
    ies = nodes.new("TexIES")
    with_profile(ies_text(1, [0, 10, 25, 45, 60, 90], [0, 45, 90, 180]))(ies)
    ies.inputs["Strength"].default_value = 2
    nodes.emit(nodes.new("Blackbody", 4000), ies)


def slide(nodes):
    image = image_node(nodes.tree)
    nodes.emit(image, 2)


def shows(name):
    return lambda nodes: nodes.emit(nodes.new("VectorMath", nodes.coordinates(name), operation="ABSOLUTE"), 2)


def leaves(nodes):
    noise = nodes.new("TexNoise", nodes.coordinates("Normal"), 3, 0)
    nodes.emit(strength=nodes.new("MapRange", noise, 0.4, 0.6, 0, 3))


def falloff(nodes):
    nodes.emit(strength=nodes.new("LightFalloff", 0.3, 0.5).outputs["Linear"])


CONSTANT = (blackbody, mixed, by_object, switched_off)
POINT = {"kind": "POINT", "energy": 15}
SPOT = {"kind": "SPOT", "energy": 25, "spot_size": 1.4}
AREA = {"kind": "AREA", "energy": 30, "size": 1.1}
LAMPS = [
    *((build, POINT) for build in (*CONSTANT, profile, slide, falloff, shows("Normal"))),
    (slide, POINT | {"use_soft_falloff": False}),
    (slide, POINT | {"use_soft_falloff": False, "shadow_soft_size": 0.3}),
    *((build, SPOT) for build in (profile, slide, leaves)),
    (slide, SPOT | {"shadow_soft_size": 0.1}),
    (profile, AREA),
    (slide, AREA | {"spread": 0.03}),
    (shows("Object"), AREA | {"spread": 0.3, "shape": "DISK"}),
    (shows("Generated"), AREA | {"spread": 0.03}),
]


def lamp_with(build, kind, name="Lamp", **settings):
    obj = add(name, bpy.data.lights.new(name, kind))
    obj.data.shadow_soft_size, obj.data.color = 0, (1, 0.9, 0.8)
    for key, value in settings.items():
        setattr(obj.data, key, value)
    build(Nodes(obj))
    return obj


def look_down(scene, columns, rows):
    scene.cycles.max_bounces, scene.cycles.filter_width = 0, 0.01  # a wide filter would add noise
    scene.render.resolution_x, scene.render.resolution_y = columns * CELL, rows * CELL
    scene.camera.data.type, scene.camera.data.ortho_scale = "ORTHO", 2 * columns
    scene.camera.location, scene.camera.rotation_euler = (columns - 1, rows - 1, 0.3), (0, 0, 0)
    primitive("plane", principled(Specular_IOR_Level=0)[0], size=40)


def assert_cells_agree(scene, names):
    bundle = export_scene(bpy.context)
    ours, theirs = render(bundle, RenderSettings(samples=max(96 * len(names), 512))), cycles(256)
    wrong = []
    for i, name in enumerate(names):
        row, column = divmod(i, COLUMNS)
        inner = np.s_[row * CELL + 1 : (row + 1) * CELL - 1, column * CELL + 1 : (column + 1) * CELL - 1, :3]
        a, b = (picture[::-1][inner] for picture in (ours, theirs))
        assert b.mean() > 0.01, name
        if (error := np.abs(a - b).sum() / b.sum()) > 0.1 or abs(a.sum() / b.sum() - 1) > 0.03:
            wrong.append(f"{name}: off by {error:.3f}, and {a.sum() / b.sum():.3f} times as bright")
    assert not wrong, "\n".join(wrong)
    return bundle


def test_lamps_with_nodes_agree_with_cycles(scene):
    rows = len(LAMPS) // COLUMNS
    look_down(scene, COLUMNS, rows)
    for axis, count in ((0, COLUMNS), (1, rows)):
        for line in range(1, count):
            wall = primitive("plane", size=40, rotation=(axis * np.pi / 2, (1 - axis) * np.pi / 2, 0))
            wall.location[axis] = 2 * line - 1
    for i, (build, settings) in enumerate(LAMPS):
        obj = lamp_with(build, name=f"Lamp {i:02}", **settings)
        obj.location = 2 * (i % COLUMNS), 2 * (i // COLUMNS), 1
        obj.rotation_euler, obj.scale = (0.2, -0.1, 0.5), (1.4, 0.9, 1.1)
    bundle = assert_cells_agree(scene, [f"{build.__name__} {settings}" for build, settings in LAMPS])
    by_name = sorted(bundle.lamps, key=lambda lamp: lamp.name)
    assert [not lamp.shader for lamp in by_name] == [build in CONSTANT for build, _ in LAMPS]
    assert len(bundle.lamp_shaders) < len(LAMPS) - len(CONSTANT), "equal graphs are stored once"
    assert not bundle.warnings


def test_a_sun_with_an_image_agrees_with_cycles(scene):
    look_down(scene, 1, 1)
    primitive("cube", size=0.5, location=(0, 0, 0.8))
    lamp_with(slide, "SUN", energy=1, angle=1.2).rotation_euler = 0.2, -0.1, 0.5
    assert_cells_agree(scene, ["sun"])


def exported(obj):
    return export_lamp(obj, obj.matrix_world, [])


def test_only_what_varies_names_a_graph(scene):
    obj = lamp_with(profile, **SPOT)
    first, nodes = exported(obj), obj.data.node_tree.nodes
    nodes["IES Texture"].inputs["Strength"].default_value *= 3
    assert exported(obj).power == pytest.approx(3 * np.array(first.power))
    nodes["Blackbody"].inputs[0].default_value = 9000
    assert exported(obj).shader == first.shader != ""
    with_profile(ies_text(1, [0, 90], [0]))(nodes["IES Texture"])
    assert exported(obj).shader not in (first.shader, "")


@pytest.mark.parametrize("build", [profile, lambda nodes: nodes.emit(nodes.new("Wavelength", 600))])
def test_a_solved_power_is_written_through_the_nodes(scene, build):
    obj = lamp_with(build, **POINT)
    power = np.array(exported(obj).power) * (2, 3, 1)
    writeback.apply(obj, replace(exported(obj), power=tuple(power + 1e-3)), ())
    assert exported(obj).power == pytest.approx(power, abs=2e-3)
    assert obj.data.energy < 100


def test_lamps_that_cycles_leaves_dark_have_no_power(scene):
    unlinked = lamp_with(lambda nodes: nodes.tree.links.clear(), **POINT)
    without_output = lamp_with(lambda nodes: nodes.tree.nodes.clear(), **POINT)
    flat = lamp_with(blackbody, **AREA | {"size": 0})
    primitive("plane", size=8, location=(0, 0, -1))
    assert not cycles(1)[..., :3].any()
    assert not any(any(exported(obj).power) for obj in (unlinked, without_output, flat))


def test_a_missing_profile_is_named(scene):
    obj = lamp_with(
        lambda nodes: nodes.emit(strength=nodes.new("TexIES", mode="EXTERNAL", filepath="//gone.ies")), **SPOT
    )
    export_lamp(obj, obj.matrix_world, warnings := [])
    assert len(warnings) == 1 and "'Lamp'" in warnings[0] and "gone.ies" in warnings[0]
