"""`unbake render` beside Cycles on artists' own files, with their own settings.

Each file gets a line of JSON, and a picture with Cycles on the left. The PSNR is of tone-mapped pictures at half
size; `noise_psnr` is that of Cycles against itself with another seed. Seconds are CPU time, start-up included.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import bpy
import numpy as np

from unbake.images import read_image, write_image

MIDDLE_GREY = 0.18  # what the mean of Cycles' picture is exposed to
GAMMA = 2.2


def render_with_cycles(blend: Path, width: int, samples: int, seed: int, out: Path) -> None:
    """The picture as it leaves Cycles, before a denoiser, the compositor or the sequencer."""
    bpy.ops.wm.open_mainfile(filepath=str(blend), use_scripts=False)
    scene = bpy.context.scene
    film, cycles = scene.render, scene.cycles
    height = 2 * max(round(width * film.resolution_y / film.resolution_x / 2), 1)
    film.resolution_x, film.resolution_y, film.resolution_percentage = width, height, 100
    film.use_compositing = film.use_sequencer = film.use_stamp = film.use_crop_to_border = False
    film.engine, cycles.device, cycles.samples, cycles.seed = "CYCLES", "CPU", samples, seed
    cycles.use_denoising = cycles.use_adaptive_sampling = False
    cycles.use_layer_samples, cycles.time_limit = "IGNORE", 0
    if threads := os.environ.get("UNBAKE_THREADS"):
        film.threads_mode, film.threads = "FIXED", int(threads)
    output = film.image_settings
    output.media_type, output.file_format, output.color_mode = "IMAGE", "OPEN_EXR", "RGBA"
    film.filepath = str(out)
    bpy.ops.render.render(write_still=True)


def reference(blend: Path, width: int, samples: int, seed: int, cache: Path) -> np.ndarray:
    path = cache / f"{hashlib.sha256(blend.read_bytes()).hexdigest()[:16]}-{width}-{samples}-{seed}.exr"
    if not path.exists():
        render_with_cycles(blend, width, samples, seed, path)
    return read_image(path)


def run_unbake(*arguments: object) -> tuple[float, list[str]]:
    """Its CPU seconds and its warnings."""
    before = os.times()
    command = [sys.executable, "-m", "unbake", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return seconds, [line for line in (done.stdout + done.stderr).splitlines() if "warning" in line.lower()]


def halved(image: np.ndarray) -> np.ndarray:
    return image.reshape(image.shape[0] // 2, 2, image.shape[1] // 2, 2, -1).mean((1, 3))


def compressed(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Reinhard's curve, under the exposure that suits `truth`."""
    exposed = np.maximum(image[..., :3], 0) * MIDDLE_GREY / max(truth[..., :3].mean(), 1e-12)
    return exposed / (1 + exposed)


def psnr(found: np.ndarray, truth: np.ndarray) -> float:
    first, second = (compressed(halved(image), truth) ** (1 / GAMMA) for image in (found, truth))
    return round(float(-10 * np.log10(np.mean((first - second) ** 2) + 1e-12)), 1)


def compare(blend: Path, width: int, samples: int, results: Path, cache: Path) -> dict[str, object]:
    truth, again = (reference(blend, width, samples, seed, cache) for seed in (0, 1))
    with tempfile.TemporaryDirectory() as folder:
        bundle, picture = Path(folder) / "bundle", Path(folder) / "unbake.exr"
        options = "--size", f"{width}x{len(truth)}", "--samples", samples, "--out", picture
        try:
            export_seconds, _ = run_unbake("export", blend, "--out", bundle)
            trace_seconds, warnings = run_unbake("render", bundle, *options)
        except subprocess.CalledProcessError as error:
            return {"failed": error.stderr.strip().splitlines()[-1:] or error.returncode}
        found = read_image(picture)
    write_image(results / f"{blend.stem}.png", np.hstack([compressed(x, truth) for x in (truth, found)]))
    return {
        "psnr": psnr(found, truth),
        "noise_psnr": psnr(again, truth),
        "mean_ratio": round(float(np.maximum(found[..., :3], 0).mean() / truth[..., :3].mean()), 3),
        "alpha_difference": round(float(found[..., 3].mean() - truth[..., 3].mean()), 3),
        "export_seconds": round(export_seconds, 1),
        "trace_seconds": round(trace_seconds, 1),
        "warnings": warnings,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("blends", type=Path, nargs="+", metavar="FILE")
    parser.add_argument("--samples", type=int, default=128)
    parser.add_argument("--width", type=int, default=192, help="an even number of pixels")
    parser.add_argument("--results", type=Path, default=Path("out/benchmarks/blend-files"))
    parser.add_argument("--cache", type=Path, help="for Cycles' pictures; default: with the results")
    args = parser.parse_args()
    if args.width < 2 or args.width % 2:
        parser.error("--width must be even, since pictures are compared at half size")
    results, cache = args.results.resolve(), (args.cache or args.results / "cycles").resolve()
    for folder in (results, cache):
        folder.mkdir(parents=True, exist_ok=True)
    for blend in args.blends:
        figures = compare(blend.resolve(), args.width, args.samples, results, cache)
        print(json.dumps({"file": blend.name} | figures), flush=True)


if __name__ == "__main__":
    main()
