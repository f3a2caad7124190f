"""Baking a result to another mesh."""

import subprocess
import sys
from pathlib import Path

import bpy
import numpy as np
import pytest

from blender_scenes import add, aim, cycles, lamp, primitive, principled, psnr
from texture_scenes import SIDE, blocks, displace, export, material, read, recover, scan, set_uv
from unbake.formats.color import linear_from_srgb, srgb_from_linear, to_words
from unbake.formats.errors import UnbakeError
from unbake_blender.meshes import corner_uv

pytestmark = pytest.mark.usefixtures("scene")
OPTIONS = {"size": SIDE, "no_mesh": True}


def ramp(side=SIDE):
    """(side, side, 2): each texel's UV."""
    return np.dstack(np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2))


def color_of(uv):
    return np.dstack([uv, np.full(uv.shape[:2], 0.5)])


def ramp_material(**words):
    return material(base_color=to_words(srgb_from_linear(color_of(ramp()))), **words)


def assert_shows(path, uv):
    found = linear_from_srgb(read(path) / 65535)
    np.testing.assert_allclose(found[2:-2, 2:-2], color_of(uv)[2:-2, 2:-2], atol=0.02)


def light_mesh(kind="plane", **options):
    obj = primitive(kind, principled("Light")[0], **options)
    obj.name = "Low"
    return obj


def test_a_light_mesh_with_the_maps_renders_like_the_scan(tmp_path, scene):
    """The scan has bumps and a normal map. The target is curved, is mirrored, and has turned and mirrored UVs."""
    obj = scan("grid", x_subdivisions=48, y_subdivisions=48, size=4)

    def bend(p):
        return p + np.outer(0.12 * (4 - p[:, 0] ** 2), (0, 0, 1))

    displace(obj, lambda p: bend(p) + np.outer(0.04 * np.sin(5 * p[:, 0]) * np.cos(4 * p[:, 1]), (0, 0, 1)))
    obj.data.shade_smooth()
    tilt = 0.35 * np.sin(ramp() * (9, 14))
    normal = np.dstack([tilt, np.sqrt(1 - np.square(tilt).sum(2))])
    plain = np.zeros((SIDE, SIDE), np.uint16)
    recover(ramp_material(normal=to_words(normal / 2 + 0.5), roughness=plain + 40000, metallic=plain))
    low = light_mesh("grid", x_subdivisions=6, y_subdivisions=2, size=4)
    displace(low, bend)
    low.data.shade_smooth()
    low.scale.y = -1
    set_uv(low, lambda uv: uv[:, ::-1] * (0.9, 0.7) + 0.05)
    result, _ = export(tmp_path / "out", preset="gltf", onto_object="Low", size=128)
    lamp("SUN", 3, (3, 2, 4))
    aim(scene.camera, (0, -0.5, 4.5), (0, 0, 0))
    scene.cycles.max_bounces = 0
    bpy.data.objects.remove(low)
    wanted = cycles(16)
    bpy.data.objects.remove(obj)
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "out" / result.mesh))
    assert psnr(cycles(16), wanted) > 38


def _write(path):
    ops = bpy.ops
    if path.suffix == ".blend":
        return ops.wm.save_as_mainfile(filepath=str(path), copy=True)
    operator, option = {
        ".glb": (ops.export_scene.gltf, "use_selection"),
        ".fbx": (ops.export_scene.fbx, "use_selection"),
        ".obj": (ops.wm.obj_export, "export_selected_objects"),
        ".ply": (ops.wm.ply_export, "export_selected_objects"),
        ".usdc": (ops.wm.usd_export, "selected_objects_only"),
    }[path.suffix]
    return operator(filepath=str(path), **{option: True})


@pytest.mark.parametrize("suffix", [".glb", ".obj", ".ply", ".fbx", ".usdc", ".blend"])
def test_a_file_with_blenders_default_axes_lines_up(tmp_path, suffix):
    pose = {"location": (1, 2, 3), "rotation": (0.4, 0.2, 1.0)}
    scan(**pose)
    recover(ramp_material())
    low = light_mesh(**pose)
    set_uv(low, lambda uv: 1 - uv)
    _write(tmp_path / f"light{suffix}")
    before = blocks()
    export(tmp_path / "out", onto=tmp_path / f"light{suffix}", **OPTIONS)
    assert blocks() == before and bpy.context.selected_objects == [low] and bpy.context.object == low
    assert_shows(tmp_path / f"out/{'light' if suffix == '.ply' else 'Light'}_base_color.png", 1 - ramp())


@pytest.mark.parametrize(
    ("origin", "unit"), [((0, 0, 0), 1), ((500_000, 5_400_000, 80), 1), ((0, 0, 0), 100)]
)
def test_a_mesh_in_the_coordinates_of_the_scans_file_lines_up(tmp_path, origin, unit):
    root = add("capture", None)
    root.rotation_euler = 2.0, 0.3, 0.7
    bpy.context.view_layer.update()
    world_from_capture = np.array(root.matrix_world, float)
    world_from_capture[:3, 3] = -np.linalg.inv(world_from_capture[:3, :3].T) @ origin
    root["unbake_world_from_capture"] = world_from_capture.ravel().tolist()
    scan(location=(1, 0, 2)).parent = root
    recover(ramp_material())
    uv = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    corners = (np.c_[2 * uv - 1, np.zeros(4)] + (1, 0, 2) + origin) * unit
    lines = [f"v {x} {y} {z}" for x, y, z in corners] + [f"vt {v} {u}" for u, v in uv] + ["f 1/1 2/2 3/3 4/4"]
    (tmp_path / "light.obj").write_text("\n".join(lines))
    export(tmp_path / "out", onto=tmp_path / "light.obj", **OPTIONS)
    assert_shows(tmp_path / "out/light_base_color.png", ramp()[..., ::-1])


