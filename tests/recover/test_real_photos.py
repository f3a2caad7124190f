"""Photos as cameras take them, and light that they do not show."""

import struct
from dataclasses import replace

import numpy as np
import OpenImageIO as oiio
import pytest

from bundles import bundle_of, camera, cube, lit_box, material, quad
from recover_fits import photograph, rendered_over_photographed
from unbake.formats.bundle import Lamp
from unbake.formats.color import linear_from_srgb
from unbake.formats.errors import UnbakeError
from unbake.formats.lights import matrix_from_euler, placement
from unbake.formats.result import Pin
from unbake.formats.settings import RecoverSettings, RenderSettings
from unbake.images import read_image, read_picture, write_image
from unbake.monitor import Monitor
from unbake.recover.job import recover
from unbake.render import render

SUN = Lamp(
    "sun", "SUN", placement((0, 0, 0), matrix_from_euler((0.8, 0.2, 0.5))), (3.0, 2.6, 2.0), angle=0.01
)
BULB = Lamp("bulb", "POINT", placement((1.2, -0.9, 1.9)), (120.0, 120.0, 120.0))


def base_color(recovery, source):
    return np.concatenate(
        [
            linear_from_srgb(m.base_color / 255).reshape(-1, 3)
            for m in recovery.materials
            if m.source == source
        ]
    )


def yard(lamps):
    """Posts on a floor, under a dim sky."""
    posts = [
        replace(m, positions=m.positions * (1, 1, 4) + (x, y, 0.4))
        for x, y in ((0, 0), (-0.6, 0.5), (0.5, 0.6), (-0.4, -0.6))
        for m in cube(1, 0.1)
    ]
    views = [camera(f"v{i}", (2 * np.cos(i), 2 * np.sin(i), 2.4), (0, 0, 0), 1.1) for i in range(6)]
    meshes, materials = (
        [quad((-1.5, -1.5, 0), (3, 0, 0), (0, 3, 0), 0), *posts],
        [material("<floor>", (0.6, 0.4, 0.2), 0.9), material("post", 0.5, 0.9)],
    )
    bundle = bundle_of(
        meshes, materials, views, 112, 4, lamps=lamps, world=np.full((1, 1, 3), 0.15, np.float32)
    )
    return replace(bundle, film=replace(bundle.film, transparent=True))


def recovered_yard(folder, lamps, spoil=lambda index, image: image, **options):
    truth = yard(lamps)
    files = {view.name: folder / f"{view.name}.exr" for view in truth.cameras}
    for index, (name, path) in enumerate(files.items()):
        write_image(path, spoil(index, render(truth, RenderSettings(samples=32), name)))
    grey = replace(truth, materials=[material(m.name) for m in truth.materials], lamps=[], world=None)
    return recover(grey, files, RecoverSettings(steps=60, minutes=0.5), **options)


@pytest.mark.parametrize("lamp", [SUN, pytest.param(BULB, marks=pytest.mark.long)], ids=["sun", "point"])
def test_an_unseen_lamp_is_found_follows_a_pin_and_leaves_no_shadow_in_the_textures(tmp_path, lamp):
    pin = Pin((1.0, 0.0, 0.0), (0.42, 0.32, 0.23))
    recovery = recovered_yard(tmp_path, [lamp], pin=pin)
    (found,) = recovery.lamps
    column = 2 if lamp.kind == "SUN" else 3
    where, truth = (np.reshape(x.world_from_lamp, (4, 4))[:3, column] for x in (found, lamp))
    assert found.kind == lamp.kind and np.linalg.norm(where - truth) < 0.06 * np.linalg.norm(truth)
    low, high = np.percentile(base_color(recovery, 0)[:, 0], (3, 97))
    assert high < 1.35 * low  # a baked shadow would be five times darker
    np.testing.assert_allclose(np.median(base_color(recovery, 0), axis=0), pin.color, rtol=0.08)
    files = {name: tmp_path / f"{name}.exr" for name in ("v0", "v1")}
    np.testing.assert_allclose(rendered_over_photographed(yard([]), recovery, files, files), 1, atol=0.04)


def test_a_pin_sets_the_scale_a_passer_by_is_ignored_and_the_run_is_reported(tmp_path):
    def spoil(index, image):
        image[62:92, 30:60, :3] *= (0.2, 1, 5) if index == 1 else 1
        return image

    pin, monitor = Pin((1.0, 0.0, 0.0), (0.6, 0.4, 0.2)), Monitor()
    recovery = recovered_yard(tmp_path, [], spoil, pin=pin, monitor=monitor)
    floor = base_color(recovery, 0)
    assert not recovery.lamps and not monitor.warnings
    np.testing.assert_allclose(np.median(floor, axis=0), pin.color, rtol=0.08)
    assert np.percentile(np.abs(floor / pin.color - 1).max(1), 99) < 0.3  # twice that, if it stains the floor
    assert recovery.figures["held_out_psnr"] > 28
    assert (
        "left out of training" in recovery.report
        and "&lt;floor&gt;" in recovery.report
        and "<polyline" in recovery.report
    )
    with pytest.raises(UnbakeError, match="not on a surface"):
        recovered_yard(tmp_path, [], pin=replace(pin, position=(1.0, 0.0, 1.0)))


