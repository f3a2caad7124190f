"""The Correct panel's operators on a hand-made result, with its job run in this process."""

import itertools

import bpy
import numpy as np
import pytest
from mathutils import Vector

import unbake_blender
from texture_scenes import material, read, scan
from unbake.delivery.spec import Deliver
from unbake.formats.master import Master, MasterTile, Owner
from unbake.formats.result import RecoveredMesh, Recovery
from unbake.jobs import runner
from unbake.monitor import Monitor
from unbake.triangles import flatten
from unbake_blender.correct import update
from unbake_blender.correct.properties import corrections_of
from unbake_blender.correct.surface import Surface
from unbake_blender.deliver.exchange import take_delivery, write_order
from unbake_blender.export.scene import export_scene
from unbake_blender.writeback import switch
from unbake_blender.writeback.apply import apply_recovery
from unbake_blender.writeback.textures import texture_of, write_image_files

LIT = 40000
WORDS = np.full((64, 64, 3), LIT, np.uint16)
WORDS[16:48, 36:60] = 25000
INTO_SHADOW = np.array([(-0.6, 0, 0), (0.5, 0, 0)])  # in the plane's space


def apply(obj):
    bundle = export_scene(bpy.context)
    triangles, metallic = flatten(bundle), np.full((64, 64), 60000, np.uint16)
    master = Master(
        [MasterTile(WORDS, metallic, metallic > 0, metallic == 0)],
        triangles.corners,
        triangles.normals.astype(np.float16),
        bundle.meshes[0].own_uv,
        np.zeros(2, np.int32),
        owners=[Owner(obj.name, bundle.instances[0].world_from_object)],
    )
    made = material(base_color=WORDS, metallic=metallic)
    apply_recovery(bpy.context, bundle, Recovery([made], [RecoveredMesh(0, (0,))], master=master))


@pytest.fixture
def plane(scene):
    unbake_blender.register()
    apply(obj := scan(location=(1, 2, 3)))
    yield obj
    unbake_blender.unregister()


@pytest.fixture
def deliver(tmp_path):
    numbers = itertools.count()

    def run(name="Base Color", **options):
        """Returns that map, and the warnings."""
        order, made, maps = (tmp_path / str(next(numbers)) for _ in range(3))
        scene, monitor = bpy.context.scene, Monitor()
        write_order(scene, order, None, corrections_of(scene))
        runner.run(Deliver(result=order, out=made, **options), monitor)
        take_delivery(made)
        image = texture_of(bpy.data.objects["Scan"].material_slots[0].material, name)
        return read(write_image_files(image, maps)[0]).astype(int), monitor.warnings

    return run


def draw(obj, points=INTO_SHADOW, **options):
    bpy.context.view_layer.update()
    located = [{"name": "", "location": obj.matrix_world @ Vector(point)} for point in points]
    return bpy.ops.unbake.draw_stroke(points=located, **options)


def test_a_stroke_on_a_moved_object_corrects_it_and_can_be_removed(scene, plane, deliver):
    plane.location, plane.rotation_euler, plane.scale = (9, 0, 0), (1, 0, 2), (3, 3, 3)
    draw(plane, INTO_SHADOW + np.array([0, 0, 0.2]), radius=0.24)
    (stroke,) = corrections_of(scene).strokes
    assert np.allclose(stroke.points, (INTO_SHADOW + np.array([1, 2, 3])).ravel(), atol=1e-5)
    assert (
        stroke.radius == pytest.approx(0.08) and scene.unbake_correct.is_pending() and update.is_scheduled()
    )
    assert np.abs(deliver()[0] - LIT).mean() < 100
    plane.location.x += 1
    bpy.context.view_layer.update()
    assert not scene.unbake_correct.is_pending()
    bpy.ops.unbake.remove_stroke()
    assert np.abs(deliver()[0] - WORDS).max() <= 2


def test_corrections_outlast_reopening_and_a_new_fit_elsewhere(plane, deliver, tmp_path):
    draw(plane)
    deliver()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "corrected.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "corrected.blend"))
    scene, plane = bpy.context.scene, bpy.data.objects["Scan"]
    assert not scene.unbake_correct.is_pending()
    plane.location = (-5, 0, 0)
    with switch.originals_shown(scene):
        apply(plane)
    assert scene.unbake_correct.is_pending()
    assert np.abs(deliver()[0] - LIT).mean() < 100


def test_the_panel_takes_over_what_the_command_line_has_set(plane, deliver, tmp_path):
    deliver(brightness=0.3, tint=(1.0, 0.9, 0.7), not_metal=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "bright.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "bright.blend"))
    settings = bpy.context.scene.unbake_correct
    assert settings.brightness == pytest.approx(0.3) and settings.not_metal and not settings.is_pending()


def test_nothing_is_metal_now_or_at_the_next_recovery(scene, plane, deliver):
    scene.unbake_correct.not_metal = True
    assert not scene.unbake.metal and not deliver("Metallic")[0].any()
    scene.unbake_correct.not_metal = False
    assert scene.unbake.metal and (deliver("Metallic")[0] == 60000).all()


def test_a_ray_finds_the_recovered_surface_behind_other_objects(plane):
    bpy.ops.mesh.primitive_plane_add(location=(1, 2, 4))
    spot = Surface(bpy.context).along((1.5, 2, 9), (0, 0, -1))
    assert spot.owner == plane and np.allclose(spot.position, (1.5, 2, 3))
    plane.hide_set(True)
    assert Surface(bpy.context).along((1.5, 2, 9), (0, 0, -1)) is None


def test_bad_strokes_are_refused(scene, plane):
    with pytest.raises(RuntimeError, match="too short"):
        draw(plane, INTO_SHADOW[:1])
    with pytest.raises(RuntimeError, match="no usable points"):
        draw(plane, [])
    draw(plane, INTO_SHADOW[:1], kind="NOT_METAL")
    with pytest.raises(RuntimeError, match="no stroke 2"):
        bpy.ops.unbake.remove_stroke(number=2)
    switch.show(scene, recovered=False)
    with pytest.raises(RuntimeError, match="Switch to Recovered"):
        draw(plane)
    bpy.data.objects.remove(plane)
    assert corrections_of(scene).strokes[0].points == ()
    bpy.ops.unbake.clear_strokes()
    assert not scene.unbake_correct.is_pending()
