"""The radiometric camera model, on photos that a known camera has spoilt."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from bundles import camera, lit_box
from recover_fits import photograph
from unbake.exif import Shot
from unbake.images import read_image, write_image
from unbake.monitor import Monitor
from unbake.photos.edges import depth_edges
from unbake.photos.loading import load_photos
from unbake.recover.calibration.camera import CameraModel
from unbake.recover.cells import find_cells
from unbake.recover.config import DEFAULTS
from unbake.triangles import flatten
from unbake_kernels.scene.materials import Materials
from unbake_kernels.scene.scene import Scene


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    ways = np.random.default_rng(0).normal(size=(20, 3))
    views = [camera(f"v{i}", -0.5 * way / np.linalg.norm(way), way, 1.4) for i, way in enumerate(ways)]
    scene = replace(lit_box(), cameras=views)
    return scene, photograph(scene, tmp_path_factory.mktemp("box"), 32)


def fitted(scene, photos):
    geometry = flatten(scene).geometry()
    bare = Scene(geometry, Materials.build(scene.materials, scene.textures), None, None, None, None)
    cells = find_cells(bare, photos, depth_edges(photos, geometry, 2.5), 2, 1, DEFAULTS.light.cells)[0]
    model = CameraModel(photos, cells, DEFAULTS.camera)
    model.fit()
    model.match_held_out(geometry)
    return model


def spoilt(box, folder, spoil):
    for index, path in enumerate(box[1].values()):
        write_image(folder / f"{path.stem}.png", spoil(index, read_image(path)[..., :3]))
    return load_photos(box[0], {name: folder / f"{name}.png" for name in box[1]}, 1e6, Monitor())


def test_exposure_balance_vignetting_and_a_tone_curve_are_undone(box, tmp_path):
    random, (y, x) = np.random.default_rng(1), np.mgrid[-1:1:48j, -1:1:48j]
    exposures, balance = random.uniform(-0.8, 0.8, 20), random.uniform(0.9, 1.1, (20, 3))

    def spoil(index, image):
        light = image * np.exp(exposures[index] - 0.25 * (x * x + y * y))[..., None] * balance[index]
        return (1.2 * light / (0.6 + light)) ** 1.2

    photos = spoilt(box, tmp_path, spoil)
    model = fitted(box[0], replace(photos, shots=tuple(Shot(float(e), "phone") for e in exposures)))
    true, kept = load_photos(*box, 1e6, Monitor()), ~photos.clipped.any(1)

    def error(found):
        ratio = ((found.color[kept] + 1e-3) / (true.color[kept] + 1e-3)).log()
        return float((ratio - ratio.median(0).values).abs().mean())

    assert error(photos) > 0.3 and error(model.corrected()) < 0.05
    assert float(model.calibration.vignetting.sum()) == pytest.approx(-0.5, abs=0.08)


def test_held_out_photos_get_their_exposure_too(box, tmp_path):
    gains = np.exp(np.random.default_rng(2).uniform(-0.8, 0.4, (20, 1)) + [[0.1, 0, -0.1], [0, 0, 0]] * 10)
    photos = spoilt(box, tmp_path, lambda index, image: 0.6 * image * gains[index]).holding_out(4)
    found, true, kept = fitted(box[0], photos).corrected(), load_photos(*box, 1e6, Monitor()), ~photos.clipped
    ratios = ((found.color + 1e-4) / (true.color + 1e-4)).log().where(kept, np.nan)
    by_photo = np.stack([ratio.nanmedian(0).values for ratio in photos.split(ratios)])
    assert len(photos.held_out) == 4 and np.ptp(by_photo, axis=0).max() < 0.08


def test_true_photos_are_left_alone(box, tmp_path):
    for photos in (load_photos(*box, 1e6, Monitor()), spoilt(box, tmp_path, lambda _, image: 0.6 * image)):
        assert fitted(box[0], photos).corrected() is photos


def test_both_sides_of_a_step_in_depth_are_edges_and_a_plane_has_none(box):
    photos, geometry = load_photos(*box, 1e6, Monitor()), flatten(box[0]).geometry()
    edges = depth_edges(photos, geometry, 2.5)
    on_lamp = photos.color.mean(1) > 5
    rim = torch.cat([on_lamp[1:] & ~on_lamp[:-1], torch.tensor([False])]) & (
        torch.arange(len(edges)) % 48 < 47
    )
    assert rim.sum() > 50 and edges[rim].float().mean() > 0.9 and edges.float().mean() < 0.15
