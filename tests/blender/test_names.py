"""Names that differ in Blender never share a photo or a file."""

import unicodedata

import bpy
import numpy as np
import pytest

from blender_scenes import add, sky
from unbake.formats.errors import UnbakeError
from unbake.formats.names import distinct_stems, file_name, loose_key
from unbake.formats.photos import match_photos, require_photos
from unbake_blender import stored
from unbake_blender.export.scene import export_scene
from unbake_blender.practice.photograph import photograph
from unbake_blender.writeback.images import packed_image

DECOMPOSED = unicodedata.normalize("NFD", "é")
LONG = "照" * 83
AWKWARD = [
    "a/b",
    "a:b",
    "a_b",
    "A_B",
    "é",
    DECOMPOSED,
    "x",
    "x.exr",
    " x",
    ".x",
    "aux",
    LONG + "1",
    LONG + "2",
]


def matched(folder, cameras, files):
    for file in files:
        (folder / file).touch()
    cameras = cameras if isinstance(cameras, dict) else dict.fromkeys(cameras, "")
    photos, warnings = require_photos(cameras, folder)
    return {camera: file.name for camera, file in photos.items()}, " ".join(warnings)


@pytest.mark.parametrize(
    ("cameras", "files"),
    [
        (["a", "A"], ["a.png", "A.exr"]),
        (["é", DECOMPOSED], ["é.png", DECOMPOSED + ".png"]),
        (["é", "É"], [DECOMPOSED + ".png", DECOMPOSED.upper() + ".png"]),
        (["a/b", "A/B"], ["a_b.png", "A_B.png"]),
        (["a.png", "a.jpg"], ["a.png", "a.jpg"]),
    ],
)
def test_the_more_exact_spelling_wins(tmp_path, cameras, files):
    assert matched(tmp_path, cameras, files) == (dict(zip(cameras, files, strict=True)), "")


@pytest.mark.parametrize("cameras", [["a/b", "a_b"], ["A_B", "a_b"], {"Copy": "/old/a_b.jpg", "a_b": ""}])
def test_a_camera_that_loses_its_photo_is_named(tmp_path, cameras):
    photos, warning = matched(tmp_path, cameras, ["a_b.exr", "a_b.png"])
    assert photos == {"a_b": "a_b.exr"} and f"{next(iter(cameras))!r} is left out" in warning


@pytest.mark.parametrize(
    ("cameras", "files", "message"),
    [
        (["a/b", "a:b"], ["a_b.png"], "cameras 'a/b', 'a:b'"),
        ({"one": "/1/x.jpg", "two": "/2/x.jpg"}, ["x.png"], "cameras 'one', 'two'"),
        (["ab"], ["AB.png", "Ab.png"], "photos 'AB.png', 'Ab.png'"),
    ],
)
def test_a_tie_is_refused(tmp_path, cameras, files, message):
    with pytest.raises(UnbakeError, match=message):
        matched(tmp_path, cameras, files)


def test_a_shared_background_image_is_named():
    (warning,) = require_photos({"one": "/x.jpg", "two": "/x.jpg", "three": "/y.jpg"}, None)[1]
    assert "'one', 'two' have the same" in warning


def test_written_photos_are_distinct_on_any_file_system_and_found_again(tmp_path):
    stems = distinct_stems([*AWKWARD, "plain", "only/one"])
    assert len({loose_key(stem) for stem in stems.values()}) == len(stems)
    assert (stems["plain"], stems["only/one"]) == ("plain", "only_one") and stems["aux"] != "aux"
    files = {name: f"{stem}.exr" for name, stem in stems.items()}
    assert matched(tmp_path, list(stems), files.values()) == (files, "")
    assert file_name(LONG + "1") != file_name(LONG + "2")


def test_practice_photos(scene, tmp_path):
    sky()
    scene.render.resolution_x = scene.render.resolution_y = 4
    names = [add(name, scene.camera.data).name for name in ("a/b", "a:b", LONG + "123456")]
    files = photograph(scene, names, tmp_path, 1)
    assert match_photos(dict.fromkeys(names, ""), tmp_path) == files and len(list(tmp_path.iterdir())) == 3


def test_textures_unpack_into_files_of_their_own(scene, tmp_path):
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "scene.blend"))
    for shade, name in enumerate(AWKWARD):
        packed_image(name, np.full((2, 2), shade, np.uint8)).unpack(method="WRITE_LOCAL")
    files = list((tmp_path / "textures").iterdir())
    assert (
        len({loose_key(file.name) for file in files}) == len({f.read_bytes() for f in files}) == len(AWKWARD)
    )


def test_proxies_get_files_of_their_own(scene, tmp_path):
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / f"{'s' * 248}.blend"))
    for name in AWKWARD:
        path = stored.new_path("proxies", f"{name}-{name}", ".proxy")
        path.parent.mkdir(exist_ok=True)
        path.touch(exist_ok=False)


def test_a_linked_namesake_does_not_pass_for_the_camera(scene, tmp_path):
    bpy.data.libraries.write(str(tmp_path / "library.blend"), {scene.camera})
    with bpy.data.libraries.load(str(tmp_path / "library.blend"), link=True) as (_, linked):
        linked.objects = ["Camera"]
    scene.collection.objects.link(linked.objects[0])
    scene.camera.location.x = 7
    for active, x in ((scene.camera, 7), (linked.objects[0], 0.6)):
        scene.camera = active
        bundle = export_scene(bpy.context)
        (camera,) = bundle.cameras
        assert camera.world_from_camera[3] == pytest.approx(x) and "same name" in bundle.warnings[0]
