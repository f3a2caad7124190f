"""`unbake textures --onto`: a decimated mesh with the exported maps, beside the scan, both rendered in Cycles.

The light mesh is what Blender's Decimate and Smart UV Project make of the result. It is loaded afresh from the
exported .glb. Both are lit by a sun and a sky that the recovery never saw, and are seen from some of its cameras.
"""

import argparse
import json
import math
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from cycles_passes import display_decibels, render_layers
from mathutils import Euler

from unbake.images import write_image

SKY = (0.35, 0.4, 0.5, 1.0)  # radiance
SUN = 3.0  # Watts per square metre
SUN_TURN = (-0.5, 0.6, 0.0)  # radians from the camera's axis, so that it shows the relief
ISLAND_MARGIN = 0.002  # of the UV square


def scans() -> list[Any]:
    return [obj for obj in bpy.context.scene.objects if obj.type == "MESH" and not obj.hide_render]


def write_light_mesh(blend: Path, share: float, file: Path) -> tuple[int, int]:
    """Returns the triangles before and after."""
    bpy.ops.wm.open_mainfile(filepath=str(blend))
    objects = scans()
    before = sum(len(obj.data.loop_triangles) for obj in objects)
    for obj in bpy.context.scene.objects:
        obj.select_set(obj in objects)
    bpy.context.view_layer.objects.active = objects[0]
    for obj in objects:
        obj.modifiers.new("Decimate", "DECIMATE").ratio = share
    bpy.ops.object.convert(target="MESH")
    material = bpy.data.materials.new("light")
    for obj in objects:
        obj.data.materials.clear()
        obj.data.materials.append(material)
        obj.material_slots[0].link = "DATA"
        while obj.data.uv_layers:
            obj.data.uv_layers.remove(obj.data.uv_layers[0])
    bpy.ops.object.mode_set(mode="EDIT")
    bpy.ops.mesh.select_all(action="SELECT")
    bpy.ops.uv.smart_project(angle_limit=math.radians(66), island_margin=ISLAND_MARGIN)
    bpy.ops.object.mode_set(mode="OBJECT")
    bpy.ops.export_scene.gltf(filepath=str(file), use_selection=True)
    return before, sum(len(obj.data.loop_triangles) for obj in objects)


def light_anew(scene: Any) -> Any:
    """Returns the sun."""
    bpy.data.batch_remove([obj for obj in scene.objects if obj.type == "LIGHT"])
    scene.world = bpy.data.worlds.new("Sky")
    next(node for node in scene.world.node_tree.nodes if node.type == "BACKGROUND").inputs[
        0
    ].default_value = SKY
    sun = bpy.data.objects.new("Sun", bpy.data.lights.new("Sun", "SUN"))
    sun.data.energy, sun.data.angle = SUN, 0.1
    scene.collection.objects.link(sun)
    return sun


def render_views(scene: Any, cameras: list[Any], sun: Any, samples: int) -> np.ndarray:
    pictures = []
    for camera in cameras:
        scene.camera = camera
        sun.rotation_euler = (
            camera.matrix_world.to_quaternion() @ Euler(SUN_TURN).to_quaternion()
        ).to_euler()
        pictures.append(render_layers(scene, samples, denoise=True)["Combined"])
    return np.hstack(pictures)


def measure(blend: Path, args: argparse.Namespace) -> dict[str, object]:
    folder = args.results / f"onto-{blend.parent.name}-{blend.stem}"
    folder.mkdir(parents=True, exist_ok=True)
    before, after = write_light_mesh(blend, args.share, folder / "light.glb")
    options = [
        "--out",
        str(folder),
        "--onto",
        str(folder / "light.glb"),
        "--preset",
        "gltf",
        f"--size={args.size}",
    ]
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "unbake", "textures", str(blend), *options], check=True)
    seconds = time.perf_counter() - start

    bpy.ops.wm.open_mainfile(filepath=str(blend))
    scene = bpy.context.scene
    film, sun = scene.render, light_anew(scene)
    height = round(args.width * film.resolution_y / film.resolution_x)
    film.resolution_x, film.resolution_y, film.resolution_percentage = args.width, height, 100
    film.film_transparent = True
    cameras = sorted((obj for obj in scene.objects if obj.type == "CAMERA"), key=lambda obj: obj.name)
    cameras = [cameras[index * len(cameras) // args.views] for index in range(args.views)]
    theirs = render_views(scene, cameras, sun, args.samples)
    bpy.data.batch_remove(scans())
    bpy.ops.import_scene.gltf(filepath=str(folder / "light_textured.glb"))
    ours = render_views(scene, cameras, sun, args.samples)
    shown = np.maximum(theirs, ours).max(2) > 1e-3  # or the empty background would flatter the PSNR
    exposure = 0.18 / theirs[shown].mean()
    write_image(folder / "sheet.png", np.vstack([theirs, ours, np.abs(theirs - ours)]) * exposure)
    return {
        "scene": str(blend),
        "triangles": [before, after],
        "seconds": round(seconds),
        "psnr": round(display_decibels(ours[shown], theirs[shown]), 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("blends", type=Path, nargs="+", help="results of `unbake recover`")
    parser.add_argument("--share", type=float, default=0.05, help="of the faces, that the light mesh has")
    parser.add_argument("--size", type=int, default=2048)
    parser.add_argument("--views", type=int, default=3)
    parser.add_argument("--samples", type=int, default=32)
    parser.add_argument("--width", type=int, default=480)
    parser.add_argument(
        "--results", type=Path, default=Path("out/benchmarks"), help="for the maps and pictures"
    )
    args = parser.parse_args()
    for blend in args.blends:
        print(json.dumps(measure(blend.resolve(), args)), flush=True)


if __name__ == "__main__":
    main()
