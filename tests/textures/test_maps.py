"""Exporting a result in its own UVs."""

import json
import struct

import bpy
import numpy as np
import pytest

from blender_scenes import principled
from texture_scenes import (
    SIDE,
    blocks,
    displace,
    export,
    material,
    noise,
    read,
    recover,
    scan,
    set_uv,
    shader_of,
)
from unbake import cli
from unbake.formats.color import bytes_from_words, linear_from_srgb, srgb_from_linear, to_words
from unbake.formats.errors import UnbakeError
from unbake.formats.master import MasterPhoto
from unbake.images import write_image
from unbake.textures import maps
from unbake_blender.meshes import corner_uv
from unbake_blender.writeback import switch

pytestmark = pytest.mark.usefixtures("scene")
NORMAL = np.broadcast_to(to_words(np.array([0.36, 0.48, 0.8]) / 2 + 0.5), (SIDE, SIDE, 3))


def linear(words):
    return linear_from_srgb(words / 65535)


@pytest.mark.parametrize("image_format", ["png", "tiff", "exr"])
def test_plain_files_hold_all_16_bits(tmp_path, image_format):
    scan()
    seen = noise(5, 1) > 30000
    recover(material(normal=NORMAL, alpha=noise(4, 1), emission=noise(6), emission_strength=7.0), seen=seen)
    switch.show(bpy.context.scene, recovered=False)
    before = blocks()
    result, warnings = export(
        tmp_path / "out", format=image_format, bits=32 if image_format == "exr" else None
    )
    assert blocks() == before and not switch.shows_recovered(bpy.context.scene)
    assert not warnings and result.emission_strengths == {"Old_stone": 7}
    assert sorted(result.files) == sorted(path.name for path in (tmp_path / "out").iterdir())
    wanted = {"base_color": noise(1), "roughness": noise(2, 1), "metallic": noise(3, 1), "normal": NORMAL}
    wanted |= {"alpha": noise(4, 1), "emission": noise(6), "coverage": seen * 65535, "occlusion": 65535}
    for name, words in wanted.items():
        found = read(next((tmp_path / "out").glob(f"Old_stone_{name}.*")))
        if image_format == "exr":
            words = linear(words) if name in ("base_color", "emission") else words / 65535
        np.testing.assert_allclose(found, words, atol=3e-5 if image_format == "exr" else 1, err_msg=name)


def test_presets_pack_as_their_programs_want(tmp_path):
    scan()
    recover(material(normal=NORMAL, alpha=noise(4, 1)))
    color, rough, metal, alpha, up = map(
        bytes_from_words, (noise(1), noise(2, 1), noise(3, 1), noise(4, 1), NORMAL)
    )
    white, down = np.full_like(rough, 255), np.dstack([up[..., 0], 255 - up[..., 1], up[..., 2]])
    wanted = {
        "gltf": {
            "baseColor": [color, alpha],
            "occlusionRoughnessMetallic": [white, rough, metal],
            "normal": [up],
        },
        "unreal": {"BaseColor": [color, alpha], "ORM": [white, rough, metal], "Normal": [down]},
        "unity": {
            "BaseColor": [color, alpha],
            "MaskMap": [metal, white, 0 * white, 255 - rough],
            "Normal": [up],
        },
        "substance": {
            **{"BaseColor": [color], "Roughness": [rough], "Metallic": [metal], "Opacity": [alpha]},
            **{"normal_base": [down], "ambient_occlusion": [white]},
        },
    }
    for preset, files in wanted.items():
        result, warnings = export(tmp_path / preset, preset=preset, bits=8, no_mesh=True)
        assert "no coverage mask" in warnings and len(result.files) == len(files)
        for ending, channels in files.items():
            found = read(tmp_path / preset / f"{'T_' * (preset == 'unreal')}Old_stone_{ending}.png")
            np.testing.assert_array_equal(found, np.dstack(channels).squeeze(), f"{preset} {ending}")


