"""The upright pinhole camera that stands for each photo: all that Blender, or a fit, can use."""

import functools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..formats.bundle import Camera
from ..formats.errors import UnbakeError
from .lens import Lens, Size, turned
from .model import Photo
from .upright import roll

NEGLIGIBLE = 0.25  # pixels: resampling would lose more than this much distortion does
WIDEST = math.tan(math.radians(60))  # off the axis; further out, a fisheye's pixels are stretched too thin
MOST_CROP = 1.4  # a photo that differs more than this from the common shape is padded instead
MOST_RESCALE = 0.1  # by which a photo that is resampled anyway is brought to the common size
MOST_GROWTH = 2  # of a photo's pixels, by undistorting it
LEAST_KEPT = 0.05  # of them: a lens that leaves fewer is refused
GRID_PROBES = 9  # along each side, at which distortion is measured
EDGE_PROBES = 33  # along each side of a window, which must land in the photo
LONGEST_RAY = 10  # over its depth, up to which a fold is looked for ...
FOLD_PROBES = 4000  # ... in this many steps
WIDEST_STEP = 4  # times half the photo: the most that a window's side moves out
BISECTIONS = 20


@dataclass(frozen=True)
class Pinhole:
    photo: Photo
    lens: Lens  # with square pixels and no distortion, but neither framed nor turned upright yet
    resampled: bool  # otherwise the pixels of `lens` are the photo's own
    frame: Size  # smaller than `lens` to crop it, or larger to pad it

    @property
    def offset(self) -> tuple[int, int]:
        """Of the top left corner of `lens`, in the frame."""
        return (self.frame[0] - self.lens.size[0]) // 2, (self.frame[1] - self.lens.size[1]) // 2

    @property
    def is_padded(self) -> bool:
        return self.frame[0] > self.lens.size[0] or self.frame[1] > self.lens.size[1]

    @property
    def size(self) -> Size:
        return turned(self.frame, self.photo.upright_turns)

    @property
    def is_the_file(self) -> bool:
        """Whether the photo's file can be used as it is."""
        photo = self.photo
        changed = photo.mask or photo.file_turns or photo.upright_turns or photo.needs_copy
        return not (changed or self.resampled) and self.frame == photo.lens.size

    def camera(self, file: str = "") -> Camera:
        """In the capture's coordinates. Blender measures the sensor and the shift along the longer side."""
        width, height = self.frame
        cx, cy = np.add(self.lens.center, self.offset)
        side = max(self.frame)
        rolled = roll(self.photo.upright_turns)
        shift = np.array([width / 2 - cx, cy - height / 2]) @ rolled[:2, :2] / side
        return Camera(
            self.photo.name,
            tuple((self.photo.capture_from_camera @ rolled).ravel().tolist()),
            span=side / self.lens.focal[0],
            shift=tuple(shift.tolist()),
            photo=file,
        )


def _square(lens: Lens) -> Lens | None:
    """The lens without its distortion, if that is negligible."""
    width, height = lens.size
    cx, cy = lens.center
    focal = (lens.focal[0] * width + lens.focal[1] * height) / (width + height)
    u, v = np.meshgrid(np.linspace(0, width, GRID_PROBES), np.linspace(0, height, GRID_PROBES))
    true_u, true_v = lens.project((u - cx) / focal, (v - cy) / focal)
    close = np.hypot(true_u - u, true_v - v).max() < NEGLIGIBLE
    return Lens(lens.size, (focal, focal), lens.center) if close else None


def _reach(lens: Lens) -> float:
    """The length of ray at which the polynomial folds back, and would show the photo a second time."""
    rays = np.linspace(0, LONGEST_RAY, FOLD_PROBES)
    with np.errstate(all="ignore"):
        growing = np.diff(lens.distortion.apply(rays, np.zeros_like(rays))[0]) > 0
    return math.inf if growing.all() else float(rays[np.argmin(growing)])


def _largest(fits: Callable[[float], bool], high: float) -> float:
    low = 0.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


