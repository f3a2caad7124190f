"""A room with a ball in it, from depth maps as nerfstudio, Polycam and Record3D store them."""

import json
import shutil
from dataclasses import replace

import bpy
import captures as c
import lzfse
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from unbake.capture.depth.fusion import with_holes_closed
from unbake.capture.record3d import MOST_FRAMES, keyframes
from unbake.cli import main
from unbake.formats.errors import UnbakeError

ROOM = np.array([2.0, 1.6, 1.3])  # its half sides
BALL, RADIUS = np.array([1.1, 0.9, -0.6]), 0.4
SIZE, FOCAL = (96, 72), 70
Y_UP = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])


def cameras(count=10):
    """They all face one corner."""
    views = []
    for index, angle in enumerate(np.linspace(0.4, 1.0, count)):
        position = np.array([-0.5 + 0.6 * np.sin(3 * angle), -0.4 * np.cos(2 * angle), 0.1 * (index % 3)])
        forward = np.array([np.cos(angle), np.sin(angle), -0.35]) / np.hypot(1, 0.35)
        right = np.cross(forward, (0, 0, 1)) / np.linalg.norm(forward[:2])
        rotation = np.c_[right, np.cross(forward, right), forward]
        views.append(c.View(f"{index}.jpg", rotation, position, SIZE, (FOCAL, FOCAL), (48, 36)))
    return views


def depth_of(view):
    x, y = np.meshgrid(*((np.arange(n) + 0.5 - n / 2) / FOCAL for n in SIZE))
    rays = np.dstack([x, y, np.ones_like(x)]) @ view.rotation.T + 1e-12
    depth = ((np.sign(rays) * ROOM - view.position) / rays).min(2)
    a, b = np.square(rays).sum(2), rays @ (view.position - BALL)
    gap = b * b - a * (np.square(view.position - BALL).sum() - RADIUS**2)
    return np.where(gap > 0, (-b - np.sqrt(gap.clip(0))) / a, depth).astype(np.float32)


def photo():
    return np.full((2 * SIZE[1], 2 * SIZE[0], 3), (200, 120, 40), np.uint8)


def millimetres(view):
    return (1000 * depth_of(view)).round().astype(np.uint16)


def nerfstudio(folder, poses=None, depth=millimetres):
    for view in cameras():
        c.save(folder / view.name, photo())
        c.save(folder / f"depth/{view.name[:-4]}.png", depth(view))

    def own(view):
        return {"depth_file_path": f"./depth/{view.name[:-4]}.png"}

    return c.write_transforms(folder / "transforms.json", poses or cameras(), own, fl_x=2 * FOCAL).parent


def polycam(folder):
    keyframes = folder / "raw/keyframes"
    for view in cameras():
        stem, depth, confidence = view.name[:-4], millimetres(view), np.full(SIZE[::-1], 255, np.uint8)
        depth[20:30, 20:30], confidence[20:30, 20:30] = 900, 0
        c.save(keyframes / f"corrected_images/{stem}.jpg", photo())
        c.save(keyframes / f"depth/{stem}.png", depth)
        c.save(keyframes / f"confidence/{stem}.png", confidence)
        for kind, error in (("cameras", 1), ("corrected_cameras", 0)):
            keys = {f"t_{i}{j}": x + error for (i, j), x in np.ndenumerate(Y_UP @ view.matrix()[:3])}
            keys |= {"fx": 2 * FOCAL, "fy": 2 * FOCAL, "cx": 96, "cy": 72, "width": 192, "height": 144}
            (keyframes / kind).mkdir(exist_ok=True)
            (keyframes / kind / f"{stem}.json").write_text(json.dumps(keys))
    return folder / shutil.make_archive(folder / "room", "zip", folder / "raw")


def record3d(folder, packed=True):
    (inner := folder / "raw").mkdir()
    for index, view in enumerate(cameras()):
        c.save(inner / ("rgbd" if packed else "rgb") / view.name, photo())
        if packed:
            (inner / f"rgbd/{index}.depth").write_bytes(lzfse.compress(depth_of(view).tobytes()))
            (inner / f"rgbd/{index}.conf").write_bytes(lzfse.compress(bytes([2]) * (96 * 72)))
        else:
            c.save(inner / f"depth/{index}.exr", depth_of(view))
    poses = [
        [*Rotation.from_matrix(Y_UP @ v.rotation @ c.FLIP).as_quat(), *(Y_UP @ v.position)] for v in cameras()
    ]
    metadata = {
        "w": 192,
        "h": 144,
        "dw": 96,
        "dh": 72,
        "K": [140, 0, 0, 0, 140, 0, 96, 72, 1],
        "poses": poses,
    }
    (inner / ("metadata" if packed else "metadata.json")).write_text(json.dumps(metadata))
    return (
        (folder / shutil.make_archive(folder / "room", "zip", inner)).rename(folder / "room.r3d")
        if packed
        else inner
    )


