"""The export holds what renders, leaves the file as it was, and its fingerprint notices what changes that."""

import bpy
import pytest

from blender_scenes import add, lamp, primitive, principled, sky, stage
from cells import assert_cells_agree, look_at_cells
from unbake.formats.errors import UnbakeError
from unbake_blender.export.depsgraph import read_rendered
from unbake_blender.export.fingerprint import export_fingerprint
from unbake_blender.export.scene import export_scene


def move(obj, collection):
    obj.users_collection[0].objects.unlink(obj)
    collection.objects.link(obj)
    return obj


def own_collection(obj, parent=None):
    collection = bpy.data.collections.new(obj.name)
    (parent or bpy.context.scene.collection).children.link(collection)
    move(obj, collection)
    return collection


def owners(bundle):
    return sorted({one.owner for one in bundle.instances})


def only_in_renders(obj):
    """It becomes a ball, but not in the viewport."""
    tree = bpy.data.node_groups.new("Nodes", "GeometryNodeTree")
    tree.interface.new_socket("Geometry", in_out="OUTPUT", socket_type="NodeSocketGeometry")
    switch, ball = (tree.nodes.new(f"GeometryNode{kind}") for kind in ("Switch", "MeshIcoSphere"))
    tree.links.new(tree.nodes.new("GeometryNodeIsViewport").outputs[0], switch.inputs["Switch"])
    tree.links.new(ball.outputs[0], switch.inputs["False"])
    tree.links.new(switch.outputs[0], tree.nodes.new("NodeGroupOutput").inputs[0])
    obj.modifiers.new("Nodes", "NODES").node_group = tree


def test_what_renders_is_not_what_the_viewport_shows(scene):
    look_at_cells(scene, 4, 2, pixels=16)
    only_in_renders(primitive("plane"))
    emitter = primitive("plane", size=1.5, location=(2, 0, 0), rotation=(1.5, 0, 0))
    emitter.show_instancer_for_render = False
    scatter = emitter.modifiers.new("Scatter", "PARTICLE_SYSTEM").particle_system.settings
    scatter.type, scatter.count, scatter.display_percentage, scatter.render_type = "HAIR", 30, 5, "OBJECT"
    scatter.instance_object = primitive("cube", size=1, location=(0, 0, 50))
    bpy.ops.curve.primitive_bezier_circle_add(radius=0.7, location=(4, 0, 0), rotation=(1.5, 0, 0))
    ring = bpy.context.object.data
    ring.bevel_depth, ring.resolution_u, ring.render_resolution_u = 0.15, 1, 8
    bpy.ops.object.metaball_add(radius=1.2, location=(6, 0, 0))
    bpy.context.object.data.resolution, bpy.context.object.data.render_resolution = 1, 0.2
    hidden, shown = (primitive("cube", size=1, location=(x, 0, 0)) for x in (0.4, -0.4))
    hidden.hide_render = shown.hide_viewport = True
    part = bpy.data.collections.new("Part")
    move(hidden, part), move(shown, part)
    copy = add("Copy", None)
    copy.instance_type, copy.instance_collection, copy.location = "COLLECTION", part, (0, 0, -2)
    scene.background_set = bpy.data.scenes.new("Set")
    move(primitive("cone", location=(2, 0, -2), depth=1.5), scene.background_set.collection)
    smooth = primitive("cube", size=1.6, location=(4, 0, -2)).modifiers.new("Smooth", "SUBSURF")
    smooth.show_viewport, smooth.render_levels = False, 3
    scene.render.use_simplify, scene.render.simplify_subdivision_render = True, 1
    keyed = primitive("cube", size=1, location=(6, 0, -2))
    keyed.keyframe_insert("location")
    bpy.context.view_layer.update()
    keyed.location.z = 9  # without a key, so a render puts it back
    lamp("SUN", 3)
    sky()
    export_scene(bpy.context)
    assert keyed.location.z == 9
    bundle = assert_cells_agree(4, 2, samples=32, decibels=35, tolerance=0.04)
    assert [one.owner for one in bundle.instances if not one.recover] == ["Cone"]


def test_the_layer_that_renders_counts_with_its_overrides(scene):
    ball = stage(principled("Own")[0])
    sky()
    own_collection(ball)
    bpy.context.view_layer.layer_collection.children[0].exclude = True
    final = scene.view_layers.new("Final")
    bundle = export_scene(bpy.context)
    assert owners(bundle) == ["Plane"] and "'Final'" in bundle.warnings[0]
    bpy.context.view_layer.use = False
    final.material_override, final.world_override = principled("Clay")[0], bpy.data.worlds.new("Other")
    bundle = export_scene(bpy.context)
    assert owners(bundle) == ["Plane", "Sphere"] and not bundle.warnings
    assert [material.name for material in bundle.materials] == ["Clay"]
    assert {one.origin for one in bundle.instances} == {"own"}
    assert bundle.world.ravel() == pytest.approx([0.05] * 3, abs=0.01)
    final.use_sky = final.use_solid = False
    bundle = export_scene(bpy.context)
    assert bundle.world is None and not bundle.instances
    scene.render.use_single_layer = True
    assert owners(export_scene(bpy.context)) == ["Plane"]


