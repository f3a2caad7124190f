"""Photograph FOLDER/truth.blend from the cameras of FOLDER/task.blend under light that changes, for `recover`.

fixed      one panorama, as the baseline
turntable  the same, which turns about Z with the camera
flash      a point lamp just above the lens, and a quarter of that panorama
several    three panoramas, in a folder each, which take turns
"""

import argparse
import math
from pathlib import Path
from typing import Any

import bpy
from mathutils import Vector
from quality.cycles import add_camera, add_object, open_blend, quietly

KINDS = ("fixed", "turntable", "flash", "several")
PANORAMAS = ("courtyard", "sunrise", "interior")  # of Blender's
AMBIENT = 0.25
FLASH = 3 * math.pi**2  # Watts for each square metre of distance: white has a radiance of 0.75
ABOVE_LENS = 0.02  # of that distance


class Studio:
    def __init__(self, folder: Path, samples: int) -> None:
        task = open_blend(folder / "task.blend")
        size = task.render.resolution_x, task.render.resolution_y
        views = sorted((x for x in task.objects if x.name.startswith("view_")), key=lambda x: x.name)
        poses = [(x.name, [tuple(row) for row in x.matrix_world], x.data.lens) for x in views]
        self.scene = scene = open_blend(folder / "truth.blend")
        bpy.data.batch_remove([x for x in scene.objects if x.type in ("CAMERA", "LIGHT")])
        self.cameras = [add_camera(*pose) for pose in poses]
        scene.render.resolution_x, scene.render.resolution_y = size
        scene.render.film_transparent = scene.render.use_persistent_data = scene.cycles.use_denoising = True
        scene.render.image_settings.file_format, scene.render.image_settings.color_mode = "OPEN_EXR", "RGBA"
        scene.cycles.samples = samples
        scene.world = bpy.data.worlds.new("Panorama")
        scene.world.cycles.sampling_method, scene.world.cycles.sample_map_resolution = "MANUAL", 512
        tree = scene.world.node_tree
        kinds = "ShaderNodeTexCoord", "ShaderNodeMapping", "ShaderNodeTexEnvironment"
        coordinates, self.mapping, self.panorama = map(tree.nodes.new, kinds)
        self.background = next(node for node in tree.nodes if node.type == "BACKGROUND")
        tree.links.new(coordinates.outputs["Generated"], self.mapping.inputs["Vector"])
        tree.links.new(self.mapping.outputs["Vector"], self.panorama.inputs["Vector"])
        tree.links.new(self.panorama.outputs["Color"], self.background.inputs["Color"])
        self.flash = add_object("Flash", bpy.data.lights.new("Flash", "POINT"))
        bpy.context.view_layer.update()
        self.distance = sum(x.matrix_world.translation.length for x in self.cameras) / len(self.cameras)

    def shoot(self, kind: str, camera: Any, panorama: str, file: Path) -> None:
        folder = Path(bpy.utils.system_resource("DATAFILES")) / "studiolights" / "world"
        self.panorama.image = bpy.data.images.load(str(folder / f"{panorama}.exr"), check_existing=True)
        right = camera.matrix_world.col[0]
        self.mapping.inputs["Rotation"].default_value[2] = -math.atan2(right.y, right.x) * (
            kind == "turntable"
        )
        self.background.inputs["Strength"].default_value = AMBIENT if kind == "flash" else 1
        self.flash.location = camera.matrix_world @ Vector((0, ABOVE_LENS * self.distance, 0))
        self.flash.data.energy = FLASH * self.distance**2 * (kind == "flash")
        self.scene.camera, self.scene.render.filepath = camera, str(file)
        with quietly():
            bpy.ops.render.render(write_still=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path, help="it gets a folder of photos for each kind")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--samples", type=int, default=32, help="which are then denoised")
    args = parser.parse_args()
    studio = Studio(args.folder, args.samples)
    for kind in args.kinds:
        for index, camera in enumerate(studio.cameras):
            panorama = PANORAMAS[index % len(PANORAMAS) * (kind == "several")]
            folder = args.out.resolve() / kind / (panorama if kind == "several" else "")
            studio.shoot(kind, camera, panorama, folder / f"{camera.name}.exr")


if __name__ == "__main__":
    main()
