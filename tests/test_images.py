"""Image files on a full disk, and under names that are not UTF-8."""

import os
import sys

import numpy as np
import pytest

from unbake.capture.files import Pixels, read_pixels, write_pixels
from unbake.formats.errors import UnbakeError
from unbake.images import read_image, write_image

NOISE = np.random.default_rng(0).random((64, 64, 3), np.float32)
BYTES = (NOISE * 255).astype(np.uint8)
WRITERS = {
    "a.exr": lambda path: write_image(path, NOISE),
    "a.png": lambda path: write_image(path, NOISE),
    "a.jpg": lambda path: write_image(path, NOISE),
    "copy.exr": lambda path: write_pixels(path.with_suffix(""), Pixels(NOISE)),
    "copy.png": lambda path: write_pixels(path.with_suffix(""), Pixels(BYTES)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_does_not_replace_a_good_one(tmp_path, name):
    resource = pytest.importorskip("resource")
    path = tmp_path / name
    WRITERS[name](path)
    good = path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, 100, len(good) // 2, len(good) - 200, len(good) - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(UnbakeError, match=r"Cannot write (?s:.*) Free some space"):
                WRITERS[name](path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert path.read_bytes() == good and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_folder_whose_name_is_not_utf8(tmp_path):
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    write_image(folder / "a.exr", NOISE)
    np.testing.assert_array_equal(read_image(folder / "a.exr")[..., :3], NOISE)
    np.testing.assert_array_equal(read_pixels(write_pixels(folder / "b", Pixels(BYTES))).values, BYTES)
    (folder / "a.exr").write_bytes(b"damaged")
    with pytest.raises(UnbakeError, match="Cannot read the image"):
        read_image(folder / "a.exr")
