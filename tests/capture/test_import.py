"""Meshes, the command, the operator, and their answers to bad input."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import bpy
import captures as c
import numpy as np
import pytest
from captures import DOTS, TILT, assert_dots_reproject, brown, import_capture, orbit, photograph

from unbake.cli import main
from unbake.formats.errors import UnbakeError
from unbake.formats.photos import require_photos
from unbake.monitor import Monitor
from unbake.photos.loading import load_photos
from unbake_blender.export.scene import export_scene

Y_UP = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])


def write_obj(path, vertices):
    lines = ["mtllib gone.mtl", "usemtl lit", *(f"v {c.words(v)}" for v in vertices)]
    lines += [f"vt {i / 8} 0.25" for i in range(5)]
    lines += ["f " + " ".join(f"{i + 1}/{i + 1}" for i in face) for face in c.FACES]
    path.write_text("\n".join([*lines, ""]))
    return path


def write_gltf(path, vertices):
    """Under a node that moves it, and beside a camera that is not the capture's."""
    data = np.float32(vertices - (1, 2, 3)).tobytes() + np.uint32(c.FACES).tobytes()
    path.with_suffix(".bin").write_bytes(data)
    document = {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0, 2]}],
        "nodes": [{"translation": [1, 2, 3], "children": [1]}, {"mesh": 0}, {"camera": 0}],
        "cameras": [{"type": "perspective", "perspective": {"yfov": 1, "znear": 1}}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1}]}],
        "buffers": [{"uri": f"{path.stem}.bin", "byteLength": len(data)}],
        "bufferViews": [{"buffer": 0, "byteLength": len(data)}],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "count": 5, "type": "VEC3"},
            {"bufferView": 0, "byteOffset": 60, "componentType": 5125, "count": 18, "type": "SCALAR"},
        ],
    }
    path.write_text(json.dumps(document))


def assert_mesh_is_at(points):
    (obj,) = (obj for obj in bpy.context.scene.objects if obj.type == "MESH")
    found = np.array([obj.matrix_world @ vertex.co for vertex in obj.data.vertices])
    assert np.linalg.norm(found[:, None] - c.in_world(points), axis=2).min(0).max() < 1e-4
    return obj.data


@pytest.fixture
def scan(tmp_path):
    """Distorted photos, a COLMAP model that lies tilted, and a mesh."""
    views = orbit(4, TILT, distort=brown((-0.2,)))
    photograph(tmp_path / "scan 像/images", views)
    c.write_colmap(tmp_path / "scan 像", views, "SIMPLE_RADIAL", (130, 86, 55, -0.2))
    c.write_ply(tmp_path / "scan 像/mesh.ply", views[0].dots)
    return tmp_path / "scan 像"


@pytest.mark.parametrize("axes", [np.eye(3), Y_UP], ids=["as solved", "y up"])
@pytest.mark.parametrize("suffix", [".ply", ".obj", ".gltf"])
def test_the_mesh_meets_the_sparse_points(scan, tmp_path, suffix, axes):
    writer = {".ply": c.write_ply, ".obj": write_obj, ".gltf": write_gltf}[suffix]
    writer(tmp_path / f"other{suffix}", DOTS @ TILT.T @ axes.T)
    import_capture(scan, mesh=tmp_path / f"other{suffix}")
    mesh = assert_mesh_is_at(DOTS @ TILT.T)
    assert len(bpy.context.scene.objects) == 6
    assert list(mesh.materials) == list(bpy.data.materials) and len(mesh.materials) == 1
    if suffix == ".obj":
        assert {tuple(loop.uv) for loop in mesh.uv_layers[0].data} == {(i / 8, 0.25) for i in range(5)}


@pytest.mark.parametrize(("suffix", "scale"), [(".fbx", 1), (".fbx", 0.01), (".usdc", 1)])
def test_fbx_and_usd_meshes_meet_them_in_any_unit(scan, tmp_path, suffix, scale):
    bpy.data.batch_remove(list(bpy.data.objects))
    mesh = bpy.data.meshes.new("scan")
    mesh.from_pydata((scale * DOTS @ TILT.T).tolist(), [], np.array(c.FACES).tolist())
    bpy.context.scene.collection.objects.link(bpy.data.objects.new("scan", mesh))
    export = bpy.ops.export_scene.fbx if suffix == ".fbx" else bpy.ops.wm.usd_export
    export(filepath=str(tmp_path / f"other{suffix}"))
    import_capture(scan, mesh=tmp_path / f"other{suffix}")
    assert_mesh_is_at(DOTS @ TILT.T)


