"""The table through which Live shows its frames, against what Blender itself would show."""

import bpy
import numpy as np
import OpenImageIO as oiio
import pytest

from unbake_blender.relight.display import display_of

LIGHT = np.array([[(0.02, 0.02, 0.02), (0.18, 0.18, 0.18), (0.6, 0.3, 0.1), (0.05, 0.2, 0.4)]], np.float32)


@pytest.mark.parametrize(("transform", "exposure"), [("Standard", 0), ("AgX", 0), ("Filmic", 1)])
def test_a_frame_looks_as_a_saved_render_does(tmp_path, transform, exposure):
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    scene.view_settings.view_transform, scene.view_settings.exposure = transform, exposure
    scene.render.dither_intensity = 0
    image = bpy.data.images.new("frame", LIGHT.shape[1], 1, float_buffer=True)
    image.pixels.foreach_set(np.dstack([LIGHT, np.ones(LIGHT.shape[:2], np.float32)]).ravel())
    image.save_render(str(tmp_path / "frame.png"), scene=scene)
    saved = oiio.ImageBuf(str(tmp_path / "frame.png")).get_pixels()[..., :3]

    display = display_of(scene)
    np.testing.assert_allclose(display.encode(LIGHT), saved, atol=0.01)
    np.testing.assert_allclose(display.decode(saved), LIGHT, rtol=0.05, atol=0.003)
