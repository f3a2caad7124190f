"""The photos of a recovery: checked, reduced to a working size, and laid end to end."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.camera import Cameras, View

from ..device import torch_device, uniform
from ..exif import Shot, read_shot
from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..formats.limits import check_photos
from ..gpu_memory import affordable
from ..images import READING_BYTES, read_with_glimpse
from ..monitor import Monitor
from ..parallel import side_by_side
from ..scene import view_of
from .lightings import Lightings, groups_of
from .sharpness import sharpness
from .surroundings import Surroundings, surroundings_of

DARK = 0.05  # of the typical radiance: errors in darker pixels count as if they were this bright
MARGIN = 0.02  # of the longer side, around what a photo is cropped to
LEAST_MARGIN = 4  # pixels, besides that
SMALLEST_CROP = 8  # pixels along a side
VIEWS_A_TEST = 5  # at most one view in this many is held out
CHANNEL_SHARE = 0.8  # of what a channel's error is measured against: that channel
GREY_SHARE = 0.2  # the rest: the mean of all three
ASPECT_SLACK = 0.005  # the relative difference between two shapes that always passes
LEAST_SHRINK = 0.75  # of each side: a photo that would keep more is not reduced
CLIPPED_SHARE = 16  # of 255: a reduced pixel is clipped if more than this of it was
OPAQUE = 0.99  # the alpha above which a pixel is used
VARIETY_CAP = 4  # times the typical radiance, so that a lamp does not make a view the most varied
PIXEL_BYTES = (
    256  # that a job keeps on a card for each, with its corrected copies and what is traced through it
)
MEMORY_SHARE = 0.4  # of a card's free memory, at most
LEAST_PIXELS = 100_000  # to which its memory may reduce the photos
RGB = slice(0, 3)
GREEN = 1
ALPHA = 3


@dataclass(frozen=True)
class Source:
    """A photo at its full size."""

    file: Path
    size: tuple[int, int]  # width and height
    crop: tuple[int, int, int, int]  # the left, top, right and bottom of what is used
    sharpness: np.ndarray  # of that; see `sharpness.py`
    surroundings: Surroundings | None = None


@dataclass(frozen=True)
class Photos:
    views: list[View]
    cameras: Cameras
    starts: Tensor  # (photos + 1,)
    color: Tensor  # (pixels, 3)
    scale: Tensor  # (pixels, 3): what a pixel's error is measured against
    usable: Tensor  # the indices of pixels that are finite and show something
    typical: float  # their median radiance
    backdrop: bool  # whether the photos show the world behind the objects, instead of transparency
    most_varied: int  # the view that makes the best preview
    clipped: Tensor = field(default_factory=torch.Tensor)  # (pixels, 3): where `color` is only a lower bound
    names: tuple[str, ...] = ()  # of their cameras
    held_out: tuple[int, ...] = ()  # views that the fit never sees, so that they can test it
    overshot: Tensor | None = None  # pixels that show the backdrop although their rays meet the mesh
    alpha: Tensor = field(default_factory=torch.Tensor)  # (pixels,)
    shots: tuple[Shot, ...] = ()  # what each one's EXIF says
    encoded: tuple[bool, ...] = ()  # whether its file holds whole numbers, which a camera may have bent
    sources: tuple[Source, ...] = ()
    flows: Tensor | None = None  # (photos, knots, knots, 2): by which they were warped
    misaligned: bool = False  # whether they missed each other on the mesh by pixels, before their correction
    lightings: Lightings | None = None  # where the light changed between them

    @property
    def reduced(self) -> bool:
        widths = (right - left for left, _, right, _ in (source.crop for source in self.sources))
        return any(view.size[0] < width for view, width in zip(self.views, widths, strict=True))

    @property
    def groups(self) -> np.ndarray:
        """For each photo: the lighting that its folder or its time suggests."""
        return groups_of([source.file for source in self.sources], self.shots)

    def all_of(self, view: int) -> Tensor:
        return torch.arange(*self.starts[view : view + 2].tolist(), device=self.starts.device)

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """Values for all pixels, photo by photo."""
        return values.split(self.starts.diff().tolist())

    def recoloured(self, color: Tensor) -> "Photos":
        typical = _typical(color[self.usable])
        return replace(
            self, color=color, typical=typical, scale=_scale(self.split(color), self.views, typical)
        )

    def usable_in(self, view: int) -> Tensor:
        first, last = torch.searchsorted(self.usable, self.starts[view : view + 2]).tolist()
        return self.usable[first:last]

    @functools.cached_property
    def training(self) -> Tensor:
        return torch.cat(
            [self.usable_in(view) for view in range(len(self.views)) if view not in self.held_out]
        )

    def holding_out(self, count: int) -> "Photos":
        """Evenly spread views, as long as most are left for the fit."""
        filled = [view for view in range(len(self.views)) if len(self.usable_in(view))]
        count = min(count, len(filled) // VIEWS_A_TEST)
        return replace(
            self, held_out=tuple(filled[int((i + 0.5) * len(filled) / count)] for i in range(count))
        )

    def locate(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """The view of each pixel, and its index within that view."""
        view = torch.searchsorted(self.starts, pixels, right=True) - 1
        return view, pixels - self.starts[view]

    def draw(self, count: int, generator: torch.Generator, among: Tensor | None = None) -> Tensor:
        """Training pixels, one from each of `count` equal runs, which keeps neighbouring rays coherent."""
        pool = self.training if among is None else among
        at = (torch.arange(count, device=pool.device) + uniform(count, generator)) * (len(pool) / count)
        return pool[at.long().clamp_max(len(pool) - 1)]

    def grid(self, view: int, most: int) -> Tensor:
        """(rows, columns) pixels spread over one photo, at most that many along a side."""
        width, height = self.views[view].size
        stride = math.ceil(max(width, height) / most)
        return self.all_of(view).view(height, width)[::stride, ::stride]


def _typical(color: Tensor) -> float:
    radiance = color.mean(1)
    if not (radiance > 0).any():
        raise UnbakeError(
            "The photos are all black, transparent or NaN. Use photos that show the lit scene, "
            "with masks that are white on the object."
        )
    return float(radiance[radiance > 0].median())


def _scale(colors: Sequence[Tensor], views: list[View], typical: float) -> Tensor:
    """A pixel beside a lamp now and then draws a ray at the lamp, which must not swamp the batch."""
    planes = (
        color.view(1, *v.size[::-1], 3).permute(0, 3, 1, 2) for color, v in zip(colors, views, strict=True)
    )
    brightest = torch.cat(
        [functional.max_pool2d(x, 3, 1, 1).permute(0, 2, 3, 1).reshape(-1, 3) for x in planes]
    )
    return CHANNEL_SHARE * brightest + GREY_SHARE * brightest.mean(1, keepdim=True) + DARK * typical


def _check_aspect(path: Path, image: np.ndarray, bundle: Bundle) -> None:
    height, width = image.shape[:2]
    film = bundle.film
    slack = 1 / min(width, height) + 1 / min(film.width, film.height)  # resizing rounds to whole pixels
    if abs(math.log(width * film.height / (height * film.width))) > max(slack, ASPECT_SLACK):
        raise UnbakeError(
            f"The photo {path} is {width}x{height}, but its camera's frame is {film.width}x{film.height}, another "
            "shape. Set the scene's resolution to the photos' size, or use the uncropped photo."
        )


def _reduce(image: np.ndarray, most_pixels: float) -> np.ndarray:
    """Average down to about that many pixels. A NaN spoils each pixel that it falls into."""
    shrink = math.sqrt(most_pixels / (image.shape[0] * image.shape[1]))
    if shrink > LEAST_SHRINK:
        return image
    size = [max(round(side * shrink), 1) for side in image.shape[:2]]
    planes = torch.from_numpy(image).permute(2, 0, 1)[None]
    small = functional.interpolate(planes, size, mode="bilinear", antialias=True)
    return small[0].permute(1, 2, 0).numpy()


def _frame(view: View, transparent: np.ndarray, region: np.ndarray | None) -> tuple[slice, slice]:
    """The rows and columns that are not transparent and that show the (n, 3) corners of the region."""
    size = np.array(view.size)
    shown = [np.flatnonzero(~transparent.all(axis)) for axis in (0, 1)]
    if not len(shown[0]):
        return slice(0, view.size[1]), slice(0, view.size[0])
    low, high = np.array([at[0] for at in shown]), np.array([at[-1] + 1 for at in shown])
    if region is not None and view.picture_from_world(region)[1].min() > 0:
        at = view.picture_from_world(region)[0]
        low, high = np.maximum(low, at.min(0)), np.minimum(high, at.max(0))
    margin = LEAST_MARGIN + MARGIN * size.max()
    low = np.clip(low - margin, 0, np.maximum(size - SMALLEST_CROP, 0)).astype(int)
    high = np.minimum(np.maximum(high + margin, low + SMALLEST_CROP), size).astype(int)
    return slice(low[1], high[1]), slice(low[0], high[0])


def _read(
    path: Path, bundle: Bundle, name: str, most_pixels: float, region: np.ndarray | None, monitor: Monitor
) -> tuple[View, np.ndarray, np.ndarray | None, Source]:
    """Cropped and reduced RGBA, and where a file of whole numbers is clipped."""
    picture, glimpse = read_with_glimpse(path)
    _check_aspect(path, picture.pixels, bundle)
    if picture.unknown_profile:
        monitor.warn(
            f"The colour profile of {path.name} cannot be applied, so it is read as sRGB. Convert it."
        )
    view = view_of(bundle.camera(name), bundle.film, (picture.pixels.shape[1], picture.pixels.shape[0]))
    frame = _frame(view, picture.pixels[..., ALPHA] <= 0, region)
    image = _reduce(picture.pixels[frame], most_pixels)
    rows, columns = frame
    crop = int(columns.start), int(rows.start), int(columns.stop), int(rows.stop)
    sharp = sharpness(picture.pixels[frame][..., GREEN])
    source = Source(path.absolute(), view.size, crop, sharp, surroundings_of(glimpse, view, frame))
    view = replace(view.cropped(*frame), size=(image.shape[1], image.shape[0]))
    if picture.clipped is not None:
        share = _reduce(picture.clipped[frame].view(np.uint8) * np.uint8(255), most_pixels)
        return view, image, share > CLIPPED_SHARE, source
    if broken := int((~np.isfinite(picture.pixels).all(2)).sum()):
        monitor.warn(f"The photo {path.name} has {broken} NaN or infinite pixels, which are left out.")
    return view, image, None, source


class _Pixels(NamedTuple):
    """One photo's, row by row; see `Photos`."""

    color: np.ndarray
    usable: np.ndarray
    clipped: np.ndarray
    alpha: np.ndarray


