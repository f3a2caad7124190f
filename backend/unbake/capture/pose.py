"""Poses for photos that have none, through pycolmap. It runs as a process of its own, away from torch's OpenMP."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

from ..formats.errors import UnbakeError
from . import find

SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff")
LEAST_PHOTOS = 3
MOST_FOR_ALL_PAIRS = 60  # photos: more are matched in their order, since pairs grow with the square
LARGEST_SIDE = 1600  # pixels, to which photos are reduced
FEATURES = 4096  # SIFT keypoints a photo, at most


def unposed_photos(folder: Path) -> list[Path]:
    """Those of a folder that holds no camera file, if they are enough to pose."""
    files = find.walk(folder) if folder.is_dir() else []
    photos = [
        f
        for f in files
        if f.suffix.lower() in SUFFIXES and "mask" not in f.relative_to(folder).as_posix().lower()
    ]
    others = [
        f
        for f in files
        if f.suffix.lower() in (".json", ".xml", ".csv", ".sfm", ".bin") or f.stem in ("images", "cameras")
    ]
    return photos if len(photos) >= LEAST_PHOTOS and not others else []


def pose(folder: Path, out: Path) -> Path:
    """Make a COLMAP model of the folder's photos under `out`, and return its folder."""
    if importlib.util.find_spec("pycolmap") is None:
        raise UnbakeError(
            f"{folder} holds photos but no camera file. Pose them in COLMAP or the like, or let Unbake do it: "
            "that needs pycolmap, which Install Backend brings, and which this Python environment lacks."
        )
    for photo in unposed_photos(folder):
        if re.search("[\ud800-\udfff]", photo.relative_to(folder).as_posix()):
            raise UnbakeError(f"The name of {photo} is not UTF-8, which COLMAP needs. Rename it.")
    (out / "sparse").mkdir(parents=True)
    with (out / "log.txt").open("wb") as log:
        command = [sys.executable, "-m", __name__, str(folder), str(out)]
        subprocess.run(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, check=False)
    if not any((out / "sparse").glob("*/images.bin")):
        raise UnbakeError(
            f"The photos in {folder} could not be posed. They need texture, sharp focus and much overlap: "
            "take one about every 10 degrees."
        )
    return out / "sparse"


def _solve(folder: Path, out: Path) -> None:
    import pycolmap

    names = [f.relative_to(folder).as_posix() for f in unposed_photos(folder)]
    database = out / "features.db"
    options = pycolmap.FeatureExtractionOptions(max_image_size=LARGEST_SIDE)
    options.sift.max_num_features = FEATURES
    pycolmap.extract_features(database, folder, names, extraction_options=options)
    (pycolmap.match_exhaustive if len(names) <= MOST_FOR_ALL_PAIRS else pycolmap.match_sequential)(database)
    pycolmap.incremental_mapping(database, folder, out / "sparse")


if __name__ == "__main__":
    _solve(Path(sys.argv[1]), Path(sys.argv[2]))