@pytest.mark.parametrize("preset", ["gltf", "unity"])
def test_the_mesh_has_only_the_new_uvs_and_finds_its_maps(tmp_path, preset):
    obj = scan(location=(1, 2, 3), rotation=(0.3, 0, 0.5))
    recover(material(own_uv=False, normal=NORMAL), new_uv=lambda uv: uv[..., ::-1] * 0.5 + 0.1)

    def corners(obj, layer):
        places = [obj.matrix_world @ obj.data.vertices[loop.vertex_index].co for loop in obj.data.loops]
        return np.unique(np.c_[places, corner_uv(layer)].round(3), axis=0)

    wanted = corners(obj, obj.data.uv_layers["Unbake"])
    result, _ = export(tmp_path / "out", preset=preset)
    folder = (tmp_path / "out").rename(tmp_path / "moved")
    bpy.ops.wm.read_factory_settings(use_empty=True)
    (bpy.ops.import_scene.gltf if preset == "gltf" else bpy.ops.import_scene.fbx)(
        filepath=str(folder / result.mesh)
    )
    (obj,) = bpy.data.objects
    (layer,) = obj.data.uv_layers
    assert (obj.name, obj.material_slots[0].name) == ("Scan", "Old_stone")
    np.testing.assert_allclose(corners(obj, layer), wanted, atol=2e-3)
    shader = shader_of(obj)[1]
    image = shader.inputs["Base Color"].links[0].from_node.image
    assert tuple(image.size) == (SIDE, SIDE) and shader.inputs["Normal"].is_linked


def test_udim_tiles_are_numbered_files(tmp_path):
    obj = scan("grid", x_subdivisions=2, y_subdivisions=1)
    set_uv(obj, lambda uv: uv * (2, 1))
    recover(material(udim=1001), material(udim=1002, udim_of=0, base_color=noise(9, side=16)))
    export(tmp_path / "out", preset="gltf")
    for udim, words in ((1001, noise(1)), (1002, noise(9, side=16))):
        np.testing.assert_array_equal(
            read(tmp_path / f"out/Old_stone_baseColor.{udim}.png"), bytes_from_words(words)
        )
    content = (tmp_path / "out/Scan.glb").read_bytes()
    document = json.loads(content[20 : 20 + struct.unpack_from("<I", content, 12)[0]])
    assert [one["name"] for one in document["materials"]] == ["Old_stone_1001", "Old_stone_1002"]
    assert all((tmp_path / "out" / image["uri"]).is_file() for image in document["images"])


@pytest.mark.parametrize("saved", [False, True])
def test_painting_and_added_nodes_are_exported(tmp_path, saved):
    obj = scan()
    recover(material(own_uv=False), new_uv=lambda uv: uv[..., ::-1] * (1, 0.5))
    tree, shader = shader_of(obj)
    image = shader.inputs["Base Color"].links[0].from_node.image
    image.pixels[:4] = (0.25, 0.0, 1.0, 1.0)
    if saved:
        image.pack()
        image.colorspace_settings.name = "Linear Rec.709"  # Blender has packed floats
    invert = tree.nodes.new("ShaderNodeInvert")
    tree.links.new(shader.inputs["Roughness"].links[0].from_socket, invert.inputs["Color"])
    tree.links.new(invert.outputs[0], shader.inputs["Roughness"])
    export(tmp_path / "out", no_mesh=True)
    wanted = noise(1)
    wanted[0, 0] = to_words(srgb_from_linear(np.array([0.25, 0, 1])))
    np.testing.assert_allclose(read(tmp_path / "out/Old_stone_base_color.png"), wanted, atol=40)
    assert image.is_dirty != saved
    roughness, half = read(tmp_path / "out/Old_stone_roughness.png"), SIDE // 2
    np.testing.assert_allclose(roughness[:half], 65535 - noise(2, 1)[:half], atol=400)
    assert (roughness[half:] == roughness[half - 1]).all(), "it is not padded"


def test_colours_are_reduced_in_linear_light_and_enlarging_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "STRIP_TEXELS", 100)
    monkeypatch.setattr(maps, "IN_MEMORY_BYTES", 100)
    scan()
    recover(material())
    _, warnings = export(tmp_path / "small", size=8, no_mesh=True)
    wanted = linear(noise(1)).reshape(8, 4, 8, 4, 3).mean((1, 3))
    np.testing.assert_allclose(linear(read(tmp_path / "small/Old_stone_base_color.png")), wanted, atol=1e-4)
    assert "enlarges" not in warnings
    _, warnings = export(tmp_path / "large", size=3 * SIDE, no_mesh=True)
    np.testing.assert_allclose(
        read(tmp_path / "large/Old_stone_metallic.png")[1::3, 1::3], noise(3, 1), atol=1
    )
    assert "enlarges it without more detail" in warnings


