"""Which photo belongs to which camera."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection
from pathlib import Path

from .bundle import listing
from .errors import UnbakeError
from .names import file_name, legal, loose_key, tagged_stem

__all__ = ["SUFFIXES", "file_name", "match_photos", "photo_files", "photo_key", "require_photos", "ticked"]

HEIF_SUFFIXES = (".heic", ".heif", ".hif")
RAW_SUFFIXES = (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw")
DEVELOPED = (*HEIF_SUFFIXES, *RAW_SUFFIXES)  # by the backend; Blender opens none of them
# Best first: where a camera has several files, the one with the most range wins, of those that Blender opens.
SUFFIXES = (".exr", ".hdr", ".tif", ".tiff", ".png", ".webp", ".jpg", ".jpeg", *DEVELOPED)
NOT_PHOTOS = re.compile(r"(.*[_\- ])?(mask|depth|normal|confidence)s?(_?maps?)?(_\d+)?")  # folders
photo_key = loose_key  # its released name


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


# How a name may be spelled in a file's, from the most exact to the loosest.
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    _composed,
    lambda name: _composed(legal(name)),
    loose_key,
)


def _photos_in(folder: Path) -> list[Path]:
    return [f for f in folder.iterdir() if f.suffix.lower() in SUFFIXES and not f.name.startswith(".")]


def photo_files(folder: Path) -> list[Path]:
    """Those in it; or else those in its subfolders, such as one for each lighting."""
    try:
        inner = (
            one for one in folder.iterdir() if one.is_dir() and not NOT_PHOTOS.fullmatch(one.name.lower())
        )
        files = _photos_in(folder) or [
            f for one in inner if not one.name.startswith(".") for f in _photos_in(one)
        ]
    except OSError as error:
        raise UnbakeError(
            f"Cannot open the photo folder {folder}: {error.strerror}. Check its path."
        ) from error
    return sorted(files, key=lambda f: (SUFFIXES.index(f.suffix.lower()), f.name))


class _Matching:
    """Gives each photo to one camera at most. An earlier round has the stronger claim."""

    def __init__(self, cameras: dict[str, str], files: list[Path]) -> None:
        self.files = files
        self.photos: dict[str, Path] = {}
        self.owners: dict[Path, str] = {}
        self.lost: dict[str, Path] = {}  # by camera: a photo that fits it, but another camera better
        names = {name: name for name in cameras}
        self._round({name: tagged_stem(name) for name in cameras}, str)
        for spelling in _SPELLINGS:
            self._round(names, spelling)
            self._round(names, spelling, with_suffix=True)
        backgrounds = {name: Path(photo).stem for name, photo in cameras.items() if photo}
        for spelling in _SPELLINGS:
            self._round(backgrounds, spelling)
        self.photos = {name: self.photos[name] for name in cameras if name in self.photos}

    def _round(
        self, wanted: dict[str, str], spelling: Callable[[str], str], with_suffix: bool = False
    ) -> None:
        """`wanted` has what each camera looks for among the files' stems, or their whole names."""
        claims = defaultdict[str, list[str]](list)
        for camera, name in wanted.items():
            if camera not in self.photos:
                claims[spelling(name)].append(camera)
        fitting = defaultdict[str, list[Path]](list)
        for file in self.files if claims else ():
            fitting[spelling(file.name if with_suffix else file.stem)].append(file)
        for key, cameras in claims.items():
            if free := [file for file in fitting[key] if file not in self.owners]:
                _refuse_ambiguity(cameras, free)
                self.photos[cameras[0]] = free[0]
                # The same photo in another format is no other camera's either.
                self.owners |= {file: cameras[0] for file in free if file.stem == free[0].stem}
            elif fitting[key]:
                self.lost = dict.fromkeys(cameras, fitting[key][0]) | self.lost

    def warnings(self) -> list[str]:
        used = {file.stem for file in self.photos.values()}
        spare = [file.name for file in self.files if file.stem not in used]
        return [f"No camera is named like {listing(spare)}; left out. Rename to use."] * bool(spare) + [
            f"The camera {camera!r} is left out: {file.name!r} belongs to {self.owners[file]!r}, which fits it "
            "better. Give it a photo of its own name."
            for camera, file in self.lost.items()
            if camera not in self.photos
        ]


def _refuse_ambiguity(cameras: list[str], files: list[Path]) -> None:
    """`files` has the best format first."""
    remedy = "Give each camera a name of its own, and its photo exactly that name."
    if len(cameras) > 1:
        raise UnbakeError(f"The photo {files[0]} fits the cameras {listing(cameras)} equally well. {remedy}")
    rivals = {file.stem: file.name for file in files if file.suffix.lower() == files[0].suffix.lower()}
    if len(rivals) > 1:
        raise UnbakeError(
            f"The photos {listing(list(rivals.values()))} fit the camera {cameras[0]!r} equally well. {remedy}"
        )


def match_photos(cameras: dict[str, str], folder: Path | None) -> dict[str, Path]:
    """Photos by camera name. `cameras` maps each name to its background image's file, or to ''.

    In a folder, a photo belongs to the camera that has its name, or else whose background image has it. The more
    exact spelling wins, and a tie is refused.
    """
    if folder is None:
        return {name: Path(photo) for name, photo in cameras.items() if photo}
    return _Matching(cameras, photo_files(folder)).photos


def _shared_backgrounds(photos: dict[str, Path]) -> list[str]:
    users = defaultdict[Path, list[str]](list)
    for camera, file in photos.items():
        users[file].append(camera)
    return [
        f"The cameras {listing(cameras)} have the same background image, {file.name!r}. Remove it from those "
        "that did not take it."
        for file, cameras in users.items()
        if len(cameras) > 1
    ]


def require_photos(cameras: dict[str, str], folder: Path | None) -> tuple[dict[str, Path], list[str]]:
    """`match_photos` with an error when nothing matches, and warnings about photos left over or shared."""
    if not cameras:
        raise UnbakeError("The scene has no camera. Add one for each photo, named like the photo.")
    if folder is None:
        if not (photos := match_photos(cameras, None)):
            raise UnbakeError("No camera has a background image. Give them one, or choose a photo folder.")
        return photos, _shared_backgrounds(photos)
    files = photo_files(folder)
    if not files:
        raise UnbakeError(
            f"{folder} holds no photo. Choose a folder of JPEG, PNG, TIFF, EXR, HEIC or RAW files."
        )
    matching = _Matching(cameras, files)
    if not matching.photos:
        raise UnbakeError(
            f"No camera matches a photo in {folder}. The cameras are {listing(list(cameras), 3)} and the "
            f"photos {listing([f.name for f in files], 3)}. Name each photo like its camera."
        )
    return matching.photos, matching.warnings()


def ticked(photos: dict[str, Path], left_out: Collection[str]) -> dict[str, Path]:
    """Without those of the cameras `left_out`. Match first, or their files would seem to belong to no camera."""
    kept = {name: file for name, file in photos.items() if name not in left_out}
    if photos and not kept:
        raise UnbakeError("Every photo is unticked. Tick some in the Recover panel's list.")
    return kept
