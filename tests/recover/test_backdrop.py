"""Sky on a scan's webbing is found and cut out, and what only resembles sky is left."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from bundles import bundle_of, camera, lit_box, material, quad
from unbake.formats.settings import RenderSettings
from unbake.images import write_image
from unbake.monitor import Monitor
from unbake.photos.loading import load_photos
from unbake.photos.ray_queries import hits, pixel_rays
from unbake.recover.calibration.backdrop import cutout, without_backdrop
from unbake.render import render
from unbake.triangles import flatten

DARK, PALE, LIKE_SKY = range(3)
GROUND = quad((-6, -9, 0), (12, 0, 0), (0, 12, 0), DARK)


def wall(left, right, bottom, top, index=DARK):
    return quad((left, 0, bottom), (right - left, 0, 0), (0, 0, top - bottom), index)


HOUSE = [GROUND, wall(-2, 2, 0, 2), wall(-2, -1, 2, 2.8), wall(1, 2, 2, 2.8)]
WEBBING = wall(-1, 1, 2, 2.7)


def photograph(folder, meshes, views=4, spoil=lambda index, image: image):
    """Surfaces glow instead of reflecting, which gives exact colours. The sky is 1; exposure and noise vary."""
    materials = [material(color=0.0, specular=0.0, emission=glow) for glow in (0.2, 0.93, 1.0)]
    cameras = [camera(f"v{i}", (i - 1.5, -6, 1), (0, 0, 1.6), 1.0) for i in range(views)]
    bundle = bundle_of(meshes, materials, cameras, 96, 1, world=np.ones((1, 1, 3), np.float32))
    files, random = {view.name: folder / f"{view.name}.exr" for view in cameras}, np.random.default_rng(0)
    for index, (name, path) in enumerate(files.items()):
        image = spoil(index, render(bundle, RenderSettings(samples=4), name))
        image[..., :3] *= random.uniform(0.7, 1.4) * random.normal(1, 0.01, image[..., :3].shape)
        write_image(path, image)
    return load_photos(bundle, files, 1e6, Monitor())


def geometry_of(meshes):
    return flatten(bundle_of(meshes, [material()] * 3, [])).geometry()


def on_last(photos, meshes):
    """Which pixels' rays meet the last of the quads."""
    found = hits(geometry_of(meshes), pixel_rays(photos, torch.arange(len(photos.color)), 1, None))
    return found.valid & (found.triangle >= 2 * len(meshes) - 2)


@pytest.mark.parametrize("wire", [[], [wall(-1, 1, 2.38, 2.42)]], ids=["open", "behind a wire"])
def test_webbing_is_marked_and_nothing_else(tmp_path, wire):
    photos, scan = photograph(tmp_path, HOUSE + wire), [*HOUSE, WEBBING]
    found, webbing = without_backdrop(photos, geometry_of(scan)), on_last(photos, scan)
    assert webbing[found.overshot].float().mean() > 0.98
    assert len(found.overshot) > 0.75 * webbing.sum()
    assert webbing[found.usable].sum() < 0.02 * webbing.sum()
    assert len(photos.usable) - len(found.usable) < 1.3 * webbing.sum()


EXACT = {
    "a dark house": HOUSE,
    "a gable nearly as pale as the sky": [*HOUSE, wall(-1, 1, 2, 2.7, PALE)],
    "a floor as grey as the sky": [replace(GROUND, materials=(LIKE_SKY,)), *HOUSE[1:]],
    "a tall wall as grey as the sky": [
        GROUND,
        wall(-3, -1.2, 0, 4),
        wall(1.2, 3, 0, 4),
        wall(-1.2, 1.2, 0, 4, LIKE_SKY),
    ],
}


@pytest.mark.parametrize("case", EXACT)
def test_an_exact_mesh_is_left_alone(tmp_path, case):
    photos = photograph(tmp_path, EXACT[case])
    assert without_backdrop(photos, geometry_of(EXACT[case])) is photos


def test_glare_in_one_photo_is_outvoted(tmp_path):
    meshes = [*HOUSE, WEBBING]
    real, glaring = photograph(tmp_path, meshes), photograph(tmp_path, HOUSE)
    first = slice(0, int(real.starts[1]))
    real.color[first] = glaring.color[first]
    assert without_backdrop(real, geometry_of(meshes)) is real


def test_one_photo_is_no_evidence(tmp_path):
    photos = photograph(tmp_path, HOUSE, views=1)
    assert without_backdrop(photos, geometry_of([*HOUSE, WEBBING])) is photos


def test_a_room_is_left_alone(box_photos):
    photos = load_photos(lit_box(), box_photos, 1e6, Monitor())
    assert without_backdrop(photos, flatten(lit_box()).geometry()) is photos


ROWS, COLUMNS = np.mgrid[:128, :128]
DISC = np.hypot(ROWS - 64, COLUMNS - 64) < 36
EVERYWHERE = np.ones((128, 128), bool)


def counts(is_sky, density, wrong=0.03):
    random = np.random.default_rng(1)
    pixels = random.poisson(density, is_sky.shape)
    sky = random.binomial(pixels, np.where(is_sky, 1 - wrong, wrong))
    return pixels - sky, sky


@pytest.mark.parametrize("density", [0.08, 0.5, 10])
def test_a_cutout_is_one_clean_hole_however_sparse_the_pixels(density):
    alpha = cutout(*counts(DISC, density), EVERYWHERE)
    assert alpha.dtype == np.uint8 and set(np.unique(alpha)) == {0, 255}
    assert ndimage.label(alpha == 0)[1] == ndimage.label(alpha)[1] == 1
    assert ((alpha == 0) != DISC).sum() < 0.15 * DISC.sum()


def test_stray_pixels_cut_nothing():
    assert cutout(*counts(~EVERYWHERE, 0.5), EVERYWHERE) is None
    assert cutout(*counts(DISC, 0), EVERYWHERE) is None
    assert cutout(*counts(DISC, 1), ~EVERYWHERE) is None


def test_a_cut_fills_its_gutter_and_spares_an_unseen_chart_beside_it():
    covered = (COLUMNS < 60) | (COLUMNS >= 66)
    sky = np.random.default_rng(2).poisson(0.3, covered.shape) * (COLUMNS < 60)
    alpha = cutout(sky * 0, sky, covered)
    assert not alpha[:, :62].any() and alpha[:, 64:].all()
