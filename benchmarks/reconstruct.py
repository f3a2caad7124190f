"""Run `unbake reconstruct` and measure its result.

    reconstruct.py CAPTURE --out RESULT.blend [--truth TRUTH.blend] [the command's options]

With a truth: the chamfer distance before and after stage 2, over what the photos show. With test views in the
capture: their PSNR, rendered from the .blend, in sRGB over white as is usual for NeRF's scenes.
"""

import argparse
import json
import resource
import sys
import tempfile
from pathlib import Path

import igl
import numpy as np

from unbake.blender import Blender
from unbake.capture.read import read_capture
from unbake.cli import Terminal
from unbake.formats.bundle import BUNDLE, Bundle
from unbake.formats.color import srgb_from_linear
from unbake.formats.reconstruction import Solid
from unbake.formats.settings import RenderSettings
from unbake.images import read_image, write_image
from unbake.jobs import runner
from unbake.monitor import Monitor
from unbake.options import JobParser
from unbake.reconstruct.spec import Reconstruct


def export(blend: Path) -> Bundle:
    with tempfile.TemporaryDirectory() as folder:
        Blender().export(blend, Path(folder) / "bundle")
        return BUNDLE.load(Path(folder) / "bundle")


def chamfers(result: Bundle, solid: Solid, truth: Bundle) -> dict[str, float]:
    import torch

    from unbake.photos.loading import load_photos
    from unbake.photos.ray_queries import hits, pixel_rays
    from unbake.triangles import flatten
    from unbake_kernels.scene.geometry import Geometry

    photos = load_photos(result, {c.name: Path(c.photo) for c in result.cameras if c.photo}, 1e7, Monitor())
    rays = pixel_rays(photos, photos.draw(100_000, torch.Generator().manual_seed(0)), 1, 0)

    def distance(start: np.ndarray, end: np.ndarray) -> float:
        zeros = np.zeros(len(start))
        found = hits(Geometry.build(start, start, start[..., :2], zeros, zeros), rays)
        points, corners = (
            found.position[found.valid].cpu().double().numpy(),
            end.reshape(-1, 3).astype(np.float64),
        )
        return float(
            np.sqrt(
                igl.point_mesh_squared_distance(points, corners, np.arange(len(corners)).reshape(-1, 3))[0]
            ).mean()
        )

    true, stages = flatten(truth).corners, {"before": solid.coarse, "after": solid.mesh.positions}
    meshes = {name: positions[solid.mesh.triangles] for name, positions in stages.items()}
    return {
        f"chamfer_mm_{name}": 500 * (distance(mesh, true) + distance(true, mesh))
        for name, mesh in meshes.items()
    }


def test_view_psnr(result: Bundle, files: dict[str, Path], sheet: Path) -> float:
    from dataclasses import replace

    from unbake.render import render

    def over_white(image: np.ndarray) -> np.ndarray:
        alpha = image[..., 3:].clip(0, 1)
        return srgb_from_linear((image[..., :3] / np.maximum(alpha, 1e-4)).clip(0, 1)) * alpha + 1 - alpha

    scene = replace(result, film=replace(result.film, transparent=True))
    pairs = [
        (read_image(path), render(scene, RenderSettings(samples=16, denoise=True), name))
        for name, path in files.items()
    ]
    write_image(sheet, np.hstack([np.vstack(pair) for pair in pairs[:: len(pairs) // 4 + 1]]))
    return float(np.mean([-10 * np.log10(np.square(over_white(a) - over_white(b)).mean()) for a, b in pairs]))


def main() -> None:
    own, terminal = argparse.ArgumentParser(add_help=False), Terminal()
    own.add_argument("--truth", type=Path)
    extra, rest = own.parse_known_args()
    args = JobParser()(["reconstruct", *rest])
    assert isinstance(args, Reconstruct)
    found = runner.run(args, terminal)
    terminal.close()
    assert found.solid
    triangles, result = found.solid.mesh.triangles.astype(np.int64), export(args.out)
    figures = found.figures | {
        "manifold": bool(igl.is_edge_manifold(triangles)[0] and igl.is_vertex_manifold(triangles).all()),
        "pieces": igl.facet_components(triangles)[0],
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        / (2**30 if sys.platform == "darwin" else 2**20),
    }
    if extra.truth:
        figures |= chamfers(result, found.solid, export(extra.truth))
    if tests := {
        p.name: p.path for p in read_capture(args.capture, None, None, Monitor()).photos if p.split == "test"
    }:
        figures["test_psnr"] = test_view_psnr(result, tests, args.out.with_suffix(".png"))
    print(json.dumps({name: round(value, 2) for name, value in figures.items()}))


if __name__ == "__main__":
    main()
