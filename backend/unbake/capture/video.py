"""Sharp frames of a video, evenly spread over the camera's motion, upright and in the colours of a photo."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..colorimetry import Signal, to_linear, to_srgb_words
from ..formats.errors import UnbakeError
from ..monitor import Monitor, Span
from .files import Pixels, write_pixels

SUFFIXES = (".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi", ".mts")
FRAMES = 80  # that are taken at most, unless the user asks for another number
LEAST_FRAMES = 8
SHARPNESS_SIDE = 640  # pixels along the longer side, at which blur is measured
MOTION_BLOCK = 8  # of those along the side of a pixel in which motion is measured
MOTION_BLUR = 1.5  # such pixels: motion up to about twice this is measured truly
# Motion, as a share of the longer side:
LEAST_MOTION = 0.008  # less may be noise or a trembling hand, and is not added up
LEAST_STEP = 0.012  # between two frames that are taken
NEIGHBOURS = 5  # taken frames, among which ...
BLURRED = 0.3  # ... one with less than this share of the median sharpness is dropped
PLAINEST = 1e-3  # of white: a frame that varies less is black or blank
MEASURING_SHARE = 0.5  # of the bar
ADVICE = "Walk around the subject while you film, so that near and far things move against each other."


def is_video(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and path.is_file()


@contextlib.contextmanager
def _stream(path: Path) -> Iterator[Any]:
    try:
        import av
    except ImportError as error:
        raise UnbakeError(
            f"Reading the video {path} needs PyAV, which this Python environment lacks. Install Backend brings it."
        ) from error
    remedy = "Export it again as MP4 with H.264 or HEVC."
    try:
        with path.open("rb") as file, av.open(file, options={"protocol_whitelist": "none"}) as container:
            if not container.streams.video:
                raise UnbakeError(f"{path} has no picture, only sound or data. Give a video.")
            stream = container.streams.best("video") or container.streams.video[0]
            if stream.codec_context is None:
                raise UnbakeError(f"The video {path} has a codec that cannot be decoded here. {remedy}")
            stream.thread_type = "AUTO"
            yield stream
    except av.error.DecoderNotFoundError as error:
        raise UnbakeError(f"The video {path} has a codec that cannot be decoded here. {remedy}") from error
    except av.FFmpegError as error:
        raise UnbakeError(
            f"The video {path} is truncated or damaged ({error.strerror}). Copy it again. If it plays, "
            f"{remedy[0].lower()}{remedy[1:]}"
        ) from error
    except OSError as error:
        raise UnbakeError(f"Cannot read {path}: {error.strerror}. Check its path.") from error


def _frames(stream: Any, monitor: Monitor, stage: str) -> Iterator[Any]:
    """A damaged packet is passed over."""
    import av

    seconds = (stream.container.duration or 0) / av.time_base
    for packet in stream.container.demux(stream):
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            monitor.warn("Some frames of the video are damaged, and are left out.")
            continue
        for frame in frames:
            monitor.progress(stage, min((frame.time or 0) / seconds, 1) if seconds else 0)
            yield frame


def _motion(first: np.ndarray, second: np.ndarray) -> float:
    """Between two blurred pictures, as a share of the longer side: their difference over their gradient."""
    change = first - second
    gradient = np.hypot(*np.gradient(first + second)).mean() / 2
    return float(
        np.pi / 2 * np.abs(change - np.median(change)).mean() / (gradient + PLAINEST) / max(first.shape)
    )


@dataclass(frozen=True)
class Survey:
    """For each frame."""

    sharpness: np.ndarray
    way: np.ndarray  # the motion up to it


def _survey(path: Path, monitor: Monitor) -> Survey:
    sharpness, way = [], [0.0]
    anchor, size = None, None
    with _stream(path) as stream:
        for frame in _frames(stream, monitor, "Choosing frames"):
            shrink = min(SHARPNESS_SIDE / max(frame.width, frame.height), 1) / MOTION_BLOCK
            size = size or [
                max(round(side * shrink), 2) * MOTION_BLOCK for side in (frame.width, frame.height)
            ]
            grey = frame.reformat(*size, "gray", interpolation="AREA").to_ndarray().astype(np.float32) / 255
            detail = 2 * grey[1:-1, 1:-1] - grey[2:, 1:-1] - grey[:-2, 1:-1], np.diff(grey, 2, 1)
            # A shake blurs along one direction only.
            sharpness.append(min(float(np.square(x).mean()) for x in detail) * (grey.std() > PLAINEST))
            small = grey.reshape(-1, MOTION_BLOCK, size[0] // MOTION_BLOCK, MOTION_BLOCK).mean((1, 3))
            small = ndimage.gaussian_filter(small / (small.mean() + PLAINEST), MOTION_BLUR)
            moved = 0.0 if anchor is None else _motion(anchor, small)
            if anchor is None or moved >= LEAST_MOTION:
                anchor = small
            way.append(way[-1] + moved * (moved >= LEAST_MOTION))
    if not sharpness:
        raise UnbakeError(
            f"No frame of the video {path} can be decoded. Export it again as MP4 with H.264 or HEVC."
        )
    return Survey(np.array(sharpness), np.array(way[1:]))


def choose(survey: Survey, most: int) -> list[int]:
    """The sharpest frame of each equal stretch of the motion, unless even that is blurred."""
    stretch = (survey.way // max(survey.way[-1] / most * (1 + 1e-9), LEAST_STEP)).astype(int)
    members = (np.flatnonzero(stretch == one) for one in np.unique(stretch))
    best = np.array([frames[survey.sharpness[frames].argmax()] for frames in members])
    usual = ndimage.median_filter(survey.sharpness[best], NEIGHBOURS, mode="mirror")
    return best[survey.sharpness[best] > BLURRED * usual].tolist()


def _pixels(frame: Any, stream: Any) -> Pixels:
    signal = Signal(int(frame.color_primaries), int(frame.color_trc))
    width = round(frame.width * (stream.sample_aspect_ratio or 1))
    deep = max(component.bits for component in frame.format.components) > 8
    values = frame.reformat(
        width, frame.height, "rgb48le" if deep else "rgb24", interpolation="BICUBIC"
    ).to_ndarray()
    if signal.is_hdr:
        values = to_linear(values, signal).astype(np.float16)
    elif not signal.is_srgb:
        values = to_srgb_words(values, signal)
    return Pixels(np.rot90(values, round(frame.rotation / 90)))


def extract_frames(path: Path, folder: Path, most: int, monitor: Monitor) -> None:
    """Each is named by its number in the video."""
    survey = _survey(path, Span(monitor, 0, MEASURING_SHARE))
    chosen = choose(survey, most)
    if len(chosen) < min(LEAST_FRAMES, most):
        if len(survey.way) < LEAST_FRAMES:
            raise UnbakeError(
                f"The video {path} has only {len(survey.way)} frames. Film for longer. {ADVICE}"
            )
        raise UnbakeError(f"The video {path} has no parallax: the camera hardly moves. {ADVICE}")
    with _stream(path) as stream:
        for index, frame in enumerate(_frames(stream, Span(monitor, MEASURING_SHARE, 1), "Saving frames")):
            if index in chosen:
                write_pixels(folder / f"frame_{index:06}", _pixels(frame, stream))
            if index == chosen[-1]:
                break
