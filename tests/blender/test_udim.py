"""UDIM tiles, from Blender's images to the tracer and from a recovery back to Blender."""

import bpy
import numpy as np
import pytest

from blender_scenes import assert_agrees_with_cycles, lamp, primitive, principled, sky
from unbake.formats.bundle import BUNDLE
from unbake.formats.color import linear_from_srgb
from unbake.formats.png import write_png
from unbake.formats.settings import RenderSettings
from unbake.render import render
from unbake_blender.export import nodes
from unbake_blender.export.scene import export_scene
from unbake_blender.writeback.images import packed_tiles

NUMBERS = (1001, 1002, 1011, 1012)


def noise(height, width, dtype):
    return np.random.default_rng(width).integers(0, np.iinfo(dtype).max, (height, width, 3), dtype)


def floor_with(image, interpolation="Linear"):
    """Its UVs cover the tiles `NUMBERS`."""
    material, tree, shader = principled()
    node = tree.nodes.new("ShaderNodeTexImage")
    node.image, node.extension, node.interpolation = image, "EXTEND", interpolation
    tree.links.new(node.outputs["Color"], shader.inputs["Base Color"])
    for corner in primitive("plane", material, size=3).data.uv_layers[0].uv:
        corner.vector = corner.vector * 2
    sky()
    lamp()


def tiles_on_disk(folder, depths=(np.uint8,) * 4):
    for number, depth in zip(NUMBERS, depths, strict=True):
        write_png(folder / f"floor.{number}.png", noise(12, 10 + number % 7, depth))
    bpy.ops.image.open(filepath=str(folder / "floor.1001.png"), use_udim_detecting=True, relative_path=False)
    (image,) = bpy.data.images
    return image


@pytest.mark.parametrize("kind", ["files", "packed", "painted"])
def test_tiles_are_traced_as_cycles_renders_them(scene, tmp_path, kind):
    depths = (np.uint16, np.uint8, np.uint16, np.uint16)
    if kind == "files":
        image = tiles_on_disk(tmp_path, depths)
    else:
        tiles = {n: noise(12, 10 + n % 7, depth) for n, depth in zip(NUMBERS, depths, strict=True)}
        image = packed_tiles("Floor", tiles)
    if kind == "painted":
        image.pixels[: len(image.pixels)] = (1, 0, 0, 1) * (len(image.pixels) // 4)
    # Cycles filters a file of 16 bits before it decodes its colours, which shows in such noise.
    floor_with(image, "Closest" if kind == "files" else "Linear")
    images = set(bpy.data.images)
    bundle = assert_agrees_with_cycles(samples=64)
    assert not bundle.warnings and {x for x in bpy.data.images if x.type == "IMAGE"} == images
    BUNDLE.save(bundle, tmp_path / "bundle")
    (texture,) = BUNDLE.load(tmp_path / "bundle").textures
    assert tuple(texture.tiles()) == NUMBERS
    assert texture.tile(1012).texture_from_uv == (1, 0, -1, 0, 1, -1) and texture.tile(1003) is None


def test_a_missing_tile_is_named_and_grey(scene, tmp_path):
    floor_with(tiles_on_disk(tmp_path))
    (tmp_path / "floor.1002.png").unlink()
    bundle = export_scene(bpy.context)
    assert len(bundle.warnings) == 1 and "floor.1002.png" in bundle.warnings[0]
    write_png(tmp_path / "floor.1002.png", np.full((2, 2, 3), 188, np.uint8))
    found, grey = (render(one, RenderSettings(samples=4)) for one in (bundle, export_scene(bpy.context)))
    np.testing.assert_allclose(found, grey, rtol=0.02, atol=0.01)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_large_image_is_reduced_and_not_left_decoded(scene, monkeypatch, dtype):
    monkeypatch.setattr(nodes, "TRACED_TEXELS", 80 * 48)
    small = noise(80, 48, dtype)
    floor_with(image := packed_tiles("Floor", {0: small.repeat(2, 0).repeat(2, 1)}))
    bundle = export_scene(bpy.context)
    assert "'Floor' at 1/2 of its width" in bundle.warnings[0] and not image.has_data
    encoded, (texture,) = small / np.iinfo(dtype).max, bundle.textures
    expected = encoded if texture.srgb else linear_from_srgb(encoded)
    np.testing.assert_allclose(texture.pixels[..., :3], expected, atol=0.01 if texture.srgb else 1e-3)
    whole = export_scene(bpy.context, full_size=True)
    assert whole.textures[0].pixels.shape == (160, 96, 4) and not whole.warnings


@pytest.mark.parametrize("kept", [0, 20, 60])
def test_a_16_bit_file_that_is_cut_short_counts_as_missing(scene, tmp_path, kept):
    write_png(path := tmp_path / "floor.png", noise(70, 9, np.uint16))
    floor_with(bpy.data.images.load(str(path)))
    path.write_bytes(path.read_bytes()[:kept])
    (warning,) = export_scene(bpy.context).warnings
    assert "floor.png" in warning and "missing" in warning
