"""Blender's own exporters find the textures of an applied recovery."""

import json
import shutil

import bpy
import numpy as np
import pytest

from blender_scenes import primitive, principled
from unbake.formats.bundle import BUNDLE
from unbake.formats.result import RECOVERY, RecoveredMaterial, RecoveredMesh, Recovery
from unbake_blender import headless
from unbake_blender.export.scene import export_scene
from unbake_blender.writeback import copies
from unbake_blender.writeback.apply import apply_recovery
from unbake_blender.writeback.textures import replace_texture, texture_of

COLOR = np.tile(np.array([65535, 0, 65535], np.uint16), (8, 8, 1))
EMBED = {"path_mode": "COPY", "embed_textures": True}
# For each: the exporter, its options, the importer and the file, in the folder of scan.blend.
FORMATS = {
    "FBX": ("export_scene.fbx", {}, "import_scene.fbx", "wall.fbx"),
    # The older importer cannot follow any absolute path that starts with a slash.
    "FBX elsewhere": ("export_scene.fbx", {}, "wm.fbx_import", "far/wall.fbx"),
    "OBJ": (
        "wm.obj_export",
        {},
        "wm.obj_import",
        "scan-textures/wall.obj",
    ),  # it names packed images' files alone
    "FBX, copied": ("export_scene.fbx", {"path_mode": "COPY"}, "import_scene.fbx", "copied/wall.fbx"),
    "FBX, embedded": ("export_scene.fbx", EMBED, "import_scene.fbx", "embedded/wall.fbx"),
    "glTF": ("export_scene.gltf", {}, "import_scene.gltf", "gltf/wall.glb"),
    "USD": ("wm.usd_export", {}, "wm.usd_import", "usd/wall.usdc"),
}


def recovery():
    grey = np.full((4, 4), 99, np.uint8)
    material = RecoveredMaterial(0, True, grey, grey, grey).with_words(base_color=COLOR, normal=COLOR[:4, :4])
    return Recovery([material], [RecoveredMesh(0, (0,))])


def operator(name):
    group, _, name = name.partition(".")
    return getattr(getattr(bpy.ops, group), name)


def export(kind, folder):
    exporter, options, _, file = FORMATS[kind]
    (folder / file).parent.mkdir(exist_ok=True)
    operator(exporter)(filepath=str(folder / file), **options)


def imported_color(kind, folder):
    *_, importer, file = FORMATS[kind]
    bpy.data.batch_remove([*bpy.data.objects, *bpy.data.materials, *bpy.data.images])
    operator(importer)(filepath=str(folder / file))
    (material,) = [obj.active_material for obj in bpy.data.objects if obj.type == "MESH"]
    for name in ("Roughness", "Metallic", "Normal"):
        assert tuple(texture_of(material, name).size) == (4, 4), name
    return np.round(texture_of(material, "Base Color").pixels[:3], 2).tolist()


@pytest.fixture
def wall(scene):
    return primitive("plane", principled("Old Wall")[0])


@pytest.fixture
def add_on():
    copies.register()
    yield
    copies.unregister()


def apply():
    return apply_recovery(bpy.context, export_scene(bpy.context), recovery())


def save(path):
    path.parent.mkdir(exist_ok=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(path))


def test_exports_after_apply_have_their_textures(wall, add_on, tmp_path):
    save(tmp_path / "scan.blend")
    assert apply() == []
    for kind in FORMATS:
        export(kind, tmp_path)
    for kind in FORMATS:
        if kind == "FBX, copied":  # the rest stand alone
            shutil.rmtree(tmp_path / "scan-textures")
        assert imported_color(kind, tmp_path) == [1, 0, 1], kind


def test_a_file_that_was_never_saved_exports_too(wall, add_on, tmp_path):
    assert apply() == []
    export("FBX, copied", tmp_path)
    assert imported_color("FBX, copied", tmp_path) == [1, 0, 1]


def test_a_result_of_the_command_line_needs_no_add_on_and_may_be_moved(wall, tmp_path):
    save(tmp_path / "input" / "scan.blend")
    BUNDLE.save(export_scene(bpy.context), tmp_path / "bundle")
    RECOVERY.save(recovery(), tmp_path / "recovery")
    request = {name: str(tmp_path / name) for name in ("bundle", "recovery", "answer")}
    request |= {"blend": bpy.data.filepath, "out": str(tmp_path / "deep" / "results" / "wall.blend")}
    headless.main(request | {"action": "write_back"})
    assert json.loads((tmp_path / "answer").read_text()) == {"lines": []}
    assert [path.name for path in (tmp_path / "input").iterdir()] == ["scan.blend"]
    moved = (tmp_path / "deep" / "results").rename(tmp_path / "moved")
    bpy.ops.wm.open_mainfile(filepath=str(moved / "wall.blend"))
    assert all(image.packed_file for image in bpy.data.images if image.type == "IMAGE")
    export("FBX", moved)
    assert imported_color("FBX", moved) == [1, 0, 1]


def test_copies_follow_the_file_and_its_textures_and_spare_the_users(wall, add_on, tmp_path):
    apply()
    save(tmp_path / "first.blend")
    save(tmp_path / "second.blend")
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "second.blend"))
    material = bpy.data.objects["Plane"].active_material
    assert texture_of(material, "Base Color").filepath[2:].startswith("second-textures")
    first, second = (tmp_path / f"{x}-textures" / "Old Wall Base Color.png" for x in ("first", "second"))
    old = first.read_bytes()
    new = replace_texture(material, "Base Color", {0: COLOR // 2})
    assert first.read_bytes() == old != second.read_bytes() == new.packed_file.data

    second.write_bytes(b"painted in another program")
    new = replace_texture(material, "Base Color", {0: ~COLOR})
    assert second.read_bytes() == b"painted in another program" and new.filepath.endswith("Color-2.png")
    export("FBX", tmp_path)
    assert imported_color("FBX", tmp_path) == [0, 1, 0]


def test_a_folder_that_cannot_be_made_is_a_warning(wall, add_on, tmp_path):
    (tmp_path / "scan-textures").write_text("notes")
    save(tmp_path / "scan.blend")
    (warning,) = apply()
    assert "scan-textures" in warning and "FBX" in warning
    assert (tmp_path / "scan-textures").read_text() == "notes"
    assert tuple(texture_of(wall.active_material, "Base Color").size) == (8, 8)
