"""What a recovery brings besides colours: a cutout, doubts, and a light that replaces the scene's own."""

from dataclasses import replace

import bpy
import numpy as np
import pytest

from blender_scenes import add, cycles, image_node, lamp, primitive, principled, psnr, sky
from unbake.formats.bundle import Lamp
from unbake.formats.lights import placement
from unbake.formats.result import RECOVERY, RecoveredMaterial, RecoveredMesh, Recovery, read_doubts
from unbake.formats.settings import RenderSettings
from unbake.render import render
from unbake_blender.export.scene import export_scene
from unbake_blender.writeback import light, switch
from unbake_blender.writeback.apply import apply_recovery

WORLD = np.full((4, 8, 3), 0.25, np.float32)
GREY = np.full((16, 16), 128, np.uint8)


def apply(world=WORLD, with_world=True, bundle=None, alpha=None, emission=None, **fields):
    """Recover the floor, as grey."""
    with switch.originals_shown(bpy.context.scene):
        bundle = bundle or export_scene(bpy.context)
    (mesh,) = [instance.mesh for instance in bundle.instances if instance.owner == "Floor"]
    source = bundle.meshes[mesh].materials[0]
    material = RecoveredMaterial(source, True, np.dstack([GREY] * 3), GREY, GREY * 0, emission, alpha=alpha)
    recovery = Recovery([material], [RecoveredMesh(mesh, (0,))], world, **fields)
    return apply_recovery(bpy.context, bundle, recovery, with_world=with_world)


@pytest.fixture
def floor(scene):
    obj = primitive("plane", principled("Floor")[0], size=4)
    obj.name = "Floor"
    sky((0.25, 0.25, 0.25, 1))
    return obj


def reopen(folder):
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "result.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(folder / "result.blend"))


def show(recovered):
    switch.show(bpy.context.scene, recovered)


def lit():
    """Whether a lamp shines. The sky alone leaves nothing brighter than itself."""
    return np.percentile(cycles(4)[..., :3].max(2), 95) > 0.3


def sun():
    return lamp("SUN", 10)


def linked(folder, block):
    """The same object or collection, from a library."""
    kind, name = "objects" if block.id_type == "OBJECT" else "collections", block.name
    bpy.data.libraries.write(str(folder / "library.blend"), {block})
    bpy.data.batch_remove([block, *getattr(block, "all_objects", ())])
    with bpy.data.libraries.load(str(folder / "library.blend"), link=True) as (_, target):
        setattr(target, kind, [name])
    return getattr(target, kind)[0]


def rig(*objects):
    collection = bpy.data.collections.new("Rig")
    for obj in objects:
        obj.users_collection[0].objects.unlink(obj)
        collection.objects.link(obj)
    return collection


def instance(collection):
    obj = add("Instance", None)
    obj.instance_type, obj.instance_collection = "COLLECTION", collection
    return obj


def shade():
    return primitive("cube", size=0.2, location=(0, 0, 1))


def keyed(_):
    obj = sun()
    for frame in (1, 9):
        obj.keyframe_insert("hide_render", frame=frame)
        obj.data.keyframe_insert("energy", frame=frame)


def driven(_):
    sun().driver_add("hide_render").driver.expression = "0"


def on_vertices(_):
    parent = primitive("plane", size=0.1, location=(0, 0, -1))
    sun().parent, parent.instance_type = parent, "VERTS"


def nested(folder):
    inner = rig(sun(), shade())
    instance(linked(folder, rig(instance(inner))))


def overridden(folder):
    context = bpy.context
    collection = linked(folder, rig(sun(), shade()))
    collection.override_hierarchy_create(context.scene, context.view_layer, do_fully_editable=True)


LAMPS = {
    "plain": lambda _: sun(),
    "keyed": keyed,
    "driven": driven,
    "on vertices": on_vertices,
    "instanced": lambda _: instance(rig(sun(), shade())),
    "linked": lambda folder: bpy.context.scene.collection.objects.link(linked(folder, sun())),
    "linked collection": lambda folder: bpy.context.scene.collection.children.link(
        linked(folder, rig(sun()))
    ),
    "linked and instanced": lambda folder: instance(linked(folder, rig(sun(), shade()))),
    "nested": nested,
    "overridden": overridden,
}


@pytest.mark.parametrize("case", LAMPS)
def test_own_lamps_shine_only_in_the_original_look(floor, tmp_path, case):
    LAMPS[case](tmp_path)
    before, shapes = cycles(4), len(export_scene(bpy.context).instances)
    assert lit()
    for _ in range(2):
        (warning,) = apply()
        assert "off in the recovered look: 'Lamp'" in warning
        reopen(tmp_path)
        bpy.context.scene.frame_set(5)
        assert not lit()
        bundle = export_scene(bpy.context)
        assert len(bundle.instances) == shapes and not any(any(x.power) for x in bundle.lamps)
    show(False)
    reopen(tmp_path)
    assert psnr(cycles(4), before) > 60
    show(True)
    assert not lit()