def fail(_):
    raise UnbakeError("midway")


def test_a_marker_chooses_the_camera_and_the_file_stays_as_it_was(scene):
    stage()
    first = scene.camera
    scene.timeline_markers.new("Shot", frame=1).camera = add("Bound", bpy.data.cameras.new("Bound"))
    scene.camera = first
    bpy.context.view_layer.use_pass_diffuse_direct = True
    tree = scene.compositing_node_group = bpy.data.node_groups.new("Post", "CompositorNodeTree")
    layers, denoise = (tree.nodes.new(f"CompositorNode{kind}") for kind in ("RLayers", "Denoise"))
    tree.links.new(layers.outputs["Diffuse Direct"], denoise.inputs[0])
    calls, handlers = [], (bpy.app.handlers.frame_change_pre, bpy.app.handlers.render_pre)
    for listed in handlers:
        listed.append(lambda *_: calls.append(1))
    try:
        assert export_scene(bpy.context).active_camera == "Bound"
        with pytest.raises(UnbakeError, match="midway"):
            read_rendered(bpy.context, fail)
    finally:
        assert all(listed.pop() for listed in handlers)
    assert not calls and not bpy.data.images and len(bpy.data.objects) == 4
    assert (scene.camera, scene.render.engine, len(tree.links)) == (first, "CYCLES", 1)


def test_an_export_from_a_viewport_in_edit_mode(scene, monkeypatch):
    monkeypatch.setattr("unbake_blender.export.world.PANORAMA_WIDTH", 32)
    ball = stage()
    tree, background = sky()
    tree.links.new(tree.nodes.new("ShaderNodeTexGradient").outputs[0], background.inputs["Color"])
    plain = export_scene(bpy.context)
    window = bpy.context.window_manager.windows[0]
    area = next(area for area in window.screen.areas if area.type == "VIEW_3D")
    area.spaces[0].use_local_camera, area.spaces[0].camera = True, scene.camera
    with bpy.context.temp_override(window=window, area=area):
        bpy.ops.object.mode_set(mode="EDIT")
        bundle = export_scene(bpy.context)
        assert (bpy.context.object, ball.mode, bpy.context.selected_objects) == (ball, "EDIT", [ball])
    assert (bundle.world == plain.world).all() and bundle.instances == plain.instances


def test_a_linked_scene_is_exported(scene, tmp_path):
    stage()
    scene.name = "Linked"
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "scene.blend"), copy=True)
    with bpy.data.libraries.load(str(tmp_path / "scene.blend"), link=True) as (_, wanted):
        wanted.scenes = ["Linked"]
    linked = wanted.scenes[0]
    with bpy.context.temp_override(scene=linked, view_layer=linked.view_layers[0]):
        assert len(export_scene(bpy.context).instances) == 2
    assert len(bpy.data.scenes) == 2


def test_the_fingerprint_notices_each_change_under_its_topic(scene):
    ball, light, layer = stage(), lamp(), bpy.context.view_layer
    sky()
    hair = ball.modifiers.new("Hair", "PARTICLE_SYSTEM").particle_system.settings
    hair.type, hair.count = "HAIR", 3
    light.light_linking.receiver_collection = lit = own_collection(ball)
    scene.background_set = bpy.data.scenes.new("Set")
    prop = move(primitive("cube"), scene.background_set.collection)
    unseen = primitive("cube")
    unseen.hide_viewport = True
    changes = [
        (ball, "visible_glossy", False, "visibility"),
        (lit.collection_objects[0].light_linking, "link_state", "EXCLUDE", "visibility"),
        (layer.layer_collection.children[0], "holdout", True, "view layer"),
        (layer, "use_strand", False, "view layer"),
        (scene.world.cycles_visibility, "glossy", False, "world's visibility"),
        (scene.cycles, "diffuse_bounces", 1, "light paths"),
        (scene.cycles, "film_exposure", 2, "exposure"),
        (scene.camera.data.dof, "use_dof", True, "depth of field"),
        (hair, "hair_length", 1, "generated geometry"),
        (prop, "location", (1, 0, 0), "background scene"),
        (unseen, "location", (1, 0, 0), "geometry"),
        (unseen, "hide_viewport", False, None),
        (hair, "display_percentage", 50, None),
        (light, "visible_glossy", False, None),
    ]
    then = export_scene(bpy.context).marks.checksums
    for owner, name, value, topic in changes:
        setattr(owner, name, value)
        layer.update()
        now = export_fingerprint(scene, layer).checksums
        assert [key for key in then if now[key] != then[key]] == [topic] * bool(topic), name
        then = now
