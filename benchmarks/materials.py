"""Graphs in the kernels against baked textures, and the start-up of a scene with many different graphs.

    python -m benchmarks.materials [marble] [ground] [many]

Times are CPU seconds. An empty HOME gives a cold cache of kernels.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from unbake import device

device.select("cpu")
sys.path.append(str(Path(__file__).parents[1] / "tests"))

from blender_scenes import cycles, empty_scene, lamp, primitive, psnr, sky, stage
from graph_scenes import material_of, swatches
from unbake.formats.bundle import Bundle
from unbake.render import FilmAccumulator
from unbake.scene import flatten, lit_scene, materials_of, view_of
from unbake_blender.export.scene import export_scene
from unbake_kernels.scene.camera import Cameras

SIZE = (192, 128)
SAMPLES_A_PASS = 8
PASSES = 4
MANY = 60  # materials, each of another structure


def marble() -> None:
    def build(n: Any) -> Any:
        at = n.NewGeometry().outputs["Position"]
        veins = n.TexWave(at, Scale=2, Distortion=12, Detail=8, Detail_Roughness=0.7).outputs[1]
        color = n.MixRGB(n.Math(veins, 4, operation="POWER"), (0.85, 0.85, 0.8, 1), (0.05, 0.07, 0.08, 1))
        return n.BsdfPrincipled(color, Roughness=n.MapRange(n.TexNoise(at, Detail=4), To_Min=0.2, To_Max=0.5))

    stage(material_of("Marble", build))
    bpy.data.objects["Plane"].data.materials[0] = bpy.data.materials["Marble"]
    bpy.context.scene.camera.data.lens = 100


def ground() -> None:
    def build(n: Any) -> Any:
        at = n.VectorMath(n.NewGeometry().outputs["Position"], (0, 0, 0.1))
        return n.BsdfPrincipled(n.TexChecker(at, Scale=3, Color2=(0.02, 0.02, 0.02, 1)))

    primitive("plane", material_of("Ground", build), size=400)


def many() -> None:
    """Each has a noise, a second texture, a ramp and a bump."""
    modes = "MIX", "MULTIPLY", "OVERLAY", "SCREEN", "DARKEN"
    textures = "TexNoise", "TexVoronoi", "TexWave", "image"
    spaces = "Object", "Generated", "UV"

    def build(n: Any, index: int) -> Any:
        at = n.Mapping(n.TexCoord().outputs[spaces[index % len(spaces)]])
        noise, other = n.TexNoise(at), getattr(n, textures[index % len(textures)])(at)
        color = n.MixRGB(0.5, n.ValToRGB(noise), other, blend_type=modes[index % len(modes)])
        return n.BsdfPrincipled(color, Roughness=noise, Normal=n.Bump(0.3, 0.05, Height=noise))

    materials = [material_of(f"Look {i}", lambda n, i=i: build(n, i)) for i in range(MANY)]
    swatches(bpy.context.scene, materials, SIZE[0] // 10)


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return action(), time.process_time() - start


def traced(bundle: Bundle) -> tuple[np.ndarray, float, float]:
    """The picture, the time before its first sample, and that of its samples."""
    size = bundle.film.width, bundle.film.height
    film = FilmAccumulator(
        Cameras.build([view_of(bundle.camera(None), bundle.film, size)]), size, bundle.film
    )
    triangles = flatten(bundle)
    scene, built = timed(
        lambda: lit_scene(bundle, triangles, triangles.geometry(), materials_of(bundle, triangles))
    )
    times = [timed(lambda: (film.add(scene, SAMPLES_A_PASS, 0), film.image()))[1] for _ in range(PASSES)]
    return film.image(), built + sum(times) - PASSES * min(times), PASSES * min(times)


def measure(build: Callable[[], None]) -> None:
    scene = empty_scene()
    scene.render.resolution_x, scene.render.resolution_y = SIZE
    build()
    sky()
    lamp("SUN", 2)
    expected, seconds = timed(lambda: cycles(SAMPLES_A_PASS * PASSES))
    print(f"{build.__name__}, Cycles: {seconds:.1f} s")
    for flat in (False,) if build is many else (False, True):
        bundle, exported = timed(lambda flat=flat: export_scene(bpy.context, flat=flat))
        picture, started, sampled = traced(bundle)
        megabytes = sum(texture.pixels.nbytes for texture in bundle.textures) / 1e6
        print(
            f"{build.__name__}, {'baked' if flat else 'graphs'}: export {exported:.1f} s, start {started:.1f} s, "
            f"trace {sampled:.1f} s, textures {megabytes:.0f} MB, {psnr(picture, expected):.1f} dB",
            flush=True,
        )


if __name__ == "__main__":
    for one in (marble, ground, many):
        if one.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            measure(one)
