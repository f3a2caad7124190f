"""Measure light caches against a converged path trace.

    radiosity.py quality SCENE CACHE     PSNR and brightness from views that the bake was never shown
    radiosity.py losses SCENE            the losses, and guiding, at equal steps
    radiosity.py speed SCENE CACHE       frames a second at 960x540, and Cycles at equal PSNR

SCENE is a folder with truth.blend. The views are two turned copies of its camera, and two from its rig.json if it
has one. References are kept under --results.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unbake import device
from unbake.blender import Blender
from unbake.formats.bundle import BUNDLE, LUMA, Bundle, Camera, Film
from unbake.formats.color import srgb_from_linear
from unbake.formats.frames import Frames
from unbake.formats.radiosity import LIGHT_CACHE, Look, Side
from unbake.formats.settings import RadiositySettings, RenderSettings
from unbake.images import read_image, write_image

SIZE, REFERENCE_SAMPLES, VIEWS = (256, 144), 256, 4
LOSSES: dict[str, dict[str, Any]] = {
    "semi-gradient": {},
    "no-guiding": {"guiding": False},
    "neural-radiosity": {"loss": "neural-radiosity"},
    "dual-buffer": {"loss": "dual-buffer"},
    **{f"weight-{w}": {"loss": "weighted-dual-buffer", "weight": w} for w in (0.5, 0.1)},
    **{name: {"loss": name} for name in ("huber", "mae", "rmse")},
}


def exported(blend: Path, results: Path) -> Bundle:
    if not (folder := results / f"{blend.parent.name}-{blend.stem}").exists():
        Blender().export(blend, folder)
    return BUNDLE.load(folder)


def turned(camera: Camera, angle: float, step: float = 0.0) -> Camera:
    """Turned about the vertical, and moved forward."""
    matrix, (sin, cos) = np.reshape(camera.world_from_camera, (4, 4)), (np.sin(angle), np.cos(angle))
    matrix[:3, 3] -= step * matrix[:3, 2]
    matrix[:2, :3] = np.array([[cos, -sin], [sin, cos]]) @ matrix[:2, :3]
    return replace(camera, name=f"turned {angle:.2f}", world_from_camera=tuple(matrix.ravel().tolist()))


def toned(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Exposed so that the reference's logarithmic mean is middle grey, after Reinhard's curve, in sRGB."""
    luma = reference[..., :3] @ LUMA
    light = image[..., :3].clip(0) * 0.18 / np.exp(np.log(luma + 0.02 * np.median(luma) + 1e-9).mean())
    return srgb_from_linear(light / (1 + light))


