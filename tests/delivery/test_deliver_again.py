"""A saved result gets other textures from its master, without a fit."""

import bpy
import numpy as np
import pytest

from poster import FIT, INNER, SIDE, kept, linear, master_of, photo_of, scene_of
from texture_scenes import material, read, scan
from unbake import api
from unbake.formats.errors import UnbakeError
from unbake.formats.master import Detail
from unbake.formats.result import RecoveredMesh, Recovery
from unbake_blender.export.scene import export_scene
from unbake_blender.writeback import master as stored
from unbake_blender.writeback.apply import apply_recovery
from unbake_blender.writeback.textures import replace_texture, texture_of, write_image_files


@pytest.fixture
def result(scene, tmp_path):
    """The scan has been moved since the fit."""
    poster = scene_of((0, -0.01, 3))
    (tmp_path / "photos").mkdir()
    master = master_of(poster, [photo_of(poster, 0)], tmp_path / "photos")
    obj = scan()
    fitted = material(base_color=master.tiles[0].base_color)
    apply_recovery(
        bpy.context, export_scene(bpy.context), Recovery([fitted], [RecoveredMesh(0, (0,))], master=master)
    )
    obj.location.x = 5
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "result.blend"))
    return tmp_path / "result.blend"


def texture(blend, name="Base Color"):
    bpy.ops.wm.open_mainfile(filepath=str(blend))
    (applied,) = stored.materials_of(bpy.context.scene)
    return read(write_image_files(texture_of(applied, name), blend.parent / "read")[0])


def test_a_result_is_delivered_at_another_size_from_moved_photos_and_a_correction_can_be_taken_back(result):
    large, plain = result.with_name("large.blend"), result.with_name("plain.blend")
    moved = result.with_name("photos").rename(result.with_name("moved"))
    api.deliver(result, large, texture_size=SIDE, photos=moved, brightness=-1, not_metal=True)
    darker = texture(large)
    assert darker.dtype == np.uint16 and kept(darker)[0] > 0.9 and not texture(large, "Metallic").any()
    assert stored.applied_detail(bpy.context.scene) == Detail(SIDE) and len(bpy.data.texts) == 1

    (moved / "view 0.exr").unlink()  # corrections need no photos
    api.deliver(large, plain, brightness=0)
    assert linear(texture(plain))[INNER] == pytest.approx(2 * linear(darker)[INNER], rel=0.002)
    assert not stored.is_edited(*stored.materials_of(bpy.context.scene))


def test_painting_is_not_replaced_unasked(result):
    replace_texture(
        *stored.materials_of(bpy.context.scene), "Base Color", {0: np.zeros((FIT, FIT, 3), np.uint8)}
    )
    bpy.ops.wm.save_mainfile()
    with pytest.raises(UnbakeError, match=r"has been edited.*--discard-painting"):
        api.deliver(result, result.with_name("new.blend"), texture_size=SIDE)
    assert not result.with_name("new.blend").exists()
