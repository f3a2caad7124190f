"""The clicked object is outlined in its photo, and followed from each photo to the nearest by the masks' hull."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from unbake_kernels.scene.camera import View

from ..capture.files import copy_folders, read_pixels, write_pixels
from ..capture.resample import masked
from ..formats.bundle import Bundle, listing
from ..formats.capture import COPIES_MARK
from ..formats.color import srgb_from_linear
from ..formats.errors import UnbakeError
from ..formats.names import file_name
from ..formats.store import atomic
from ..monitor import Monitor
from ..scene import view_of
from .hull import Hull, box_of
from .sam import Segmenter

SEARCH_SIDE = 512  # pixels, at which the hull is compared with the masks
MARGIN = 0.25  # of the object's longer side, that the model is shown around it
CONFIDENT = (
    0.75  # of the best guess's confidence: of such guesses for a click, the largest is the whole object
)
MOST_BORDER = 0.1  # the share of a photo's border that an object may cover
LEAST_OVERLAP = 0.35  # intersection over union, of a mask and the hull's outline
MOST_OUTSIDE = 0.01  # of a mask's area, beyond the last hull's outline
LEAST_FOUND = 0.5  # of the photos
SPECK = 0.01  # of the mask's area: smaller islands and holes are noise
EDGE_LOGITS = 1.0  # over which alpha rises


def _srgb(file: Path) -> np.ndarray:
    pixels = read_pixels(file)
    values = pixels.values[..., [0, 1, 2] if pixels.values.shape[2] > 2 else [0, 0, 0]] / np.float32(
        pixels.white
    )
    return srgb_from_linear(np.nan_to_num(values)) if pixels.is_float else values


def _resized(mask: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    rows, columns = (
        ((np.arange(n) + 0.5) * old / n).astype(int) for n, old in zip(size[::-1], mask.shape, strict=True)
    )
    return mask[np.ix_(rows, columns)]


def _alpha(logits: np.ndarray) -> np.ndarray:
    alpha = (0.5 + logits / (2 * EDGE_LOGITS)).clip(0, 1)
    least = SPECK * alpha.sum()
    for side, value in ((alpha > 0, 0), (alpha < 1, 1)):
        pieces = ndimage.label(side)[0]
        alpha[side & (np.bincount(pieces.ravel())[pieces] < least)] = value
    return alpha


def _clicked(segmenter: Segmenter, image: np.ndarray, click: tuple[float, ...]) -> np.ndarray:
    logits, confidence = segmenter.outlines(image, np.multiply(click, image.shape[1::-1]), None)
    masks = logits > 0
    border = np.concatenate([masks[:, [0, -1]].reshape(3, -1), masks[..., [0, -1]].reshape(3, -1)], 1).mean(1)
    fitting = (border <= MOST_BORDER) & masks.any((1, 2))
    if not fitting.any():
        raise UnbakeError(
            "The click is on the background, or on no object that has an outline. Click the object's middle."
        )
    return masks[
        (masks.sum((1, 2)) * fitting * (confidence >= CONFIDENT * confidence[fitting].max())).argmax()
    ]


def _within(segmenter: Segmenter, image: np.ndarray, outline: np.ndarray) -> np.ndarray | None:
    """The alpha of what fits a small, rough outline. The model sees only that part, so its edge is finer."""
    if not outline.any():
        return None
    size = np.array(image.shape[1::-1])
    scale = size / outline.shape[::-1]
    box = box_of(outline) * scale
    deepest = np.unravel_index(
        ndimage.distance_transform_edt(np.pad(outline, 1))[1:-1, 1:-1].argmax(), outline.shape
    )
    half = np.ptp(box, axis=0).max() * (0.5 + MARGIN)
    low, high = (box.mean(0) + np.array([[-half], [half]])).clip(0, size).astype(int)
    crop = slice(low[1], high[1]), slice(low[0], high[0])
    logits, confidence = segmenter.outlines(
        image[crop], (np.array(deepest[::-1]) + 0.5) * scale - low, box - low
    )
    rough = _resized(outline, tuple(size))[crop]
    overlap = ((logits > 0) & rough).sum((1, 2)) / ((logits > 0) | rough).sum((1, 2)).clip(1)
    if overlap[best := (overlap + confidence).argmax()] < LEAST_OVERLAP:
        return None
    alpha = np.zeros(image.shape[:2], np.float32)
    alpha[crop] = _alpha(logits[best])
    return alpha


def _order(views: dict[str, View], first: str, centre: np.ndarray) -> Iterator[str]:
    """Next is always the photo that looks from nearest to one that is done."""
    ways = np.array([view.world_from_camera[:3, 3] for view in views.values()]) - centre
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    names, nearness = list(views), np.zeros(len(views))
    index = names.index(first)
    for _ in names:
        yield names[index]
        nearness = np.where(nearness < 0, -1, np.maximum(nearness, 2 + ways @ ways[index]))
        nearness[index] = -1
        index = int(nearness.argmax())


def mask_photos(
    bundle: Bundle,
    files: dict[str, Path],
    camera: str,
    click: tuple[float, ...],
    model: Path,
    out: Path,
    monitor: Monitor,
) -> dict[str, Path]:
    """Copies in the new folder `out`, by camera, with the mask in alpha. `click` is in shares of `camera`'s photo."""
    shrink = SEARCH_SIDE / max(bundle.film.width, bundle.film.height)
    size = max(round(bundle.film.width * shrink), 1), max(round(bundle.film.height * shrink), 1)
    views = {name: view_of(bundle.camera(name), bundle.film, size) for name in files}
    monitor.progress("Masking", 0)
    segmenter = Segmenter(model)
    first = _resized(_clicked(segmenter, _srgb(files[camera]), click), size)
    hull = Hull(views[camera], first, list(views.values()), bundle.points)
    folders, written, found = copy_folders(list(files.values())), dict[str, Path](), dict[str, np.ndarray]()

    def mask(name: str, outline: np.ndarray, scratch: Path) -> None:
        if (alpha := _within(segmenter, _srgb(files[name]), outline)) is not None:
            found[name] = _resized(alpha > 0, size)
            hull.carve(views[name], _resized(alpha > 0.5, size))
            pixels = read_pixels(files[name])
            pixels = masked(replace(pixels, values=pixels.values.copy()), alpha)
            copy = write_pixels(scratch / folders[files[name].parent] / file_name(name), pixels)
            written[name] = out / copy.relative_to(scratch)

    with atomic(out) as scratch:
        scratch.mkdir()
        (scratch / COPIES_MARK).touch()
        for index, name in enumerate(_order(views, camera, hull.centre)):
            monitor.progress("Masking", index / len(views))
            mask(name, hull.outline(views[name]) if index else first, scratch)
        # The hull was still loose for the first photos, and their masks may have taken in some clutter.
        for name in list(found):
            monitor.progress("Masking", 1)
            outline = hull.outline(views[name])
            if (found[name] & ~outline).sum() > MOST_OUTSIDE * found[name].sum():
                mask(name, outline, scratch)
        if len(written) < LEAST_FOUND * len(files):
            raise UnbakeError(
                f"The object was found in only {len(written)} of the {len(files)} photos. Click it in a photo that "
                "shows all of it, and check the cameras' poses."
            )
    if lost := [name for name in files if name not in written]:
        monitor.warn(f"The object was not found in {listing(lost)}. Those photos are left out.")
    return written
