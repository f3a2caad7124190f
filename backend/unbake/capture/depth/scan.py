"""From a capture with depth maps to a mesh file, and the poses that belong to it."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...formats.bundle import listing
from ...formats.color import srgb_from_linear, to_bytes
from ...formats.errors import UnbakeError
from ...images import read_image
from ...monitor import Monitor, Span
from ..model import FLIP_YZ, Capture, Photo
from ..ply import write_mesh
from ..text import LeftOut, pose
from .frames import EXPORT_AGAIN, Frame, read_frame
from .fusion import fuse
from .registration import AGREES, agreement, best_unit, refined

LEAST_AGREEMENT = 0.6  # of the frames' median
LEAST_OWN_AGREEMENT = 0.5  # of that median, for one frame
COLORED_BY = 40  # photos at most
GREY = 0.2  # a vertex that none of them shows


def _frames(photos: list[Photo], monitor: Monitor) -> list[Frame]:
    frames, left = [], LeftOut()
    for index, photo in enumerate(photos):
        monitor.progress("Reading depth", index / len(photos))
        with left.trying(f"the depth of {photo.name}", UnbakeError):
            frames.append(read_frame(photo))
    monitor.warn(*left.warnings(2 * len(frames) > len(photos)))
    return frames


def _consistent(frames: list[Frame], source: Path, monitor: Monitor) -> list[Frame]:
    def usual(shares: np.ndarray) -> float:
        return float(np.median(np.nan_to_num(shares)))

    if len(frames) < 2:
        return frames
    if usual(shares := agreement(frames)) < LEAST_AGREEMENT:
        unit = best_unit(frames)
        frames = [frame.scaled(unit) for frame in frames]
        if usual(shares := agreement(frames)) < LEAST_AGREEMENT:
            raise UnbakeError(
                f"The depth maps of {source} do not fit their photos' poses: in no unit do they agree where they "
                f"overlap. They may be out of order, or estimated from single photos. {EXPORT_AGAIN}"
            )
        monitor.warn(
            f"The depth maps have another unit than the poses, so they are multiplied by {unit:.3g}."
        )
    odd = shares < LEAST_OWN_AGREEMENT * usual(shares)
    if odd.any():
        names = listing([frame.name for frame, is_odd in zip(frames, odd, strict=True) if is_odd])
        monitor.warn(
            f"The depth of {names} contradicts the other frames, and is left out. Check those poses."
        )
    return [frame for frame, is_odd in zip(frames, odd, strict=True) if not is_odd]


def _colors(positions: np.ndarray, frames: list[Frame], photos: dict[str, Photo]) -> np.ndarray:
    """sRGB bytes, for the look of the scan before its recovery."""
    sums = np.full((len(positions), 4), 1e-6) * (GREY, GREY, GREY, 1)
    for frame in frames[:: -(-len(frames) // COLORED_BY)]:
        photo = photos[frame.name]
        try:
            image = np.rot90(read_image(photo.path), photo.file_turns)
        except UnbakeError:  # it is reported where the photos are prepared
            continue
        inside, pixel, depth = frame.locate(positions)
        seen = inside[np.abs(frame.depth.ravel()[pixel] / depth - 1) < AGREES]
        at = replace(photo, capture_from_camera=frame.capture_from_camera @ FLIP_YZ).project(positions[seen])
        u, v = at.clip(0, np.subtract(photo.lens.size, 1)).astype(int).T
        sums[seen] += image[v, u]
    return to_bytes(srgb_from_linear(sums[:, :3] / sums[:, 3:]))


def _moved(frames: list[Frame], offset: np.ndarray) -> list[Frame]:
    return [replace(f, capture_from_camera=pose(np.eye(3), offset) @ f.capture_from_camera) for f in frames]


def scan_from_depth(capture: Capture, mesh: Path, monitor: Monitor) -> Capture:
    """Writes `mesh` as a PLY file in the capture's coordinates, and returns the capture with its poses refined."""
    photos = {photo.name: photo for photo in capture.training if photo.depth}
    origin = next(iter(photos.values())).capture_from_camera[:3, 3]
    frames = _moved(_frames(list(photos.values()), Span(monitor, 0, 0.2)), -origin)
    frames = _consistent(frames, capture.source, monitor)
    frames = refined(frames, functools.partial(Span(monitor, 0.2, 0.5).progress, "Refining poses"))
    positions, triangles = fuse(frames, functools.partial(Span(monitor, 0.5, 1).progress, "Fusing depth"))
    write_mesh(mesh, positions + origin, triangles, _colors(positions, frames, photos))
    poses = {frame.name: frame.capture_from_camera @ FLIP_YZ for frame in _moved(frames, origin)}
    posed = [replace(p, capture_from_camera=poses.get(p.name, p.capture_from_camera)) for p in capture.photos]
    return replace(capture, photos=posed)