def test_materials_and_udim_tiles_of_the_target_are_kept(tmp_path):
    scan()
    recover(ramp_material())
    low = light_mesh("grid", x_subdivisions=3, y_subdivisions=1)
    low.data.materials.append(principled("Trim")[0])
    low.data.polygons[2].material_index = 1
    set_uv(low, lambda uv: uv * (3, 1) - np.repeat([(0, 0), (0, -1), (2, 0)], 4, 0))
    export(tmp_path / "out", onto_object="Low", size=SIDE)
    for column, name in enumerate(("Light_base_color.1001", "Light_base_color.1012", "Trim_base_color")):
        assert_shows(tmp_path / f"out/{name}.png", (ramp() + np.array([column, 0])) / (3, 1))
    assert b"Light_base_color.1001.png" in (tmp_path / "out/Low_textured.fbx").read_bytes()


def test_a_side_of_a_thin_wall_gets_its_own_colour(tmp_path):
    """Both caps of the target lie under the wall's bottom. Each is one face of many corners."""
    obj = scan("cube")
    displace(obj, lambda p: p * (1, 1, 0.01))
    tops = np.repeat([face.normal.z > 0.5 for face in obj.data.polygons], 4)
    set_uv(obj, lambda uv: uv * 0.2 + np.where(tops[:, None], 0.7, 0.1))
    recover(material(metallic=np.where(ramp()[..., 0] > 0.5, 65535, 0).astype(np.uint16)))
    low = light_mesh("cylinder", radius=0.8, depth=0.002, location=(0, 0, -0.012))
    export(tmp_path / "out", onto_object="Low", **OPTIONS)
    metallic, uv = read(tmp_path / "out/Light_metallic.png"), corner_uv(low.data.uv_layers[0])
    for cap in (face for face in low.data.polygons if face.loop_total > 4):
        column, row = (uv[cap.loop_indices].mean(0) * SIDE).astype(int)
        assert metallic[row, column] == 65535 * (cap.normal.z > 0)


def test_a_target_that_is_inside_out_gets_no_inverted_relief(tmp_path):
    scan()
    recover(ramp_material())
    light_mesh().data.flip_normals()
    export(tmp_path / "out", onto_object="Low", **OPTIONS)
    assert_shows(tmp_path / "out/Light_base_color.png", ramp())
    np.testing.assert_allclose(read(tmp_path / "out/Light_normal.png") / 65535 - (0.5, 0.5, 1), 0, atol=1e-3)


def test_fine_stripes_are_averaged(tmp_path):
    scan()
    stripes = np.tile(np.array([0, 0, 65535], np.uint16), (192, 64))
    recover(material(base_color=stripes[..., None].repeat(3, 2)))
    light_mesh()
    export(tmp_path / "out", onto_object="Low", size=50, no_mesh=True)
    found = linear_from_srgb(read(tmp_path / "out/Light_base_color.png") / 65535)
    assert found.std() < 0.08 and found.mean() == pytest.approx(1 / 3, abs=0.01)


def test_what_overhangs_the_scan_is_not_covered(tmp_path):
    scan()
    recover(ramp_material(), seen=np.ones((SIDE, SIDE), bool))
    displace(light_mesh(), lambda p: p + np.outer(p[:, 0] > 0, (0.6, 0, 0)))
    _, warnings = export(tmp_path / "out", onto_object="Low", **OPTIONS)
    coverage = read(tmp_path / "out/Light_coverage.png")
    assert (
        "no part of the scan near them" in warnings and coverage[:, :24].all() and not coverage[:, 27:].any()
    )


def test_bad_targets_are_refused(tmp_path):
    scan()
    recover(material())
    low = light_mesh(location=(5, 0, 3))
    _write(tmp_path / "far.glb")
    low.data.uv_layers.remove(low.data.uv_layers[0])
    low.data.update()
    _write(tmp_path / "bare.obj")
    for name in ("damaged.glb", "damaged.fbx", "damaged.obj", "damaged.usdc", "damaged.blend", "mesh.stl"):
        (tmp_path / name).write_text("nonsense")
    before = blocks()
    for name, words in (
        ("far.glb", "far from the scan"),
        ("bare.obj", "no UVs"),
        ("missing.ply", "does not exist"),
        ("mesh.stl", "Give a glTF"),
        *((path.name, "export it again") for path in tmp_path.glob("damaged.*")),
    ):
        with pytest.raises(UnbakeError, match=words):
            export(tmp_path / "out", onto=tmp_path / name, **OPTIONS)
    with pytest.raises(UnbakeError, match=r"no mesh named 'Lo'.*'Low'"):
        export(tmp_path / "out", onto_object="Lo", **OPTIONS)
    assert blocks() == before and not (tmp_path / "out").exists()


def test_the_operator(tmp_path, monkeypatch):
    scan()
    recover(ramp_material())
    light_mesh()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "mine.blend"))
    monkeypatch.setenv("BLENDER_USER_RESOURCES", str(tmp_path / "profile"))
    command = [sys.executable, Path(__file__).with_name("operator_in_blender.py"), tmp_path / "mine.blend"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "passed" in done.stdout, done.stdout[-2000:] + done.stderr[-2000:]
    found = linear_from_srgb(read(tmp_path / "export/Light_BaseColor.tif") / 255)
    np.testing.assert_allclose(found, color_of(ramp(256)), atol=0.03)
