"""Runs that the last release stopped.

`stopped-runs.zip` holds a cube under a sky with a sun, its photos, and three runs that 7efc500 stopped halfway. Its
own code stored them, after their hash tables and the sky were made even to keep the file small. The proxy was trained
on an export whose materials came in another order than the bundle's.
"""

import shutil
from dataclasses import replace

import pytest
from samples import RELEASED

from unbake import api
from unbake.formats.bundle import BUNDLE
from unbake.formats.errors import UnbakeError
from unbake.formats.proxy import read_info
from unbake.formats.settings import ProxySettings, ReconstructSettings, RecoverSettings
from unbake.formats.visibility import PathLimits
from watcher import Watcher

pytestmark = pytest.mark.usefixtures("progress_by_stage")


@pytest.fixture
def stopped(tmp_path):
    shutil.unpack_archive(RELEASED / "stopped-runs.zip", tmp_path)
    return tmp_path


def test_a_recovery_with_an_estimated_sky(stopped, brief_light_solve):
    settings = RecoverSettings(steps=8, texture_size=16, minutes=0.1, find_lamps=False)
    inputs = stopped / "scene", stopped / "photos", settings
    found = api.recover(*inputs, out=stopped / "sky.result", resume=True, monitor=(seen := Watcher()))
    assert (
        seen.fractions[0] == 5 / 8
        and found.figures["steps"] == 8
        and not (stopped / "sky-unfinished").exists()
    )
    red, green, _ = found.materials[1].base_color.mean((0, 1))
    assert red > 1.2 * green and any("earlier Unbake" in warning for warning in seen.warnings)


def test_a_proxy(stopped):
    """Its file's export now has limits, and more topics in its fingerprint."""
    scene = BUNDLE.load(stopped / "scene")
    scene.marks.checksums["light paths"] = 1
    BUNDLE.save(replace(scene, film=replace(scene.film, limits=PathLimits(diffuse=4))), stopped / "scene")
    inputs = stopped / "scene", stopped / "view.proxy", ProxySettings(steps=4)
    with pytest.raises(UnbakeError, match="another scene"):
        api.train_proxy(*inputs, size=(8, 8), camera="v1", resume=True)
    api.train_proxy(*inputs, size=(8, 8), resume=True, monitor=(seen := Watcher()))
    assert seen.fractions == [0.75, 1] and read_info(stopped / "view.proxy").figures["steps"] == 4


def test_a_refinement(stopped):
    inputs = (
        stopped / "scene",
        stopped / "photos",
        ReconstructSettings(minutes=0.05, steps=8, texture_size=16),
    )
    api.refine(
        *inputs,
        out=stopped / "shape.result",
        resume=True,
        monitor=(seen := Watcher("Refining the shape", stops=True)),
    )
    assert seen.fractions[0] > 0.5 and (stopped / "shape.result").exists()
