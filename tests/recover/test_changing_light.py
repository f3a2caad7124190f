"""A turntable, a flash and several skies: they are noticed, and taken out of the colour."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ball_scenes import COLORS, SKIES, ball, seen_colors, sky
from unbake.exif import Shot
from unbake.formats.bundle import Lamp
from unbake.formats.errors import UnbakeError
from unbake.formats.lights import placement
from unbake.formats.photos import match_photos
from unbake.formats.settings import RecoverSettings, RenderSettings
from unbake.images import write_image
from unbake.monitor import Monitor
from unbake.photos import lightings
from unbake.recover.job import Stopped, recover
from unbake.render import render
from unbake.scene import view_of


def photograph(kind, folder):
    scene, files = ball(), {}
    for index, view in enumerate(scene.cameras):
        place, group = view.world_from_camera[3:12:4], index % 3 * (kind == "several")
        world = sky(*SKIES[group], np.arctan2(place[1], place[0]) * (kind == "turntable"))
        lamps = [Lamp("", "POINT", placement(place, np.eye(3)), (500.0,) * 3)] * (kind == "flash")
        lit = replace(scene, world=world * (0.2 if lamps else 1), lamps=lamps)
        files[view.name] = folder / f"sky {group}" / f"{view.name}.exr"
        write_image(files[view.name], render(lit, RenderSettings(samples=32, denoise=True), view.name))
    assert match_photos(dict.fromkeys(files, ""), folder) == files
    return files


class UntilTheSolve(Monitor):
    def progress(self, stage, fraction, seconds_left=None):
        if stage in ("Finding lamps", "Solving the light"):
            raise Stopped


def suggested(files):
    with pytest.raises(Stopped):
        recover(
            ball(),
            files,
            RecoverSettings(minutes=0.1, steps=1, align_photos=False),
            monitor := UntilTheSolve(),
        )
    return [warning.split()[-1].rstrip(".") for warning in monitor.warnings if "--lighting" in warning]


def test_fixed_light_gets_no_suggestion(tmp_path):
    assert suggested(photograph("fixed", tmp_path)) == []


@pytest.mark.parametrize("kind", ["turntable", "flash", "several"])
def test_it_is_noticed_and_leaves_the_colour_even(tmp_path, kind):
    files = photograph(kind, tmp_path)
    assert suggested(files) == [kind]
    settings = RecoverSettings(minutes=0.1, steps=30, lighting=kind, texture_size=32, align_photos=False)
    recovery = recover(ball(), files, settings)
    found = seen_colors(recovery)
    ratios = [np.log(x / true) for x, true in zip(found, COLORS, strict=True)]
    assert all(np.median(np.abs(x - np.median(x, 0))) < 0.06 for x in ratios)
    if kind == "several":  # the others leave a ball's saturation open; see docs/changing-light.md
        np.testing.assert_allclose(*(np.median(x, 0) for x in ratios), atol=0.15)
    assert [lamp.name for lamp in recovery.lamps] == ["Flash"] * (kind == "flash")


def test_photos_are_grouped_by_folder_or_else_by_pauses():
    minutes = [0, 1, 2, 90, 91, 92, 93, 200, 900, 901, 902]
    shots = [Shot(taken=60.0 * x) for x in minutes]
    shots[4] = Shot()
    together = [Path(f"all/{i}.jpg") for i in range(11)]
    assert lightings.groups_of(together, shots).tolist() == [1] * 3 + [0] * 5 + [2] * 3
    apart = [Path(f"{'ab'[i > 3]}/{i}.jpg") for i in range(11)]
    assert lightings.groups_of(apart, shots).tolist() == [1] * 4 + [0] * 7
    with pytest.raises(UnbakeError, match="folder of its own"):
        lightings.ways_of("several", [], lightings.groups_of(together, [Shot()] * 11))


def test_a_raised_camera_leaves_the_lamps_and_a_tipped_object_does_not():
    scene = ball()
    views = [view_of(x, scene.film, (8, 8)) for x in scene.cameras]
    about_axis, with_camera = lightings.turntables(views)
    np.testing.assert_allclose(about_axis.sky_from_world[:, 2, 2], 1, atol=0.01)
    assert with_camera.sky_from_world[:, 2, 2].min() < 0.7
    tip = np.eye(4)
    tip[:3, :3] = Rotation.from_euler("x", 1.2).as_matrix()
    assert (
        len(
            lightings.turntables(
                [*views, *(replace(v, world_from_camera=tip @ v.world_from_camera) for v in views)]
            )
        )
        == 1
    )


def test_only_our_method_takes_changing_light():
    with pytest.raises(UnbakeError, match="Use the method ours"):
        RecoverSettings(lighting="flash", method="mirres")
