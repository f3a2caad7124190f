"""Build a room, photograph it, strip it to grey, and recover it. Run with `python run.py demo`."""

import argparse
import subprocess
import sys
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from room import build_room
from unbake.images import read_image, write_image
from unbake_blender.practice.photograph import photograph


def strip_to_grey() -> None:
    for material in bpy.data.materials:
        tree = material.node_tree
        for node in [node for node in tree.nodes if node.type != "OUTPUT_MATERIAL"]:
            tree.nodes.remove(node)
        shader = tree.nodes.new("ShaderNodeBsdfPrincipled")
        shader.inputs["Base Color"].default_value = material.diffuse_color = (0.5, 0.5, 0.5, 1)
        tree.links.new(shader.outputs[0], tree.get_output_node("ALL").inputs["Surface"])


def make_task(folder: Path, views: int = 20, samples: int = 16) -> None:
    """Write truth.blend, task.blend and photos/."""
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    build_room(scene, views)
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "truth.blend"), copy=True)
    cameras = [obj.name for obj in scene.objects if obj.name.startswith("view_")]
    photograph(
        scene, cameras, folder / "photos", samples, lambda done: print(f"Photographing: {done:.0%}", end="\r")
    )
    scene.camera = scene.objects["Camera"]
    strip_to_grey()
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "task.blend"), copy=True)


def relight(scene: Any) -> None:
    """Put out the room's own light, and hang a lamp where no photo had one."""
    for node in (node for material in bpy.data.materials for node in material.node_tree.nodes):
        if node.type == "BSDF_PRINCIPLED":
            node.inputs["Emission Strength"].default_value = 0
    lamp = bpy.data.objects.new("New lamp", bpy.data.lights.new("New lamp", "POINT"))
    lamp.data.energy, lamp.data.shadow_soft_size, lamp.location = 110, 0.15, (3.3, 1.2, 2.1)
    scene.collection.objects.link(lamp)


def picture(blend: Path, new_light: bool) -> np.ndarray:
    bpy.ops.wm.open_mainfile(filepath=str(blend))
    scene = bpy.context.scene
    if new_light:
        relight(scene)
    scene.render.resolution_x, scene.render.resolution_y = 432, 288
    photograph(scene, ["Camera"], blend.parent / "renders", 12)
    return np.pad(read_image(blend.parent / "renders" / "Camera.exr")[..., :3], ((2, 2), (2, 2), (0, 0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", default="3", help="for the recovery (default: 3)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "out" / "demo")
    args = parser.parse_args()
    out = args.out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    make_task(out)
    files = [str(out / "task.blend"), "--photos", str(out / "photos"), "--out", str(out / "result.blend")]
    if subprocess.run(
        [sys.executable, "-m", "unbake", "recover", *files, "--minutes", args.minutes], check=False
    ).returncode:
        sys.exit(1)
    rows = [
        [("task", True), ("result", True), ("truth", True)],
        [("task", False), ("result", False), ("truth", False)],
    ]
    sheet = [[picture(out / f"{name}.blend", new_light) for name, new_light in row] for row in rows]
    write_image(out / "before-after.png", np.vstack([np.hstack(row) for row in sheet]))
    print(f"{out / 'before-after.png'} shows, from the left: before, after and the truth.")
    print("The top row is under a new lamp, and the bottom row under each file's own light.")


if __name__ == "__main__":
    main()
