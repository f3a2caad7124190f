"""Which photo belongs to which camera."""

import unicodedata
from pathlib import Path

from .bundle import listing
from .errors import UnbakeError

# Best first: where a camera has several files, the one with the most range wins.
SUFFIXES = (".exr", ".hdr", ".tif", ".tiff", ".png", ".webp", ".jpg", ".jpeg")


def photo_key(name: str) -> str:
    """A name as file systems and people vary it: in case, Unicode form and characters a path cannot hold."""
    return unicodedata.normalize("NFC", file_name(name)).casefold()


def file_name(name: str) -> str:
    return "".join("_" if c in '<>:"/\\|?*' or ord(c) < 32 else c for c in name).strip()


def photo_files(folder: Path) -> list[Path]:
    try:
        files = [f for f in folder.iterdir() if f.suffix.lower() in SUFFIXES and not f.name.startswith(".")]
    except OSError as error:
        raise UnbakeError(
            f"Cannot open the photo folder {folder}: {error.strerror}. Check its path."
        ) from error
    return sorted(files, key=lambda f: (SUFFIXES.index(f.suffix.lower()), f.name))


def match_photos(cameras: dict[str, str], folder: Path | None) -> dict[str, Path]:
    """Photos by camera name. `cameras` maps each name to its background image's file, or to ''.

    In a folder, a photo belongs to the camera that has its name, or whose background image has it.
    """
    if folder is None:
        return {name: Path(photo) for name, photo in cameras.items() if photo}
    by_name: dict[str, Path] = {}
    for file in photo_files(folder):
        by_name.setdefault(photo_key(file.stem), file)
        by_name.setdefault(photo_key(file.name), file)
    found = {
        name: by_name.get(photo_key(name)) or by_name.get(photo_key(Path(photo).stem))
        for name, photo in cameras.items()
    }
    return {name: file for name, file in found.items() if file}


def require_photos(cameras: dict[str, str], folder: Path | None) -> tuple[dict[str, Path], list[str]]:
    """`match_photos` with an error when nothing matches, and a warning about photos left over."""
    if not cameras:
        raise UnbakeError("The scene has no camera. Add one for each photo, named like the photo.")
    photos = match_photos(cameras, folder)
    if folder is None:
        if not photos:
            raise UnbakeError("No camera has a background image. Give them one, or choose a photo folder.")
        return photos, []
    files = photo_files(folder)
    if not files:
        raise UnbakeError(f"{folder} holds no photo. Choose a folder of {', '.join(SUFFIXES)} files.")
    if not photos:
        raise UnbakeError(
            f"No camera matches a photo in {folder}. The cameras are {listing(list(cameras), 3)} and the "
            f"photos {listing([f.name for f in files], 3)}. Name each photo like its camera."
        )
    used = {file.stem for file in photos.values()}
    spare = [f.name for f in files if f.stem not in used]
    return photos, [f"No camera is named like {listing(spare)}; left out. Rename to use."] if spare else []
