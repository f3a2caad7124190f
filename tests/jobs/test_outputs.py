"""What --out may be, and what becomes of the file that was there."""

import os
import shutil

import bpy
import numpy as np
import pytest
from samples import RELEASED

from blender_scenes import principled, stage
from unbake import api
from unbake.formats.bundle import BUNDLE
from unbake.formats.errors import UnbakeError
from unbake.formats.result import RecoveredMaterial, RecoveredMesh, Recovery
from unbake.images import read_image
from unbake.registry import all_jobs

LIGHTS = '{"lights": [{"type": "POINT", "location": [0, 0, 1], "power": 9}]}'


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_photo_is_kept_and_our_own_picture_is_not(box, unbake):
    out = box.with_name("photos") / "holiday.jpg"
    out.write_bytes(b"my photo")
    out.with_suffix(".jpg1").write_bytes(b"my older photo")
    code, text = unbake("render", box, "--out", out, "--samples=16")
    assert code == 0 and "kept as holiday.jpg2" in text and read_image(out).shape[:2] == (48, 48)
    assert [out.with_suffix(f".jpg{n}").read_bytes() for n in (1, 2)] == [b"my older photo", b"my photo"]
    code, text = unbake("render", box, "--out", out, "--samples=16", "--seed=1")
    assert code == 0 and "kept" not in text and not out.with_suffix(".jpg3").exists()


def test_shares_and_lights_files_are_kept_too(box, unbake):
    folder, proxy = box.parent, RELEASED / "proxy-1"
    (folder / "lights.json").write_text(LIGHTS)
    lights = "--lights", folder / "lights.json"
    assert unbake("proxy", "render", proxy, *lights, "--shares", "--out", folder / "x.exr")[0] == 0
    (share,) = folder.glob("x-01-*.exr")
    for mine in (share, folder / "package.json"):
        mine.write_text("mine")
    assert unbake("proxy", "render", proxy, *lights, "--shares", "--out", folder / "x.exr")[0] == 0
    solve = "proxy", "solve", proxy, *lights, "--target", folder / "x.exr", "--starts=0", "--iterations=1"
    assert unbake(*solve, "--out", folder / "package.json")[0] == 0
    assert {path.name: path.read_text() for path in folder.glob("*1")} == {
        f"{share.name}1": "mine",
        "package.json1": "mine",
    }
    assert "never changed" in unbake(*solve, "--out", folder / "lights.json")[1]


def test_a_blend_is_kept_unless_it_is_as_unbake_left_it(scene, box):
    """In a folder whose name is not UTF-8, and under the longest name that still has room for its backup."""
    folder = box.with_name(os.fsdecode(b"caf\xe9"))
    folder.mkdir()
    stage(principled("Paint")[0])
    bpy.ops.wm.save_as_mainfile(filepath=str(box.with_name("scene.blend")))
    source, out = folder / "scene.blend", folder / f"{'x' * 245}.blend"
    for copy in (source, out):
        shutil.copy(box.with_name("scene.blend"), copy)
    grey = np.full((4, 4), 128, np.uint8)
    found = RecoveredMaterial(0, True, np.dstack([grey] * 3), grey, grey)
    recovery = Recovery([found], [RecoveredMesh(0, (0,))])
    (warning,) = api.write_back(source, recovery, out)
    assert out.name + "1" in warning and out.with_suffix(".blend1").read_bytes() == source.read_bytes()
    assert api.write_back(source, recovery, out) == []
    (copies,) = folder.glob("x*-textures")
    assert set(names(folder)) == {"scene.blend", copies.name, out.name, out.name + "1"}
    with pytest.raises(UnbakeError, match="never changed"):
        api.write_back(source, recovery, source)


def test_long_names_and_names_that_are_no_text(box, unbake):
    folder = box.with_name(os.fsdecode(b"caf\xe9"))
    shutil.copytree(box.with_name("photos"), folder / "photos")
    recover = "recover", box, "--photos", folder / "photos", "--steps=2", "--no-polish", "--lighting=known"
    code, text = unbake(*recover, "--out", folder / ("x" * 251))
    assert code == 0 and "caf\\xe9" in text
    photos, result, report = names(folder)
    assert (photos, {result, report} - {"x" * 251}) == ("photos", {next(folder.glob("*-report.html")).name})
    assert unbake("render", box, "--samples=16", "--out", folder / f"{'é' * 125}.png")[0] == 0
    assert unbake("export", box, "--out", folder / ("y" * 255))[0] == 0
    assert BUNDLE.load(folder / ("y" * 255)).cameras


@pytest.mark.parametrize(
    ("out", "words"), [(".", "name of its own"), ("..", "of its own"), ("x" * 256, "too long")]
)
@pytest.mark.parametrize("command", all_jobs())
def test_every_job_refuses_a_place_that_is_none(tmp_path, monkeypatch, unbake, command, out, words):
    if out.startswith(".") and all_jobs()[command].adds_to_folder:
        pytest.skip("It only adds files, so any folder will do.")
    monkeypatch.chdir(tmp_path)
    more = {"proxy render": ["--lights=l"], "proxy solve": ["--lights=l", "--target=t"]}.get(command, [])
    code, text = unbake(*command.split(), RELEASED / "bundle-2", *more, "--out", out)
    assert code == 1 and words in text and names(tmp_path) == []
