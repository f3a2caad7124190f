"""HEIC, camera RAW and flawed JPEGs, each in its real encoding; and photos that cannot be read among others."""

import struct
from dataclasses import replace

import captures as c
import numpy as np
import pillow_heif
import pytest
from captures import DOTS, assert_dots_reproject, import_capture, orbit
from PIL import Image

from unbake.exif import read_shot
from unbake.formats.color import linear_from_srgb
from unbake.formats.errors import UnbakeError
from unbake.images import read_image, read_picture

XYZ_FROM_SRGB = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
NEUTRAL = np.array([0.5, 1.0, 0.7])  # what the sensor makes of white


def write_heic(path, values, orientation=1, **options):
    exif = Image.Exif()
    exif[0x0112] = orientation
    exif.get_ifd(0x8769).update({0x829A: 0.01, 0x8827: 200, 0x9003: "2024:05:06 07:08:09", 0x9209: 0x19})
    mode = "RGB" if values.dtype == np.uint8 else "RGB;16"
    file = pillow_heif.from_bytes(mode, values.shape[1::-1], values.tobytes())
    file.save(path, quality=95, chroma=444, exif=exif.tobytes(), **options)


def write_dng(path, linear, orientation=1):
    """A Bayer mosaic of 14 bits with a black level, as a TIFF with DNG's tags."""
    height, width, _ = linear.shape
    channel = np.tile([[0, 1], [1, 2]], (height // 2, width // 2))
    sensed = np.take_along_axis(linear * NEUTRAL, channel[..., None], 2).clip(0, 1)
    pixels = (512 + sensed * (16383 - 512)).round().astype("<u2").tobytes()

    def fractions(values):
        return [part for value in np.ravel(values) for part in (round(value * 10_000), 10_000)]

    shorts = {256: width, 257: height, 258: 16, 259: 1, 262: 32803, 274: orientation, 277: 1, 278: height}
    tags = {tag: (3, "H", [value]) for tag, value in (shorts | {50714: 512, 50717: 16383, 50778: 21}).items()}
    tags |= {254: (4, "I", [0]), 273: (4, "I", [8]), 279: (4, "I", [len(pixels)]), 33421: (3, "H", [2, 2])}
    tags |= {
        271: (2, "B", b"Test\0"),
        272: (2, "B", b"Bayer\0"),
        33422: (1, "B", [0, 1, 1, 2]),
        50706: (1, "B", [1, 4, 0, 0]),
    }
    tags |= {33434: (5, "I", fractions(0.02)), 50728: (5, "I", fractions(NEUTRAL))}
    tags[50721] = 10, "i", fractions(NEUTRAL[:, None] * np.linalg.inv(XYZ_FROM_SRGB))
    extra, entries = b"", b""
    for tag, (kind, letter, values) in sorted(tags.items()):
        data, count = (
            struct.pack(f"<{len(values)}{letter}", *values),
            len(values) // (2 if kind in (5, 10) else 1),
        )
        place = data.ljust(4, b"\0") if len(data) <= 4 else struct.pack("<I", 8 + len(pixels) + len(extra))
        extra += data + bytes(len(data) % 2) if len(data) > 4 else b""
        entries += struct.pack("<HHI", tag, kind, count) + place
    start = struct.pack("<2sHI", b"II", 42, 8 + len(pixels) + len(extra))
    path.write_bytes(start + pixels + extra + struct.pack("<H", len(tags)) + entries + bytes(4))


def test_raw_is_linear_light_with_its_clipping_and_exposure(tmp_path):
    colors = np.array([[0.004] * 3, [0.05] * 3, [0.4, 0.2, 0.1], [0.8] * 3, [5.0] * 3])
    write_dng(tmp_path / "a.DNG", np.tile(colors.repeat(32, 0), (64, 1, 1)))
    picture = read_picture(tmp_path / "a.DNG")
    np.testing.assert_allclose(picture.pixels[32, 16::32, :3], colors.clip(0, 1), rtol=0.02, atol=2e-4)
    assert picture.clipped[32, 16::32, 1].tolist() == [False] * 4 + [True]
    assert read_shot(tmp_path / "a.DNG").exposure == pytest.approx(np.log(0.02), abs=1e-3)
    write_dng(tmp_path / "dim.dng", np.full((64, 64, 3), 0.8))
    assert read_image(tmp_path / "dim.dng")[32, 32, 1] == pytest.approx(0.8, rel=0.01)


def test_a_heic_of_ten_bits_in_display_p3(tmp_path):
    write_heic(
        tmp_path / "a.heic",
        np.full((64, 64, 3), (40_000, 30_000, 20_000), np.uint16),
        color_primaries=12,
        transfer_characteristics=13,
        matrix_coefficients=6,
        full_range_flag=1,
    )
    xyz_from_p3 = np.array([[0.4866, 0.2657, 0.1982], [0.2290, 0.6917, 0.0793], [0, 0.0451, 1.0439]])
    expected = np.linalg.solve(XYZ_FROM_SRGB, xyz_from_p3 @ linear_from_srgb(np.array([4, 3, 2]) / 6.5535))
    np.testing.assert_allclose(read_image(tmp_path / "a.heic")[32, 32, :3], expected, atol=0.004)


@pytest.mark.parametrize("kind", ["heic", "dng"])
def test_portrait_photos_get_upright_copies_with_their_tags(tmp_path, kind):
    """HEIC was solved as it is shown, and RAW as the sensor lies."""
    views = orbit(turns=3 * (kind == "dng"))
    for view in views:
        if kind == "heic":
            write_heic(tmp_path / f"{view.name[:-4]}.HEIC", np.ascontiguousarray(np.rot90(view.photo())), 6)
        else:
            write_dng(tmp_path / f"{view.name[:-4]}.DNG", linear_from_srgb(view.photo(4) / 255), 6)
    c.write_colmap(tmp_path, [replace(view, name=f"{view.name[:-4]}.{kind.upper()}") for view in views])
    assert not import_capture(tmp_path)
    assert_dots_reproject(DOTS, tolerance=0.3)
    copy = c.photos_by_camera()["v0"]
    found, original = read_shot(copy), read_shot(tmp_path / f"v0.{kind.upper()}")
    assert copy.suffix == ".png" and found.exposure == pytest.approx(original.exposure, abs=1e-3)
    assert (found.taken, found.flash) == (original.taken, kind == "heic") and (kind == "dng" or found.taken)


def _scan_header_zeroed(data):
    end = (start := data.index(b"\xff\xda")) + 2 + int.from_bytes(data[start + 2 : start + 4], "big")
    return data[: end - 3] + bytes(3) + data[end:]


FLAWS = {
    "a stray byte": lambda data: data.replace(b"\xff\xdb", b"\0\xff\xdb", 1),
    "no spectral range": _scan_header_zeroed,
    "bytes before the end": lambda data: data[:-2] + bytes(40) + data[-2:],
    "a video after the end": lambda data: data + b"ftypmp42" * 9,
    "an unknown version": lambda data: data.replace(b"JFIF\0\1", b"JFIF\0\7"),
    "no end": lambda data: data[:-2],
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_jpeg_with_a_harmless_flaw_reads_the_same(tmp_path, flaw):
    c.save(whole := tmp_path / "whole.jpg", orbit()[0].photo(), ExposureTime=0.01, Orientation=6)
    (flawed := tmp_path / "flawed.jpg").write_bytes(FLAWS[flaw](whole.read_bytes()))
    np.testing.assert_allclose(read_image(flawed), read_image(whole), atol=0.01)
    assert read_shot(flawed).exposure == pytest.approx(np.log(0.01), abs=1e-3)
    flawed.write_bytes(flawed.read_bytes()[: whole.stat().st_size * 3 // 4])
    with pytest.raises(UnbakeError, match="Cannot read the image"):
        read_image(flawed)


@pytest.mark.parametrize("with_mesh", [False, True])
def test_bad_photos_are_left_out_of_an_import(tmp_path, with_mesh):
    views = [
        replace(view, name=view.name.replace("png", "jpg") if i > 5 else view.name)
        for i, view in enumerate(orbit(8))
    ]
    c.photograph(tmp_path / "images", views)
    c.write_colmap(tmp_path, views)
    c.write_ply(tmp_path / "mesh.ply")
    (tmp_path / "images/v1.png").write_bytes(b"")
    c.save(tmp_path / "masks/v3.png", np.ones((9, 90), np.uint8))
    for cut in (tmp_path / "images/v2.png", tmp_path / "images/v6.jpg"):
        cut.write_bytes(cut.read_bytes()[: cut.stat().st_size * 3 // 4])
    warnings = " ".join(import_capture(tmp_path, with_mesh=with_mesh))
    assert all(f"'v{index}." in warnings for index in (1, 2, 3, 6))
    assert_dots_reproject(DOTS, tolerance=0.3)


@pytest.mark.parametrize("suffix", ["dng", "heic"])
def test_files_that_only_have_the_name_get_the_reason(tmp_path, suffix):
    views = [replace(view, name=view.name.replace("png", suffix)) for view in orbit()]
    c.write_colmap(tmp_path, views)
    for view in views:
        (tmp_path / view.name).write_bytes(b"\0\0\0\x18ftypheic" + bytes(200))
    with pytest.raises(UnbakeError, match=f"Cannot read the {suffix.upper()} photo .* develop it"):
        import_capture(tmp_path)


def test_an_undistorted_copy_keeps_the_surroundings_under_its_mask(tmp_path):
    views = orbit(distort=c.brown((-0.1,)))
    c.write_colmap(tmp_path, views, "SIMPLE_RADIAL", (130, 86, 55, -0.1))
    for view in views:
        c.save(tmp_path / "images" / view.name, np.full((120, 160, 3), (200, 40, 60), np.uint8))
        c.save(tmp_path / "masks" / view.name, np.pad(np.full((40, 40), 255, np.uint8), ((40,), (60,))))
    import_capture(tmp_path)
    assert c.load(c.photos_by_camera()["v0"])[0][5, 5].tolist() == [200, 40, 60, 0]
