"""The command line, from a .blend to a .blend, and its answers to bad input."""

import shutil
from dataclasses import replace

import bpy
import numpy as np
import pytest

from blender_scenes import add, aim, cycles, image_node, primitive, principled, psnr, stage
from bundles import lit_box, mesh_of
from unbake.cli import main
from unbake.formats.bundle import BUNDLE, Instance
from unbake.images import read_image, write_image
from unbake_blender.practice.photograph import photograph

QUICK = ["--steps", "4", "--no-polish"]


def run(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    return code, capsys.readouterr().err


def test_a_grey_room_comes_back_textured_and_lit(scene, tmp_path, capsys):
    folder = tmp_path / "mon projet 部屋"
    paint, tree, shader = principled("Paint", Roughness=0.8)
    tree.links.new(image_node(tree, size=6).outputs[0], shader.inputs["Base Color"])
    primitive("cube", paint, size=4)
    primitive(
        "monkey", principled("Red", Base_Color=(0.7, 0.1, 0.1, 1))[0], location=(0, 0, -1.4), size=1.2
    ).scale.x = -1
    primitive(
        "plane",
        principled("Glow", Base_Color=(0, 0, 0, 1), Emission_Strength=8)[0],
        size=1.5,
        location=(0, 0, 1.99),
    )
    directions = [*np.eye(3), *-np.eye(3), np.array([0.8, 0.8, -0.5]), np.array([-0.8, -0.8, -0.5])]
    for i, direction in enumerate(directions):
        aim(
            add(f"view {i}", bpy.data.cameras.new("view")),
            -1.5 * direction + (0.2, 0.9 * abs(direction[2]), 0),
            direction,
        ).data.lens = 16
    aim(scene.camera, (1.2, -1.7, 0), (0, 0, -0.3)).data.lens = 14
    scene.render.resolution_x = scene.render.resolution_y = 64
    truth = cycles(64)
    photograph(scene, [f"view {i}" for i in range(len(directions))], folder / "photos", 24)
    for name in ("Paint", "Red", "Glow"):
        bpy.data.materials[name].user_remap(principled(f"Grey {name}")[0])
    scene.cycles.use_denoising, scene.camera = False, scene.objects["Camera"]
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "task.blend"))
    before = (folder / "task.blend").read_bytes()

    files = folder / "task.blend", "--photos", folder / "photos", "--out", folder / "result.blend"
    assert run(capsys, "recover", *files, "--steps", 80)[0] == 0
    assert (folder / "task.blend").read_bytes() == before
    assert sorted(f.name for f in folder.iterdir()) == [
        "photos",
        "result-report.html",
        "result-textures",
        "result.blend",
        "task.blend",
    ]
    bpy.ops.wm.open_mainfile(
        filepath=shutil.move(folder / "result.blend", tmp_path / "moved.blend").as_posix()
    )
    assert psnr(cycles(64), truth) > 27
    assert {"Grey Paint", "Grey Paint (Unbake)"} <= set(bpy.data.materials.keys())

    assert (
        run(
            capsys,
            "render",
            tmp_path / "moved.blend",
            "--out",
            tmp_path / "x.exr",
            "--denoise",
            "--size",
            "64x64",
        )[0]
        == 0
    )
    assert psnr(read_image(tmp_path / "x.exr"), truth) > 27


@pytest.fixture
def task(tmp_path):
    BUNDLE.save(lit_box(), tmp_path / "box")
    write_image(tmp_path / "photos" / "view 0.exr", np.ones((48, 48, 3), np.float32))
    return [
        "recover",
        tmp_path / "box",
        "--photos",
        tmp_path / "photos",
        "--out",
        tmp_path / "result",
        *QUICK,
    ]


def truncated(path):
    write_image(path, np.random.default_rng(0).random((96, 96, 3), np.float32))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


