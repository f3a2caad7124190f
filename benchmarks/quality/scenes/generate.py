"""Writing a scene's folder, once."""

import hashlib
import json
import shutil
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unbake.images import write_image

from .. import cycles
from ..relight import relight
from . import stage, views
from .catalogue import HELD_OUT, TUNING
from .phone import write_photo
from .recipe import Recipe
from .scan import replace_with_scan

VERSION = 1  # raise it when the same recipe comes to give other files, so that cached scenes are rewritten
STAMP = "fingerprint.txt"


@dataclass(frozen=True)
class Detail:
    photos: int
    size: cycles.Size  # of photos and test views
    samples: int  # paths for each pixel of a photo, before denoising
    voxels: int  # in the grid that the scan is meshed from
    faces: int  # the most that the scan has


FULL = Detail(photos=24, size=(144, 108), samples=12, voxels=1_200_000, faces=40_000)
SMALL = Detail(photos=12, size=(64, 48), samples=16, voxels=500_000, faces=6000)


def _photograph(recipe: Recipe, cameras: list[Any], rng: np.random.Generator, folder: Path) -> None:
    exact, phone = folder / "photos", folder / "photos_phone"
    exact.mkdir()
    phone.mkdir()
    for index, camera in enumerate(cameras):
        camera.users_scene[0].cycles.seed = index + 1  # or every photo would have the same noise
        picture = cycles.render(camera)["Combined"]
        write_image(exact / f"{camera.name}.exr", picture)
        write_photo(phone / camera.name, picture, recipe.phone, rng, recipe.masked)


def write_scene(recipe: Recipe, detail: Detail, folder: Path) -> None:
    for_stage, for_rig, for_views, for_phone, for_scan = np.random.default_rng(recipe.seed).spawn(5)
    scene, lens = stage.build(recipe, for_stage), views.lens(recipe)
    rig, poses = views.rig(recipe, for_rig), views.poses(recipe, for_views, detail.photos, recipe.glimpses)
    main = cycles.add_camera("Camera", rig["cameras"][0]["matrix"], lens)
    cameras = [cycles.add_camera(f"view_{i:02}", pose.tolist(), lens) for i, pose in enumerate(poses)]
    cycles.configure(detail.size, detail.samples)
    _photograph(recipe, cameras, for_phone, folder)
    scene.camera, scene.render.image_settings.media_type = main, "IMAGE"
    cycles.save_blend(folder / "truth.blend")

    stage.strip(scene)
    cycles.save_blend(folder / "task.blend")

    replace_with_scan(scene, recipe, for_scan, detail.voxels, detail.faces)
    for camera, pose in zip(cameras, poses, strict=True):
        camera.matrix_world = views.disturbed(pose, for_scan, lens / views.SENSOR * detail.size[0]).T.tolist()
    cycles.save_blend(folder / "scan.blend")

    (folder / "rig.json").write_text(json.dumps(rig))
    expected: dict[str, Any] = relight(folder / "truth.blend", rig, detail.size)
    np.savez_compressed(folder / "expected.npz", **expected)


def scene_folder(name: str, cache: Path, detail: Detail = FULL) -> Path:
    """The folder of a scene of the catalogue, which is written if it is missing or its recipe has changed."""
    recipe, folder = (TUNING | HELD_OUT)[name](), cache / name
    fingerprint = hashlib.sha256(repr((VERSION, recipe, detail)).encode()).hexdigest()
    if (folder / STAMP).exists() and (folder / STAMP).read_text() == fingerprint:
        return folder
    cache.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    with tempfile.TemporaryDirectory(prefix=f".{name}-", dir=cache) as scratch:
        draft = Path(scratch) / name
        draft.mkdir()
        write_scene(recipe, detail, draft)
        (draft / STAMP).write_text(fingerprint)
        shutil.rmtree(folder, ignore_errors=True)
        draft.rename(folder)
    print(f"Generated {folder} in {time.perf_counter() - start:.0f} s.", file=sys.stderr)
    return folder
