"""The backend's half of an import: read the capture, correct its photos, and plan the scene for Blender."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..formats.bundle import listing
from ..formats.capture import (
    COPIES_MARK,
    IMPORT_PLAN,
    Z_UP_FROM_Y_UP,
    ImportJob,
    ImportPlan,
    MeshAxes,
    MeshFrame,
    PlannedCamera,
    remove_copies,
)
from ..formats.color import srgb_from_linear
from ..formats.errors import UnbakeError
from ..monitor import Monitor, Span
from . import find
from .files import Pixels, write_pixels
from .model import FLIP_YZ, Capture
from .pinhole import Pinhole, of_one_shape, pinholes
from .pose import pose, unposed_photos
from .read import read_capture
from .resample import pinhole_pixels
from .text import read_bytes

READING_SHARE = 0.2  # of the bar, for the cameras; the rest is for the photos
THUMBNAILS = 24  # photos, against which Blender tries the mesh's axes
THUMBNAIL_SIDE = 96  # pixels
THUMBNAIL_TAPS = 4  # of the photo's pixels along a side of each
UPRIGHT = 0.999  # the cosine between a capture's Z and the world's, above which it stands on Z
MESH_HEADER = 512  # bytes, within which an exporter names itself


def _mesh(job: ImportJob, capture: Capture) -> Path | None:
    if not job.with_mesh:
        return None
    mesh = Path(job.mesh) if job.mesh else find.only_mesh(capture.folder)
    if mesh:
        find.check_mesh(mesh)
    return mesh


def _mesh_frames(capture: Capture, mesh: Path, chosen: MeshAxes) -> list[MeshFrame]:
    frames: dict[MeshAxes, np.ndarray] = {} if "capture" in capture.mesh_frames else {"capture": np.eye(4)}
    frames |= capture.mesh_frames
    frames["y-up"] = Z_UP_FROM_Y_UP
    if chosen != "auto":
        frames["flipped"] = FLIP_YZ
        if chosen not in frames:
            raise UnbakeError(f"{capture.source} records no transform from original axes. Choose other axes.")
        frames = {chosen: frames[chosen]}
    elif mesh.suffix.lower() != ".ply":
        stands_on_z = capture.world_from_capture[2, 2] > UPRIGHT and mesh.suffix.lower() != ".obj"
        if stands_on_z or b"Blender" in read_bytes(mesh, MESH_HEADER):
            frames = {"y-up": Z_UP_FROM_Y_UP, **frames}
    return [MeshFrame(name, tuple(matrix.ravel().tolist())) for name, matrix in frames.items()]


def _thumbnail(pixels: Pixels) -> np.ndarray:
    """Each of its pixels is the mean of a few of the photo's, spread over the area that it covers."""
    shape = np.array(pixels.values.shape[:2])
    small = np.maximum(shape * min(THUMBNAIL_SIDE, shape.max() // 2) // shape.max(), 1)
    rows, columns = (
        ((np.arange(THUMBNAIL_TAPS * n) + 0.5) * old / (THUMBNAIL_TAPS * n)).astype(int)
        for n, old in zip(small, shape, strict=True)
    )
    values = np.nan_to_num(pixels.values[np.ix_(rows, columns)].astype(np.float32) / pixels.white)
    color = values[..., :-1] if pixels.has_alpha else values
    alpha = values[..., -1:] if pixels.has_alpha else np.ones_like(values[..., :1])
    color = np.broadcast_to(srgb_from_linear(color) if pixels.is_float else color, (*alpha.shape[:2], 3))
    taps = np.dstack([color, alpha]).reshape(small[0], THUMBNAIL_TAPS, small[1], THUMBNAIL_TAPS, 4)
    return taps.mean(1).mean(2, dtype=np.float32)


def _make_folder(copies: Path) -> None:
    try:
        copies.mkdir(parents=True)
        (copies / COPIES_MARK).touch()
    except OSError as error:
        raise UnbakeError(
            f"Cannot make the folder {copies}: {error.strerror}. Pick another place."
        ) from error


def _cameras(views: list[Pinhole], copies: Path, thumbnails: int, monitor: Monitor) -> list[PlannedCamera]:
    """One photo is in memory at a time."""
    training = [view for view in views if view.photo.split == "train"]
    sampled = set(np.linspace(0, len(training) - 1, thumbnails).round().tolist())
    cameras = []
    for index, view in enumerate(training):
        monitor.progress("Preparing photos", index / len(training))
        file = view.photo.path
        thumbnail = None
        if index in sampled or not view.is_the_file:
            pixels = pinhole_pixels(view)
            file = file if view.is_the_file else write_pixels(copies / view.photo.name, pixels)
            thumbnail = _thumbnail(pixels) if index in sampled else None
            del pixels
        cameras.append(PlannedCamera(view.camera(str(file)), thumbnail))
    return cameras + [PlannedCamera(view.camera()) for view in views if view.photo.split != "train"]


def _read(job: ImportJob, photos: Path | None, masks: Path | None, monitor: Monitor) -> Capture:
    source = Path(job.capture)
    if not (unposed := unposed_photos(source)):
        return read_capture(source, photos, masks, Span(monitor, 0, READING_SHARE))
    monitor.progress("Posing photos", 0)
    masks = masks or next(filter(Path.is_dir, [source / "masks"]), None)
    poses = pose(source, Path(job.folder) / "poses")
    capture = read_capture(poses, source, masks, Span(monitor, READING_SHARE, READING_SHARE))
    if missing := len(unposed) - len(capture.photos):
        monitor.warn(f"{missing} of the {len(unposed)} photos could not be posed, and are left out.")
    return replace(capture, folder=source)


def prepare(job: ImportJob, monitor: Monitor) -> ImportPlan:
    """Saves the plan as `job.plan`. If it fails, it leaves no copies behind."""
    monitor.progress("Reading cameras", 0)
    photos, masks = (Path(folder) if folder else None for folder in (job.photos, job.masks))
    capture = _read(job, photos, masks, monitor)
    copies = Path(job.copies)
    mesh = _mesh(job, capture)
    frames = _mesh_frames(capture, mesh, job.mesh_axes) if mesh else []
    views, size = of_one_shape(pinholes(capture.photos))
    monitor.warn(*capture.warnings)
    training = [view for view in views if view.photo.split == "train"]
    if padded := [view.photo.name for view in training if view.is_padded]:
        monitor.warn(f"Padded with transparency to the shape of the other photos: {listing(padded)}.")
    if not all(view.is_the_file for view in training):
        _make_folder(copies)
    try:
        plan = ImportPlan(
            capture.folder.name or "Capture",
            str(capture.source),
            _cameras(views, copies, THUMBNAILS if mesh else 0, Span(monitor, READING_SHARE, 1)),
            size,
            tuple(capture.world_from_capture.ravel().tolist()),
            str(mesh or ""),
            frames,
            capture.points.positions,
            capture.points.colors,
        )
        IMPORT_PLAN.save(plan, job.plan)
    except BaseException:
        remove_copies(copies)
        raise
    return plan