BAD_INPUT = {
    "no match": (
        lambda d: (d / "photos/view 0.exr").rename(d / "photos/IMG_1.exr"),
        "No camera matches a photo",
    ),
    "no photo": (lambda d: (d / "photos/view 0.exr").unlink(), "holds no photo"),
    "no folder": (lambda d: shutil.rmtree(d / "photos"), "Cannot open the photo folder"),
    "aspect": (lambda d: write_image(d / "photos/view 1.png", np.ones((30, 48, 3))), "view 1.png is 48x30"),
    "not an image": (lambda d: (d / "photos/view 1.png").write_text("hello"), "Cannot read the image"),
    "truncated EXR": (lambda d: truncated(d / "photos/view 1.exr"), "view 1.exr"),
    "truncated JPEG": (lambda d: truncated(d / "photos/view 1.jpg"), "view 1.jpg"),
    "truncated PNG": (lambda d: truncated(d / "photos/view 1.png"), "view 1.png"),
    "all NaN": (
        lambda d: write_image(d / "photos/view 0.exr", np.full((48, 48, 3), np.nan, np.float32)),
        "all black",
    ),
    "empty scene": (lambda d: BUNDLE.save(replace(lit_box(), instances=[]), d / "box"), "no faces"),
    "no camera": (lambda d: BUNDLE.save(replace(lit_box(), cameras=[]), d / "box"), "no camera"),
    "no scene": (lambda d: shutil.rmtree(d / "box"), "does not exist"),
}


@pytest.mark.parametrize("case", BAD_INPUT)
def test_bad_input_gets_one_message_and_no_file(task, tmp_path, capsys, case):
    spoil, message = BAD_INPUT[case]
    spoil(tmp_path)
    code, text = run(capsys, *task)
    (error,) = [line for line in text.splitlines() if line.startswith("error: ")]
    assert code == 1
    assert message in error
    assert not (tmp_path / "result").exists()


def test_nan_pixels_and_degenerate_faces_are_named_and_left_out(task, brief_light_solve, tmp_path, capsys):
    photo, box = np.ones((48, 48, 3), np.float32), lit_box()
    photo[3, 4], photo[9, 9, 1] = np.nan, np.inf
    write_image(tmp_path / "photos/view 0.exr", photo)
    box.meshes.append(mesh_of([[0, 0, 0], [1, 1, 1], [2, 2, 2], [np.nan, 0, 0]], [[0, 1, 2], [0, 1, 3]], 0))
    box.instances.append(Instance("Sliver", len(box.meshes) - 1, box.instances[0].world_from_object))
    BUNDLE.save(box, tmp_path / "box")
    code, text = run(capsys, *task)
    assert code == 0
    assert "view 0.exr has 2 NaN" in text
    assert "2 degenerate triangles of 'Sliver'" in text


def test_blend_files(scene, tmp_path, capsys):
    material, tree, shader = principled("Poster", Subsurface_Weight=1)
    shader.subsurface_method = "BURLEY"
    node = tree.nodes.new("ShaderNodeTexImage")
    node.image = bpy.data.images.new("lost.png", 4, 4)
    node.image.source, node.image.filepath = "FILE", "//lost.png"
    tree.links.new(node.outputs[0], shader.inputs["Base Color"])
    stage(material)
    blend = tmp_path / "scene.blend"
    bpy.ops.wm.save_as_mainfile(filepath=str(blend))
    code, text = run(capsys, "export", blend, "--out", tmp_path / "bundle")
    assert code == 0
    assert "lost.png) of the material 'Poster' is missing" in text
    assert "Christensen-Burley" in text
    assert "never changed" in run(capsys, "recover", blend, "--out", blend)[1]
    assert (
        "No camera is named 'Top'"
        in run(capsys, "render", tmp_path / "bundle", "--out", tmp_path / "x.exr", "--camera", "Top")[1]
    )
    blend.write_bytes(blend.read_bytes()[:300])
    assert "cannot open" in run(capsys, "render", blend, "--out", tmp_path / "x.exr")[1]


def test_doctor(capsys):
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert all(
        word in report for word in ("mitsuba 3.", "LLVM", "Ray casting: works", bpy.app.version_string)
    )