@functools.lru_cache(maxsize=16)
def _window(lens: Lens) -> tuple[float, ...]:
    """Left, top, right and bottom of a large rectangle of rays that all land in the photo."""
    size, focal = np.array(lens.size), np.array(lens.focal)
    reach = _reach(lens)
    along = np.linspace(0, 1, EDGE_PROBES)
    middle = np.tile((size / 2 - lens.center) / focal, 2)
    half = np.tile(size / 2 / focal, 2) * (-1, -1, 1, 1)
    widest = max(WIDEST, *np.abs(middle + half)) if lens.distortion.projection == "perspective" else WIDEST

    def fits(window: np.ndarray, step: np.ndarray, amount: float) -> bool:
        left, top, right, bottom = window = window + amount * step
        across, down = left + (right - left) * along, top + (bottom - top) * along
        x = np.concatenate([across, across, np.full_like(along, left), np.full_like(along, right)])
        y = np.concatenate([np.full_like(along, top), np.full_like(along, bottom), down, down])
        u, v = lens.project(x, y)
        inside = (u >= 0) & (u <= size[0]) & (v >= 0) & (v <= size[1]) & (np.hypot(x, y) < reach)
        return bool(inside.all() and np.abs(window).max() <= widest)

    window = middle
    for step in (half, *np.diag(half)):  # first in the photo's own shape, and then each side by itself
        window = window + step * _largest(functools.partial(fits, window, step), WIDEST_STEP)
    return tuple(window.tolist())


def _whole(photo: Photo) -> Pinhole:
    """All that is valid of the photo, about as sharp as its middle is."""
    if square := _square(photo.lens):
        return Pinhole(photo, square, resampled=False, frame=square.size)
    left, top, right, bottom = _window(photo.lens)
    area = (right - left) * (bottom - top)
    focal = max(photo.lens.focal)
    focal = min(focal, math.sqrt(MOST_GROWTH * math.prod(photo.lens.size) / max(area, 1e-12)))
    size = int((right - left) * focal), int((bottom - top) * focal)
    if math.prod(size) < LEAST_KEPT * math.prod(photo.lens.size):
        raise UnbakeError(
            f"The lens distortion given for {photo.path} leaves next to nothing of it. Solve the capture "
            "again with a simpler camera model."
        )
    center = size[0] / 2 - focal * (left + right) / 2, size[1] / 2 - focal * (top + bottom) / 2
    return Pinhole(photo, Lens(size, (focal, focal), center), resampled=True, frame=size)


def _common_size(wholes: list[Pinhole]) -> Size:
    """Of the usual shape; if possible one that spares photos a copy."""
    aspects = np.log([whole.size[0] / whole.size[1] for whole in wholes])
    order = np.argsort(aspects, kind="stable")
    median = order[len(order) // 2]
    alike = [
        w for w, a in zip(wholes, aspects, strict=True) if abs(a - aspects[median]) < math.log(MOST_CROP)
    ]
    sizes = Counter(whole.size for whole in alike if whole.is_the_file)
    return sizes.most_common(1)[0][0] if sizes else wholes[median].size


def _reshaped(whole: Pinhole, common: Size) -> Pinhole:
    lens = whole.lens
    wanted = turned(common, whole.photo.upright_turns)
    scales = sorted(side / other for side, other in zip(lens.size, wanted, strict=True))
    crop = scales[1] / scales[0] < MOST_CROP
    scale = scales[0] if crop else scales[1]
    if whole.resampled and crop and abs(scale - 1) < MOST_RESCALE:
        cx, cy = ((lens.center[i] - lens.size[i] / 2) / scale + wanted[i] / 2 for i in range(2))
        focal = lens.focal[0] / scale
        return replace(whole, lens=Lens(wanted, (focal, focal), (cx, cy)), frame=wanted)
    frame = round(wanted[0] * scale), round(wanted[1] * scale)
    return whole if np.abs(np.subtract(frame, lens.size)).max() <= 1 else replace(whole, frame=frame)


def pinholes(photos: list[Photo]) -> list[Pinhole]:
    """Each in whatever shape keeps most of its photo."""
    return [_whole(photo) for photo in photos]


def of_one_shape(wholes: list[Pinhole]) -> tuple[list[Pinhole], Size]:
    """A Blender scene has one frame for all its cameras. Returns that frame's size too."""
    common = _common_size([whole for whole in wholes if whole.photo.split == "train"])
    return [_reshaped(whole, common) for whole in wholes], common