def compare(image: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """Brightness leaves out lamps, which need no cache. RelMSE is the paper's error."""
    a, b = image[..., :3], reference[..., :3]
    lit = b.mean(2) < 10 * np.median(b)
    return {
        "psnr": -10 * np.log10(np.square(toned(a, b) - toned(b, b)).mean()),
        "brightness": a[lit].mean() / b[lit].mean(),
        "rel_mse": np.mean(
            np.sort((np.square(a - b) / (np.square(b) + np.square(0.1 * b[lit].mean()))).ravel())[
                : -a.size // 200
            ]
        ),
    }


def report(name: str, figures: dict[str, Any]) -> None:
    print(
        json.dumps({"run": name} | {key: float(f"{value:.4g}") for key, value in figures.items()}), flush=True
    )


class Bench:
    def __init__(self, folder: Path, results: Path) -> None:
        from unbake.render import render

        self.scene, self.results, self.name = exported(folder / "truth.blend", results), results, folder.name
        self.film = Film(*SIZE, max_bounces=self.scene.film.max_bounces, limits=self.scene.film.limits)
        self.views = [turned(self.scene.camera(None), 0.5 * i - 0.25, 0.5 * i) for i in range(VIEWS // 2)]
        rig = json.loads((folder / "rig.json").read_bytes()) if (folder / "rig.json").exists() else {}
        for index, spec in enumerate(rig.get("cameras", [])[: VIEWS // 2]):
            self.views.append(
                Camera(
                    f"rig {index}", tuple(np.ravel(spec["matrix"])), span=36 / spec["lens"], clip=(0.01, 1000)
                )
            )
        paths = [results / f"{self.name}-{view.name}.exr" for view in self.views]
        for view, path in zip(self.views, paths, strict=True):
            if not path.exists():
                scene = replace(self.scene, cameras=[view], film=self.film)
                write_image(
                    path, render(scene, RenderSettings(samples=REFERENCE_SAMPLES, denoise=True), view.name)
                )
        self.references = [read_image(path) for path in paths]

    def score(self, viewer: Any, label: str, side: Side = "left", samples: int = 8) -> dict[str, float]:
        """The means over the views. Leaves a picture, with the references above."""
        pictures = [
            viewer.picture(view, self.film, side, samples, denoised=side == "right") for view in self.views
        ]
        pairs = list(zip(pictures, self.references, strict=True))
        sheet = np.hstack([np.vstack([toned(b, b), toned(a, b)]) ** 2.2 for a, b in pairs])
        write_image(self.results / f"{self.name}-{label}.png", sheet)
        scores = [compare(*pair) for pair in pairs]
        means = {key: float(np.mean([score[key] for score in scores])) for key in scores[0]}
        return means | {"worst_psnr": min(score["psnr"] for score in scores)}


def quality(bench: Bench, args: argparse.Namespace) -> None:
    from unbake.radiosity.job import open_viewer

    viewer = open_viewer(args.cache, bench.scene)
    report("left", bench.score(viewer, "left"))
    report("right", bench.score(viewer, "right", "right", 16))


def losses(bench: Bench, args: argparse.Namespace) -> None:
    from unbake.radiosity.job import bake_light, open_viewer

    for name in args.only or LOSSES:
        settings = RadiositySettings(minutes=args.minutes, steps=args.steps, model=args.model, **LOSSES[name])
        cache = bake_light(bench.scene, settings)
        with tempfile.TemporaryDirectory() as folder:
            LIGHT_CACHE.save(cache, path := Path(folder) / "cache")
            report(
                name,
                bench.score(open_viewer(path), name) | {"step_ms": 1000 * cache.info.figures["step_seconds"]},
            )


def in_cycles(blend: Path, counts: tuple[int, ...]) -> Iterator[tuple[np.ndarray, float]]:
    """A denoised picture and its time for each number of samples. After the first, the scene stays loaded."""
    import bpy
    from cycles_passes import render_layers

    bpy.ops.wm.open_mainfile(filepath=str(blend))
    scene = bpy.context.scene
    scene.render.resolution_x, scene.render.resolution_y, scene.render.resolution_percentage = 960, 540, 100
    for samples in counts:
        start, scene.cycles.seed = time.perf_counter(), samples
        yield render_layers(scene, samples, True)["Combined"], time.perf_counter() - start


def speed(bench: Bench, args: argparse.Namespace) -> None:
    from unbake.radiosity.job import open_viewer
    from unbake.radiosity.walk import Walk
    from unbake.training.loop import taking_turns

    film, camera = Film(960, 540), bench.scene.camera(None)
    with tempfile.TemporaryDirectory() as folder, taking_turns():
        frames = Frames.reserve(Path(folder), 0, (960, 540))
        walk, times = Walk(open_viewer(args.cache, bench.scene), frames), []
        for index in range(80):
            start = time.perf_counter()
            next(walk.answer(Look(index, turned(camera, index * 0.08, index * 0.01), film)))
            times.append(time.perf_counter() - start)
        report("moving", {"fps": 1 / np.mean(times[10:]), "width": frames.latest.shape[2]})
        pictures = {}
        for samples in (1, 2, 4):
            start = time.perf_counter()
            pictures[samples] = (
                walk.viewer.picture(camera, film, "left", samples),
                time.perf_counter() - start,
            )
    reference, *others = in_cycles(args.scene / "truth.blend", (args.cycles, 1, 2, 4))
    for samples, (picture, seconds) in pictures.items():
        report(f"cache-{samples}", compare(picture, reference[0]) | {"seconds": seconds})
    for samples, (picture, seconds) in zip((1, 2, 4), others, strict=True):
        report(f"cycles-{samples}", compare(picture, reference[0]) | {"seconds": seconds})
    write_image(
        bench.results / f"{bench.name}-960.png",
        np.hstack([toned(x, reference[0]) ** 2.2 for x in (reference[0], pictures[4][0])]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measure", choices=("quality", "losses", "speed"))
    parser.add_argument("scene", type=Path)
    parser.add_argument("cache", type=Path, nargs="?")
    parser.add_argument("--results", type=Path, default=Path("out/benchmarks"))
    parser.add_argument("--only", nargs="+", choices=LOSSES)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--minutes", type=float, default=0.5, help="sizes the grids and the batch")
    parser.add_argument("--model", default="grid")
    parser.add_argument("--cycles", type=int, default=32, help="samples of the reference")
    args = parser.parse_args()
    device.select()
    globals()[args.measure](Bench(args.scene, args.results), args)


if __name__ == "__main__":
    main()
