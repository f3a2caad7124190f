"""Finding the photos and masks that a camera file names, wherever they have been moved."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from ..formats.photos import NOT_PHOTOS, SUFFIXES, photo_key
from .find import walk

CONVERTED = (".bmp",)  # a camera file may name these, while the photos at hand have been made from them
SPLITS = {"train", "val", "test"}
Folders = tuple[str, ...]
Move = tuple[Path, Folders]  # a folder here, and the leading folders of the names that it takes the place of


def _key(name: str) -> str:
    """Editors also swap one kind of space for another."""
    return " ".join(photo_key(name).split())


@dataclass(frozen=True)
class Name:
    """A path, made comparable."""

    folders: Folders
    stem: str
    suffix: str

    @classmethod
    def of(cls, path: str) -> "Name":
        folders, stem, suffix = split_path(path)
        return cls(tuple(map(_key, folders)), _key(stem), suffix.lower())


def split_path(path: str) -> tuple[Folders, str, str]:
    """Folders, stem and suffix, of a path from any system. In `r_0.5` there is no suffix."""
    *folders, name = [part for part in re.split(r"[\\/]", path.strip()) if part not in ("", ".", "..")] or [
        ""
    ]
    suffix = PurePosixPath(name).suffix
    suffix = suffix if suffix.lower() in SUFFIXES + CONVERTED else ""
    return tuple(folders), name.removesuffix(suffix), suffix


def as_written(path: str, folder: Path) -> Path | None:
    file = os.path.normpath(folder / path.strip().replace("\\", "/"))
    suffixes = ("",) if Path(file).suffix.lower() in SUFFIXES else SUFFIXES
    # Not Path.is_file, which raises on a name that this system cannot have.
    return next((Path(file + s) for s in suffixes if os.path.isfile(file + s)), None)  # noqa: PTH113


def _images(folder: Path) -> list[Path]:
    return [file for file in walk(folder) if file.suffix.lower() in SUFFIXES]


def _moves(names: list[Name], folder: Path) -> dict[Move, dict[int, Path]]:
    """For each way that the photos may have been moved, the files that it finds, by their names' indices."""
    by_stem = defaultdict[str, list[Path]](list)
    for file in _images(folder):
        if not any(NOT_PHOTOS.fullmatch(part.lower()) for part in file.relative_to(folder).parts[:-1]):
            by_stem[_key(file.stem)].append(file)
    tails = Counter((n.folders[i:], n.stem, n.suffix) for n in names for i in range(len(n.folders) + 1))
    moves = defaultdict[Move, dict[int, Path]](dict)
    for index, name in enumerate(names):
        files = by_stem[name.stem]
        for file in sorted(
            files, key=lambda f: (f.suffix.lower() != name.suffix, SUFFIXES.index(f.suffix.lower()))
        ):
            for base, dropped in _ways(name, file):
                # What is left of a name must still tell it from the others.
                if tails[name.folders[len(dropped) :], name.stem, name.suffix] == 1:
                    moves[base, dropped].setdefault(index, file)
    return moves


def _ways(name: Name, file: Path) -> Iterator[Move]:
    base, dropped = file.parent, name.folders
    if dropped and dropped[-1] != base.name.lower() and {dropped[-1], base.name.lower()} <= SPLITS:
        return  # a NeRF scene numbers each split's photos from zero
    yield base, dropped
    while dropped and dropped[-1] == _key(base.name):
        base = base.parent
        dropped = dropped[:-1]
        yield base, dropped


def _likeliest(moves: dict[Move, dict[int, Path]]) -> Move:
    """Among those that find many, the least surprising: `images` before `images_4` or `dense/images`."""
    most = max(map(len, moves.values()))

    def surprise(move: Move) -> tuple[object, ...]:
        base, dropped = move
        usual = base.name.lower() in ("images", "photos")
        return len(dropped), not usual, -len(moves[move]) * (not usual), len(base.parts), base.name

    return min((move for move in moves if 2 * len(moves[move]) >= most), key=surprise)


def find_photos(paths: list[str], beside: Path | None, folder: Path, labels: bool) -> dict[int, Path]:
    """Files by the indices of `paths`: as written, relative to `beside`, or else somewhere under `folder`.

    Photos move together. One that is missing among its neighbours is not replaced by a namesake from another
    folder, unless the paths are only `labels`.
    """
    names = [Name.of(path) for path in paths]
    counts = Counter(paths)
    direct = {i: as_written(path, beside) for i, path in enumerate(paths) if beside and counts[path] == 1}
    found = {index: file for index, file in direct.items() if file}
    moves = _moves(names, folder) if len(found) < len(paths) else {}
    while True:
        settled = set() if labels else {names[index].folders for index in found}
        used = set(found.values())
        for files in moves.values():
            for index in [i for i in files if i in found or names[i].folders in settled or files[i] in used]:
                del files[index]
        moves = {move: files for move, files in moves.items() if files}
        if not moves:
            return found
        found |= moves[_likeliest(moves)]


class Masks:
    """Masks by the conventions of COLMAP (`a.jpg.png`), Metashape (`a_mask.png`) and RealityCapture."""

    def __init__(self, folders: list[Path]) -> None:
        self.by_stem = defaultdict[str, list[tuple[Folders, Path]]](list)
        for folder in folders:
            for file in _images(folder):
                name = Name.of(file.relative_to(folder).as_posix())
                stem = Name.of(re.sub(r"[._]mask$", "", name.stem)).stem
                self.by_stem[stem].append((name.folders, file))

    def of(self, photo: Path) -> Path | None:
        name = Name.of(photo.as_posix())
        fitting = [
            (len(folders), file)
            for folders, file in self.by_stem[name.stem]
            if name.folders[len(name.folders) - len(folders) :] == folders and file != photo
        ]
        if fitting:
            # Of masks that differ only in spelling, the one that is spelled like the photo.
            fitting.sort(key=lambda pair: not pair[1].name.startswith(photo.stem))
            return max(fitting, key=lambda pair: pair[0])[1]
        beside = photo.with_name(f"{photo.name}.mask.png"), photo.with_name(f"{photo.stem}_mask.png")
        return next((file for file in beside if file.is_file()), None)
