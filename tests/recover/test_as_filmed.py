"""Photos that were rendered with limits, an exposure and things that the camera does not see."""

from dataclasses import replace

import numpy as np
import pytest

from bundles import bundle_of, lit_box, material, quad
from recover_fits import photograph
from unbake.formats.bundle import Lamp
from unbake.formats.color import linear_from_srgb
from unbake.formats.lights import placement
from unbake.formats.result import Recovery
from unbake.formats.settings import RecoverSettings
from unbake.formats.visibility import ALL_RAYS, CAMERA, Linking, PathLimits, Visibility
from unbake.monitor import Monitor
from unbake.recover.as_filmed import unexposed
from unbake.recover.job import recover

TRUTH = {"red": (0.8, 0.6, 0.6), "green": (0.6, 0.8, 0.65), "white": (0.85, 0.85, 0.85)}


def studio(colors):
    """A bright room with a flag across it, and a lamp that is linked to all but the red wall."""
    box = lit_box()
    materials = [
        m if m.name == "lamp" else material(m.name, colors.get(m.name, 0.5), 0.8) for m in box.materials
    ]
    flag = quad((-0.5, -0.5, 0.3), (1, 0, 0), (0, 1, 0), len(materials))
    lamp = Lamp("rim", "POINT", placement((-0.3, 0, -0.3)), (9.0,) * 3, 0.05, linking=Linking("lit"))
    scene = bundle_of([*box.meshes, flag], [*materials, material("flag", 0.3)], box.cameras, lamps=[lamp])
    scene.instances[0] = replace(scene.instances[0], visibility=Visibility(excluded_by=("lit",)))
    scene.instances[-1] = replace(scene.instances[-1], visibility=Visibility(ALL_RAYS & ~CAMERA))
    return replace(
        scene, film=replace(scene.film, max_bounces=12, limits=PathLimits(diffuse=2), exposure=0.5)
    )


def test_known_light_is_the_light_that_cycles_gives(tmp_path):
    files, scene, monitor = photograph(studio(TRUTH), tmp_path, 32), studio({}), Monitor()
    settings = RecoverSettings(steps=120, lighting="known", texture_size=32, align_photos=False)
    recovery = recover(scene, files, settings, monitor)
    found = {}
    for one in recovery.materials:
        texels = linear_from_srgb(one.base_color / 255).reshape(-1, 3)
        found.setdefault(scene.materials[one.source].name, []).append(texels)
    assert "flag" not in found
    for name, color in TRUTH.items():
        assert np.median(np.concatenate(found[name]), 0) == pytest.approx(color, abs=0.04)
    assert [w for w in monitor.warnings if "bounces only 2 times" in w] == monitor.warnings


def test_found_light_is_for_the_scenes_film():
    lamp = Lamp("sun", "SUN", placement((0, 0, 0)), (4.0, 2.0, 1.0))
    found = unexposed(Recovery([], [], np.ones((1, 2, 3), np.float32), lamps=[lamp]), 2)
    assert found.lamps[0].power == (2, 1, 0.5) and (found.world == 0.5).all()
