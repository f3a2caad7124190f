"""Fine detail from full-size photos, on a poster whose photos are drawn exactly."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from bundles import quad
from poster import FIT, INNER, SIDE, TRUTH, files_of, kept, linear, master_of, photo_of, scene_of
from unbake import memory
from unbake.delivery.config import MeritConfig
from unbake.delivery.deliver import add_detail, detailed
from unbake.formats.color import to_bytes
from unbake.formats.errors import UnbakeError
from unbake.formats.master import Detail
from unbake.formats.result import RecoveredMaterial, Recovery
from unbake.formats.settings import RecoverSettings
from unbake.monitor import Monitor
from unbake.photos.sharpness import sharpness
from unbake.recover.config import DEFAULTS
from unbake.recover.finish.master_photos import _lit
from unbake.recover.job import recover
from watcher import Watcher

STAGES = (
    "Reading photos",
    "Unwrapping",
    "Solving the light",
    "Fitting",
    "Sharpening",
    "Adding the photos' detail",
)


def test_the_light_is_divided_out_of_the_full_photo_at_its_own_density_and_in_16_bits(tmp_path):
    scene = scene_of((0, -0.01, 3.6))
    (words,), whole = detailed(master_of(scene, [photo_of(scene, 0)], tmp_path), Detail(), Monitor())
    assert whole and words.shape == (SIDE, SIDE, 3)
    assert np.abs(linear(words) / TRUTH - 1)[INNER].mean() < 0.02
    assert len(np.unique(words)) > 5000


def test_photos_that_miss_each_other_and_differ_in_exposure_leave_no_ghost_and_no_seam(tmp_path):
    scene = scene_of((-1, -0.01, 2), (1, -0.01, 2))
    photos = [photo_of(scene, 0), photo_of(scene, 1, lambda x, y: 3 + y, shift=4)]
    (words,), _ = detailed(master_of(scene, photos, tmp_path), Detail(SIDE), Monitor())
    slope, ghost = kept(words, np.s_[48:-48, 16:64])
    assert slope > 0.9 and ghost < 0.2
    assert kept(words, np.s_[48:-48, -48:-16])[0] > 0.7  # the second is bent into place
    across = ndimage.gaussian_filter1d(linear(words)[INNER].mean((0, 2)) / TRUTH[INNER].mean((0, 2)), 4)
    assert np.abs(across - 1).max() < 0.03


def test_a_photo_gives_nothing_to_what_it_cannot_see_or_when_it_is_left_out(tmp_path):
    scene = scene_of(
        (0, -0.01, 3), (2.2, -0.01, 3), meshes=[quad((-0.1, -0.1, 2), (0.2, 0, 0), (0, 0.2, 0), 0)]
    )
    photos = [photo_of(scene, 0), photo_of(scene, 1)]
    photos[0][152:232, 152:232] = 0.3
    master = master_of(scene, photos, tmp_path)
    middle = np.s_[104:152, 104:152]
    assert kept(detailed(master, Detail(SIDE), Monitor())[0][0], middle)[0] > 0.8
    assert kept(detailed(master, Detail(SIDE, ("view 1",)), Monitor())[0][0], middle)[0] < 0.2


def test_a_small_texture_is_filtered_and_each_size_that_differs_says_why(tmp_path, monkeypatch):
    scene = scene_of((0, -0.01, 3))
    master = master_of(scene, [photo_of(scene, 0)], tmp_path)
    (words,), _ = detailed(master, Detail(100), monitor := Monitor())
    assert monitor.warnings == ["A texture's side is a power of two, so it is 64 instead of 100."]
    assert np.abs(linear(words) / TRUTH.reshape(64, 4, 64, 4, 3).mean((1, 3)) - 1)[4:-4, 4:-4].mean() < 0.08
    assert len(detailed(master, Detail(16), Monitor())[0][0]) == 16

    monkeypatch.setattr(memory, "installed_bytes", lambda: 1 << 20)
    assert len(detailed(master, Detail(), monitor := Monitor())[0][0]) == 128
    assert "memory holds no more" in monitor.warnings[0]
    with pytest.raises(UnbakeError, match="Choose a smaller size"):
        detailed(master, Detail(16384), Monitor())


def test_a_lost_photo_costs_the_detail_but_not_the_fit(tmp_path):
    scene = scene_of((0, -0.01, 3))
    master = master_of(scene, [photo_of(scene, 0)], tmp_path)
    (tmp_path / "view 0.exr").unlink()
    plain = np.zeros((FIT, FIT), np.uint8)
    recovery = Recovery([RecoveredMaterial(0, True, plain, plain, plain)], [], master=master)
    recovery = add_detail(recovery, 0, monitor := Monitor())
    assert (
        np.abs(recovery.materials[0].words("base_color") - master.tiles[0].base_color.astype(int)).max() <= 1
    )
    assert recovery.master.detail is None and "view 0.exr is gone" in monitor.warnings[0]


def test_sharpness_follows_the_blur_and_not_the_contrast_or_the_noise():
    random = np.random.default_rng(0)
    blocks = np.kron(random.uniform(0.1, 0.9, (12, 12)), np.ones((50, 50)))
    for blur in (0.5, 2, 4):
        plane = ndimage.gaussian_filter(blocks, blur)
        for photo in (plane, 0.1 * plane, plane + random.normal(0, 0.005, plane.shape)):
            assert np.median(sharpness(photo)) == pytest.approx(0.8 / np.hypot(0.8, blur), rel=0.2)


def test_a_recovery_of_tiny_photos_gets_the_detail_of_the_sharp_one_at_the_size_asked(
    tmp_path, brief_light_solve
):
    scene = scene_of((0, -0.01, 3), (0.6, 0.3, 3.2), (-0.5, 0.4, 3.2))
    photos = [photo_of(scene, i, lambda x, y: 1 + 0 * x, blur=blur) for i, blur in enumerate((3, 0, 3))]
    settings = RecoverSettings(minutes=0.1, steps=4, texture_size=SIDE, find_lamps=False, align_photos=False)
    config = replace(DEFAULTS, pixel_limits=(3 * 48**2,) * 2)
    recovery = recover(scene, files_of(photos, tmp_path), settings, seen := Watcher(*STAGES), config=config)
    assert seen.fractions == sorted(seen.fractions) and seen.fractions[-1] > 0.9
    (found,) = recovery.materials
    assert len(found.base_color) == len(found.roughness) < SIDE, "as programs of earlier releases expect"
    assert (
        replace(found, base_color=found.base_color // 2).words("base_color").shape == found.base_color.shape
    )
    slope, ghost = kept(recovery.materials[0].words("base_color"))
    assert slope > 0.85 and ghost < 0.25


def test_a_sharp_shadow_leaves_no_line_and_the_detail_beside_it_stays(tmp_path):
    scene = scene_of((0, -0.01, 3))
    shaded, plain = (
        photo_of(scene, 0, lambda x, y, dark=dark: np.where(x > 0, 1, dark)) for dark in (0.125, 1)
    )
    master = master_of(scene, [shaded], tmp_path)
    small = (torch.from_numpy(x.reshape(48, 8, 48, 8, 3).mean((1, 3, 4))) for x in (shaded, plain))
    lit = to_bytes(_lit(*small, torch.ones(48, 48, dtype=bool), MeritConfig()).numpy())
    (words,), _ = detailed(
        replace(master, photos=[replace(master.photos[0], lit=lit)]), Detail(SIDE), Monitor()
    )
    assert np.abs(np.log(linear(words) / TRUTH)[INNER].mean((0, 2))).max() < 0.2
    assert min(kept(words, np.s_[16:-16, a:b])[0] for a, b in ((108, 122), (134, 148))) > 0.6
