"""Which camera renders, and its pixel filter, against Cycles."""

import bpy
import numpy as np
import pytest

from blender_scenes import aim, cycles, primitive, principled, stage
from unbake.formats.settings import RenderSettings
from unbake.render import render
from unbake_blender.export.scene import export_scene


@pytest.mark.parametrize(("kind", "width"), [("BOX", 3), ("GAUSSIAN", 3), ("BLACKMAN_HARRIS", 1.5)])
def test_an_edge_is_as_soft_as_in_cycles(scene, kind, width):
    glow = principled(Base_Color=(0, 0, 0, 1), Emission_Color=(1, 1, 1, 1), Emission_Strength=1)[0]
    primitive("plane", glow, rotation=(0, 0, 0.1))
    aim(scene.camera, (0, 0, 5), (0, 0, 0))
    scene.render.resolution_x = scene.render.resolution_y = 16
    scene.cycles.pixel_filter_type, scene.cycles.filter_width = kind, width
    ours = render(export_scene(bpy.context), RenderSettings(samples=512))
    assert np.abs(ours - cycles(512)).max() < 0.025


def test_the_active_camera_need_not_be_in_the_scene(scene):
    stage()
    camera = scene.camera
    bpy.context.view_layer.update()
    scene.collection.objects.unlink(camera)
    scene.camera = camera
    position = np.reshape(export_scene(bpy.context).camera(None).world_from_camera, (4, 4))[:3, 3]
    np.testing.assert_allclose(position, camera.location, atol=1e-6)
