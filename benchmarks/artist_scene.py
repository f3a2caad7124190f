"""A still life that uses what artists use, through the tracer and through a proxy, against Cycles.

It has a flag that the camera does not see, a rim lamp that is linked to the things on the table, a lacquered vase,
a head of jade, procedural marble, fur and depth of field. Pictures are compared at half their size, exposed to
middle grey and after Reinhard's curve. The last line printed is JSON.
"""

import argparse
import json
import math
import subprocess
import sys
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Vector

from unbake.images import read_image, write_image

SHAPE = 10 / 16  # the picture's height over its width
# Radius and height, from the foot to the lip and back inside.
VASE = (
    (0.001, 0),
    (0.13, 0),
    (0.14, 0.03),
    (0.27, 0.3),
    (0.28, 0.52),
    (0.09, 0.74),
    (0.06, 0.92),
    (0.12, 1.02),
    (0.04, 0.95),
)


def aim(obj: Any, position: tuple[float, ...], target: tuple[float, ...]) -> Any:
    obj.location = position
    obj.rotation_euler = (Vector(target) - Vector(position)).to_track_quat("-Z", "Y").to_euler()
    return obj


def add(name: str, data: Any) -> Any:
    bpy.context.scene.collection.objects.link(obj := bpy.data.objects.new(name, data))
    return obj


def primitive(kind: str, name: str, **options: Any) -> Any:
    getattr(bpy.ops.mesh, f"primitive_{kind}_add")(**options)
    bpy.context.object.name = name
    return bpy.context.object


def node(tree: Any, kind: str, inputs: dict[str, Any], **settings: Any) -> Any:
    """Inputs are values or output sockets."""
    new = tree.nodes.new(f"ShaderNode{kind}")
    for name, value in settings.items():
        setattr(new, name, value)
    for name, value in inputs.items():
        if isinstance(value, bpy.types.NodeSocket):
            tree.links.new(value, new.inputs[name])
        else:
            new.inputs[name].default_value = value
    return new


def paint(obj: Any, color: tuple[float, ...], **inputs: Any) -> tuple[Any, Any]:
    """The node tree and its Principled BSDF. Underscores in the inputs' names stand for spaces."""
    obj.data.materials.append(material := bpy.data.materials.new(obj.name))
    shader = material.node_tree.nodes["Principled BSDF"]
    for name, value in {"Base_Color": (*color, 1), **inputs}.items():
        shader.inputs[name.replace("_", " ")].default_value = value
    return material.node_tree, shader


def smooth(obj: Any) -> Any:
    obj.data.shade_smooth()
    obj.modifiers.new("Smooth", "SUBSURF").render_levels = 2
    return obj


def marble_table() -> None:
    table = primitive("cube", "Marble", size=1, location=(0, 0.6, -0.1))
    table.scale = 5, 3.4, 0.2
    tree, shader = paint(table, (1, 1, 1), Roughness=0.35)
    position = node(tree, "NewGeometry", {}).outputs["Position"]
    shape = {"Vector": position, "Scale": 0.55, "Distortion": 14, "Detail": 6, "Detail Roughness": 0.62}
    veins = node(tree, "TexWave", shape | {"Detail Scale": 1.6}, bands_direction="DIAGONAL")
    ramp = node(tree, "ValToRGB", {}).color_ramp
    ramp.elements[0].color, ramp.elements[1].color = (0.08, 0.08, 0.1, 1), (0.62, 0.6, 0.56, 1)
    ramp.elements[1].position = 0.5
    ramp.elements.new(0.06).color = (0.4, 0.39, 0.38, 1)
    colors = next(one for one in tree.nodes if one.type == "VALTORGB")
    tree.links.new(veins.outputs[1], colors.inputs[0])
    tree.links.new(colors.outputs[0], shader.inputs["Base Color"])


def vase() -> Any:
    sides = 16
    turns = [2 * math.pi * i / sides for i in range(sides)]
    points = [(r * math.cos(a), r * math.sin(a), z) for r, z in VASE for a in turns]
    faces = [
        [
            ring * sides + i,
            ring * sides + (i + 1) % sides,
            (ring + 1) * sides + (i + 1) % sides,
            (ring + 1) * sides + i,
        ]
        for ring in range(len(VASE) - 1)
        for i in range(sides)
    ]
    (mesh := bpy.data.meshes.new("Vase")).from_pydata(points, [], faces)
    obj = smooth(add("Vase", mesh))
    obj.location = -0.78, 0.3, 0
    paint(obj, (0.4, 0.012, 0.01), Roughness=0.5, Coat_Weight=1, Coat_Roughness=0.08)
    return obj


def jade_head() -> Any:
    head = primitive("monkey", "Jade", size=0.72, location=(-0.04, 0, 0.19), rotation=(-0.6, 0, -0.25))
    smooth(head).modifiers.new("Closed", "REMESH").voxel_size = 0.007  # the eyes are open shells
    head.modifiers.new("Polish", "SMOOTH").iterations = 3
    head.modifiers["Closed"].use_smooth_shade = True
    inputs = {"Subsurface_Weight": 1, "Subsurface_Radius": (0.5, 1, 0.6), "Subsurface_Scale": 0.06}
    paint(head, (0.2, 0.62, 0.33), Roughness=0.3, **inputs)
    return head


