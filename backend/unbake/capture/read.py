"""From a folder or a camera file to a `Capture`."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..formats.bundle import listing
from ..formats.errors import UnbakeError
from ..formats.limits import check_photos
from ..formats.photos import DEVELOPED, file_name, photo_key
from ..monitor import Monitor
from . import find, locate
from .files import read_header
from .lens import Lens, same_shape, turned
from .model import CameraFile, Capture, Photo, Shot
from .text import LeftOut, damaged, pose
from .upright import sideways_turns, world_from_capture

# EXIF orientations as turns. No camera takes a mirror image, so only the turn of a mirrored one counts.
TURNS = {3: 2, 4: 2, 5: 3, 6: 3, 7: 1, 8: 1}
LEAST_SCALE_RATIO = 0.98  # of a pose's smallest scale to its largest: below it the pose is sheared


class _Misfit(Exception):
    """A photo has another shape than its camera's."""


def _absolute(path: Path) -> Path:
    """Not `resolve`: a camera file that is a link belongs with the photos beside the link."""
    return Path(os.path.normpath(path.absolute()))


def _rigid(source: Path, shot: Shot) -> np.ndarray:
    left, scales, right = np.linalg.svd(shot.capture_from_camera[:3, :3])
    if not scales[2] > LEAST_SCALE_RATIO * scales[0] or np.linalg.det(left @ right) < 0:
        raise damaged(source, f"the pose of {shot.path} is mirrored, sheared or empty")
    if not np.allclose(shot.capture_from_camera[3], (0, 0, 0, 1), atol=1e-4):
        raise damaged(source, f"the pose of {shot.path} does not end in the row 0 0 0 1; is it transposed?")
    return pose(left @ right, shot.capture_from_camera[:3, 3])


def _photo(source: Path, shot: Shot, name: str, file: Path) -> Photo:
    size, orientation = read_header(file)
    lens = shot.lens if isinstance(shot.lens, Lens) else shot.lens(size)
    if min(lens.focal) <= 0:
        raise damaged(source, f"the focal length of {shot.path} is {min(lens.focal):g}")
    tagged, recorded = TURNS.get(orientation, 0), TURNS.get(shot.orientation, 0)
    if same_shape(size, lens.size):  # solved as it is stored
        file_turns = 0
        upright_turns = tagged or recorded
    elif same_shape(turned(size, 1), lens.size) and tagged % 2:  # solved as it is shown
        file_turns = tagged
        upright_turns = 0
    elif same_shape(turned(size, 1), lens.size) and recorded % 2:  # turned upright since it was solved
        file_turns = -recorded % 4
        upright_turns = recorded
    else:
        raise _Misfit(f"{file} is {size[0]}x{size[1]}, but was solved at {lens.size[0]}x{lens.size[1]}")
    return Photo(
        name,
        file,
        _rigid(source, shot),
        lens.resized(turned(size, file_turns)),
        split=shot.split,
        file_turns=file_turns,
        upright_turns=upright_turns,
        needs_copy=orientation > 1 or file.suffix.lower() in DEVELOPED,
        depth=shot.depth,
    )


def _names(shots: list[Shot]) -> list[str]:
    """The photos' stems, with as many of their folders as it takes to tell them apart."""
    paths = [(*folders, stem) for folders, stem, _ in (locate.split_path(shot.path) for shot in shots)]
    depth = 1
    while len({path[-depth:] for path in paths}) < len(set(paths)):
        depth += 1
    names = []
    taken = set()
    for path in paths:
        name = wanted = file_name("_".join(path[-depth:]))
        number = 1
        while photo_key(name) in taken:
            number += 1
            name = f"{wanted}_{number}"
        taken.add(photo_key(name))
        names.append(name)
    return names


def _without_repeats(shots: list[Shot]) -> list[Shot]:
    """A view that is listed in several splits counts for the first, which is training."""
    first: dict[tuple[str, bytes], Shot] = {}
    for shot in shots:
        first.setdefault((shot.path, shot.capture_from_camera.tobytes()), shot)
    return list(first.values())


def _mask_finder(source: Path, folder: Path, given: Path | None) -> locate.Masks:
    usual = dict.fromkeys(
        parent / name
        for parent in (folder if source.is_dir() else source.parent, folder)
        for name in ("masks", "mask")
    )
    return locate.Masks([given] if given else [place for place in usual if place.is_dir()])


