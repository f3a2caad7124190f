"""The backend's half of an import: read the capture, correct its photos, and plan the scene for Blender."""

import os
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
from ..images import PNG_END
from ..monitor import Monitor, Span
from . import find, nerf
from .depth.scan import scan_from_depth
from .files import Pixels, copy_folders, write_pixels
from .model import FLIP_YZ, Capture
from .pinhole import Pinhole, of_one_shape, pinholes
from .resample import pinhole_pixels
from .sources import needs_posing, open_capture
from .text import LeftOut, read_bytes

READING_SHARE = 0.2  # of the bar, for the cameras; the rest is for the photos
POSING_SHARE = 0.8  # likewise, where the photos are posed or their depth is fused
JPEG_END = b"\xff\xd9"
TRAINING_FILE = "dataparser_transforms.json"  # nerfstudio's
THUMBNAILS = 24  # photos, against which Blender tries the mesh's axes
THUMBNAIL_SIDE = 96  # pixels
THUMBNAIL_TAPS = 4  # of the photo's pixels along a side of each
UPRIGHT = 0.999  # the cosine between a capture's Z and the world's, above which it stands on Z
MESH_HEADER = 512  # bytes, within which an exporter names itself


def _mesh(job: ImportJob, capture: Capture, monitor: Monitor) -> Path | None:
    if not job.with_mesh:
        return None
    mesh = Path(job.mesh) if job.mesh else find.only_mesh(capture.folder)
    if mesh:
        find.check_mesh(mesh)
    elif unread := find.unread_meshes(capture.folder):
        monitor.warn(
            f"Meshes of this kind are not read: {listing(unread)}. Export one as PLY, OBJ, glTF, FBX or USD."
        )
    return mesh


def _training_file(capture: Capture, mesh: Path) -> Path | None:
    """The newest, of those nearest to the mesh. nerfstudio keeps it in `outputs`, and the mesh in `exports`."""
    if not nerf.recognises(capture.source):
        return None
    beside = [file for file in (mesh.with_name(TRAINING_FILE),) if file.is_file()]
    outputs = (folder / "outputs" for folder in (*mesh.parents[:3], capture.folder.parent))
    places = [capture.folder, *filter(Path.is_dir, outputs)]
    files = beside or [file for place in places for file in find.walk(place) if file.name == TRAINING_FILE]
    return max(files, key=lambda file: file.stat().st_mtime, default=None)


def _mesh_frames(capture: Capture, mesh: Path, chosen: MeshAxes) -> list[MeshFrame]:
    frames: dict[MeshAxes, np.ndarray] = {} if "capture" in capture.mesh_frames else {"capture": np.eye(4)}
    frames |= capture.mesh_frames
    frames["y-up"] = Z_UP_FROM_Y_UP
    if training := _training_file(capture, mesh):
        frames["exported"] = nerf.exported_frame(training, frames.get("original", np.eye(4)))
    if "exported" in frames:
        frames = {"exported": frames["exported"], **frames}
    if chosen != "auto":
        frames["flipped"] = FLIP_YZ
        if chosen not in frames:
            raise UnbakeError(f"{capture.source} records no transform from {chosen} axes. Choose other axes.")
        frames = {chosen: frames[chosen]}
    elif mesh.suffix.lower() != ".ply" and "exported" not in frames:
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


def _is_whole(file: Path) -> bool:
    """By its last bytes, which spares decoding it."""
    try:
        with file.open("rb") as stream:
            stream.seek(-len(PNG_END), os.SEEK_END)
            return stream.read().endswith((PNG_END, JPEG_END))
    except OSError:
        return False


def _planned(view: Pinhole, copy: Path, with_thumbnail: bool, left: LeftOut) -> PlannedCamera | None:
    file, pixels = view.photo.path, None
    if with_thumbnail or not (view.is_the_file and _is_whole(file)):
        with left.trying(file.name, UnbakeError):
            pixels = pinhole_pixels(view)
        if pixels is None:
            return None
        file = file if view.is_the_file else write_pixels(copy, pixels)
    return PlannedCamera(view.camera(str(file)), _thumbnail(pixels) if pixels and with_thumbnail else None)


def _cameras(views: list[Pinhole], copies: Path, thumbnails: int, monitor: Monitor) -> list[PlannedCamera]:
    """One photo is in memory at a time."""
    training = [view for view in views if view.photo.split == "train"]
    sampled = set(np.linspace(0, len(training) - 1, thumbnails).round().tolist())
    folders = copy_folders([view.photo.path for view in training])
    cameras, left = [], LeftOut()
    for index, view in enumerate(training):
        monitor.progress("Preparing photos", index / len(training))
        folder = copies / folders[view.photo.path.parent]
        if planned := _planned(view, folder / view.photo.name, index in sampled, left):
            cameras.append(planned)
    monitor.warn(*left.warnings(bool(cameras)))
    return cameras + [PlannedCamera(view.camera()) for view in views if view.photo.split != "train"]


def prepare(job: ImportJob, monitor: Monitor) -> ImportPlan:
    """Saves the plan as `job.plan`. If it fails, it leaves no copies behind."""
    monitor.progress("Reading cameras", 0)
    slow = needs_posing(Path(job.capture))
    reading = POSING_SHARE if slow else READING_SHARE
    capture = open_capture(job, Span(monitor, 0, reading))
    mesh = _mesh(job, capture, monitor)
    frames = _mesh_frames(capture, mesh, job.mesh_axes) if mesh else []
    if capture.has_depth and not mesh and (job.with_mesh or job.fuse):
        mesh, frames = job.fused_mesh, [MeshFrame("capture", tuple(np.eye(4).ravel().tolist()))]
        capture, reading = scan_from_depth(capture, mesh, Span(monitor, reading, POSING_SHARE)), POSING_SHARE
    views, size = of_one_shape(pinholes(capture.photos))
    monitor.warn(*capture.warnings)
    training = [view for view in views if view.photo.split == "train"]
    if padded := [view.photo.name for view in training if view.is_padded]:
        monitor.warn(f"Padded with transparency to the shape of the other photos: {listing(padded)}.")
    copies = Path(job.copies)
    if not all(view.is_the_file for view in training):
        _make_folder(copies)
    packed = Path(job.capture).is_file() and capture.folder.is_relative_to(job.folder)
    try:
        plan = ImportPlan(
            Path(job.capture).stem if packed else capture.folder.name or "Capture",
            job.capture if packed else str(capture.source),
            _cameras(views, copies, THUMBNAILS if mesh else 0, Span(monitor, reading, 1)),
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
