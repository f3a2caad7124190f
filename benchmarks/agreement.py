"""Recover one mesh twice, from the photos of two lightings, and compare the two base colours.

Beside them stand two plain projections of the same photos. All four are taken at the points that both sets show, and
exposed so that their median is middle grey. A rescaled figure allows one RGB gain, such as a white balance.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from unbake import api, device
from unbake.formats.bundle import Bundle
from unbake.formats.color import srgb_from_linear
from unbake.formats.settings import RecoverSettings
from unbake.images import write_image
from unbake.monitor import Monitor

PICTURE_PIXELS = 4e6  # of all photos of a set
MIDDLE_GREY = 0.18


def base_color(bundle: Bundle, rays: Any) -> np.ndarray:
    import mitsuba as mi

    from unbake.scene import materials_of
    from unbake.triangles import flatten
    from unbake_kernels.scene.scene import Scene

    triangles = flatten(bundle)
    scene = Scene(triangles.geometry(), materials_of(bundle, triangles, bundle.materials))
    hit = scene.next_hit(rays, mi.UInt32(0), mi.Bool(True))
    return scene.materials.shading(scene.surface(hit, rays.direction)).base_color.numpy().T


def projection(photos: Any, geometry: Any, found: Any) -> np.ndarray:
    """The mean of the photos at each hit, by how squarely they face it. NaN where none shows it."""
    import torch

    from unbake.photos.ray_queries import unblocked

    sums = torch.zeros(len(found.position), 4)
    for index, view in enumerate(photos.views):
        offset = found.position.new_tensor(view.world_from_camera[:3, 3]) - found.position
        at, size = (
            view.picture_from_world(found.position)[0].nan_to_num(-1, -1, -1).floor().long(),
            torch.tensor(view.size),
        )
        x, y = at.clamp(0 * size, size - 1).T
        pixel = photos.starts[index] + y * view.size[0] + x
        facing = (torch.nn.functional.normalize(offset) * found.normal).sum(1).clamp_min(0)
        shown = ((at >= 0) & (at < size)).all(1) & unblocked(
            geometry, found.position + 0.01 * offset, 0.99 * offset
        )
        weight = (facing * shown * (photos.alpha[pixel] == 1))[:, None]
        sums += torch.cat([photos.color[pixel] * weight, weight], 1)
    return (sums[:, :3] / sums[:, 3:]).numpy()


def psnrs(a: np.ndarray, b: np.ndarray) -> dict[str, float]:
    rescaled = b * np.median(a, 0) / np.median(b, 0)
    errors = (np.square(srgb_from_linear(a) - srgb_from_linear(x)).mean() for x in (b, rescaled))
    return {
        name: round(-10 * float(np.log10(x)), 1) for name, x in zip(("psnr", "rescaled"), errors, strict=True)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path, help="a .blend with the mesh, and the cameras and photos of both")
    parser.add_argument("sets", type=Path, nargs=2, help="two transforms.json files, which name their photos")
    parser.add_argument("--minutes", type=float, default=4)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument(
        "--sheet", type=Path, help="gets both base colours and both projections, from three cameras"
    )
    args = parser.parse_args()
    device.select("cpu")
    import torch

    from unbake.photos.loading import load_photos
    from unbake.photos.ray_queries import hits, pixel_rays
    from unbake.recover.job import recover
    from unbake.triangles import flatten

    bundle = api.load_scene(args.scan, originals=True)
    geometry, everything = (
        flatten(bundle).geometry(),
        {x.name: Path(x.photo) for x in bundle.cameras if x.photo},
    )
    viewer = load_photos(
        bundle, dict(list(everything.items())[:: len(everything) // 8]), PICTURE_PIXELS / 4, Monitor()
    )
    rays = pixel_rays(viewer, torch.arange(len(viewer.color)), 1, None)
    found, colors, projections = hits(geometry, rays), [], []
    for listed in args.sets:
        names = {Path(frame["file_path"]).stem for frame in json.loads(listed.read_text())["frames"]}
        files = {name: file for name, file in everything.items() if file.stem in names}
        recovery = recover(
            bundle, files, RecoverSettings(minutes=args.minutes, steps=args.steps, texture_size=1024)
        )
        with tempfile.TemporaryDirectory() as folder:
            api.write_back(args.scan, recovery, Path(folder) / "result.blend")
            colors.append(base_color(api.load_scene(Path(folder) / "result.blend"), rays))
        projections.append(projection(load_photos(bundle, files, PICTURE_PIXELS, Monitor()), geometry, found))
    both = found.valid.numpy() & np.isfinite(projections).all((0, 2))
    layers = [
        np.where(both[:, None], x, 0) * MIDDLE_GREY / np.median(x[both].mean(1)) for x in colors + projections
    ]
    a, b, plain_a, plain_b = (x[both] for x in layers)
    print(json.dumps({"base_colour": psnrs(a, b), "projection": psnrs(plain_a, plain_b)}))
    if args.sheet:
        rows = [
            np.hstack(
                [
                    x[viewer.starts[i] : viewer.starts[i + 1]].reshape(*viewer.views[i].size[::-1], 3)
                    for x in layers
                ]
            )
            for i in (0, 3, 6)
        ]
        widest = max(row.shape[1] for row in rows)
        write_image(
            args.sheet, np.vstack([np.pad(x, ((0, 0), (0, widest - x.shape[1]), (0, 0))) for x in rows])
        )


if __name__ == "__main__":
    main()