def _flatten(image: np.ndarray, clipped: np.ndarray | None) -> _Pixels:
    finite = np.isfinite(image).all(2)
    rgb = np.where(finite[..., None], image[..., RGB], 0).clip(0)
    clipped = np.zeros_like(rgb, bool) if clipped is None else clipped
    # Beside a clipped lamp nothing says how much a ray at the lamp would bring.
    rim = ndimage.binary_dilation(clipped.all(2), np.ones((3, 3)))
    return _Pixels(
        color=rgb.reshape(-1, 3),
        usable=(finite & (image[..., ALPHA] > OPAQUE)).ravel(),
        clipped=(clipped | rim[..., None]).reshape(-1, 3),
        alpha=np.where(finite, image[..., ALPHA], 0).astype(np.float16).ravel(),
    )


def _variety(color: np.ndarray, typical: float) -> float:
    return np.abs(np.diff(np.sqrt(color.clip(0, VARIETY_CAP * typical)), axis=0)).mean()


def load_photos(
    bundle: Bundle,
    files: dict[str, Path],
    most_pixels: float,
    monitor: Monitor,
    region: np.ndarray | None = None,
) -> Photos:
    """With the (n, 3) corners of a `region`, each photo is cropped to it."""
    check_photos(len(files))
    room = affordable(int(most_pixels), PIXEL_BYTES, MEMORY_SHARE, LEAST_PIXELS)
    if room < int(most_pixels):
        if room < len(files) * bundle.film.width * bundle.film.height * LEAST_SHRINK**2:
            monitor.warn("The photos are reduced further to fit the GPU's free memory, which costs detail.")
        most_pixels = room
    views: list[View] = []
    photos: list[_Pixels] = []
    encoded = []
    sources = []
    backdrop = True

    def read(name: str) -> tuple[View, np.ndarray, np.ndarray | None, Source, list[str]]:
        own = Monitor()
        return *_read(files[name], bundle, name, most_pixels / len(files), region, own), own.warnings

    monitor.progress("Reading photos", 0)
    names = list(files)
    first = read(names[0])  # its size says how many there is room for
    others = side_by_side(read, names[1:], READING_BYTES * math.prod(first[3].size))
    for view, image, clipped, source, warnings in itertools.chain([first], others):
        monitor.progress("Reading photos", len(views) / len(files))
        monitor.warn(*warnings)
        backdrop &= bool((image[np.isfinite(image).all(2), ALPHA] > OPAQUE).all())
        views.append(view)
        photos.append(_flatten(image, clipped))
        encoded.append(clipped is not None)
        sources.append(source)
    color, usable, bounded, alpha = (
        torch.from_numpy(np.concatenate(arrays)).to(torch_device()) for arrays in zip(*photos, strict=True)
    )
    counts = [len(photo.color) for photo in photos]
    typical = _typical(color[usable])
    return Photos(
        views=views,
        cameras=Cameras.build(views),
        starts=torch.tensor(np.cumsum([0, *counts]), device=torch_device()),
        color=color,
        scale=_scale(color.split(counts), views, typical),
        usable=usable.nonzero()[:, 0],
        typical=typical,
        backdrop=backdrop,
        most_varied=int(np.argmax([_variety(photo.color, typical) for photo in photos])),
        clipped=bounded,
        names=tuple(files),
        alpha=alpha,
        shots=tuple(map(read_shot, files.values())),
        encoded=tuple(encoded),
        sources=tuple(sources),
    )
