"""The example room as a phone with LiDAR would export it: JPEGs, noisy depth maps and a transforms.json."""

import json
import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from room import build_room
from unbake import api, device
from unbake.formats.bundle import Bundle, Camera
from unbake.images import read_image, write_image
from unbake_blender.practice.photograph import photograph

VIEWS = 32
SIZE = (320, 240)  # pixels, of photos and depth maps
SAMPLES = 6  # for each pixel, before denoising
METERED = 0.2  # what the phone exposes a photo's median to
DEPTH_NOISE = 0.0015  # of the distance
DRIFT = 0.002  # metres, by which each pose is off


def _depths(room: Bundle, cameras: list[Camera]) -> list[np.ndarray]:
    device.select()
    import drjit as dr
    import mitsuba as mi

    from unbake.scene import view_of
    from unbake.triangles import flatten
    from unbake_kernels.scene.camera import Cameras
    from unbake_kernels.scene.geometry import intersect

    caster, depths = flatten(room).geometry().caster, []
    for camera in cameras:
        view = view_of(camera, room.film, SIZE)
        rays = Cameras.build([view]).rays(mi.UInt32(0), dr.arange(mi.UInt32, SIZE[0] * SIZE[1]), None)
        points = rays.origin + rays.direction * intersect(caster, rays).distance
        depths.append(view.picture_from_world(points.numpy().T)[1].reshape(SIZE[::-1]))
    return depths


def make_capture(truth: Path, folder: Path) -> None:
    """Also saves the room itself, as `truth`."""
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene, random = bpy.context.scene, np.random.default_rng(0)
    build_room(scene, VIEWS)
    scene.render.resolution_x, scene.render.resolution_y = SIZE
    bpy.ops.wm.save_as_mainfile(filepath=str(truth), copy=True)
    room = api.load_scene(truth)
    cameras = [camera for camera in room.cameras if camera.name.startswith("view_")]
    frames: list[dict[str, Any]] = []
    (folder / "depth").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        files = photograph(scene, [camera.name for camera in cameras], Path(scratch), SAMPLES)
        for camera, depth in zip(cameras, _depths(room, cameras), strict=True):
            light = read_image(files[camera.name])[..., :3]
            photo, depth_map = f"images/{camera.name}.jpg", f"depth/{camera.name}.npy"
            write_image(folder / photo, light * (METERED / np.median(light)))
            np.save(
                folder / depth_map, (depth * random.normal(1, DEPTH_NOISE, depth.shape)).astype(np.float32)
            )
            pose = np.reshape(camera.world_from_camera, (4, 4))
            pose[:3, 3] += random.normal(0, DRIFT, 3)
            frames.append(
                {"file_path": photo, "depth_file_path": depth_map, "transform_matrix": pose.tolist()}
            )
    focal = SIZE[0] / cameras[0].span
    lens = {"w": SIZE[0], "h": SIZE[1], "fl_x": focal, "fl_y": focal, "cx": SIZE[0] / 2, "cy": SIZE[1] / 2}
    (folder / "transforms.json").write_text(json.dumps(lens | {"frames": frames}, indent=1))
