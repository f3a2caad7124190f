"""From a simulated phone scan of a room to clean textures, and new light. Run with `python run.py demo`."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Vector

from lidar_capture import make_capture
from unbake.images import read_image, write_image
from unbake_blender.practice.photograph import photograph

SIZE = (480, 320)  # pixels, of each picture
EYE, TARGET = Vector((1.3, 0.7, 1.5)), Vector((2.9, 3.2, 0.95))  # a view that no photo has
LAMP = (1.5, 3.0, 1.9)  # a place where none had a lamp


def unbake(*arguments: object) -> None:
    print("\nunbake", *arguments, flush=True)
    if subprocess.run([sys.executable, "-m", "unbake", *map(str, arguments)], check=False).returncode:
        sys.exit(1)


def _add(name: str, data: Any, position: Any) -> Any:
    bpy.context.scene.collection.objects.link(added := bpy.data.objects.new(name, data))
    added.location = position
    return added


def picture(blend: Path, new_light: bool) -> np.ndarray:
    """Its base colour alone, or under one new lamp with all its own light put out."""
    bpy.ops.wm.open_mainfile(filepath=str(blend))
    scene = bpy.context.scene
    scene.world, scene.render.resolution_x, scene.render.resolution_y = None, *SIZE
    bpy.data.batch_remove([one for one in bpy.data.objects if one.type == "LIGHT"])
    for tree in (material.node_tree for material in bpy.data.materials):
        for shader in [node for node in tree.nodes if node.type == "BSDF_PRINCIPLED"]:
            shader.inputs["Emission Strength"].default_value = 0
            if not new_light:
                color, glow = shader.inputs["Base Color"], tree.nodes.new("ShaderNodeEmission")
                glow.inputs["Color"].default_value = color.default_value
                for link in color.links:
                    tree.links.new(link.from_socket, glow.inputs["Color"])
                tree.links.new(glow.outputs[0], tree.get_output_node("ALL").inputs["Surface"])
    lamp = _add("New lamp", bpy.data.lights.new("New lamp", "POINT"), LAMP).data
    lamp.energy, lamp.shadow_soft_size = 90, 0.15
    camera = _add("New view", bpy.data.cameras.new("New view"), EYE)
    camera.data.lens, camera.rotation_euler = 22, (TARGET - EYE).to_track_quat("-Z", "Y").to_euler()
    (file,) = photograph(scene, [camera.name], blend.parent / "renders", 10).values()
    return np.pad(read_image(file)[..., :3], ((2, 2), (2, 2), (0, 0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", default="2", help="for the recovery (default: 2)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "out" / "demo")
    args = parser.parse_args()
    out = args.out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    scan, result, truth = (out / f"{name}.blend" for name in ("scan", "result", "truth"))
    print("Photographing a room, as a phone with LiDAR would.", flush=True)
    make_capture(truth, out / "capture")
    unbake("import", out / "capture", "--out", scan, "--overwrite")
    unbake("recover", scan, "--out", result, "--minutes", args.minutes)
    unbake("textures", result, "--out", out / "maps", "--preset", "gltf")
    rows = [[picture(blend, new_light) for blend in (scan, result, truth)] for new_light in (False, True)]
    write_image(out / "before-after.png", np.vstack([np.hstack(row) for row in rows]))
    shutil.rmtree(out / "renders")
    print(f"\n{out / 'before-after.png'} shows, from the left: the scan, the result and the true room.")
    print("The top row is the base colour, and the bottom row is under a new lamp.")


if __name__ == "__main__":
    main()