def fur_ball() -> Any:
    ball = primitive("ico_sphere", "Fur", subdivisions=3, radius=0.15, location=(0.72, -0.05, 0.24))
    paint(ball, (0.5, 0.25, 0.08), Roughness=0.8)
    ball.data.materials.append(material := bpy.data.materials.new("Strands"))
    tree = material.node_tree
    strands = node(
        tree, "BsdfHairPrincipled", {"Color": (0.8, 0.42, 0.12, 1), "Roughness": 0.4}, parametrization="COLOR"
    )
    tree.links.new(strands.outputs[0], tree.get_output_node("ALL").inputs["Surface"])
    fur = ball.modifiers.new("Fur", "PARTICLE_SYSTEM").particle_system.settings
    fur.type, fur.count, fur.hair_length, fur.material = "HAIR", 4000, 0.13, 2
    fur.radius_scale, fur.factor_random, fur.render_step = 0.004, 0.012, 2
    return ball


def backdrop() -> None:
    """A wall, and a string of small bulbs before it."""
    paint(
        primitive("plane", "Wall", size=14, location=(0, 4.5, 2), rotation=(math.pi / 2, 0, 0)),
        (0.04, 0.09, 0.14),
    )
    bulb = primitive("ico_sphere", "Bulb", subdivisions=2, radius=0.035)
    paint(bulb, (0, 0, 0), Emission_Color=(1, 0.55, 0.2, 1), Emission_Strength=12)
    for index, x in enumerate(np.linspace(-2.1, 2.3, 11)):
        one = add("Bulb", bulb.data) if index else bulb
        one.location = x, 3.9 + 0.3 * math.sin(5 * x), 0.45 + 0.12 * (x - 0.4) ** 2 + 0.06 * math.sin(7 * x)


def softbox(
    name: str, watts: float, color: tuple[float, ...], size: float, position: tuple[float, ...]
) -> Any:
    lamp = aim(add(name, bpy.data.lights.new(name, "AREA")), position, (0, 0, 0.25))
    lamp.data.energy, lamp.data.color, lamp.data.size = watts, color, size
    return lamp


def build(width: int) -> None:
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    scene.render.engine = "CYCLES"
    scene.render.resolution_x, scene.render.resolution_y = width, 2 * round(width * SHAPE / 2)
    scene.cycles.use_denoising = scene.cycles.use_adaptive_sampling = False
    scene.world = bpy.data.worlds.new("World")
    scene.world.node_tree.nodes["Background"].inputs["Color"].default_value = (0.04, 0.05, 0.07, 1)
    marble_table()
    backdrop()
    things = bpy.data.collections.new("On the table")
    for thing in (vase(), jade_head(), fur_ball()):
        things.objects.link(thing)
    softbox("Key", 70, (1, 0.9, 0.78), 0.9, (-1.7, -2.2, 2.1))
    softbox("Rim", 45, (0.55, 0.75, 1), 0.6, (1.5, 1.9, 1.2)).light_linking.receiver_collection = things
    flag = aim(primitive("plane", "Flag", size=0.5), (-0.55, -1.6, 0.75), (-1.7, -2.2, 2.1))
    flag.visible_camera = False
    paint(flag, (0.02, 0.02, 0.02))
    scene.camera = aim(add("Camera", bpy.data.cameras.new("Camera")), (0, -3.5, 0.95), (0, 0, 0.42))
    lens = scene.camera.data.dof
    lens.use_dof, lens.focus_distance, lens.aperture_fstop, lens.aperture_blades = True, 3.45, 0.45, 6


def shown(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    exposed = image[..., :3].clip(0) * 0.18 / truth[..., :3].mean()
    return exposed / (1 + exposed)


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    height, width = truth.shape[:2]
    found, wanted = (x.reshape(height // 2, 2, width // 2, 2, -1).mean((1, 3)) for x in (image, truth))
    return float(
        -10 * np.log10(np.mean((shown(found, wanted) ** 0.4545 - shown(wanted, wanted) ** 0.4545) ** 2))
    )


def unbake(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "unbake", *map(str, arguments)], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--width", type=int, default=320, help="an even number of pixels")
    parser.add_argument("--samples", type=int, default=256, help="of Cycles and of the tracer")
    parser.add_argument("--minutes", type=float, default=2, help="of the proxy's training")
    parser.add_argument(
        "--only", choices=["cycles", "tracer", "proxy"], help="the others' pictures stay as they are"
    )
    parser.add_argument(
        "--results", type=Path, default=Path("out/benchmarks/artist_scene"), help="for pictures"
    )
    args = parser.parse_args()
    folder = args.results.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    blend, proxy = folder / "still-life.blend", folder / "still-life.proxy"
    files = {name: folder / f"{name}.exr" for name in ("cycles", "tracer", "proxy")}
    if args.only in (None, "cycles") or not files["cycles"].exists():
        build(args.width // 2 * 2)
        scene = bpy.context.scene
        scene.cycles.samples = args.samples
        scene.render.image_settings.file_format, scene.render.filepath = "OPEN_EXR", str(files["cycles"])
        bpy.ops.wm.save_as_mainfile(filepath=str(blend))
        bpy.ops.render.render(write_still=True)
    if args.only in (None, "tracer"):
        unbake("render", blend, "--samples", args.samples, "--out", files["tracer"])
    if args.only in (None, "proxy"):
        unbake("proxy", "train", blend, "--minutes", args.minutes, "--out", proxy)
        unbake("proxy", "render", proxy, "--out", files["proxy"])
    images = {name: read_image(path) for name, path in files.items() if path.exists()}
    truth = images["cycles"]
    figures = {}
    for name, image in images.items():
        write_image(folder / f"{name}.png", shown(image, truth))
        if name != "cycles" and image.shape == truth.shape:
            figures[f"{name}_psnr"] = round(psnr(image, truth), 1)
            figures[f"{name}_mean"] = round(float(image[..., :3].mean() / truth[..., :3].mean()), 3)
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