def test_without_sparse_points_the_masks_decide_the_axes(tmp_path):
    views, weights = orbit(), np.random.default_rng(0).dirichlet([0.4] * 5, 60_000)
    for view in views:
        photo = np.zeros((120, 160, 4), np.uint8)
        photo[tuple(view.pixels(weights @ DOTS).astype(int).T[::-1])] = 255
        c.save(tmp_path / view.name, photo)
    c.write_transforms(tmp_path / "transforms.json", views, fl_x=130, cx=86, cy=55)
    write_obj(tmp_path / "mesh.obj", DOTS @ Y_UP.T)
    assert "'y-up'" in import_capture(tmp_path)[0]
    assert_mesh_is_at(DOTS)
    import_capture(tmp_path, mesh_axes="capture")
    assert_mesh_is_at(DOTS @ Y_UP.T)


def test_cameras_inside_a_room_of_eight_vertices_face_it(scan):
    corners = 9 * np.array([[x, y, z] for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)])
    quads = [(0, 1, 3, 2), (4, 5, 7, 6), (0, 1, 5, 4), (2, 3, 7, 6), (0, 2, 6, 4), (1, 3, 7, 5)]
    c.write_ply(scan / "mesh.ply", corners, [q[:3] for q in quads] + [(q[0], *q[2:]) for q in quads])
    (warning,) = import_capture(scan)
    assert "far from the sparse points" in warning


def test_the_command_writes_a_movable_file_that_recovery_accepts(scan, tmp_path, capsys):
    out = tmp_path / "out/scene.blend"
    (tmp_path / "out/scene-photos").mkdir(parents=True)
    (tmp_path / "out/scene-photos/v0.png").write_text("mine")
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    assert main(["import", str(scan), "--out", str(out), "--seed", "1", "--device", "cpu"]) == 0
    assert main(["import", str(scan), "--out", str(out)]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert all(file.read_bytes() == content for file, content in before.items())
    moved = out.parent.rename(tmp_path / "moved") / out.name
    bpy.ops.wm.open_mainfile(filepath=str(moved))
    assert_dots_reproject(DOTS @ TILT.T)
    assert_mesh_is_at(DOTS @ TILT.T)
    assert c.photos_by_camera()["v0"] == tmp_path / "moved/scene-photos-2/v0.png"
    # What `unbake recover` does before it fits.
    bundle = export_scene(bpy.context)
    files, _ = require_photos({camera.name: camera.photo for camera in bundle.cameras}, None)
    assert len(load_photos(bundle, files, 1e6, Monitor()).views) == 4
    assert len(bundle.instances) == 1 and not bundle.warnings


def test_the_operator(scan, tmp_path, monkeypatch):
    monkeypatch.setenv("BLENDER_USER_RESOURCES", str(tmp_path / "profile"))
    script = Path(__file__).with_name("operator_in_blender.py")
    done = subprocess.run(
        [sys.executable, script, scan], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert "passed" in done.stdout, done.stdout[-2000:] + done.stderr[-2000:]


def cut(path, keep=0.6):
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * keep)])


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def binary(scan, part, number=1):
    return c.write_colmap(scan, orbit(), number=number).with_stem(part)


def transforms(scan, views=None, **keys):
    views = [replace(view, name=f"images/{view.name}") for view in views or orbit()]
    return c.write_transforms(scan / "transforms.json", views, **{"fl_x": 130} | keys)


def metashape(scan, kind="frame"):
    return c.write_metashape(scan, orbit(), {"f": 130}, kind)


def meshroom(scan, kind="pinhole"):
    return c.write_meshroom(scan, orbit(), "1.0.0", type=kind, pxFocalLength=130, principalPoint=(80, 60))


