"""The exporter and the tracer together, against Cycles."""

import bpy
import numpy as np
import pytest

from blender_scenes import (
    add,
    aim,
    assert_agrees_with_cycles,
    image_node,
    lamp,
    primitive,
    principled,
    sky,
    stage,
)
from unbake_blender.export.scene import export_scene

LAMPS = {
    "point": ("POINT", 300, {"shadow_soft_size": 0}),
    "sphere": ("POINT", 300, {"shadow_soft_size": 0.9, "use_soft_falloff": False}),
    "soft falloff": ("POINT", 300, {"shadow_soft_size": 0.9, "use_soft_falloff": True}),
    "spot": ("SPOT", 600, {"spot_size": 0.8, "spot_blend": 0.5, "shadow_soft_size": 0}),
    "wide spot": ("SPOT", 600, {"spot_size": 0.9, "spot_blend": 0.2, "shadow_soft_size": 0.3}),
    "rectangle": ("AREA", 100, {"shape": "RECTANGLE", "size": 2, "size_y": 0.4}),
    "ellipse": ("AREA", 100, {"shape": "ELLIPSE", "size": 0.5, "size_y": 2}),
    "spread": ("AREA", 50, {"size": 1, "spread": 1.2}),
    "sun": ("SUN", 2, {"angle": 0}),
    "wide sun": ("SUN", 2, {"angle": 0.7}),
    "exposure and temperature": (
        "POINT",
        100,
        {"exposure": 1.5, "use_temperature": True, "temperature": 4000},
    ),
    "not normalised": ("AREA", 30, {"size": 2, "normalize": False}),
}


@pytest.mark.parametrize("case", LAMPS)
def test_lamps(scene, case):
    kind, energy, settings = LAMPS[case]
    stage(principled(Base_Color=(0.2, 0.3, 0.4, 1), Roughness=0.5)[0])
    lamp(kind, energy, **settings).scale = (1.3, 0.8, 1) if kind in ("AREA", "SPOT") else (1, 1, 1)
    assert_agrees_with_cycles(samples=256 if "spot" in case else 128)


CAMERAS = {
    "portrait": ((32, 48), {}),
    "vertical fit": ((48, 32), {"sensor_fit": "VERTICAL", "sensor_height": 20}),
    "horizontal fit in portrait": ((32, 48), {"sensor_fit": "HORIZONTAL"}),
    "shift": ((48, 32), {"shift_x": 0.2, "shift_y": -0.1}),
    "shift in portrait": ((32, 48), {"shift_x": 0.2, "shift_y": -0.1}),
    "shift with vertical fit": ((48, 32), {"sensor_fit": "VERTICAL", "shift_x": 0.2, "shift_y": 0.1}),
    "orthographic": ((48, 32), {"type": "ORTHO", "ortho_scale": 4, "shift_x": 0.1}),
    "orthographic portrait": ((32, 48), {"type": "ORTHO", "ortho_scale": 4}),
    "clipping": ((48, 32), {"clip_start": 5.0, "clip_end": 7.0}),
}


@pytest.mark.parametrize("pixel_aspect", [1, 1.7])
@pytest.mark.parametrize("case", CAMERAS)
def test_cameras(scene, case, pixel_aspect):
    (scene.render.resolution_x, scene.render.resolution_y), settings = CAMERAS[case]
    scene.render.pixel_aspect_x, scene.camera.scale = pixel_aspect, (2, 2, 2)
    for key, value in settings.items():
        setattr(scene.camera.data, key, value)
    scene.cycles.max_bounces = 0  # the camera shows in edges and shadows
    stage()
    lamp()
    assert_agrees_with_cycles(decibels=35, samples=256 if case == "clipping" else 64)


MATERIALS = {
    "smooth plastic": {"Roughness": 0.1},
    "rough plastic": {"Roughness": 1},
    "no specular": {"Specular_IOR_Level": 0},
    "high specular": {"Specular_IOR_Level": 1, "IOR": 2.2, "Roughness": 0.4},
    "rough metal": {"Metallic": 1, "Roughness": 0.9},
    "half metal": {"Metallic": 0.5, "Roughness": 0.3},
    "mirror": {"Metallic": 1, "Roughness": 0},
    "glass": {"Transmission_Weight": 1, "Roughness": 0},
    "frosted glass": {"Transmission_Weight": 1, "Roughness": 0.5},
    "alpha": {"Alpha": 0.4},
    "emission": {"Emission_Color": (0.2, 1, 0.4, 1), "Emission_Strength": 2},
}


