"""Time and memory from many large photos to one large texture, on a generated survey of rough ground.

    python benchmarks/detail.py FOLDER [--photos 100] [--megapixels 24] [--texture-size 8192]

The photos are made once, and kept in FOLDER. Memory is that of the job and its Blender together. It needs Linux.
"""

import argparse
import json
import multiprocessing
import os
from pathlib import Path

import numpy as np
import OpenImageIO as oiio
from stopwatch import Stopwatch

from unbake import api
from unbake.formats.settings import RecoverSettings

CELLS = 320  # along each side of the ground, which is one unit wide
HEIGHT = 0.5  # of the cameras, so that one sees half of the ground's width
GROUND_SIDE = 8192  # texels of its true colour
RAY_STEP = 8  # pixels between two rays; the photos are interpolated between them
DISTINCT = 100  # photos; more repeat these, which spares making them
RELIEF = 0.02  # units


def height(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return RELIEF * np.sin(13 * x + np.sin(9 * y)) * np.cos(11 * y)


def eye(index: int) -> np.ndarray:
    """Any number of them is spread evenly."""
    return np.array([*(0.1 + 0.8 * ((index + 0.5) * np.array([0.7548777, 0.5698403]) % 1)), HEIGHT])


def ground_colors() -> np.ndarray:
    """(texels, 3) sRGB bytes: cells of several sizes."""
    random, level = np.random.default_rng(0), np.full((16, 16, 3), (120, 110, 90), np.int16)
    while len(level) < GROUND_SIDE:
        level = level.repeat(2, 0).repeat(2, 1)
        level += random.integers(-14, 15, (len(level), len(level), 1), np.int16)
    return level.clip(0, 255).astype(np.uint8).reshape(-1, 3)


def photograph(path: Path, at: np.ndarray, size: tuple[int, int], colors: np.ndarray) -> None:
    import torch

    width, rows = size
    across, down = ((np.arange(0, n, RAY_STEP) + RAY_STEP / 2 - n / 2) / width for n in size)
    slope, z = np.array(np.meshgrid(across, -down)), np.zeros(1)
    for _ in range(10):
        place = at[:2, None, None] + slope * (at[2] - z)
        z = height(*place)
    small = torch.from_numpy(place * GROUND_SIDE).float()[None]
    x, y = torch.nn.functional.interpolate(small, (rows, width), mode="bilinear")[0].int() % GROUND_SIDE
    image = oiio.ImageBuf(colors.take((y * GROUND_SIDE + x).numpy(), 0))
    image.specmod().attribute("compression", "jpeg:92")
    image.write(str(path))


def make_survey(folder: Path, count: int, megapixels: float) -> None:
    import bpy

    width = 3 * RAY_STEP * round((1.5e6 * megapixels) ** 0.5 / (3 * RAY_STEP))
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene, colors = bpy.context.scene, ground_colors()
    scene.render.resolution_x, scene.render.resolution_y = size = width, width * 2 // 3
    bpy.ops.mesh.primitive_grid_add(
        x_subdivisions=CELLS, y_subdivisions=CELLS, size=1, location=(0.5, 0.5, 0)
    )
    for vertex in bpy.context.object.data.vertices:
        vertex.co.z = height(vertex.co.x + 0.5, vertex.co.y + 0.5)
    bpy.ops.object.shade_smooth()
    (folder / "photos").mkdir(parents=True, exist_ok=True)
    for index in range(count):
        bpy.ops.object.camera_add(location=eye(index % DISTINCT))
        bpy.context.object.name, bpy.context.object.data.lens = f"{index:04}", 36
        if not (path := folder / "photos" / f"{index:04}.jpg").exists():
            if index < DISTINCT:
                photograph(path, eye(index), size, colors)
            else:
                path.hardlink_to(path.with_stem(f"{index % DISTINCT:04}"))
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "survey.blend"))
    os._exit(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--photos", type=int, default=100)
    parser.add_argument("--megapixels", type=float, default=24)
    parser.add_argument("--texture-size", type=int, default=8192)
    parser.add_argument("--minutes", type=float, default=2)
    args = parser.parse_args()
    folder = args.folder.resolve()
    maker = multiprocessing.get_context("spawn").Process(
        target=make_survey, args=(folder, args.photos, args.megapixels)
    )
    maker.start()
    maker.join()
    settings, watch = RecoverSettings(minutes=args.minutes, texture_size=args.texture_size), Stopwatch()
    api.recover(
        folder / "survey.blend", folder / "photos", settings, out=folder / "result.blend", monitor=watch
    )
    for stage, seconds in list(watch.seconds.items()):
        row = {"stage": stage, "seconds": round(seconds), "a photo": round(seconds / args.photos, 2)}
        print(json.dumps(row | {"GB": round(watch.gigabytes[stage], 1)}))
    print(*watch.warnings, sep="\n")


if __name__ == "__main__":
    main()
