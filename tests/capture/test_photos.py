"""Photos that are turned, masked, moved or resized, and what their copies keep."""

import struct
from dataclasses import replace

import bpy
import captures as c
import numpy as np
import OpenImageIO as oiio
import pytest
from captures import DOTS, TILT, assert_dots_reproject, brown, import_capture, orbit, photograph

from unbake.capture.locate import Masks

BARREL = "SIMPLE_RADIAL", (130, 86, 55, -0.2)


def named(views, pattern):
    return [replace(view, name=pattern.format(i)) for i, view in enumerate(views)]


@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 3), (8, 1)])
@pytest.mark.parametrize("k", [0, -0.2])
def test_a_photo_solved_on_its_side_is_stood_up(tmp_path, orientation, turns, k):
    views = named(orbit(4, TILT, turns, distort=brown((k,))), "v{}.tif")
    photograph(tmp_path / "images", views, Orientation=orientation)
    c.write_colmap(tmp_path, views, "SIMPLE_RADIAL", (130, 86, 55, k))
    assert import_capture(tmp_path) == []
    assert_dots_reproject(views[0].dots)
    render = bpy.context.scene.render
    assert (render.resolution_y > render.resolution_x) == bool(turns % 2)
    assert c.load(c.photos_by_camera()["v0"])[1].get_int_attribute("Orientation", 1) == 1


def test_a_jpeg_solved_as_it_is_shown(tmp_path):
    views = named(orbit(size=(120, 160), center=(55, 86)), "v{}.JPG")
    for view in views:
        options = {"Orientation": 6, "Compression": "jpeg:100", "jpeg:subsampling": "4:4:4"}
        c.save(tmp_path / view.name, np.rot90(view.photo()), **options)
    c.write_colmap(tmp_path, views, parameters=(130, 130, 55, 86))
    import_capture(tmp_path)
    assert_dots_reproject(DOTS)


def test_photos_turned_upright_since_they_were_solved(tmp_path):
    views = orbit(turns=3)
    for view in views:
        c.save(tmp_path / view.name, np.rot90(view.photo(), 3))
    import_capture(c.write_metashape(tmp_path, views, {"f": 130, "cx": 6, "cy": -5}, orientation=6))
    assert_dots_reproject(DOTS)


@pytest.mark.parametrize("turns", [1, 3])
def test_photos_on_their_side_without_a_tag(tmp_path, turns):
    photograph(tmp_path, views := orbit(8, TILT, turns))
    c.write_colmap(tmp_path, views)
    assert "on their side" in import_capture(tmp_path)[0]
    assert_dots_reproject(views[0].dots, 8)


def test_photos_of_several_shapes_share_one_frame(tmp_path):
    views = named(orbit(5), "v{}.tif")
    views[1] = replace(orbit(5, turns=3)[1], name="v1.tif")
    views[2] = replace(views[2], size=(175, 120))
    photograph(tmp_path, views)
    photograph(tmp_path, views[1:2], Orientation=6)
    c.write_colmap(tmp_path, views)
    (warning,) = import_capture(tmp_path)
    assert "Padded" in warning and "'v1'" in warning
    assert_dots_reproject(DOTS, 5)
    photos = c.photos_by_camera()
    assert photos["v0"] == tmp_path / "v0.tif"
    assert c.load(photos["v2"])[0].shape == (120, 160, 3)
    assert (c.load(photos["v1"])[0][..., 3] == 255).sum() == 160 * 120


def test_resized_missing_and_cropped_photos(tmp_path):
    views = orbit(6)
    photograph(tmp_path / "images_2", views[:3], 0.5)
    photograph(tmp_path / "images_2", [replace(views[3], name="V3.TIF")], 1.5)
    c.save(tmp_path / "images_2/v4.png", views[4].photo()[:, :130])
    c.save(tmp_path / "depth/v5.png", views[5].photo())
    c.write_colmap(tmp_path, views)
    missing, cropped = import_capture(tmp_path)
    assert "'v5.png'" in missing and "v4.png is 130x120" in cropped
    assert_dots_reproject(DOTS)
    assert not (tmp_path / "copies").exists()


def test_equal_names_in_subfolders_and_importing_twice(tmp_path):
    views = orbit(distort=brown((-0.2,)))
    views = named(views[:2], "left/{}.png") + named(views[2:], "right/{}.png")
    photograph(tmp_path / "shots/day 1", views)
    c.write_colmap(tmp_path, views, *BARREL)
    for copies in ("copies", "copies-2"):
        assert import_capture(tmp_path) == []
        assert_dots_reproject(DOTS)
        assert c.photos_by_camera()["right_0"] == tmp_path / copies / "right/right_0.png"