BAD_INPUT = {
    "no capture": (shutil.rmtree, "does not exist"),
    "no cameras": (lambda d: [shutil.rmtree(d / x) for x in ("sparse", "images")], "holds no camera file"),
    "nothing to pose by": (lambda d: shutil.rmtree(d / "sparse"), "could not be posed"),
    "two kinds": (
        lambda d: (metashape(d), meshroom(d)),
        "several camera files: 'cameras.sfm', 'cameras.xml'",
    ),
    "half a model": (lambda d: (d / "sparse/0/cameras.txt").unlink(), "Cannot read .*cameras.txt"),
    "cut cameras.bin": (lambda d: cut(binary(d, "cameras")), "cameras.bin is truncated"),
    "cut images.bin": (lambda d: cut(binary(d, "images"), 0.99), "images.bin is truncated"),
    "cut points3D.bin": (lambda d: cut(binary(d, "points3D")), "points3D.bin is truncated"),
    "cut images.txt": (lambda d: cut(d / "sparse/0/images.txt"), "images.txt is truncated.*line 6"),
    "lines lost": (lambda d: edit(d / "sparse/0/images.txt", "images: 4", "images: 9"), "4 of the 9 images"),
    "cut json": (lambda d: cut(transforms(d)), "transforms.json is truncated"),
    "cut xml": (lambda d: cut(metashape(d)), "cameras.xml is truncated"),
    "cut sfm": (lambda d: cut(meshroom(d)), "cameras.sfm is truncated"),
    "cut csv": (lambda d: cut(c.write_realitycapture(d, orbit())), "cameras.csv is truncated.*line 4"),
    "colmap model": (
        lambda d: edit(d / "sparse/0/cameras.txt", "SIMPLE", "ODD"),
        "cameras.txt .* ODD_RADIAL",
    ),
    "model number": (lambda d: binary(d, "cameras", 99), "cameras.bin .* model number 99"),
    "panorama": (lambda d: transforms(d, camera_model="EQUIRECTANGULAR"), "json .* model EQUIRECTANGULAR"),
    "sphere": (lambda d: metashape(d, "spherical"), "cameras.xml .* model spherical"),
    "anamorphic": (lambda d: meshroom(d, "3deanamorphic4"), "cameras.sfm .* model 3deanamorphic4"),
    "no focal length": (lambda d: transforms(d, fl_x=None), "frame 0: 'fl_x or camera_angle_x' is missing"),
    "degrees": (lambda d: transforms(d, fl_x=None, camera_angle_x=40), "radians"),
    "nan": (lambda d: transforms(d, [replace(orbit()[0], position=[np.nan] * 3)]), "nan is not a finite"),
    "mirror": (lambda d: transforms(d, [replace(orbit()[0], rotation=-np.eye(3))]), "v0.png is mirrored"),
    "no photo": (lambda d: shutil.rmtree(d / "images"), "No photo of .*images.txt.*'v0.png'.*--photos"),
    "other shape": (lambda d: transforms(d, w=120, h=160), "v0.png is 160x120, but was solved at 120x160"),
    "cut photos": (lambda d: [*map(cut, d.glob("images/*"))], "Cannot read the image .*v0.png"),
    "odd masks": (
        lambda d: [c.save(d / f"masks/v{i}.png", np.ones((9, 90), np.uint8)) for i in range(4)],
        "mask .*v0.png is 90x9",
    ),
    "two meshes": (lambda d: write_obj(d / "low.obj", DOTS), "several meshes: 'low.obj', 'mesh.ply'.*--mesh"),
    "cut mesh": (lambda d: cut(d / "mesh.ply", 0.95), "mesh.ply is truncated"),
}


@pytest.mark.parametrize("case", BAD_INPUT)
def test_bad_input_gets_one_message_and_no_file(scan, tmp_path, capsys, case):
    spoil, message = BAD_INPUT[case]
    spoil(scan)
    assert main(["import", str(scan), "--out", str(tmp_path / "scene.blend")]) == 1
    (error,) = [line for line in capsys.readouterr().err.splitlines() if line.startswith("error: ")]
    assert re.search(message, error), error
    assert not list(tmp_path.glob("scene*"))


@pytest.mark.parametrize("name", ["broken.glb", "broken.obj"])
def test_a_mesh_that_blender_cannot_read_leaves_the_scene_alone(scan, tmp_path, name):
    (tmp_path / name).write_bytes(b"glTF\2\0\0\0 and no more")
    with pytest.raises(UnbakeError, match=f"mesh .*{name}"):
        import_capture(scan, mesh=tmp_path / name)
    assert not bpy.data.objects and not bpy.data.collections


def test_poses_that_face_away_from_the_mesh(scan):
    transforms(scan, [replace(view, rotation=view.rotation @ c.FLIP) for view in orbit()])
    with pytest.raises(UnbakeError, match=r"transforms.json do not face the mesh .*mesh.ply: 4 of the 4"):
        import_capture(scan)
    assert not bpy.data.objects and not bpy.data.collections
