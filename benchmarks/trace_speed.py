"""The path tracer's CPU time in this checkout over that in another, on one thread and in alternating passes."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SIZE = (160, 120)
SAMPLES = 2  # a pixel, in each pass
WARM_PASSES = 2  # that compile and record the kernel


def serve(blend: Path) -> None:
    """Traces a pass for each line that it reads, and prints its seconds. It runs on either checkout's code."""
    from unbake import device
    from unbake.formats.bundle import BUNDLE

    device.select("cpu")
    from unbake import render, scene
    from unbake_kernels.scene.camera import Cameras
    from unbake_kernels.scene.materials import Materials

    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "scene"
        command = [sys.executable, "-m", "unbake", "export", str(blend), "--out", str(out)]
        subprocess.run(command, check=True, capture_output=True)
        bundle = BUNDLE.load(out)
    triangles = render.flatten(bundle)
    if any(getattr(material, "graph", None) for material in bundle.materials):
        materials = scene.materials_of(bundle, triangles)
    else:
        materials = Materials.build(bundle.materials, bundle.textures)
    lit = scene.lit_scene(bundle, triangles, triangles.geometry(), materials)
    cameras = Cameras.build([scene.view_of(bundle.camera(None), bundle.film, SIZE)])
    film = render.FilmAccumulator(cameras, SIZE, bundle.film)
    for _ in sys.stdin:
        start = time.process_time()
        film.add(lit, SAMPLES, 0)
        print(time.process_time() - start, flush=True)


def _start(checkout: Path, blend: Path) -> subprocess.Popen[str]:
    path = os.pathsep.join(str(checkout / part) for part in ("backend", "kernels", "blender_addon"))
    environment = os.environ | {"PYTHONPATH": path, "UNBAKE_THREADS": "1"}
    command = [sys.executable, __file__, "--serve", str(checkout), str(blend)]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    )


def _one_pass(tracer: subprocess.Popen[str]) -> float:
    assert tracer.stdin and tracer.stdout
    print(file=tracer.stdin, flush=True)
    return float(tracer.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of another commit")
    parser.add_argument("blends", type=Path, nargs="+")
    parser.add_argument("--passes", type=int, default=60)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        return serve(args.blends[0])
    for blend in args.blends:
        with _start(ROOT, blend.resolve()) as ours, _start(args.other.resolve(), blend.resolve()) as theirs:
            pairs = [(_one_pass(ours), _one_pass(theirs)) for _ in range(WARM_PASSES + args.passes)]
        ratio = statistics.median(a / b for a, b in pairs[WARM_PASSES:])
        print(json.dumps({"scene": blend.parent.name, "time_ratio": round(ratio, 3)}), flush=True)
    return None


if __name__ == "__main__":
    main()
