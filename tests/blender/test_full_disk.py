"""A file that Blender cuts short is noticed. A limit on the size of files stands in for a full disk."""

import contextlib
import json

import bpy
import numpy as np
import pytest

from blender_scenes import add, image_node, lamp, principled, sky, stage
from unbake.formats.bundle import BUNDLE
from unbake.formats.errors import UnbakeError
from unbake.formats.result import RECOVERY, RecoveredMaterial, RecoveredMesh, Recovery
from unbake_blender import headless, writing
from unbake_blender.export.scene import export_scene
from unbake_blender.export.volumes import openvdb
from unbake_blender.practice.photograph import photograph
from unbake_blender.relight.display import display_of
from unbake_blender.writeback.copies import folder_of

resource = pytest.importorskip("resource")


@contextlib.contextmanager
def room_for(size, capfd):
    """The files that pytest captures output in would be held to the limit too."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    capfd.readouterr()
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def noisy(scene):
    """Its .blend compresses to several frames."""
    material, tree, shader = principled()
    tree.links.new(image_node(tree, size=600).outputs["Color"], shader.inputs["Base Color"])
    stage(material)
    return scene


def test_a_good_result_is_not_replaced_by_one_that_is_cut_short(noisy, tmp_path, capfd):
    request = {name: str(tmp_path / name) for name in ("bundle", "recovery", "answer")}
    out = tmp_path / "out" / "result.blend"
    request |= {"action": "write_back", "blend": str(tmp_path / "scene.blend"), "out": str(out)}
    bpy.ops.wm.save_as_mainfile(filepath=request["blend"])
    BUNDLE.save(export_scene(bpy.context), tmp_path / "bundle")
    grey = np.full((4, 4), 99, np.uint8)
    material = RecoveredMaterial(0, True, np.dstack([grey] * 3), grey, grey)
    RECOVERY.save(Recovery([material], [RecoveredMesh(0, (0,))]), tmp_path / "recovery")
    headless.main(request)
    good = out.read_bytes()
    for size in (1 << 16, len(good) // 2, len(good) - 2000):
        with room_for(size, capfd):
            headless.main(request)
        assert f"Cannot write {out}" in json.loads((tmp_path / "answer").read_text())["error"]
        assert out.read_bytes() == good and set(out.parent.iterdir()) == {out, folder_of(out)}


@pytest.mark.parametrize("compress", [False, True])
def test_a_blend_that_lacks_a_part_is_not_whole(noisy, tmp_path, compress):
    path = tmp_path / "scene.blend"
    writing.save_blend(path, compress=compress)
    whole = path.read_bytes()
    for damaged in (b"", whole[:4], whole[:-1000], whole[:9000] + whole[13096:]):
        path.write_bytes(damaged)
        assert not writing.is_whole_blend(path)
    assert not bpy.data.libraries


def view_transform(scene, _):
    scene.view_settings.gamma = 1.234  # so that no earlier table is used
    return lambda: display_of(scene)


def procedural_world(*_):
    tree, background = sky()
    tree.links.new(tree.nodes.new("ShaderNodeTexWhiteNoise").outputs["Color"], background.inputs["Color"])
    return lambda: export_scene(bpy.context)


def volume_grid(_, folder):
    grid = openvdb().FloatGrid()
    grid.copyFromArray(np.random.default_rng(0).random((24, 24, 24), np.float32))
    grid.name = "density"
    openvdb().write(str(folder / "smoke.vdb"), grids=[grid])
    add("Smoke", bpy.data.volumes.new("Smoke")).data.filepath = str(folder / "smoke.vdb")
    return lambda: export_scene(bpy.context)


def practice_photo(scene, folder):
    return lambda: photograph(scene, ["Camera"], folder / "out", 1)


def copy_for_a_child(_, folder):
    return lambda: writing.save_copy(bpy.context, folder / "out" / "scene.blend")


@pytest.mark.parametrize(
    "case", [view_transform, procedural_world, volume_grid, practice_photo, copy_for_a_child]
)
def test_other_files_that_blender_writes(scene, tmp_path, capfd, monkeypatch, case):
    monkeypatch.setattr("unbake_blender.export.world.PANORAMA_WIDTH", 64)
    stage()
    lamp()
    write = case(scene, tmp_path)
    with pytest.raises(UnbakeError, match=r"Cannot write .* Free some space"), room_for(4000, capfd):
        write()
    assert not list(tmp_path.glob("out/*"))
