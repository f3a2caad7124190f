"""Packed images: 16 bits, UDIM tiles, and the ways from them to files and back."""

import bpy
import numpy as np
import OpenImageIO
import pytest

from blender_scenes import cycles, primitive
from unbake.formats import png
from unbake.formats.color import linear_from_srgb
from unbake.formats.errors import UnbakeError
from unbake.formats.result import RecoveredMaterial
from unbake_blender.writeback import painting
from unbake_blender.writeback.images import packed_tiles
from unbake_blender.writeback.materials import new_material
from unbake_blender.writeback.textures import replace_texture, texture_of, write_image_files

GREY = np.full((4, 4), 128, np.uint8)


def noise(*shape, dtype=np.uint16):
    return np.random.default_rng(shape).integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def stored(path):
    """The file's own numbers, bottom row first."""
    hints = OpenImageIO.ImageSpec()
    hints["oiio:UnassociatedAlpha"] = 1
    file = OpenImageIO.ImageInput.open(str(path), hints)
    pixels = file.read_image(file.spec().format)[::-1].squeeze()
    file.close()
    return pixels


def recovered(udim=0, **words):
    return RecoveredMaterial(0, True, np.dstack([GREY] * 3), GREY, GREY * 0, udim=udim).with_words(**words)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(37, 20), (37, 20, 3), (5, 300, 4)])
def test_a_png_of_many_strips_holds_its_pixels(tmp_path, monkeypatch, shape, dtype):
    monkeypatch.setattr(png, "STRIP_BYTES", 300)
    png.write_png(tmp_path / "image.png", noise(*shape, dtype=dtype))
    np.testing.assert_array_equal(stored(tmp_path / "image.png"), noise(*shape, dtype=dtype))


@pytest.mark.parametrize("udim", [0, 1001])
def test_cycles_reads_16_bits_of_colour_and_of_a_normal(scene, udim):
    color, normal = np.array([9100, 30200, 51300], np.uint16), np.array([33500, 30000, 65400], np.uint16)
    maps = {"base_color": np.tile(color, (4, 4, 1)), "normal": np.tile(normal, (4, 4, 1))}
    material = new_material("Wall", None, recovered(udim, **maps), "")
    assert not any(image.has_data for image in bpy.data.images)
    primitive("plane", material, size=100)
    tree = material.node_tree
    shader = next(node for node in tree.nodes if node.type == "BSDF_PRINCIPLED")
    vector = normal / 65535 * 2 - 1
    for name, expected in (("Base Color", linear_from_srgb(color / 65535)), ("Normal", vector)):
        output = shader.inputs[name].links[0].from_socket
        tree.links.new(output, tree.get_output_node("CYCLES").inputs["Surface"])
        found = cycles(1)[16, 24, :3]
        if name == "Normal":
            found, expected = found[0] / found[2], expected[0] / expected[2]
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("numbers", [[0], [1002, 1013]])
def test_files_hold_the_packed_pixels_or_the_painted_ones(scene, tmp_path, numbers):
    tiles = {number: noise(8 + number % 4, 8, 3) for number in numbers}
    packed_tiles("Wall", tiles).use_fake_user = True
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "result.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "result.blend"))
    image = bpy.data.images["Wall"]
    files = write_image_files(image, tmp_path / "clean")
    assert not image.has_data
    np.testing.assert_equal({number: stored(path) for number, path in files.items()}, tiles)

    path, image.pixels[:3] = image.filepath_raw, (1, 0, 0)
    tiles[numbers[0]][0, 0] = 65535, 0, 0
    files = write_image_files(image, tmp_path / "painted")
    assert image.is_dirty and image.filepath_raw == path and sorted(files) == numbers
    for number in numbers:
        np.testing.assert_allclose(stored(files[number]), tiles[number], atol=40)


def test_a_painted_base_colour_keeps_its_brightness(scene, tmp_path):
    image = packed_tiles("Wall", {0: np.full((4, 4, 3), 30000, np.uint16)})
    image.use_fake_user, image.pixels[:3] = True, (1, 0, 0)
    painted = image.pixels[:]
    image.pack()
    painting.register()
    try:
        bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "painted.blend"))
    finally:
        painting.unregister()
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "painted.blend"))
    np.testing.assert_allclose(bpy.data.images["Wall"].pixels, painted, atol=1e-3)


def test_a_missing_image_is_named(scene, tmp_path):
    png.write_png(tmp_path / "gone.png", GREY)
    image = bpy.data.images.load(str(tmp_path / "gone.png"))
    (tmp_path / "gone.png").unlink()
    with pytest.raises(UnbakeError, match=r"gone\.png.* is missing"):
        write_image_files(image, tmp_path / "files")


def test_a_replaced_texture_keeps_its_name_and_frees_the_old_one(scene, tmp_path):
    first, second = recovered(1001, base_color=noise(4, 4, 3)), recovered(1002, normal=noise(4, 4, 3))
    material = new_material("Wall", None, first, "", [second])
    before = {image.name: image.filepath_raw for image in bpy.data.images}
    assert texture_of(material, "Normal").name == "Wall Normal" and texture_of(material, "Alpha") is None
    png.write_png(tmp_path / "tile.png", noise(16, 16, 3))
    replace_texture(material, "Base Color", {1001: noise(8, 8, 3), 1002: tmp_path / "tile.png"})
    assert {image.name: image.filepath_raw for image in bpy.data.images} == before
    files = write_image_files(texture_of(material, "Base Color"), tmp_path / "files")
    np.testing.assert_equal([stored(path) for path in files.values()], [noise(8, 8, 3), noise(16, 16, 3)])
    with pytest.raises(UnbakeError, match="no longer has an image for its Alpha"):
        replace_texture(material, "Alpha", {0: GREY})