def test_what_only_a_held_out_photo_shows_gets_its_colour(tmp_path):
    """Each photo is alone in showing a tile, whichever of them is held out."""
    colors = [np.roll((0.6, 0.3, 0.1), i) * (1 - 0.3 * (i // 3)) for i in range(6)]
    tiles = [quad((3 * i - 0.3, -0.3, 0.01), (0.6, 0, 0), (0, 0.6, 0), 1 + i) for i in range(6)]
    materials = [material("floor", 0.4, 0.9), *(material(f"tile {i}", c, 0.9) for i, c in enumerate(colors))]
    views = [camera(f"v{i}", (3 * i, -0.5, 2), (3 * i, 0, 0), 0.9) for i in range(6)]
    meshes, sky = [quad((-3, -3, 0), (21, 0, 0), (0, 6, 0), 0), *tiles], np.ones((1, 1, 3), np.float32)
    truth = bundle_of(meshes, materials, views, 48, 2, world=sky)
    grey = replace(truth, materials=[material(m.name) for m in materials])
    settings = RecoverSettings(steps=20, lighting="known", texture_size=64, match_exposure=False)
    recovery = recover(grey, photograph(truth, tmp_path, 32), settings)
    assert "held_out_psnr" in recovery.figures
    found = [np.median(base_color(recovery, 1 + i), axis=0) for i in range(6)]
    np.testing.assert_allclose(found, colors, atol=0.06)


def test_clipped_photos_of_uneven_exposure(tmp_path, box_photos):
    files, random, monitor = {}, np.random.default_rng(0), Monitor()
    for name, path in box_photos.items():
        files[name] = tmp_path / f"{name}.png"
        write_image(
            files[name],
            read_image(path)[..., :3] * 0.4 * 2 ** random.uniform(-1, 1) * random.uniform(0.85, 1.15, 3),
        )
    grey = replace(lit_box(), materials=[material(m.name) for m in lit_box().materials], textures=[])
    recovery = recover(grey, files, RecoverSettings(steps=60), monitor)
    assert any("stops" in warning for warning in monitor.warnings) and any(
        "a guess" in warning for warning in monitor.warnings
    )
    red, green, white = (np.median(base_color(recovery, source), axis=0) for source in range(3))
    np.testing.assert_allclose(
        np.array([red, green]) * 0.7 / white, [(0.6, 0.1, 0.1), (0.1, 0.5, 0.15)], atol=0.07
    )
    assert max(m.emission_strength for m in recovery.materials) > 3, "the photos show it as 1, and it was 4.8"


def test_an_icc_profile_is_applied(tmp_path):
    def fixed(*values):
        return struct.pack(f">{len(values)}i", *(round(value * 65536) for value in values))

    display_p3 = {
        b"r": (0.5151, 0.2412, -0.0011),
        b"g": (0.2920, 0.6922, 0.0419),
        b"b": (0.1571, 0.0666, 0.7841),
    }
    tags = {name + b"XYZ": b"XYZ " + bytes(4) + fixed(*xyz) for name, xyz in display_p3.items()}
    tags |= {name + b"TRC": b"para" + bytes(8) + fixed(2.0) + bytes(4) for name in display_p3}
    table = b"".join(struct.pack(">4sII", name, 204 + 20 * i, 20) for i, name in enumerate(tags))
    header = struct.pack(">I4xI", 324, 4 << 24) + b"mntrRGB XYZ " + bytes(12) + b"acsp"
    profile = header.ljust(128, b"\0") + struct.pack(">I", 6) + table + b"".join(tags.values())
    for data, expected in (
        (profile, (0.7277, 0.2336, 0.0364)),
        (profile.replace(b"rTRC", b"A2B0"), (0.604, 0.214, 0.051)),
    ):
        image = oiio.ImageBuf(np.full((4, 4, 3), (52428, 32768, 16384), np.uint16))
        image.specmod().attribute(
            "ICCProfile", oiio.TypeDesc(f"uint8[{len(data)}]"), np.frombuffer(data, np.uint8)
        )
        assert image.write(str(tmp_path / "photo.tif"))
        picture = read_picture(tmp_path / "photo.tif")
        np.testing.assert_allclose(picture.pixels[0, 0, :3], expected, atol=0.003)
        assert picture.unknown_profile == (data is not profile)
