"""Every setting is exact, approximated or irrelevant, and each approximated one gives its warning."""

import re
from itertools import pairwise
from pathlib import Path

import bpy
import numpy as np
import pytest

from blender_scenes import add, cycles, empty_scene, image_node, lamp, primitive, principled, sky, stage
from catalogue_checks import misfits
from unbake.formats.errors import UnbakeError
from unbake_blender.export import catalogue
from unbake_blender.export.catalogue.entries import EEVEE, PASSES, Irrelevant
from unbake_blender.export.depsgraph import read_rendered
from unbake_blender.export.scene import export_scene

MANUAL = Path(__file__).parents[2] / "docs" / "cycles.md"


def cycles_groups():
    """The property groups that Cycles adds to any of Blender's types."""
    structs = (getattr(getattr(bpy.types, name), "bl_rna", None) for name in dir(bpy.types))
    pointers = (p for s in structs if s for p in s.properties if p.type == "POINTER")
    return {p.fixed_type.identifier: p.fixed_type for p in pointers if p.identifier.startswith("cycles")}


def own_properties(struct):
    base = struct.base if struct.base and struct.base.identifier in ("ID", "Light") else None
    inherited = {"rna_type", "name", *(base.properties.keys() if base else ())}
    return {p.identifier: p for p in struct.properties if p.identifier not in inherited}


def test_every_setting_is_sorted(scene):
    groups = cycles_groups()
    assert len(groups) >= 10 and not groups.keys() - catalogue.SETTINGS.keys()
    found = {}
    for name, entries in (catalogue.SETTINGS | catalogue.SOME_SETTINGS).items():
        properties = own_properties(groups.get(name) or getattr(bpy.types, name).bl_rna)
        if name in catalogue.SOME_SETTINGS:
            listed = {x.split("=")[0] for entry in entries for x in entry.identifiers.split()}
            properties = {key: value for key, value in properties.items() if key in listed}
        found[name] = misfits(entries, properties)
    assert not {name: faults for name, faults in found.items() if faults}


def test_a_new_setting_is_noticed(scene, monkeypatch):
    monkeypatch.setattr(bpy.types.Camera, "bokeh_image", bpy.props.BoolProperty(), raising=False)
    assert misfits(catalogue.SETTINGS["Camera"], own_properties(bpy.types.Camera.bl_rna)) == [
        "unsorted: bokeh_image"
    ]


def put(owner, **values):
    for name, value in values.items():
        setattr(owner, name, value)


def shader_of(obj):
    tree = obj.active_material.node_tree
    return tree, tree.nodes["Principled BSDF"], tree.nodes["Material Output"]


def fog(obj):
    tree, shader, output = shader_of(obj)
    tree.nodes.remove(shader)
    tree.links.new(tree.nodes.new("ShaderNodeVolumeScatter").outputs[0], output.inputs["Volume"])


def feed(obj, kind, socket):
    tree = obj.active_material.node_tree
    node, output = tree.nodes.new(kind), tree.nodes["Material Output"]
    tree.links.new(node.outputs[0], output.inputs.get(socket) or shader_of(obj)[1].inputs[socket])
    return node


def script(scene, obj):
    tree, shader, _ = shader_of(obj)
    scene.cycles.shading_system = True
    tree.links.new(tree.nodes.new("ShaderNodeScript").outputs.new("NodeSocketColor", "Out"), shader.inputs[0])


def paint(obj):
    tree, shader, _ = shader_of(obj)
    tree.links.new(image_node(tree, size=256).outputs[0], shader.inputs["Base Color"])


def composite(scene, kind):
    tree = scene.compositing_node_group = bpy.data.node_groups.new("Post", "CompositorNodeTree")
    tree.interface.new_socket("Image", in_out="OUTPUT", socket_type="NodeSocketColor")
    nodes = [tree.nodes.new(name) for name in ("CompositorNodeRLayers", kind, "NodeGroupOutput")]
    for first, second in pairwise(nodes):
        tree.links.new(first.outputs[0], second.inputs[0])


def move_parent(obj):
    obj.parent = add("Rig", None)
    obj.parent.keyframe_insert("location", frame=1)


def smoke(obj):
    fog(obj)
    obj.modifiers.new("Smoke", "FLUID").fluid_type = "DOMAIN"