def test_a_lamp_that_cannot_be_switched_off_is_named(floor, scene, tmp_path):
    scene.collection.children.link(linked(tmp_path, rig(sun(), shade())))
    (warning,) = apply()
    assert "cannot be switched off" in warning and "'Lamp'" in warning


def test_visibility_comes_back_exactly(floor):
    unseen, off = sun(), sun()
    unseen.hide_viewport = off.hide_render = True
    assert off.name not in apply()[0]
    show(False)
    assert [(x.hide_render, x.hide_viewport) for x in (unseen, off)] == [(False, True), (True, False)]


def test_undo_turns_the_lamps_on_again(floor):
    sun()
    bpy.ops.ed.undo_push()
    apply()
    bpy.ops.ed.undo_push()
    bpy.ops.ed.undo()
    assert lit()
    bpy.ops.ed.redo()
    assert not lit()
    show(False)
    assert lit()


def test_lamps_that_the_artist_adds_or_turns_on_shine(floor):
    own, wanted = sun(), sun()
    bundle = export_scene(bpy.context)
    apply(bundle=bundle)
    added, wanted.hide_render = sun(), False
    show(False)
    show(True)
    assert [x.hide_render for x in (own, wanted, added)] == [True, False, False]
    apply(bundle=bundle)
    assert own.hide_render and not added.hide_render
    assert added.name in apply()[0] and added.hide_render, "a new recovery stands for all the light"


def test_a_deleted_lamp_is_no_obstacle(floor):
    obj = sun()
    apply()
    bpy.data.objects.remove(obj)
    show(False)
    assert apply() == []


@pytest.mark.parametrize("options", [{"world": None}, {"with_world": False}], ids=["known", "no found world"])
def test_without_the_found_light_the_scene_keeps_its_own(floor, scene, options):
    world, _ = scene.world, sun()
    apply(lamps=[Lamp("Found", "POINT", placement((0, 0, 2)), (1.0, 1.0, 1.0))])
    assert apply(**options) == []
    assert lit() and scene.world == world and "Found" not in scene.objects


def test_emission_that_counts_twice_is_named(floor):
    sun()
    shade().data.materials.append(principled("Bulb", Emission_Strength=5, Emission_Color=(1, 1, 1, 1))[0])
    assert "'Bulb'" in apply()[1]
    assert apply(world=None) == []
    assert "Use Found World is off" in apply(with_world=False, emission=np.dstack([GREY] * 3))[1]


def test_a_file_of_the_first_releases_keeps_its_look_until_the_next_apply(floor, scene, tmp_path):
    apply()
    del scene[switch.KEY]["own_lamps"]
    sun()
    reopen(tmp_path)
    show(False)
    show(True)
    assert lit() and "'Lamp'" in light.older_file_warnings(bpy.context)[0]
    apply()
    assert not lit() and light.older_file_warnings(bpy.context) == []
    show(False)
    assert lit()


def test_doubts_come_first(floor, tmp_path):
    sun()
    assert apply(doubts=["Too few steps."])[0] == "Too few steps."
    assert read_doubts(tmp_path) == []
    RECOVERY.save(Recovery([], [], doubts=["Too few steps."]), tmp_path)
    assert read_doubts(tmp_path) == ["Too few steps."]


def cut(material, how):
    """Take away the floor's far half, or half of its opacity."""
    tree = material.node_tree
    shader, output = (
        next(n for n in tree.nodes if n.type == t) for t in ("BSDF_PRINCIPLED", "OUTPUT_MATERIAL")
    )
    pixels = np.ones((16, 16, 4))
    pixels[slice(8) if how == "holes second" else slice(8, None), :, 3] = 0
    mask = image_node(tree, size=16, pixels=pixels).outputs["Alpha"]
    if how == "constant":
        shader.inputs["Alpha"].default_value = 0.5
    elif how == "texture":
        tree.links.new(mask, shader.inputs["Alpha"])
    elif how != "none":
        mix, hole = tree.nodes.new("ShaderNodeMixShader"), tree.nodes.new("ShaderNodeBsdfTransparent")
        order = (shader, hole) if how == "holes second" else (hole, shader)
        for start, end in zip((mask, *(node.outputs[0] for node in order)), mix.inputs, strict=True):
            tree.links.new(start, end)
        tree.links.new(mix.outputs[0], output.inputs["Surface"])


@pytest.mark.parametrize("how", ["none", "constant", "texture", "holes first", "holes second"])
def test_alpha_multiplies_the_original_cutout_and_exports(floor, scene, coarse_bakes, tmp_path, how):
    scene.render.film_transparent = True
    scene.camera.location, scene.camera.rotation_euler = (0, 0, 4), (0, 0, 0)
    cut(floor.active_material, how)
    expected = cycles(64)[..., 3]
    expected[:, 24:] = 0
    apply(alpha=np.tile(np.repeat(np.uint8([255, 0]), 8), (16, 1)))
    reopen(tmp_path)
    bundle = export_scene(bpy.context)
    bundle = replace(bundle, film=replace(bundle.film, transparent=True))
    for picture in (cycles(64), render(bundle, RenderSettings(samples=64))):
        assert expected.mean() > 0.2 and np.abs(picture[..., 3] - expected).mean() < 0.05
