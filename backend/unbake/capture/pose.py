"""Poses for photos that have none, through pycolmap. It runs as a process of its own, away from torch's OpenMP."""

import importlib.util
import os
import re
import shutil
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
# In the folder of the work.
DATABASE = Path("features.db")
MODELS = Path("sparse")
STAND_INS = Path("photos")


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
    (out / MODELS).mkdir(parents=True)
    with (out / "log.txt").open("wb") as log:
        command = [sys.executable, "-m", __name__, str(folder), str(out)]
        subprocess.run(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, check=False)
    if not any((out / MODELS).glob("*/images.bin")):
        raise UnbakeError(
            f"The photos in {folder} could not be posed. They need texture, sharp focus and much overlap: "
            "take one about every 10 degrees."
        )
    return out / MODELS


def _stand_ins(folder: Path, names: list[str]) -> dict[str, str]:
    """Put the photos into `STAND_INS` under plain names, in the same order. Returns their own names by those."""
    STAND_INS.mkdir(exist_ok=True)
    own_names = {f"{index:06}{Path(name).suffix}": name for index, name in enumerate(sorted(names))}
    for plain, name in own_names.items():
        try:
            (STAND_INS / plain).hardlink_to((folder / name).resolve())
        except OSError:
            shutil.copyfile(folder / name, STAND_INS / plain)
    return own_names


def _match_and_map(folder: Path, names: list[str]) -> None:
    import pycolmap

    options = pycolmap.FeatureExtractionOptions(max_image_size=LARGEST_SIDE)
    options.sift.max_num_features = FEATURES
    pycolmap.extract_features(DATABASE, folder, names, extraction_options=options)
    (pycolmap.match_exhaustive if len(names) <= MOST_FOR_ALL_PAIRS else pycolmap.match_sequential)(DATABASE)
    pycolmap.incremental_mapping(DATABASE, folder, MODELS)


def _solve(folder: Path, out: Path) -> None:
    """On Windows COLMAP garbles letters beyond the code page, so it gets only ASCII, and paths from `out`."""
    import pycolmap

    names = [f.relative_to(folder).as_posix() for f in unposed_photos(folder)]
    os.chdir(out)
    if all(str(folder / name).isascii() for name in names):
        return _match_and_map(folder, names)
    try:
        own_names = _stand_ins(folder, names)
        _match_and_map(STAND_INS, list(own_names))
    finally:
        shutil.rmtree(STAND_INS, ignore_errors=True)
    for place in (file.parent for file in MODELS.glob("*/images.bin")):
        model = pycolmap.Reconstruction(place)
        for image in model.images.values():
            image.name = own_names[image.name]
        model.write(place)


if __name__ == "__main__":
    _solve(Path(sys.argv[1]).absolute(), Path(sys.argv[2]))