@pytest.mark.parametrize("case", MATERIALS)
def test_principled_inputs(scene, case):
    stage(principled(Base_Color=(0.8, 0.45, 0.2, 1), **MATERIALS[case])[0])
    scene.camera.data.lens = 90
    sky()
    lamp(size=3, energy=60)
    assert_agrees_with_cycles(samples=256 if "glass" in case else 128)


@pytest.mark.parametrize("extension", ["REPEAT", "EXTEND", "CLIP", "MIRROR"])
def test_mapped_images_go_directly(scene, extension):
    material, tree, shader = principled()
    color, data = image_node(tree), image_node(tree, data=True, size=5)
    color.extension, data.interpolation = extension, "Closest"
    coordinates, mapping, split = map(
        tree.nodes.new, ("ShaderNodeTexCoord", "ShaderNodeMapping", "ShaderNodeSeparateColor")
    )
    mapping.inputs["Scale"].default_value, mapping.inputs["Rotation"].default_value = (2.5, 2, 1), (0, 0, 0.4)
    mapping.inputs["Location"].default_value = (-0.4, -0.8, 0)
    tree.links.new(coordinates.outputs["UV"], mapping.inputs[0])
    tree.links.new(mapping.outputs[0], color.inputs[0])
    tree.links.new(color.outputs[0], shader.inputs["Base Color"])
    tree.links.new(data.outputs[0], split.inputs[0])
    tree.links.new(split.outputs["Green"], shader.inputs["Roughness"])
    primitive("plane", material, size=3)
    sky()
    lamp()
    bundle = assert_agrees_with_cycles(samples=64)
    assert [texture.name for texture in bundle.textures] == ["Image", "Image.001"]


def test_normal_map(scene):
    material, tree, shader = principled(Roughness=0.4)
    tilt = np.random.default_rng(0).uniform(0.3, 0.7, (6, 6, 2))
    image, normal = (
        image_node(tree, True, 6, pixels=np.dstack([tilt, np.ones((6, 6, 2))])),
        tree.nodes.new("ShaderNodeNormalMap"),
    )
    tree.links.new(image.outputs[0], normal.inputs["Color"])
    tree.links.new(normal.outputs[0], shader.inputs["Normal"])
    primitive("plane", material, size=2, location=(-1, 0, 0))
    primitive("plane", material, size=2, location=(1.1, 0, 0)).scale = (-1, 1, 1)
    lamp(position=(3, 0, 2))
    assert_agrees_with_cycles()


@pytest.mark.parametrize("domain", ["POINT", "CORNER"])
def test_colour_attribute(scene, domain):
    material, tree, shader = principled()
    attribute = primitive("cube", material).data.color_attributes.new("Paint", "BYTE_COLOR", domain)
    attribute.data.foreach_set("color", np.random.default_rng(0).random(4 * len(attribute.data)))
    node = tree.nodes.new("ShaderNodeVertexColor")
    node.layer_name = "Paint"
    tree.links.new(node.outputs["Color"], shader.inputs["Base Color"])
    sky()
    assert not assert_agrees_with_cycles(samples=64).textures


@pytest.mark.parametrize("flat", [False, True])
def test_procedural_nodes_are_traced_or_baked_flat(scene, monkeypatch, flat):
    monkeypatch.setattr("blender_scenes.export_scene", lambda context: export_scene(context, flat=flat))
    material, tree, shader = principled(Emission_Strength=0.3)
    noise, checker, bump = map(
        tree.nodes.new, ("ShaderNodeTexNoise", "ShaderNodeTexChecker", "ShaderNodeBump")
    )
    checker.inputs["Scale"].default_value, bump.inputs["Distance"].default_value = 2.9, 0.1
    tree.links.new(checker.outputs["Color"], shader.inputs["Base Color"])
    tree.links.new(noise.outputs["Color"], shader.inputs["Emission Color"])
    tree.links.new(noise.outputs[0], bump.inputs["Height"])
    tree.links.new(bump.outputs[0], shader.inputs["Normal"])
    stage(material)
    bpy.context.view_layer.objects.active = lamp()  # which Cycles cannot bake to
    bundle = assert_agrees_with_cycles(decibels=34, samples=128)
    assert len(bundle.textures) == 3 * flat
    assert not bundle.warnings