def voxels(material):
    add("Cloud", bpy.data.volumes.new("Cloud")).data.materials.append(material)


def strip(scene):
    scene.sequence_editor_create().strips.new_effect("Title", "COLOR", 1, 1, length=9)


def caustics(scene, ball):
    scene.world.cycles.is_caustics_light = bpy.data.objects["Plane"].cycles.is_caustics_receiver = True


def nothing(scene, ball):
    pass


# By the last part of its label: a step that gives no warning yet, and the one that then does. `s` is the scene.
TURN_ON = {
    "Motion Blur": (lambda s, o: put(s.render, use_motion_blur=True), lambda s, o: move_parent(o)),
    "Fast GI Approximation": (nothing, lambda s, o: put(s.cycles, use_fast_gi=True)),
    "Adaptive Subdivision": (
        lambda s, o: put(o.modifiers.new("Smooth", "SUBSURF"), levels=0, render_levels=0),
        lambda s, o: put(o.modifiers[0], use_adaptive_subdivision=True),
    ),
    "Camera Culling": (
        lambda s, o: [put(x.cycles, use_camera_cull=True) for x in (s, o)],
        lambda s, o: put(s.render, use_simplify=True),
    ),
    "Distance Culling": (
        lambda s, o: (put(s.cycles, use_distance_cull=True), put(s.render, use_simplify=True)),
        lambda s, o: put(o.cycles, use_distance_cull=True),
    ),
    "Texture Limit": (
        lambda s, o: (paint(o), put(s.cycles, texture_limit_render="256"), put(s.render, use_simplify=True)),
        lambda s, o: put(s.cycles, texture_limit_render="128"),
    ),
    "Compositing": (
        lambda s, o: composite(s, "CompositorNodeDenoise"),
        lambda s, o: composite(s, "CompositorNodeGlare"),
    ),
    "Sequencer": (lambda s, o: s.sequence_editor_create(), lambda s, o: strip(s)),
    "Freestyle": (nothing, lambda s, o: put(s.render, use_freestyle=True)),
    "Stereoscopy": (nothing, lambda s, o: put(s.render, use_multiview=True)),
    "Render Region": (
        lambda s, o: put(s.render, use_border=True),
        lambda s, o: put(s.render, border_max_x=0.5),
    ),
    "Transparent Glass": (
        lambda s, o: (put(s.render, film_transparent=True), put(s.cycles, film_transparent_glass=True)),
        lambda s, o: put(shader_of(o)[1].inputs["Transmission Weight"], default_value=1),
    ),
    "Shadow Catcher": (
        lambda s, o: put(s.view_layers[0].cycles, use_pass_shadow_catcher=True),
        lambda s, o: put(o, is_shadow_catcher=True),
    ),
    "Shading Offset": (nothing, lambda s, o: put(o, shadow_terminator_shading_offset=0.3)),
    "Geometry Offset": (
        lambda s, o: primitive("uv_sphere", segments=10, ring_count=6),
        lambda s, o: bpy.context.object.data.shade_smooth(),
    ),
    "Christensen-Burley": (
        lambda s, o: put(shader_of(o)[1], subsurface_method="BURLEY"),
        lambda s, o: put(shader_of(o)[1].inputs["Subsurface Weight"], default_value=0.5),
    ),
    "Ashikhmin-Shirley": (
        lambda s, o: put(
            shader_of(o)[0].nodes.new("ShaderNodeBsdfAnisotropic"), distribution="ASHIKHMIN_SHIRLEY"
        ),
        lambda s, o: put(feed(o, "ShaderNodeBsdfAnisotropic", "Surface"), distribution="ASHIKHMIN_SHIRLEY"),
    ),
    "Huang": (nothing, lambda s, o: put(feed(o, "ShaderNodeBsdfHairPrincipled", "Surface"), model="HUANG")),
    "Phase Function": (
        lambda s, o: fog(o),
        lambda s, o: put(feed(o, "ShaderNodeVolumeScatter", "Volume"), phase="MIE"),
    ),
    "Open Shading Language": (nothing, script),
    "Cast Shadow Caustics": (lambda s, o: put(o.cycles, is_caustics_caster=True), caustics),
    "Visibility": (lambda s, o: put(o, visible_shadow=False), lambda s, o: fog(o)),
    "Grease Pencil": (nothing, lambda s, o: bpy.ops.object.grease_pencil_add(type="STROKE")),
    "The outline of a volume": (lambda s, o: fog(o), lambda s, o: put(o, scale=(8, 8, 8))),
    "Gas": (nothing, lambda s, o: smoke(o)),
    "Displacement": (
        lambda s, o: put(o.active_material, displacement_method="BOTH"),
        lambda s, o: feed(o, "ShaderNodeDisplacement", "Displacement"),
    ),
    "Bump Map Correction": (
        lambda s, o: put(o.active_material.cycles, use_bump_map_correction=False),
        lambda s, o: feed(o, "ShaderNodeNormalMap", "Normal"),
    ),
    "Interpolation": (
        lambda s, o: put(o.active_material.cycles, volume_interpolation="CUBIC"),
        lambda s, o: voxels(o.active_material),
    ),
    "Max Bounces": (
        lambda s, o: put(s.world.cycles, max_bounces=64),
        lambda s, o: put(s.world.cycles, max_bounces=1),
    ),
    "Volume Scatter": (lambda s, o: put(s.world.cycles_visibility, scatter=False), lambda s, o: fog(o)),
}


