"""Graphs in the kernels against baked textures, and the start-up of a scene with many different graphs.

    python benchmarks/materials.py marble ground many

Times are CPU seconds. An empty HOME gives a cold cache of kernels.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import bpy
import numpy as np
from cycles_passes import display_decibels, render_layers
from node_trees import Nodes, material_of

from unbake import device
from unbake.formats.bundle import Bundle
from unbake_blender.export.scene import export_scene

T = TypeVar("T")
SIZE = (192, 128)
SAMPLES_A_PASS = 8
PASSES = 8
MANY = 60  # materials, each of another structure


def put(kind: str, material: Any, **options: Any) -> None:
    getattr(bpy.ops.mesh, f"primitive_{kind}_add")(**options)
    bpy.context.object.data.materials.append(material)
    bpy.context.object.data.shade_smooth()


def stage() -> Any:
    """A camera, a sun and a grey sky."""
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    scene.render.resolution_x, scene.render.resolution_y = SIZE
    scene.world = bpy.data.worlds.new("World")
    scene.world.node_tree.nodes["Background"].inputs["Color"].default_value = (0.3, 0.3, 0.3, 1)
    bpy.ops.object.camera_add(location=(0, -6, 3), rotation=(1.2, 0, 0))
    scene.camera = bpy.context.object
    bpy.ops.object.light_add(type="SUN", rotation=(0.7, 0.5, 0))
    bpy.context.object.data.energy = 2
    return scene


def marble() -> None:
    def build(n: Nodes) -> Any:
        at = n.NewGeometry().outputs["Position"]
        veins = n.TexWave(at, Scale=2, Distortion=12, Detail=8, Detail_Roughness=0.7).outputs[1]
        color = n.MixRGB(n.Math(veins, 4, operation="POWER"), (0.85, 0.85, 0.8, 1), (0.05, 0.07, 0.08, 1))
        return n.BsdfPrincipled(color, Roughness=n.MapRange(n.TexNoise(at, Detail=4), To_Min=0.2, To_Max=0.5))

    material = material_of("Marble", build)
    put("plane", material, size=8)
    put("uv_sphere", material, radius=0.8, location=(0, 0, 0.8))
    bpy.context.scene.camera.data.lens = 100


def ground() -> None:
    def build(n: Nodes) -> Any:
        at = n.VectorMath(n.NewGeometry().outputs["Position"], (0, 0, 0.1))
        return n.BsdfPrincipled(n.TexChecker(at, Scale=3, Color2=(0.02, 0.02, 0.02, 1)))

    put("plane", material_of("Ground", build), size=400)


def many() -> None:
    """Each has a noise, a second texture, a ramp and a bump."""
    modes = "MIX", "MULTIPLY", "OVERLAY", "SCREEN", "DARKEN"
    textures = "TexNoise", "TexVoronoi", "TexWave", "image"
    spaces = "Object", "Generated", "UV"

    def build(n: Nodes, index: int) -> Any:
        at = n.Mapping(n.TexCoord().outputs[spaces[index % len(spaces)]])
        noise, other = n.TexNoise(at), getattr(n, textures[index % len(textures)])(at)
        color = n.MixRGB(0.5, n.ValToRGB(noise), other, blend_type=modes[index % len(modes)])
        return n.BsdfPrincipled(color, Roughness=noise, Normal=n.Bump(0.3, 0.05, Height=noise))

    for index in range(MANY):
        material = material_of(f"Look {index}", partial(build, index=index))
        put("uv_sphere", material, radius=0.2, location=(index % 10 * 0.45 - 2, 0, index // 10 * 0.45 - 0.5))


def timed(action: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return action(), time.process_time() - start


def traced(bundle: Bundle) -> tuple[np.ndarray, float, float]:
    """The picture, the time before its first sample, and that of its samples."""
    from unbake.render import FilmAccumulator
    from unbake.scene import lit_scene, materials_of, view_of
    from unbake.triangles import flatten
    from unbake_kernels.scene.camera import Cameras

    film = FilmAccumulator(
        Cameras.build([view_of(bundle.camera(None), bundle.film, SIZE)]), SIZE, bundle.film
    )
    triangles = flatten(bundle)
    scene, built = timed(
        lambda: lit_scene(bundle, triangles, triangles.geometry(), materials_of(bundle, triangles))
    )

    def one_pass() -> np.ndarray:
        film.add(scene, SAMPLES_A_PASS, 0)
        return film.image(denoised=False)

    pictures, times = zip(*(timed(one_pass) for _ in range(PASSES)), strict=True)
    sampling = PASSES * float(np.median(times))
    return pictures[-1][..., :3], built + sum(times) - sampling, sampling


def measure(build: Callable[[], None]) -> None:
    scene = stage()
    build()
    expected, seconds = timed(
        lambda: render_layers(scene, SAMPLES_A_PASS * PASSES, denoise=False)["Combined"]
    )
    print(f"{build.__name__}, Cycles: {seconds:.1f} s")
    for flat in (False,) if build is many else (False, True):
        bundle, exported = timed(partial(export_scene, bpy.context, flat=flat))
        picture, started, sampled = traced(bundle)
        megabytes = sum(texture.pixels.nbytes for texture in bundle.textures) / 1e6
        print(
            f"{build.__name__}, {'baked' if flat else 'graphs'}: export {exported:.1f} s, start {started:.1f} s, "
            f"trace {sampled:.1f} s, textures {megabytes:.0f} MB, {display_decibels(picture, expected):.1f} dB",
            flush=True,
        )


def main() -> None:
    scenes = {build.__name__: build for build in (marble, ground, many)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="+", choices=scenes)
    names = parser.parse_args().scenes
    device.select("cpu")
    for name in names:
        measure(scenes[name])


if __name__ == "__main__":
    main()
