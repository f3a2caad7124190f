"""What one run keeps for the next."""

import os

import bpy
import numpy as np
import pytest

from blender_scenes import empty_scene, principled, stage
from unbake import api, kept
from unbake.blender import Blender
from unbake.formats.errors import UnbakeError
from unbake.images import write_image


def made(name, size=10):
    """Whether it had to be."""
    calls = []
    entry = kept.entry_for("test", name)
    found = kept.kept_arrays(entry, lambda: calls.append(1) or {"a": np.ones(size, np.uint8)})
    assert found["a"].sum() == size
    return bool(calls)


def test_a_damaged_entry_is_made_again(kept_folder):
    assert made("a") and not made("a")
    (entry,) = kept_folder.iterdir()
    for damaged in (entry.read_bytes()[:100], b"", b"text"):
        entry.write_bytes(damaged)
        assert made("a") and not made("a")


def test_what_was_used_longest_ago_makes_room(kept_folder, monkeypatch):
    monkeypatch.setenv(kept.ROOM, "25e-6")
    for age, name in enumerate("ab"):
        assert made(name, 10_000)
        os.utime(kept.entry_for("test", name), (age, age))
    assert not made("a", 10_000) and made("c", 10_000) and made("too large", 30_000)
    assert set(kept_folder.iterdir()) == {kept.entry_for("test", name) for name in "ac"}


def test_a_cache_that_cannot_be_written_stops_nothing(kept_folder, monkeypatch):
    kept_folder.parent.mkdir(parents=True)
    kept_folder.write_text("in the way")
    assert made("a") and made("a")
    monkeypatch.setenv(kept.ROOM, "lots")
    with pytest.raises(UnbakeError, match="number of gigabytes"):
        made("a")


def test_a_scene_is_exported_again_only_when_it_or_its_image_has_changed(kept_folder, tmp_path, monkeypatch):
    exports, export = [], Blender.export
    monkeypatch.setattr(Blender, "export", lambda *arguments: exports.append(1) or export(*arguments))
    blend, image = tmp_path / "scene.blend", tmp_path / "paint.exr"
    write_image(image, np.full((4, 4, 3), 0.25, np.float32))
    empty_scene()
    material, tree, shader = principled()
    node = tree.nodes.new("ShaderNodeTexImage")
    node.image = bpy.data.images.load(str(image))
    tree.links.new(node.outputs[0], shader.inputs["Base Color"])
    ball = stage(material)
    bpy.ops.wm.save_as_mainfile(filepath=str(blend))

    def loaded():
        scene = api.load_scene(blend)
        return len(exports), float(scene.textures[0].pixels[0, 0, 0]), len(scene.instances)

    assert loaded() == loaded() == (1, 0.25, 2)
    write_image(image, np.full((8, 8, 3), 0.5, np.float32))
    assert loaded() == (2, 0.5, 2)
    bpy.data.objects.remove(next(x for x in bpy.data.objects if x.type == "MESH" and x != ball))
    bpy.ops.wm.save_as_mainfile(filepath=str(blend))
    assert loaded() == loaded() == (3, 0.5, 1)