def test_a_larger_size_takes_detail_from_the_photos_unless_that_would_undo_painting(tmp_path):
    obj, truth = scan(), np.random.default_rng(0).uniform(0.2, 0.4, (128, 128, 1)).repeat(3, 2)
    write_image(tmp_path / "above.exr", truth[::-1].astype(np.float32))
    above, trusted = np.eye(4), np.full((SIDE, SIDE), 255, np.uint8)
    above[2, 3] = 3
    view = tuple(above.ravel().tolist()), (-1.0, -1.0, 2.0, 2.0), True, (0.1, 10.0)
    photo = MasterPhoto(
        "above", str(tmp_path / "above.exr"), (128, 128), (0, 0, 128, 128), *view, trusted, trusted
    )
    fitted = to_words(srgb_from_linear(truth.reshape(SIDE, 4, SIDE, 4, 3).mean((1, 3))))
    recover(material(base_color=fitted), seen=trusted > 0, photos=[photo])

    def likeness(name):
        _, warnings = export(tmp_path / name, size=128, no_mesh=True)
        found = linear(read(tmp_path / name / "Old_stone_base_color.png"))
        return np.corrcoef(found[8:-8, 8:-8].ravel(), truth[8:-8, 8:-8].ravel())[0, 1], warnings

    correlation, warnings = likeness("fresh")
    assert correlation > 0.9 and "enlarges" not in warnings
    shader_of(obj)[1].inputs["Base Color"].links[0].from_node.image.pixels[0] = 1.0
    correlation, warnings = likeness("painted")
    assert correlation < 0.4 and "it has been edited" in warnings


def test_occlusion_beside_a_wall_is_that_of_the_formula(tmp_path):
    """Rays of length r meet a wall at distance d within a circular segment of the projected hemisphere."""
    obj = scan("grid", x_subdivisions=2, y_subdivisions=1, size=8)
    displace(obj, lambda p: np.c_[np.maximum(p[:, 0], 0), p[:, 1], np.maximum(-p[:, 0], 0)])
    recover(material(base_color=noise(1, side=64)))
    export(tmp_path / "out", occlusion_distance=2.0, no_mesh=True)
    found = read(tmp_path / "out/Old_stone_occlusion.png")[20:44, 34:] / 65535
    ratio = np.minimum((np.arange(34, 64) + 0.5 - 32) / 8 / 2, 1)
    wanted = 1 - (np.arccos(ratio) - ratio * np.sqrt(1 - ratio**2)) / np.pi
    np.testing.assert_allclose(found.mean(0), wanted, atol=0.012)
    assert found.std(0).max() < 0.013


def test_padding_reaches_every_texel(monkeypatch):
    monkeypatch.setattr(maps, "PADDING_ROWS", 8)
    monkeypatch.setattr(maps, "PADDING_REACH", 3)
    words, valid = np.zeros((40, 8, 1), np.uint16), np.zeros((40, 8), bool)
    words[[7, 11], 2, 0], valid[[7, 11], 2] = (5, 9), True
    maps.pad([words], valid)
    assert (words[:9] == 5).all() and (words[10:] == 9).all()


def test_files_of_the_users_are_replaced_only_on_request(tmp_path):
    scan()
    recover(material())
    out = tmp_path / "out"
    export(out, no_mesh=True)
    export(out, no_mesh=True, size=8)
    (out / "Old_stone_normal.png").write_text("mine")
    (out / "notes.txt").write_text("also mine")
    with pytest.raises(UnbakeError, match=r"Old_stone_normal\.png.*--overwrite"):
        export(out, no_mesh=True)
    assert len(read(out / "Old_stone_base_color.png")) == 8
    export(out, no_mesh=True, overwrite=True)
    assert (out / "Old_stone_normal.png1").read_text() == "mine" and (out / "notes.txt").exists()
    assert len(read(out / "Old_stone_normal.png")) == SIDE


