"""Time and memory of a short recovery, at ten times the triangles, materials, photos or texels.

The scene is a box with balls in it. Each case runs in a process of its own, and takes the same number of steps.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from unbake import api
from unbake.formats.bundle import Bundle, Camera, Film, Input, Instance, Material, Mesh
from unbake.formats.lights import matrix_from_euler, placement
from unbake.formats.settings import RecoverSettings
from unbake.images import write_image

BASE: dict[str, Any] = {
    "balls": 20,
    "rings": 32,
    "materials": 2,
    "photos": 12,
    "side": 128,
    "instanced": False,
}
CASES: dict[str, dict[str, Any]] = {
    "base": {},
    "triangles": {"rings": 101},
    "instances": {"balls": 200, "instanced": True},
    "instances, base": {"instanced": True},
    "materials": {"materials": 20},
    "photos": {"photos": 120},
    "texels": {"side": 405},
}


def ball(rings: int, material: int) -> Mesh:
    u, v = np.meshgrid(np.linspace(0, 1, rings + 1), np.linspace(0.01, 0.99, rings + 1))
    points = np.stack(
        [
            np.sin(np.pi * v) * np.cos(2 * np.pi * u),
            np.sin(np.pi * v) * np.sin(2 * np.pi * u),
            np.cos(np.pi * v),
        ],
        2,
    )
    first = np.arange((rings + 1) ** 2, dtype=np.int32).reshape(rings + 1, -1)[:-1, :-1].reshape(-1, 1)
    triangles = np.concatenate(
        [first + np.array(x, np.int32) for x in ((0, rings + 1, 1), (1, rings + 1, rings + 2))]
    )
    positions, faces = points.reshape(-1, 3).astype(np.float32), np.arange(len(triangles), dtype=np.int32)
    return Mesh("ball", positions, triangles, positions[triangles], 0 * faces, (material,), faces, triangles)


def scene(balls: int, rings: int, materials: int, photos: int, side: int, instanced: bool) -> Bundle:
    random = np.random.default_rng(0)
    meshes = [
        ball(12, 0),
        *(ball(rings, 1 + i % materials) for i in range(materials if instanced else balls)),
    ]
    instances = [Instance("room", 0, placement((0, 0, 0), 4 * np.eye(3)))] + [
        Instance(
            f"ball {i}",
            1 + i % (len(meshes) - 1),
            placement(random.uniform(-2, 2, 3), np.eye(3) * balls**-0.5),
        )
        for i in range(balls)
    ]
    cameras = [
        Camera(f"{i}", placement((0, 0, 0), matrix_from_euler(random.uniform(0, 6.3, 3))))
        for i in range(photos)
    ]
    looks = [Material(f"{i}", Input((0.5,) * 3)) for i in range(materials + 1)]
    return Bundle(meshes, instances, looks, cameras=cameras, film=Film(side, side))


def measure(name: str) -> dict[str, float]:
    bundle = scene(**BASE | CASES[name])
    with tempfile.TemporaryDirectory() as folder:
        for camera in bundle.cameras:
            write_image(
                Path(folder) / f"{camera.name}.exr",
                np.full((bundle.film.height,) * 2 + (3,), 0.3, np.float32),
            )
        start = time.perf_counter()
        found = api.recover(bundle, folder, RecoverSettings(steps=40, find_lamps=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    texels = sum(material.roughness.size for material in found.materials)
    return found.figures | {"seconds": time.perf_counter() - start, "peak_gb": peak, "texels": texels}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(
            json.dumps({"case": sys.argv[1]} | {k: round(v, 2) for k, v in measure(sys.argv[1]).items()}),
            flush=True,
        )
    else:
        for case in CASES:
            subprocess.run([sys.executable, __file__, case], check=True)