@pytest.mark.parametrize("hole", [1, 2])
def test_cutout_by_mix_shader(scene, coarse_bakes, hole):
    material, tree, shader = principled()
    mix = tree.nodes.new("ShaderNodeMixShader")
    mix.inputs[0].default_value = 0.25
    tree.links.new(tree.nodes.new("ShaderNodeBsdfTransparent").outputs[0], mix.inputs[hole])
    tree.links.new(shader.outputs[0], mix.inputs[3 - hole])
    tree.links.new(mix.outputs[0], tree.get_output_node("ALL").inputs["Surface"])
    stage(material)
    sky()
    lamp()
    assert not assert_agrees_with_cycles(decibels=34).warnings


@pytest.mark.parametrize("turned", [False, True])
def test_world_image(scene, coarse_bakes, turned):
    stage(principled(Metallic=1, Roughness=0.2)[0])
    tree, background = sky()
    image = image_node(tree, size=16, kind="ShaderNodeTexEnvironment")
    tree.links.new(image.outputs[0], background.inputs["Color"])
    if turned:
        mapping = tree.nodes.new("ShaderNodeMapping")
        mapping.inputs["Rotation"].default_value = (0.3, 0, 1)
        tree.links.new(tree.nodes.new("ShaderNodeTexCoord").outputs["Generated"], mapping.inputs[0])
        tree.links.new(mapping.outputs[0], image.inputs[0])
    aim(scene.camera, (0, -4, 1), (0, 0, 1))
    assert_agrees_with_cycles()


def scatter_on_vertices(obj, instance):
    group = bpy.data.node_groups.new("Scatter", "GeometryNodeTree")
    for side in ("INPUT", "OUTPUT"):
        group.interface.new_socket("Geometry", in_out=side, socket_type="NodeSocketGeometry")
    kinds = ("NodeGroupInput", "GeometryNodeObjectInfo", "GeometryNodeInstanceOnPoints", "NodeGroupOutput")
    source, info, scatter, output = map(group.nodes.new, kinds)
    info.inputs["Object"].default_value = instance
    group.links.new(source.outputs[0], scatter.inputs["Points"])
    group.links.new(info.outputs["Geometry"], scatter.inputs["Instance"])
    group.links.new(scatter.outputs[0], output.inputs[0])
    obj.modifiers.new("Scatter", "NODES").node_group = group


def test_geometry_as_it_renders(scene):
    red, blue = (
        principled(Base_Color=color, Roughness=0.3)[0] for color in ((0.8, 0.1, 0.1, 1), (0.1, 0.1, 0.8, 1))
    )
    primitive("plane", size=9).hide_viewport = True
    monkey = primitive("monkey", red, size=1, location=(-1.2, 0, 0.6))
    monkey.data.materials.append(blue)
    monkey.data.polygons.foreach_set("material_index", [face.center.x > 0 for face in monkey.data.polygons])
    monkey.data.shade_smooth()
    monkey.scale = (-1, 1, 1.4)
    subdivision = monkey.modifiers.new("Subdivision", "SUBSURF")
    subdivision.levels, subdivision.render_levels = 0, 2
    box = primitive("cube", blue, size=0.7, location=(1.3, 0, 0.4))
    box.data.shade_smooth()
    box.data.normals_split_custom_set_from_vertices([(v.co * 2).normalized() for v in box.data.vertices])
    box.hide_set(True)
    cone = primitive("cone", red, radius1=0.2, depth=0.5)
    cone.hide_render = True
    scatter_on_vertices(primitive("plane", size=0.8, location=(0, -1, 0.3)), cone)
    group = bpy.data.collections.new("Group")
    group.objects.link(primitive("torus", blue, major_radius=0.3, minor_radius=0.1, location=(0, 0.5, 0.2)))
    copy = add("Copy", None)
    copy.instance_type, copy.instance_collection, copy.location = "COLLECTION", group, (0, 0, 0.9)
    text = add("Text", bpy.data.curves.new("Text", "FONT"))
    text.data.body, text.data.extrude, text.location = "U", 0.2, (0.8, -1.5, 0.2)
    sky()
    lamp()
    bundle = assert_agrees_with_cycles()
    assert len(bundle.instances) == 10
    assert (subdivision.levels, box.hide_get(), scene.objects["Plane"].hide_viewport) == (0, True, True)


def test_transparent_film(scene):
    scene.render.film_transparent = True
    primitive("uv_sphere")
    sky()
    assert_agrees_with_cycles()
