"""Unbake beside Cycles and Mitsuba, in one run, on a room's folder with truth.blend, task.blend and photos/.

Paths have up to five segments in all three. Mitsuba runs twice: with the room's own materials, and
with one `plain` material, which is its best case.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from mitsuba_scenes import mitsuba_lamps, mitsuba_mesh, mitsuba_room, mitsuba_scene

from unbake import api, device
from unbake.formats.bundle import Bundle
from unbake.formats.photos import require_photos
from unbake.formats.settings import RecoverSettings

SIZE = (480, 270)  # pixels
SAMPLES = 8  # a pixel
DEPTH = 5  # segments of a path, which Blender counts as two bounces fewer


def seconds(action: Callable[[int], Any], repeats: int = 5) -> float:
    """The median, after a first call that compiles."""
    times = []
    for index in range(repeats + 1):
        start = time.perf_counter()
        action(index)
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def show(**figures: float) -> None:
    print(json.dumps({name: float(f"{value:.3g}") for name, value in figures.items()}), flush=True)


def cycles_rate(blend: Path) -> float:
    """From the difference of two renders, so that loading and saving count for nothing."""
    import bpy
    from cycles_passes import render_layers

    bpy.ops.wm.open_mainfile(filepath=str(blend))
    scene = bpy.context.scene
    scene.render.resolution_x, scene.render.resolution_y, scene.render.resolution_percentage = *SIZE, 100
    scene.cycles.max_bounces = DEPTH - 2
    few, many = (seconds(lambda _, n=n: render_layers(scene, n, False), 1) for n in (1, 1 + SAMPLES))  # type: ignore[misc]
    return SIZE[0] * SIZE[1] * SAMPLES / (many - few)


def peer_scenes(truth: Bundle, size: tuple[int, int], integrator: str, texels: int = 0) -> Iterator[Any]:
    """With the room's own materials, and then the plain one."""
    for room in (mitsuba_room(truth, texels), {"room": mitsuba_mesh(truth, texels, lamps=False)}):
        yield mitsuba_scene(truth.camera(None), size, integrator, DEPTH, lamps=mitsuba_lamps(truth), **room)


def forward(folder: Path, truth: Bundle) -> None:
    import mitsuba as mi

    from unbake.render import FilmAccumulator
    from unbake.scene import lit_scene, view_of
    from unbake.triangles import flatten
    from unbake_kernels.scene.camera import Cameras
    from unbake_kernels.scene.materials import Materials

    film = replace(truth.film, max_bounces=DEPTH - 2)
    camera = truth.camera(None)
    triangles = flatten(truth)
    scene = lit_scene(
        truth, triangles, triangles.geometry(), Materials.build(truth.materials, truth.textures)
    )
    accumulator = FilmAccumulator(Cameras.build([view_of(camera, film, SIZE)]), SIZE, film)
    paths = SIZE[0] * SIZE[1] * SAMPLES
    ours = paths / seconds(lambda seed: accumulator.add(scene, SAMPLES, seed), 3)
    theirs, plain = (
        paths / seconds(lambda seed, peer=peer: mi.render(peer, spp=SAMPLES, seed=seed).numpy(), 3)  # type: ignore[misc]
        for peer in peer_scenes(truth, SIZE, "path")
    )
    cycles = cycles_rate(folder / "truth.blend")
    show(
        paths_a_second=ours,
        mitsuba=theirs,
        plain=plain,
        cycles=cycles,
        over_mitsuba=ours / theirs,
        over_plain=ours / plain,
        over_cycles=ours / cycles,
    )


def prb_step(scene: Any) -> float:
    """Its kernels' time alone, as if it were frozen. Tracing them in Python takes twice as long again."""
    import drjit as dr
    import mitsuba as mi

    values = mi.traverse(scene)
    values.keep(r".*base_color\.data")
    optimizer = mi.ad.Adam(0.01, dict(values.items()))

    def step(seed: int) -> None:
        values.update(optimizer)
        dr.backward(dr.mean(dr.square(mi.render(scene, values, spp=4, seed=seed) - 0.5), None))
        optimizer.step()
        dr.eval(*optimizer.values())
        dr.sync_thread()

    times = []
    with dr.scoped_set_flag(dr.JitFlag.KernelHistory):
        for seed in range(6):
            step(seed)
            times.append(sum(kernel["execution_time"] for kernel in dr.kernel_history()) / 1000)
    return float(np.median(times[1:]))


def casting_seconds(fit: Any, rays: int) -> float:
    """For a step's rays alone: under solved light, a camera ray, a shadow ray and a bounce. The replay casts none."""
    import drjit as dr
    import torch

    from unbake.photos.ray_queries import bounce, pixel_rays
    from unbake_kernels.scene.geometry import intersect, occluded

    geometry = fit.estimator.scene.geometry
    first = pixel_rays(fit.photos, fit.photos.draw(rays // 4, torch.Generator().manual_seed(0)), 4, 0)
    later = bounce(geometry, first, 0)
    dr.eval(first, later)

    def timed(cast: Callable[[], Any]) -> float:
        return seconds(lambda _: (dr.eval(cast()), dr.sync_thread()))

    eye, hit = (timed(lambda x=x: intersect(geometry.caster, x).distance) for x in (first, later))  # type: ignore[misc]
    return eye + hit + timed(lambda: occluded(geometry.caster, later, True))


def recovery(folder: Path, truth: Bundle, minutes: float, out: Path) -> None:
    from quality.score import score

    from unbake.recover import job
    from unbake.training.loop import sharing_cores

    start = time.perf_counter()
    task = api.load_scene(folder / "task.blend")
    photos = require_photos({camera.name: "" for camera in task.cameras}, folder / "photos")[0]

    with mock.patch.object(job, "conclude", wraps=job.conclude) as conclude:  # it is handed the fit
        found = job.recover(task, photos, RecoverSettings(minutes=minutes))
    api.write_back(folder / "task.blend", found, out)
    show(seconds_to_result=time.perf_counter() - start, relit_psnr=score(folder, out)[0]["relit_psnr"])
    fit = conclude.call_args.args[0].fit
    fit.batch = 1 << 14
    texels = len(fit.model().metallic)
    with sharing_cores():
        ours = seconds(lambda index: fit.step(10_000 + index, 0.9), 15)
    rays = fit.batch * fit.rays
    side = round(fit.batch**0.5)
    theirs, plain = map(prb_step, peer_scenes(truth, (side, side), "prb", texels))
    show(
        step=ours,
        prb=theirs,
        plain=plain,
        over_prb=theirs / ours,
        over_plain=plain / ours,
        texels=texels,
        casting_share=casting_seconds(fit, rays) / ours,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=("forward", "recovery"))
    parser.add_argument("--minutes", type=float, default=0.4, help="of the recovery")
    parser.add_argument("--results", type=Path, default=Path("out/benchmarks"))
    args = parser.parse_args()
    device.select()
    truth = api.load_scene(args.folder / "truth.blend")
    if args.only != "forward":
        recovery(args.folder.resolve(), truth, args.minutes, args.results.resolve() / "peers.blend")
    if args.only != "recovery":
        forward(args.folder.resolve(), truth)


if __name__ == "__main__":
    main()
