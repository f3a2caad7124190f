"""Photos without poses, through pycolmap."""

import os
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from bundles import bundle_of, camera, cube
from unbake.capture.prepare import prepare
from unbake.formats.bundle import Input, Material, Texture
from unbake.formats.capture import ImportJob
from unbake.formats.errors import UnbakeError
from unbake.formats.settings import RenderSettings
from unbake.images import write_image
from unbake.monitor import Monitor
from unbake.render import render


def plan_for(folder):
    return prepare(ImportJob(str(folder / "job"), str(folder / "photos"), str(folder / "copies")), Monitor())


def test_a_folder_of_photos_is_posed(tmp_path):
    spots = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 384, 1)), (1.2, 1.2, 0))
    texture = Texture("spots", (0.4 + spots).clip(0, 1).repeat(4, 2).astype(np.float16))
    glowing = Material("spots", Input((0.0,) * 3), emission=Input((0.0,) * 3, 0, (1.0, 1.0, 1.0, 0.0)))
    faces = [
        replace(m, uv=(m.uv + np.float32((i % 3, i // 3))) / np.float32((3, 2)))
        for i, m in enumerate(cube(0))
    ]
    places = np.array(
        [(4 * np.cos(a), 4 * np.sin(a), 2 + 0.3 * (i % 2)) for i, a in enumerate(np.linspace(0.3, 1.2, 6))]
    )
    scene = bundle_of(
        faces,
        [glowing],
        [camera(f"写真 {i}", p, (0, 0, 0), 0.8) for i, p in enumerate(places)],
        320,
        0,
        textures=[texture],
    )
    for view in scene.cameras:
        write_image(
            tmp_path / "photos" / f"{view.name}.jpg", render(scene, RenderSettings(samples=4), view.name)
        )
    plan = plan_for(tmp_path)
    found = np.array([planned.camera.world_from_camera[3:12:4] for planned in plan.cameras])
    true, posed = (np.linalg.norm(p[:, None] - p, axis=2) for p in (places, found))
    np.testing.assert_allclose(posed / posed.max(), true / true.max(), atol=0.06)
    assert len(plan.points) > 100


def test_blank_photos_are_refused(tmp_path):
    for index in range(3):
        write_image(tmp_path / "photos" / f"{index}.png", np.full((64, 64, 4), 0.5, np.float32))
    with pytest.raises(UnbakeError, match="could not be posed"):
        plan_for(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_photos_that_colmap_cannot_name_are_refused(tmp_path):
    for name in (b"a", b"b", b"caf\xe9"):
        write_image(tmp_path / "photos" / f"{os.fsdecode(name)}.png", np.full((8, 8, 4), 0.5, np.float32))
    with pytest.raises(UnbakeError, match="Rename it"):
        plan_for(tmp_path)