def distances(scale=1):
    """Of the imported mesh's vertices from the room. Its faces look inwards."""
    (obj,) = (obj for obj in bpy.context.scene.objects if obj.type == "MESH")
    points = np.array([obj.matrix_world @ vertex.co for vertex in obj.data.vertices]) / scale
    normals = np.array([obj.matrix_world.to_3x3() @ vertex.normal for vertex in obj.data.vertices])
    on_floor = (points[:, 2] < 0.01 - ROOM[2]) & (np.abs(points[:, :2]) < 0.9 * ROOM[:2]).all(1)
    assert len(points) > 2000 and normals[on_floor, 2].mean() > 0.95
    np.testing.assert_allclose(
        obj.data.color_attributes[0].data[0].color_srgb[:3], photo()[0, 0] / 255, atol=0.02
    )
    return np.minimum(
        np.abs((ROOM - np.abs(points)).min(1)), np.abs(np.linalg.norm(points - BALL, axis=1) - RADIUS)
    )


@pytest.mark.parametrize("write", [nerfstudio, polycam, record3d, lambda folder: record3d(folder, False)])
def test_each_format_gives_the_room_upright(tmp_path, write):
    assert not c.import_capture(write(tmp_path))
    assert np.quantile(distances(), 0.95) < 0.012
    photos = c.photos_by_camera().values()
    assert len(photos) == 10 and not any(".job" in path.parts for path in photos)


def test_reconstruct_fuses_the_room_and_recovers_it(tmp_path):
    out = tmp_path / "room.blend"
    options = ["--minutes=0.1", "--steps=2", "--texture-size=64"]
    assert main(["reconstruct", str(nerfstudio(tmp_path / "in")), "--out", str(out), *options]) == 0
    bpy.ops.wm.open_mainfile(filepath=str(out))
    (obj,) = (obj for obj in bpy.context.scene.objects if obj.type == "MESH")
    points = np.array([obj.matrix_world @ vertex.co for vertex in obj.data.vertices])
    np.testing.assert_allclose([*points.max(0)[:2], points[:, 2].min()], ROOM * (1, 1, -1), atol=0.05)
    shader = next(n for n in obj.material_slots[0].material.node_tree.nodes if n.type == "BSDF_PRINCIPLED")
    assert shader.inputs["Roughness"].is_linked and out.with_name("room-report.html").exists()


def test_wrong_poses_are_refined(tmp_path):
    random = np.random.default_rng(0)
    errors = random.normal(size=(2, 10, 3)) * np.array([0.008, 0.015])[:, None, None]
    errors -= errors.mean(1, keepdims=True)
    wrong = [
        replace(
            view,
            rotation=Rotation.from_rotvec(turn).as_matrix() @ view.rotation,
            position=view.position + move,
        )
        for view, turn, move in zip(cameras(), *errors, strict=True)
    ]
    c.import_capture(nerfstudio(tmp_path, wrong))
    found = np.array([bpy.data.objects[str(index)].matrix_world.translation for index in range(10)])
    left = found - [view.position for view in cameras()]
    assert left.std(0).max() < 0.25 * errors[1].std()


def test_depth_in_another_unit_than_the_poses(tmp_path):
    (warning,) = c.import_capture(
        nerfstudio(tmp_path, [replace(v, position=3.7 * v.position) for v in cameras()])
    )
    assert "another unit" in warning and np.median(distances(3.7)) < 0.06


def test_one_bad_depth_map_is_left_out(tmp_path):
    nerfstudio(tmp_path, depth=lambda view: millimetres(view) // (1 + (view.name == "3.jpg")))
    (tmp_path / "depth/5.png").unlink()
    missing, contradicting = c.import_capture(tmp_path)
    assert "depth of 5" in missing and "'3' contradicts" in contradicting
    assert np.quantile(distances(), 0.95) < 0.012


@pytest.mark.parametrize(
    ("depth", "message"),
    [
        (lambda view: millimetres(view)[:, :72], "72x72, which does not fit its photo's 192x144"),
        (lambda view: (millimetres(view) // 20).astype(np.uint8), "8 bits"),
        (lambda view: 0 * millimetres(view), "is empty"),
        (
            lambda view: millimetres(cameras()[7 * int(view.name[0]) % 10])[::-1, ::-1],
            "do not fit their photos' poses",
        ),
    ],
)
def test_depth_that_does_not_fit_is_refused(tmp_path, depth, message):
    with pytest.raises(UnbakeError, match=message):
        c.import_capture(nerfstudio(tmp_path, depth=depth))


def test_a_small_hole_is_closed_and_neither_a_wide_one_nor_the_rim():
    positions = np.c_[np.indices((12, 12)).reshape(2, -1).T, np.zeros(144)].astype(float)
    cells = [
        (x, y) for x in range(11) for y in range(11) if (x, y) != (1, 1) and not (3 < x < 10 and 3 < y < 10)
    ]
    triangles = np.array([12 * x + y + np.array([[0, 12, 13], [0, 13, 1]]) for x, y in cells]).reshape(-1, 3)
    for widest, area in ((10, len(cells) + 1), (100, 121)):
        points, closed = with_holes_closed(positions, triangles, widest)
        areas = np.cross(*np.diff(points[closed], axis=1).transpose(1, 0, 2))[:, 2] / 2
        assert areas.min() > 0 and areas.sum() == pytest.approx(area)


def test_a_long_recording_is_thinned_by_the_way_and_not_by_time():
    matrices = np.tile(np.eye(4), (3000, 1, 1))
    matrices[2000:, 0, 3] = np.linspace(0, 10, 1000)
    chosen = np.array(keyframes(matrices))
    assert (chosen < 2000).sum() == 1 and MOST_FRAMES - 2 <= len(chosen) <= MOST_FRAMES