def test_metashape_groups_tell_equal_labels_apart(tmp_path):
    views = named(orbit()[:2], "a/{}.png") + named(orbit()[2:], "b/{}.png")
    photograph(tmp_path / "elsewhere", views)
    (tmp_path / "project").mkdir()
    file = c.write_metashape(tmp_path / "project", views, {"f": 130, "cx": 6, "cy": -5})
    import_capture(file, photos=tmp_path / "elsewhere")
    assert_dots_reproject(DOTS)


@pytest.mark.parametrize(
    "name",
    ["masks/v0.png.png", "masks/v0.png", "images/v0_mask.png", "images/v0.png.mask.png", "cut/first.png"],
)
def test_a_mask_goes_into_alpha(tmp_path, name):
    views = named(orbit(), "images/v{}.png")
    photograph(tmp_path, views)
    mask = np.zeros((60, 80), np.uint8)
    mask[10:, :50] = 1
    c.save(tmp_path / name, mask)
    own = {"images/v0.png": {"mask_path": name}} if name.startswith("cut") else {}
    c.write_transforms(
        tmp_path / "transforms.json", views, lambda v: own.get(v.name, {}), fl_x=130, cx=86, cy=55
    )
    import_capture(tmp_path)
    photos = c.photos_by_camera()
    np.testing.assert_array_equal(
        c.load(photos["v0"])[0], np.dstack([views[0].photo(), np.kron(mask, np.full((2, 2), 255))])
    )
    assert photos["v1"] == tmp_path / "images/v1.png"


def copy_of(tmp_path, name, values, lens=BARREL, **attributes):
    c.save(tmp_path / "images" / name, values, **attributes)
    import_capture(c.write_colmap(tmp_path, named(orbit(1), name), *lens))
    (path,) = c.photos_by_camera().values()
    return c.load(path)


def test_a_copy_keeps_16_bits_and_the_profile(tmp_path):
    text = np.random.default_rng(0).bytes(400)  # libpng refuses a profile that packs into too few bytes
    header = struct.pack(
        ">I4xI12s12x4s28x3I48xI", 552, 2 << 24, b"mntrRGB XYZ ", b"acsp", 63190, 65536, 54061, 1
    )
    profile = header + struct.pack(">4sII4s4x", b"cprt", 144, 408, b"text") + text
    attribute = oiio.TypeDesc("uint8[552]"), np.frombuffer(profile, np.uint8)
    values, spec = copy_of(tmp_path, "a.tif", np.full((120, 160, 3), 1234, np.uint16), ICCProfile=attribute)
    assert values.dtype == np.uint16 and values.shape[2] == 3 and (values == 1234).all()
    assert bytes(spec.getattribute("ICCProfile")) == profile


def test_a_copy_keeps_hdr_range_without_ringing(tmp_path):
    photo, mask = np.full((120, 160, 3), 0.01, np.float32), np.full((120, 160), 255, np.uint8)
    photo[20:30, 20:30], mask[100:] = 90_000, 0
    c.save(tmp_path / "masks/a.png", mask)
    values, _ = copy_of(tmp_path, "a.exr", photo)
    assert values.max() == pytest.approx(90_000) and values[:90, :, :3].min() == pytest.approx(0.01)
    assert not values[-1].any()


def test_colour_under_transparency_does_not_bleed(tmp_path):
    photo = np.full((120, 160, 4), (200, 0, 0, 255), np.uint8)
    photo[:, 30:] = (0, 255, 0, 0)
    values, _ = copy_of(tmp_path, "a.png", photo)
    assert len(np.unique(values[..., 3])) > 10
    assert (values[values[..., 3] > 0, :3] == (200, 0, 0)).all()


@pytest.mark.parametrize("k", [0.3, -0.1, -0.6])
def test_a_copy_has_only_valid_pixels_and_most_of_them(tmp_path, k):
    """Beyond the edge the ramps would stand still, and past the polynomial's fold they would run backwards."""
    ramps = np.dstack([*np.meshgrid(np.arange(160), np.arange(120)), np.zeros((120, 160))]).astype(np.float32)
    values, _ = copy_of(tmp_path, "a.exr", ramps, ("SIMPLE_RADIAL", (130, 86, 55, k)))
    assert np.diff(values[..., 0], axis=1).min() > 0 and np.diff(values[..., 1], axis=0).min() > 0
    assert np.ptp(values[..., 0]) * np.ptp(values[..., 1]) > (0.5 if k == -0.6 else 0.93) * 160 * 120


def test_photos_that_differ_only_in_case_keep_their_own_masks(tmp_path):
    for name in ("a.png", "A.png"):
        (tmp_path / name).touch()
    if len(list(tmp_path.iterdir())) < 2:
        pytest.skip("this file system does not tell them apart")
    masks = Masks([tmp_path])
    assert [masks.of(tmp_path / name) for name in ("a.jpg", "A.jpg")] == [
        tmp_path / "a.png",
        tmp_path / "A.png",
    ]
