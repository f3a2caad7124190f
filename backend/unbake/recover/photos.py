"""The photos of a recovery: checked, reduced to a working size, and laid end to end."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from unbake_kernels.camera import Cameras, View

from ..device import torch_device
from ..formats.bundle import Bundle
from ..formats.errors import UnbakeError
from ..images import read_image
from ..monitor import Monitor
from ..scene import view_of

DARK = 0.05  # of the typical radiance: errors in darker pixels count as if they were this bright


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

    def locate(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """The view of each pixel, and its index within that view."""
        view = torch.searchsorted(self.starts, pixels, right=True) - 1
        return view, pixels - self.starts[view]

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Usable pixels, one from each of `count` equal runs, which keeps neighbouring rays coherent."""
        jitter = torch.rand(count, generator=generator, dtype=torch.float64)
        at = (
            ((torch.arange(count) + jitter) * (len(self.usable) / count))
            .long()
            .clamp_max(len(self.usable) - 1)
        )
        return self.usable[at.to(self.usable.device)]


def _check_aspect(path: Path, image: np.ndarray, bundle: Bundle) -> None:
    (height, width), film = image.shape[:2], bundle.film
    slack = 1 / min(width, height) + 1 / min(film.width, film.height)  # resizing rounds to whole pixels
    if abs(math.log(width * film.height / (height * film.width))) > max(slack, 0.005):
        raise UnbakeError(
            f"The photo {path} is {width}x{height}, but its camera's frame is {film.width}x{film.height}, another "
            "shape. Set the scene's resolution to the photos' size, or use the uncropped photo."
        )


def _reduce(image: np.ndarray, most_pixels: float) -> np.ndarray:
    """Average down to about that many pixels. A NaN spoils each pixel that it falls into."""
    shrink = math.sqrt(most_pixels / (image.shape[0] * image.shape[1]))
    if shrink > 0.75:
        return image
    size = [max(round(side * shrink), 1) for side in image.shape[:2]]
    planes = torch.from_numpy(image).permute(2, 0, 1)[None]
    small = torch.nn.functional.interpolate(planes, size, mode="bilinear", antialias=True)
    return small[0].permute(1, 2, 0).numpy()


def load_photos(bundle: Bundle, files: dict[str, Path], most_pixels: float, monitor: Monitor) -> Photos:
    views: list[View] = []
    colors, brightest, usable, backdrop = [], [], [], True
    for name, path in files.items():
        monitor.progress("Reading photos", len(views) / len(files))
        image = read_image(path)
        _check_aspect(path, image, bundle)
        if broken := int((~np.isfinite(image).all(2)).sum()):
            monitor.warn(f"The photo {path.name} has {broken} NaN or infinite pixels, which are left out.")
        image = _reduce(image, most_pixels / len(files))
        finite = np.isfinite(image).all(2)
        rgb = np.where(finite[..., None], image[..., :3], 0).clip(0)
        backdrop &= bool((image[finite, 3] > 0.99).all())
        views.append(view_of(bundle.camera(name), bundle.film, (image.shape[1], image.shape[0])))
        colors.append(rgb.reshape(-1, 3))
        # A pixel beside a lamp now and then draws a ray at the lamp, which must not swamp the batch.
        brightest.append(ndimage.maximum_filter(rgb, (3, 3, 1)).reshape(-1, 3))
        usable.append((finite & (image[..., 3] > 0.01)).ravel())
    color, scale, mask = (
        torch.from_numpy(np.concatenate(a)).to(torch_device()) for a in (colors, brightest, usable)
    )
    radiance = color[mask].mean(1)
    if not (radiance > 0).any():
        raise UnbakeError("The photos are all black, transparent or NaN. Use photos that show the lit scene.")
    typical = float(radiance[radiance > 0].median())
    scale = 0.8 * scale + 0.2 * scale.mean(1, keepdim=True) + DARK * typical
    starts = torch.tensor(np.cumsum([0, *map(len, colors)]), device=torch_device())
    varied = int(np.argmax([np.abs(np.diff(np.sqrt(c.clip(0, 4 * typical)), axis=0)).mean() for c in colors]))
    return Photos(
        views, Cameras.build(views), starts, color, scale, mask.nonzero()[:, 0], typical, backdrop, varied
    )
