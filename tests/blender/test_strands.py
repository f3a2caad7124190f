"""Hair, curves and points, against Cycles."""

import bpy
import numpy as np
import pytest

from blender_scenes import add, image_node, lamp, primitive, principled, sky
from cells import assert_cells_agree, look_at_cells
from unbake_blender.export.scene import export_scene


def furry(material, location, children="NONE", count=60, **settings):
    ball = primitive("uv_sphere", principled()[0], radius=0.3, segments=12, ring_count=6, location=location)
    ball.data.materials.append(material)
    hair = ball.modifiers.new("Hair", "PARTICLE_SYSTEM").particle_system.settings
    hair.type, hair.count, hair.hair_length, hair.radius_scale, hair.material = "HAIR", count, 0.5, 0.06, 2
    hair.child_type, hair.child_percent, hair.rendered_child_count, hair.display_percentage = (
        children,
        1,
        3,
        10,
    )
    for name, value in settings.items():
        setattr(hair, name, value)
    return ball


def curves(material, location, count=5, radius=0.09):
    data, random = bpy.data.hair_curves.new("Curves"), np.random.default_rng(count)
    data.add_curves([4] * count)
    keys = random.uniform(-0.2, 0.2, (count, 4, 3)) + np.linspace(-0.6, 0.6, 4)[:, None] * (0, 0, 1)
    keys[..., :2] += random.uniform(-0.5, 0.5, (count, 1, 2))
    data.attributes["position"].data.foreach_set("vector", keys.ravel())
    radii = data.attributes.get("radius") or data.attributes.new("radius", "FLOAT", "POINT")
    radii.data.foreach_set("value", np.tile([1, 0.8, 0.9, 0.3], count) * radius)
    data.attributes.new("tint", "FLOAT_COLOR", "CURVE").data.foreach_set("color", random.random(4 * count))
    data.materials.append(material)
    obj = add("Curves", data)
    obj.location = location
    return obj


def generated(material, location, source, *steps):
    """By a chain of geometry nodes, each given as its type and its inputs."""
    obj = add("Generated", bpy.data.hair_curves.new("Host"))  # Cycles draws no curves that a mesh makes
    tree = bpy.data.node_groups.new("Nodes", "GeometryNodeTree")
    tree.interface.new_socket("Geometry", in_out="OUTPUT", socket_type="NodeSocketGeometry")
    last = None
    for kind, inputs in (source, *steps, ("SetMaterial", {"Material": material})):
        node = tree.nodes.new(f"GeometryNode{kind}")
        for name, value in inputs.items():
            node.inputs[name].default_value = value
        if last:
            tree.links.new(last, node.inputs[0])
        last = node.outputs[0]
    tree.links.new(last, tree.nodes.new("NodeGroupOutput").inputs[0])
    obj.modifiers.new("Nodes", "NODES").node_group = tree
    obj.location, obj.rotation_euler = location, (1.2, 0.3, 0)
    return obj


def points(material, location, radius=0.2):
    grid = "MeshGrid", {"Size X": 1.2, "Size Y": 1.2}
    return generated(material, location, grid, ("MeshToPoints", {"Radius": radius}))


@pytest.mark.parametrize("shape", ["RIBBONS", "THICK"])
def test_strands_and_points_are_shaded_as_in_cycles(scene, shape):
    scene.cycles_curves.shape = shape
    look_at_cells(scene, 3, 2)
    brown = principled(Base_Color=(0.6, 0.3, 0.1, 1), Roughness=0.4)[0]
    furry(brown, (0, 0, 0), shape=-0.5, tip_radius=0.3, use_close_tip=False)
    furry(brown, (2, 0, 0), "INTERPOLATED", kink="CURL", kink_amplitude=0.1, child_length=0.7).scale *= 1.1
    curves(brown, (4, 0, 0), count=12, radius=0.04)
    star = "CurveStar", {"Points": 4, "Inner Radius": 0.3, "Outer Radius": 0.8}
    generated(brown, (0, 0, -2), star, ("SetCurveRadius", {"Radius": 0.08}))
    points(brown, (2, 0, -2))
    furry(brown, (4, 0, -2), "SIMPLE", child_radius=0.1).show_instancer_for_render = False
    lamp("SUN", 3, angle=0.3)
    sky()
    bundle = assert_cells_agree(3, 2, decibels=40)
    assert not bundle.warnings
    spawned = [one for one in bundle.instances if bundle.meshes[one.mesh].stands_for != "mesh"]
    assert [(one.recover, one.origin) for one in spawned] == [(False, "spawned")] * 6