def _with_masks(
    source: Path, folder: Path, pairs: list[tuple[Shot, Photo]], given: Path | None, warnings: list[str]
) -> list[Photo]:
    finder = _mask_finder(source, folder, given)
    photos = []
    lacking = []
    for shot, photo in pairs:
        named = locate.as_written(shot.mask, source.parent) if shot.mask and not given else None
        photos.append(replace(photo, mask=named or finder.of(photo.path)))
        if not photos[-1].mask and (shot.mask or given) and shot.split == "train":
            lacking.append(shot.mask or photo.path.name)
    if given and not any(photo.mask for photo in photos):
        example = photos[0].path
        raise UnbakeError(
            f"{given} holds no mask for these photos. Name each like its photo: {example.stem}.png or "
            f"{example.name}.png."
        )
    if lacking:
        warnings.append(f"No mask was found for {listing(lacking)}; those photos are used whole.")
    return photos


def _posed_photos(
    source: Path, content: CameraFile, folder: Path, given: Path | None, monitor: Monitor, warnings: list[str]
) -> list[tuple[Shot, Photo]]:
    shots = _without_repeats(content.shots)
    paths = [shot.path for shot in shots]
    beside = source if source.is_dir() else source.parent
    files = locate.find_photos(paths, None if given else beside, given or folder, content.labels)
    pairs, misfits, bad = [], [], LeftOut()
    for index, (shot, name) in enumerate(zip(shots, _names(shots), strict=True)):
        monitor.progress("Finding photos", index / len(shots))
        try:
            if index in files:
                with bad.trying(files[index].name, UnbakeError):
                    pairs.append((shot, _photo(source, shot, name, files[index])))
        except _Misfit as misfit:
            misfits.append(str(misfit))
    repeated = [path for path, count in Counter(paths).items() if count > 1]
    missing = [
        s.path
        for i, s in enumerate(shots)
        if i not in files and s.split == "train" and s.path not in repeated
    ]
    remedy = "Use the photos as they were solved: they may be resized, but not cropped or turned."
    usable = any(photo.split == "train" for _, photo in pairs)
    warnings += bad.warnings(usable)
    if not usable:
        if misfits:
            raise UnbakeError(f"No photo has the shape that {source} gives it: {misfits[0]}. {remedy}")
        raise UnbakeError(
            f"No photo of {source} was found in {given or folder}. It names {listing(missing or paths, 3)}. "
            "Give their folder with --photos, or under Photos in Blender."
        )
    if missing:
        warnings.append(f"{len(missing)} of the photos are missing, and are left out: {listing(missing)}.")
    if repeated:
        warnings.append(
            f"Left out, as several cameras claim each: {listing(repeated)}. Give them unique names."
        )
    if misfits:
        warnings.append(f"{len(misfits)} of the photos are left out for their shape: {misfits[0]}. {remedy}")
    return pairs


def read_capture(
    capture: Path, photos: Path | None = None, masks: Path | None = None, monitor: Monitor | None = None
) -> Capture:
    """`capture` is a folder or a camera file; `photos` and `masks` replace the folders that are found in it.

    Only the photos' headers are read. `pinhole.pinholes` and `resample.pinhole_pixels` give their pixels.
    """
    for kind, given in (("photo", photos), ("mask", masks)):
        if given and not given.is_dir():
            raise UnbakeError(f"The {kind} folder {given} does not exist. Check its path.")
    capture = _absolute(capture)
    photos = photos and _absolute(photos)
    masks = masks and _absolute(masks)
    source, warnings = find.camera_file(capture)
    folder = find.capture_folder(capture, source)
    content = find.reader_of(source)(source)
    if not content.shots:
        raise UnbakeError(f"{source} has no camera with a pose. Align the photos, and export it again.")
    check_photos(len(content.shots))
    warnings += content.warnings
    pairs = _posed_photos(source, content, folder, photos, monitor or Monitor(), warnings)
    posed = sorted(_with_masks(source, folder, pairs, masks, warnings), key=lambda photo: photo.name)
    if turns := sideways_turns(posed, content.up):
        posed = [replace(photo, upright_turns=turns) for photo in posed]
        warnings.append("By their poses the photos are stored on their side, so they are turned upright.")
    return Capture(
        source,
        folder,
        posed,
        content.points,
        world_from_capture(posed, content.up),
        content.mesh_frames,
        warnings,
    )
