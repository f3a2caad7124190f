"""Whatever the user has given, as a `Capture`: an archive is unpacked, a video is cut into frames, photos are posed."""

from dataclasses import replace
from pathlib import Path

from ..formats.capture import ImportJob
from ..formats.errors import UnbakeError
from ..monitor import Monitor, Span
from . import find, video
from .archive import is_archive, unpack
from .model import Capture
from .pose import pose, unposed_photos
from .read import read_capture

FRAMES_SHARE = 0.25  # of the bar, for unpacking or for taking the frames
LEAST_POSED = 0.3  # of a video's frames


def packed_file(source: Path) -> Path | None:
    """The video or archive that is given, or the one video in a folder that holds no other capture."""
    if video.is_video(source) or is_archive(source):
        return source
    files = find.walk(source) if source.is_dir() else []
    videos = list(filter(video.is_video, files))
    alone = len(videos) == 1 and not any(map(find.may_hold_cameras, files)) and not unposed_photos(source)
    return videos[0] if alone else None


def needs_posing(source: Path) -> bool:
    return video.is_video(packed_file(source) or source) or bool(unposed_photos(source))


def _posed(folder: Path, work: Path, masks: Path | None, film: Path | None, monitor: Monitor) -> Capture:
    count = len(unposed_photos(folder))
    masks = masks or next(filter(Path.is_dir, [folder / "masks"]), None)
    capture = read_capture(pose(folder, work, monitor, film), folder, masks, Span(monitor, 1, 1))
    posed = len(capture.photos)
    if film and posed < min(max(video.LEAST_FRAMES, LEAST_POSED * count), count):
        raise UnbakeError(
            f"Only {posed} of the {count} frames from {film} could be posed, which is too few. Film again more "
            "slowly and in good light, with some texture always in view, or take more frames with --frames."
        )
    if posed < count:
        monitor.warn(f"{count - posed} of the {count} photos could not be posed, and are left out.")
    return replace(capture, folder=folder)


def open_capture(job: ImportJob, monitor: Monitor) -> Capture:
    source, work = Path(job.capture), Path(job.folder)
    photos, masks = (Path(folder) if folder else None for folder in (job.photos, job.masks))
    if job.frames and job.frames < video.LEAST_FRAMES:
        raise UnbakeError(f"frames is {job.frames}. Take at least {video.LEAST_FRAMES}.")
    packed, film = packed_file(source), None
    if packed:
        source, first = work / "unpacked", Span(monitor, 0, FRAMES_SHARE)
        monitor = Span(monitor, FRAMES_SHARE, 1)
        if video.is_video(packed):
            video.extract_frames(film := packed, source, job.frames or video.FRAMES, first)
        else:
            unpack(packed, source, first)
    if unposed_photos(source):
        capture = _posed(source, work / "poses", masks, film, monitor)
    else:
        capture = read_capture(source, photos, masks, monitor)
    if not packed:
        return capture
    return replace(capture, photos=[replace(photo, needs_copy=True) for photo in capture.photos])
