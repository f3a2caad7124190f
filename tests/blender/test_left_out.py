"""What stays out of a fit: the start-up cube, and photos that are unticked."""

import bpy
import pytest

from blender_scenes import add
from unbake.formats.bundle import BUNDLE
from unbake.formats.errors import UnbakeError
from unbake.jobs.job import Run
from unbake.monitor import Monitor
from unbake_blender.capture.startup import leave_out_startup_cube
from unbake_blender.export.cameras import LEFT_OUT
from unbake_blender.export.scene import export_scene

EDITS = {
    "moved": lambda cube: setattr(cube, "location", (0, 0, 1)),
    "reshaped": lambda cube: setattr(cube.data.vertices[0], "co", (1, 1, 2)),
    "modified": lambda cube: cube.modifiers.new("Bevel", "BEVEL"),
    "added from the menu": lambda cube: cube.data.materials.clear(),
}


def test_the_startup_cube_is_hidden_and_not_deleted():
    bpy.ops.wm.read_factory_settings()
    cube = bpy.data.objects["Cube"]
    cube.name = "Würfel"
    (note,) = leave_out_startup_cube(bpy.context)
    assert "Würfel" in note and cube.name in bpy.context.scene.objects and not cube.visible_get()
    assert not export_scene(bpy.context).instances and not leave_out_startup_cube(bpy.context)


@pytest.mark.parametrize("edit", EDITS)
def test_a_cube_of_the_user_stays(edit):
    bpy.ops.wm.read_factory_settings()
    EDITS[edit](cube := bpy.data.objects["Cube"])
    assert not leave_out_startup_cube(bpy.context) and not cube.hide_render


def test_a_job_leaves_out_an_unticked_photo_without_the_addon(scene, tmp_path):
    cameras = [add(name, bpy.data.cameras.new(name)) for name in ("sharp", "blurred")]
    for camera in cameras:
        (tmp_path / f"{camera.name}.png").touch()

    def matched():
        BUNDLE.save(export_scene(bpy.context), tmp_path / "bundle")
        run = Run(Monitor(), tmp_path, None, None)
        run.load_scene(tmp_path / "bundle")
        run.match_photos(tmp_path)
        return list(run.photos), run.monitor.warnings

    cameras[1][LEFT_OUT] = True
    photos, (warning,) = matched()
    assert photos == ["sharp"] and "unticked" in warning and "'blurred'" in warning
    cameras[0][LEFT_OUT] = True
    with pytest.raises(UnbakeError, match="Every photo is unticked"):
        matched()
