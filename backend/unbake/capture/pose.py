"""Poses for photos that have none, through pycolmap. It runs as a process of its own, away from torch's OpenMP."""

import contextlib
import importlib.util
import itertools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.errors import UnbakeError
from ..formats.photos import NOT_PHOTOS, SUFFIXES
from ..monitor import Monitor
from . import find

COLMAP_READS = (".jpg", ".jpeg", ".png", ".tif", ".tiff")
LEAST_PHOTOS = 3
MOST_FOR_ALL_PAIRS = 60  # photos: more are matched in their order, since pairs grow with the square
FOLLOWERS = (1, 2, 3, 4, 6, 9)  # how far on the photos are that each is then matched with
LANDMARKS = 20  # photos that are matched with each other besides, which closes a loop
LARGEST_SIDE = 1600  # pixels, to which photos are reduced
FEATURES = 4096  # SIFT keypoints a photo, at most
LEAST_PARALLAX = 2.0  # degrees: the median angle between the rays that meet in a point
LEAST_INLIERS = 30  # of a pair of photos that counts as matched
FLAT_PAIRS = 0.9  # the share of those that one homography explains, from which the camera has only turned
STAGES = ("Finding features", "Matching photos", "Posing photos")
POLL_SECONDS = 0.2
NO_PARALLAX = 3  # the process's exit code
# In the folder of the work.
DATABASE = Path("features.db")
PAIRS = Path("pairs.txt")
STAGE = Path("stage.txt")
MODELS = Path("sparse")
STAND_INS = Path("photos")


def unposed_photos(folder: Path) -> list[Path]:
    """Those of a folder that holds no camera file, if they are enough to pose. Of a RAW and its JPEG, the JPEG."""
    files = find.walk(folder) if folder.is_dir() else []
    photos: dict[Path, Path] = {}
    for file in sorted((f for f in files if f.suffix.lower() in SUFFIXES), key=_preference):
        name = file.relative_to(folder)
        if "mask" not in name.as_posix().lower() and not any(map(NOT_PHOTOS.fullmatch, name.parts[:-1])):
            photos.setdefault(name.with_suffix(""), file)
    posed = any(map(find.may_hold_cameras, files))
    return sorted(photos.values()) if len(photos) >= LEAST_PHOTOS and not posed else []


def _preference(file: Path) -> int:
    return SUFFIXES.index(file.suffix.lower())


def _wait(child: subprocess.Popen[bytes], out: Path, monitor: Monitor) -> int:
    stage = 0
    try:
        while True:
            with contextlib.suppress(OSError, ValueError):
                stage = int((out / STAGE).read_text())
            monitor.progress(STAGES[stage], stage / len(STAGES))
            with contextlib.suppress(subprocess.TimeoutExpired):
                return child.wait(POLL_SECONDS)
    finally:
        child.kill()


def pose(folder: Path, out: Path, monitor: Monitor | None = None, video: Path | None = None) -> Path:
    """Make a COLMAP model of the folder's photos under `out`, and return its folder. They may be a `video`'s."""
    what = f"The frames of {video}" if video else f"The photos in {folder}"
    if importlib.util.find_spec("pycolmap") is None:
        raise UnbakeError(
            f"{what} have no camera file. Pose them in COLMAP or the like, or let Unbake do it: "
            "that needs pycolmap, which Install Backend brings, and which this Python environment lacks."
        )
    for photo in unposed_photos(folder):
        if re.search("[\ud800-\udfff]", photo.relative_to(folder).as_posix()):
            raise UnbakeError(f"The name of {photo} is not UTF-8, which COLMAP needs. Rename it.")
    (out / MODELS).mkdir(parents=True)
    with (out / "log.txt").open("wb") as log:
        command = [sys.executable, "-m", __name__, str(folder), str(out), *["video"] * bool(video)]
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        code = _wait(child, out, monitor or Monitor())
    if code == NO_PARALLAX:
        raise UnbakeError(
            f"{what} have no parallax: the camera turns on the spot, or the subject is flat or far away. "
            "Walk around the subject, so that near and far things move against each other."
        )
    if not any((out / MODELS).glob("*/images.bin")):
        remedy = "move slowly, in good light" if video else "take one about every 10 degrees"
        raise UnbakeError(
            f"{what} could not be posed. They need texture, sharp focus and much overlap: {remedy}."
        )
    return out / MODELS


def _write_reduced(photo: Path, to: Path) -> None:
    """In 8 bits, as it is stored, and with the tags from which COLMAP guesses the focal length."""
    import OpenImageIO as oiio

    from ..exif import set_shot_tags
    from ..formats.color import srgb_from_linear, to_bytes
    from .files import read_pixels

    pixels = read_pixels(photo)
    height, width, channels = pixels.values.shape
    shrink = min(LARGEST_SIDE / max(height, width), 1)
    size = oiio.ROI(0, round(width * shrink), 0, round(height * shrink), 0, 1, 0, channels)
    image = oiio.ImageBuf(np.ascontiguousarray(pixels.values))
    small = oiio.ImageBufAlgo.resize(image, filtername="triangle", roi=size).get_pixels(oiio.FLOAT)
    small = small[..., : 3 if channels > 2 else 1]
    image = oiio.ImageBuf(to_bytes(srgb_from_linear(small) if pixels.is_float else small))
    set_shot_tags(image.specmod(), pixels.tags)
    image.specmod().attribute("compression", "jpeg:97")
    image.write(str(to))