def catalogue_warnings():
    return read_rendered(bpy.context, catalogue.approximations)


@pytest.mark.parametrize("entry", catalogue.approximated(), ids=lambda entry: entry.label.split(" > ")[-1])
def test_an_approximated_setting_warns_only_where_it_matters(scene, coarse_bakes, entry):
    ball, _ = stage(principled()[0]), sky()
    name = entry.label.split(" > ")[-1]
    harmless, decisive = TURN_ON[name]
    harmless(scene, ball)
    assert not catalogue_warnings()
    decisive(scene, ball)
    assert sum(line.startswith(entry.label) for line in export_scene(bpy.context).warnings) == 1
    assert entry.label in MANUAL.read_text(encoding="utf-8")


def test_blenders_default_scene_gives_no_warning():
    bpy.ops.wm.read_factory_settings()
    assert not export_scene(bpy.context).warnings


def test_many_objects_give_one_warning_that_names_those_that_render(scene):
    for index in range(8):
        cube = primitive("cube")
        put(cube, name=f"Rock {index}", shadow_terminator_shading_offset=0.2, hide_render=index == 0)
    (warning,) = export_scene(bpy.context).warnings
    assert re.search(r"Shading Offset .* 'Rock 1', .* and 2 more", warning)


def test_a_panoramic_camera_is_named(scene):
    stage()
    scene.camera.data.type = "PANO"
    bundle = export_scene(bpy.context)
    assert "only perspective and orthographic" in bundle.warnings[0]
    with pytest.raises(UnbakeError, match="'Camera' is neither perspective nor orthographic"):
        bundle.camera(None)


def test_the_narrowest_spread_is_named(scene):
    stage()
    lamp(spread=0)
    (warning,) = export_scene(bpy.context).warnings
    assert catalogue.SETTINGS["AreaLight"][1].words in warning


def disturb(owner):
    """Change each switch and number of it that is said to serve only EEVEE, the viewport or other passes."""
    structs = [owner.bl_rna, *filter(None, [owner.bl_rna.base])]
    entries = [entry for struct in structs for entry in catalogue.SETTINGS.get(struct.identifier, ())]
    idle = [e for e in entries if isinstance(e, Irrelevant) and e.reason in (EEVEE, PASSES)]
    changed = 0
    for name in (name for entry in idle for name in entry.identifiers.split() if name != "use_pass_combined"):
        value = getattr(owner, name)
        if isinstance(value, bool | int | float) and not owner.is_property_readonly(name):
            setattr(owner, name, not value if isinstance(value, bool) else type(value)(value / 2 + 1))
            changed += 1
    return changed


def test_cycles_ignores_what_is_called_irrelevant():
    scene = empty_scene()
    ball = stage(principled(Alpha=0.8)[0])
    lamps = [lamp(kind, 2 if kind == "SUN" else 100).data for kind in ("POINT", "SPOT", "AREA", "SUN")]
    sky()
    before = cycles(4)
    owners = scene.render, scene.cycles, scene.view_layers[0], ball, ball.active_material, scene.world, *lamps
    assert sum(map(disturb, owners)) > 100
    np.testing.assert_allclose(cycles(4), before, atol=2e-3)