def test_bad_input_is_refused(tmp_path, monkeypatch):
    scan()
    with pytest.raises(UnbakeError, match="no recovered textures"):
        export(tmp_path / "out")
    recover(material())
    (tmp_path / "file").touch()
    for out, options, words in (
        ("file", {}, "Cannot write into"),
        ("out", {"size": 100_000}, "beyond what memory"),
        ("out", {"preset": "gltf", "format": "exr"}, "only PNG"),
        ("out", {"format": "exr", "bits": 8}, "16 or 32 bits"),
    ):
        with pytest.raises(UnbakeError, match=words):
            export(tmp_path / out, no_mesh=True, **options)
    monkeypatch.setattr("unbake.memory.installed_bytes", lambda: 2 << 30)
    with pytest.raises(UnbakeError, match="GB of memory"):
        export(tmp_path / "out", size=16384, no_mesh=True)
    assert not (tmp_path / "out").exists()


def test_the_command_exports_a_result_of_8_bits_into_the_current_folder(tmp_path, monkeypatch, capsys):
    scan()
    old = material()
    old.remainders.clear()
    recover(old)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "my result.blend"))
    monkeypatch.chdir(tmp_path)
    assert cli.main(["textures", "my result.blend", "--out", ".", "--preset", "unreal"]) == 0
    assert "3 maps of 32x32 with 8 bits, and SM_my_result.fbx" in capsys.readouterr().out
    np.testing.assert_array_equal(read(tmp_path / "T_Old_stone_BaseColor.png"), old.base_color)


def test_a_stand_in_is_exported_with_the_faces_that_were_left_alone(tmp_path):
    obj = scan("grid", x_subdivisions=2, y_subdivisions=1)
    obj.data.materials.append(principled("Mirror", Metallic=1, Roughness=0, Base_Color=(0.9, 0.5, 0.1, 1))[0])
    obj.data.polygons[1].material_index = 1
    obj.modifiers.new("Finer", "SUBSURF")
    recover(material(own_uv=False), new_uv=lambda uv: 1 - uv)
    assert switch.stand_in_of(obj)
    result, warnings = export(tmp_path / "out", preset="gltf")
    assert len(result.files) == 4 and "'Mirror' had no recovered textures" in warnings
    bpy.ops.wm.read_factory_settings(use_empty=True)
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "out" / result.mesh))
    (obj,) = bpy.data.objects
    assert len(obj.data.polygons) == 64 and obj.material_slots.keys() == ["Old_stone", "Mirror"]


def test_nodes_are_baked_in_each_udim_tile_and_an_emission_keeps_its_strength(tmp_path):
    obj = scan("grid", x_subdivisions=2, y_subdivisions=1)
    set_uv(obj, lambda uv: uv * (2, 1))
    recover(material(udim=1001), material(udim=1002, udim_of=0, base_color=noise(9) // 2))
    tree, shader = shader_of(obj)
    strength = tree.nodes.new("ShaderNodeValue").outputs[0]
    strength.default_value = 20
    tree.links.new(strength, shader.inputs["Emission Strength"])
    tree.links.new(shader.inputs["Base Color"].links[0].from_socket, shader.inputs["Emission Color"])
    result, _ = export(tmp_path / "out", no_mesh=True)
    for udim, words in ((1001, noise(1)), (1002, noise(9) // 2)):
        found = linear(read(tmp_path / f"out/Old_stone_emission.{udim}.png"))
        np.testing.assert_allclose(
            found * result.emission_strengths["Old_stone"], 20 * linear(words), atol=0.2
        )


def test_a_mix_of_shaders_is_approximated_and_says_so(tmp_path):
    obj = scan()
    recover(material(metallic=0 * noise(3, 1)))
    tree, shader = shader_of(obj)
    mix = tree.nodes.new("ShaderNodeMixShader")
    for socket in mix.inputs[1:]:
        tree.links.new(shader.outputs[0], socket)
    tree.links.new(mix.outputs[0], tree.get_output_node("CYCLES").inputs["Surface"])
    _, warnings = export(tmp_path / "out", no_mesh=True)
    assert "approximated" in warnings
    np.testing.assert_allclose(
        linear(read(tmp_path / "out/Old_stone_base_color.png")), linear(noise(1)), atol=0.06
    )