def glowing(kind, output, **settings):
    material, tree, shader = principled(Base_Color=(0, 0, 0, 1), Specular_IOR_Level=0, Emission_Strength=1)
    node = image_node(tree) if kind == "TexImage" else tree.nodes.new(f"ShaderNode{kind}")
    for name, value in settings.items():
        setattr(node, name, value)
    tree.links.new(node.outputs[output], shader.inputs["Emission Color"])
    material.cycles.emission_sampling = "NONE"
    return material


def test_materials_read_what_cycles_knows_of_strands_and_points(scene):
    look_at_cells(scene, 4, 2)
    scene.cycles.max_bounces, scene.cycles_curves.shape = 0, "THICK"
    furry(glowing("TexImage", "Color"), (0, 0, 0), "INTERPOLATED").show_instancer_for_render = False
    furry(glowing("HairInfo", "Random"), (2, 0, 0)).show_instancer_for_render = False
    furry(glowing("TexCoord", "Generated"), (4, 0, 0)).show_instancer_for_render = False
    painted = furry(glowing("Attribute", "Color", attribute_name="paint"), (6, 0, 0))
    paint = painted.data.color_attributes.new("paint", "BYTE_COLOR", "CORNER").data
    paint.foreach_set("color", np.random.default_rng(0).random(4 * len(paint)))
    painted.show_instancer_for_render = False
    curves(glowing("HairInfo", "Intercept"), (0, 0, -2))
    curves(glowing("Attribute", "Color", attribute_name="tint"), (2, 0, -2))
    curves(glowing("HairInfo", "Length"), (4, 0, -2))
    points(glowing("PointInfo", "Random"), (6, 0, -2))
    assert_cells_agree(4, 2, decibels=31, samples=64)


def area(mesh):
    a, b, c = mesh.positions[mesh.triangles].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def test_beyond_the_budget_fewer_and_wider_ones_cover_as_much(scene, monkeypatch):
    curves(None, (0, 0, 0), count=1000, radius=0.001).name = "Fur"
    curves(None, (0, 0, 0), count=2, radius=0.001).name = "Whiskers"
    dust = "MeshToPoints", {"Radius": 0.002}
    generated(None, (0, 0, 0), ("MeshGrid", {"Vertices X": 60, "Vertices Y": 50}), dust).name = "Dust"
    whole = export_scene(bpy.context)
    monkeypatch.setattr("unbake_blender.export.strands.meshes.BUDGET", 20_000)
    thinned = export_scene(bpy.context)
    assert not whole.warnings and sum(len(mesh.triangles) for mesh in thinned.meshes) < 21_000
    np.testing.assert_allclose(*([area(mesh) for mesh in x.meshes] for x in (thinned, whole)), rtol=0.05)
    assert [warning.split("'")[1] for warning in thinned.warnings if "widened" in warning] == ["Fur", "Dust"]


def test_strands_without_length_width_or_a_place_are_left_out(scene):
    data = curves(None, (0, 0, 0), count=4).data
    data.add_curves([1, 2])
    data.points[0].position = (np.nan, 0, 0)
    for point in data.curves[1].points:
        point.radius = 0
    data.curves[2].points[1].position = data.curves[2].points[0].position
    add("Empty", bpy.data.hair_curves.new("Empty"))
    furry(None, (0, 0, 0), count=0).show_instancer_for_render = False
    (mesh,) = export_scene(bpy.context).meshes
    assert np.isfinite(mesh.positions).all()
    np.testing.assert_allclose(np.linalg.norm(mesh.normals, axis=2), 1, atol=1e-4)
