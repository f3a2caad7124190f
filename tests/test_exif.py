"""Exposure and camera from EXIF, and their way into the copies that an import makes."""

import math
from dataclasses import replace

import numpy as np
import OpenImageIO as oiio
import pytest

from unbake.capture.files import Pixels, read_header, write_pixels
from unbake.capture.lens import Distortion, Lens
from unbake.capture.model import Photo
from unbake.capture.pinhole import Pinhole
from unbake.capture.resample import pinhole_pixels
from unbake.exif import Shot, read_shot, shot_tags

TAGS = {
    "ExposureTime": 1 / 125,
    "Exif:PhotographicSensitivity": 400,
    "FNumber": 1.8,
    "Make": "Acme ",
    "Model": "One",
    "Exif:LensModel": "Wide",
    "Exif:FocalLength": 4.25,
}
EXPOSURE, CAMERA = math.log(400 / 125 / 1.8**2), "Acme, One, Wide, 4.25 mm"


def save(path, tags, dtype=np.uint8):
    image = oiio.ImageBuf(np.full((24, 32, 3), 100, dtype))
    for name, value in tags.items():
        image.specmod().attribute(name, value)
    assert image.write(str(path))
    return path


@pytest.mark.parametrize("suffix", ["jpg", "png", "exr"])
def test_exposure_and_camera_are_read(tmp_path, suffix):
    assert read_shot(save(tmp_path / f"a.{suffix}", TAGS)) == Shot(pytest.approx(EXPOSURE, abs=1e-3), CAMERA)


def test_only_the_time_is_needed(tmp_path):
    assert read_shot(save(tmp_path / "a.jpg", {"ExposureTime": 0.3})) == Shot(
        pytest.approx(math.log(0.3)), ""
    )
    assert read_shot(save(tmp_path / "b.jpg", {"FNumber": 2.0, "Model": "One"})) == Shot(None, "One")
    assert read_shot(save(tmp_path / "c.jpg", {})) == Shot(None, "")


@pytest.mark.parametrize("bad", [0.0, -1.0, math.nan, math.inf, "", "fast", "1/0"])
def test_a_bad_tag_counts_as_missing(tmp_path, bad):
    spec = oiio.ImageSpec()
    spec.attribute("ExposureTime", bad)
    spec.attribute("Make", 3)
    assert shot_tags(spec) == {}
    path = save(tmp_path / "a.exr", {"ExposureTime": 0.5, "Exif:PhotographicSensitivity": bad})
    assert read_shot(path).exposure == pytest.approx(math.log(0.5))


def test_a_name_that_is_not_utf_8_spoils_nothing_else(tmp_path):
    path = save(tmp_path / "a.jpg", TAGS)
    path.write_bytes(path.read_bytes().replace(b"Acme", b"Acm\xe9"))
    shot = read_shot(path)
    assert shot.exposure == pytest.approx(EXPOSURE, abs=1e-3) and shot.camera.endswith("One, Wide, 4.25 mm")
    shot.camera.encode()


def test_unreadable_files_have_no_tags(tmp_path):
    (tmp_path / "a.jpg").write_bytes(b"\xff\xd8 no photo")
    assert {read_shot(path) for path in (tmp_path / "a.jpg", tmp_path / "none.jpg", tmp_path)} == {Shot()}


@pytest.mark.parametrize(("suffix", "dtype"), [("jpg", np.uint8), ("png", np.uint16), ("exr", np.float16)])
@pytest.mark.parametrize("reason", ["distorted", "masked", "turned"])
def test_an_imported_copy_keeps_the_tags(tmp_path, suffix, dtype, reason):
    lens = Lens((32, 24), (40.0, 40.0), (16.0, 12.0))
    photo = Photo("a", save(tmp_path / f"a.{suffix}", TAGS, dtype), np.eye(4), lens)
    changes = {
        "distorted": {"lens": replace(lens, distortion=Distortion(radial=(-0.3,)))},
        "masked": {"mask": save(tmp_path / "mask.png", {})},
        "turned": {"upright_turns": 1},
    }
    photo = replace(photo, **changes[reason])
    pinhole = Pinhole(photo, lens, reason == "distorted", lens.size)
    assert not pinhole.is_the_file
    copy = write_pixels(tmp_path / "copy", pinhole_pixels(pinhole))
    assert read_shot(copy) == Shot(pytest.approx(EXPOSURE, abs=1e-3), CAMERA)
    assert read_header(copy)[1] == 1  # or readers would turn it a second time


@pytest.mark.parametrize("time", [1 / 32000, 1 / 7919, 1 / 64, 1 / 3, 1 / 2, 1.0, 30.0])
def test_a_png_keeps_short_and_long_times(tmp_path, time):
    pixels = Pixels(np.zeros((4, 4, 3), np.uint8), tags={"ExposureTime": time})
    assert read_shot(write_pixels(tmp_path / "a", pixels)).exposure == pytest.approx(math.log(time), abs=0.01)
