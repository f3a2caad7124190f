"""Time and memory of large scenes, from the .blend to the saved result, with the job's Blender counted.

large.py plants OUT                 render and relight a field of instances
large.py scan OUT --scene FOLDER    recover that folder's scan.blend, subdivided, from its photos_phone/
"""

import argparse
import json
import math
import multiprocessing
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from stopwatch import Stopwatch

from unbake import api
from unbake.formats.lights import Lighting
from unbake.formats.proxy import WORLD, read_info
from unbake.formats.settings import ProxySettings, RecoverSettings, RenderSettings
from unbake.images import write_image

LEAVES = 10_000  # triangles of a plant
SPACING = 0.8  # metres between plants, on average
SIZE = (480, 270)


def make_plants(blend: Path, count: int) -> None:
    import bpy

    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene, random, half = bpy.context.scene, np.random.default_rng(0), SPACING * math.sqrt(count) / 2
    direction = random.normal(size=(LEAVES, 1, 3))
    centres = (
        direction / np.linalg.norm(direction, axis=2, keepdims=True) * random.random((LEAVES, 1, 1)) ** 0.3
    )
    corners = centres * (0.3, 0.3, 0.5) + (0, 0, 0.5) + random.normal(0, 0.012, (LEAVES, 3, 3))
    plant = bpy.data.meshes.new("Plant")
    plant.from_pydata(corners.reshape(-1, 3), [], np.arange(3 * LEAVES).reshape(-1, 3).tolist())
    bpy.ops.mesh.primitive_plane_add(size=4 * half)
    for mesh, color in ((plant, (0.15, 0.45, 0.08, 1)), (bpy.context.object.data, (0.4, 0.3, 0.2, 1))):
        mesh.materials.append(material := bpy.data.materials.new(mesh.name))
        next(x for x in material.node_tree.nodes if x.type == "BSDF_PRINCIPLED").inputs[
            0
        ].default_value = color
    for _ in range(count):
        scene.collection.objects.link(one := bpy.data.objects.new("Plant", plant))
        one.location, one.scale = (*random.uniform(-half, half, 2), 0), random.uniform(0.6, 1.2, 3)
        one.rotation_euler.z = random.uniform(0, math.tau)
    bpy.ops.object.light_add(type="SUN", rotation=(0.9, 0, 1))
    bpy.context.object.data.energy = 3
    bpy.ops.object.camera_add(location=(0, -half - 2, 4), rotation=(1.3, 0, 0))
    scene.camera, scene.world = bpy.context.object, bpy.data.worlds.new("World")
    bpy.ops.wm.save_as_mainfile(filepath=str(blend))
    os._exit(0)


def make_scan(blend: Path, source: Path, triangles: int) -> None:
    import bpy

    bpy.ops.wm.open_mainfile(filepath=str(source))
    import bmesh

    mesh = max(bpy.data.meshes, key=lambda one: len(one.polygons))
    dense = bmesh.new()
    dense.from_mesh(mesh)
    cuts = round(math.sqrt(triangles / len(mesh.polygons))) - 1
    bmesh.ops.subdivide_edges(dense, edges=dense.edges[:], cuts=cuts, use_grid_fill=True)
    dense.to_mesh(mesh)
    print(f"{len(mesh.polygons):,} triangles", flush=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(blend), compress=False)
    os._exit(0)


def render(blend: Path, watch: Stopwatch) -> None:
    picture = api.render(blend, RenderSettings(samples=16, denoise=True), size=SIZE, monitor=watch)
    write_image(blend.with_name("traced.png"), picture)


def train(blend: Path, watch: Stopwatch) -> None:
    api.train_proxy(blend, blend.with_suffix(".proxy"), ProxySettings(minutes=1), size=SIZE, monitor=watch)


def relight(blend: Path, _: Stopwatch) -> None:
    info = read_info(blend.with_suffix(".proxy"))
    lighting = Lighting(info.lamps or [], {WORLD: info.layers[WORLD]})
    write_image(blend.with_name("relit.png"), api.open_proxy(blend.with_suffix(".proxy")).render(lighting))


def recover(blend: Path, photos: Path, watch: Stopwatch) -> None:
    settings = RecoverSettings(minutes=3, steps=400)
    api.recover(blend, photos, settings, out=blend.with_name("recovered.blend"), monitor=watch)


def measure(job: Callable[..., None], *paths: Path) -> None:
    watch, start = Stopwatch(), time.perf_counter()
    job(*paths, watch)
    figures = {"seconds": round(time.perf_counter() - start), "GB": round(max(watch.gigabytes.values()), 2)}
    print(
        json.dumps(
            {"job": job.__name__, "by stage": {k: round(x, 1) for k, x in watch.gigabytes.items()}} | figures
        ),
        flush=True,
    )


def apart(function: Callable[..., None], *arguments: Any) -> None:
    """In a process of its own."""
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=("plants", "scan"))
    parser.add_argument("out", type=Path)
    parser.add_argument("--scene", type=Path, default=Path())
    parser.add_argument("--plants", type=int, default=5000)
    parser.add_argument("--triangles", type=int, default=10_000_000)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    blend = args.out.resolve() / f"{args.case}.blend"
    if args.case == "plants":
        apart(make_plants, blend, args.plants)
        for job in (render, train, relight):
            apart(measure, job, blend)
    else:
        apart(make_scan, blend, args.scene.resolve() / "scan.blend", args.triangles)
        apart(measure, recover, blend, args.scene / "photos_phone")


if __name__ == "__main__":
    main()