def _stand_ins(folder: Path, names: list[str]) -> dict[str, str]:
    """Put the photos into `STAND_INS` under plain names, in the same order. Returns their own names by those."""
    STAND_INS.mkdir(exist_ok=True)
    own_names = {}
    for index, name in enumerate(sorted(names)):
        suffix = Path(name).suffix.lower()
        plain = f"{index:06}{suffix if suffix in COLMAP_READS else '.jpg'}"
        try:
            if suffix in COLMAP_READS:
                (STAND_INS / plain).hardlink_to((folder / name).resolve())
            else:
                _write_reduced(folder / name, STAND_INS / plain)
        except OSError:
            shutil.copyfile(folder / name, STAND_INS / plain)
        except UnbakeError:
            continue
        own_names[plain] = name
    return own_names


def _pairs(count: int, in_order: bool) -> list[tuple[int, int]]:
    if not in_order and count <= MOST_FOR_ALL_PAIRS:
        return list(itertools.combinations(range(count), 2))
    pairs = {(first, first + step) for step in FOLLOWERS for first in range(count - step)}
    landmarks = np.unique(np.linspace(0, count - 1, LANDMARKS).astype(int)).tolist()
    return sorted(pairs | set(itertools.combinations(landmarks, 2)))


def _match_and_map(names: list[str], video: bool) -> dict[int, Any]:
    import pycolmap

    pycolmap.set_random_seed(0)
    STAGE.write_text("0")
    options = pycolmap.FeatureExtractionOptions(max_image_size=LARGEST_SIDE)
    options.sift.max_num_features = FEATURES
    cameras = pycolmap.CameraMode.SINGLE if video else pycolmap.CameraMode.AUTO
    pycolmap.extract_features(DATABASE, STAND_INS, names, cameras, extraction_options=options)
    STAGE.write_text("1")
    PAIRS.write_text("".join(f"{names[a]} {names[b]}\n" for a, b in _pairs(len(names), video)))
    pycolmap.match_image_pairs(
        DATABASE, pairing_options=pycolmap.ImportedPairingOptions(match_list_path=PAIRS)
    )
    STAGE.write_text("2")
    # Refining all poses each time that a tenth more are known would take most of the time.
    mapping = pycolmap.IncrementalPipelineOptions(
        random_seed=0, ba_global_frames_ratio=1.4, ba_global_points_ratio=1.4
    )
    return pycolmap.incremental_mapping(DATABASE, STAND_INS, MODELS, mapping)


def _parallax(model: Any) -> float:
    """In degrees."""
    eyes = {number: image.projection_center() for number, image in model.images.items() if image.has_pose}
    angles = [0.0]
    for point in model.points3D.values():
        rays = np.array([eyes[one.image_id] for one in point.track.elements]) - point.xyz
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        angles.append(np.degrees(np.arccos(min((rays @ rays.T).min(), 1))))
    return float(np.median(angles))


def _only_turned() -> bool:
    import pycolmap

    with pycolmap.Database.open(DATABASE) as database:
        pairs = [x for x in database.read_two_view_geometries()[1] if len(x.inlier_matches) >= LEAST_INLIERS]
    kinds = pycolmap.TwoViewGeometryConfiguration
    flat = sum(
        x.config in (kinds.PLANAR, kinds.PANORAMIC, kinds.PLANAR_OR_PANORAMIC, kinds.WATERMARK) for x in pairs
    )
    return flat > FLAT_PAIRS * len(pairs)


def _solve(folder: Path, out: Path, video: bool) -> None:
    """On Windows COLMAP garbles letters beyond the code page, so it gets only ASCII, and paths from `out`."""
    names = [f.relative_to(folder).as_posix() for f in unposed_photos(folder)]
    os.chdir(out)
    try:
        own_names = _stand_ins(folder, names)
        models = _match_and_map(list(own_names), video)
    finally:
        shutil.rmtree(STAND_INS, ignore_errors=True)
    largest = max(models.values(), key=lambda model: model.num_reg_images(), default=None)
    if _parallax(largest) < LEAST_PARALLAX if largest else _only_turned():
        sys.exit(NO_PARALLAX)
    shutil.rmtree(MODELS)
    if largest:
        for image in largest.images.values():
            image.name = own_names[image.name]
        (MODELS / "0").mkdir(parents=True)
        largest.write(MODELS / "0")


if __name__ == "__main__":
    _solve(Path(sys.argv[1]).absolute(), Path(sys.argv[2]), "video" in sys.argv[3:])
