"""`unbake render` beside Cycles: the ratio of their means for each channel, and PSNR with both denoised."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import bpy
import numpy as np
from cycles_passes import display_decibels, render_layers

from unbake.images import read_image, write_image


def compare(blend: Path, samples: int, width: int, results: Path) -> dict[str, object]:
    bpy.ops.wm.open_mainfile(filepath=str(blend))
    scene, name = bpy.context.scene, f"{blend.parent.name}-{blend.stem}"
    film = scene.render
    height = round(width * film.resolution_y / film.resolution_x)
    film.resolution_x, film.resolution_y, film.resolution_percentage = width, height, 100
    theirs = render_layers(scene, samples, denoise=True)["Combined"]
    options = [
        "--out",
        str(results / f"{name}.exr"),
        "--size",
        f"{width}x{height}",
        "--samples",
        str(samples),
    ]
    subprocess.run([sys.executable, "-m", "unbake", "render", str(blend), *options, "--denoise"], check=True)
    ours = read_image(results / f"{name}.exr")[..., :3]
    shown = theirs.max(2) > 0  # or a transparent background would flatter the PSNR
    write_image(results / f"{name}.png", np.hstack([theirs, ours]) * 0.18 / np.median(theirs[shown]))
    ratio = ours.mean((0, 1), dtype=np.float64) / theirs.mean((0, 1), dtype=np.float64)
    return {
        "scene": name,
        "mean_ratio": ratio.round(3).tolist(),
        "psnr": round(display_decibels(ours[shown], theirs[shown]), 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("blends", type=Path, nargs="+")
    parser.add_argument("--samples", type=int, default=128)
    parser.add_argument("--width", type=int, default=256)
    parser.add_argument("--results", type=Path, default=Path("out/benchmarks"), help="for the pictures")
    args = parser.parse_args()
    for blend in args.blends:
        print(
            json.dumps(compare(blend.resolve(), args.samples, args.width, args.results.resolve())), flush=True
        )


if __name__ == "__main__":
    main()
