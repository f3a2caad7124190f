"""What the lamps should achieve in each view, and the loss on a subset of its pixels."""

from dataclasses import dataclass

import numpy as np
import OpenImageIO as oiio

from ...formats.bundle import LUMA, Lamp
from ...formats.errors import UnbakeError
from ...formats.lights import Lighting
from ...formats.protocol import Target
from ..relighter import Relighter

MIDDLE = 0.4  # the target's mean luminance is exposed to this before tone mapping
SHAPE_TOLERANCE = 0.02  # by this share a target's aspect may differ from the proxy's
BRIGHTEST = 6e4  # stands in for infinite pixels; about the most that half precision holds
CLIPPED = 0.995  # of the ceiling: about one step of 8 bits below it
FAINTEST_MASK = 1e-3  # a mask that is nowhere above this is empty
BLACK = 1e-9  # the mean radiance of a target that shows nothing


@dataclass(frozen=True)
class Goal:
    view: Relighter
    target: np.ndarray  # (pixels, 3)
    ceiling: float  # a target this bright was clipped, so anything brighter matches it too
    cumulative: np.ndarray  # (pixels,): the running sum of their weights, up to 1
    layers: np.ndarray  # (pixels, 3): the light of the world and of emission, which stays as it is


def _fitted(image: np.ndarray, size: tuple[int, ...], what: str) -> np.ndarray:
    """(pixels, channels), at the proxy's size."""
    height, width = image.shape[:2]
    if abs(width * size[1] - height * size[0]) > max(SHAPE_TOLERANCE * width * size[1], size[0]):
        raise UnbakeError(
            f"The {what} is {width}x{height}, which is another shape than the proxy's {size[0]}x{size[1]}. "
            f"Crop it to {width}x{round(width * size[1] / size[0])} or {round(height * size[0] / size[1])}x{height}."
        )
    image = np.ascontiguousarray(np.nan_to_num(image, posinf=BRIGHTEST).clip(0), np.float32)
    if (width, height) != tuple(size):
        area = oiio.ROI(0, size[0], 0, size[1], 0, 1, 0, image.shape[2])
        image = oiio.ImageBufAlgo.resize(oiio.ImageBuf(image), filtername="triangle", roi=area).get_pixels()
    return image.reshape(size[0] * size[1], -1)


def make_goal(view: Relighter, lighting: Lighting, wanted: Target) -> Goal:
    """Where the mask is 0, or the target transparent, the picture is kept as it is under `lighting`."""
    image = _fitted(wanted.image, view.info.size, "target")
    color, alpha = np.split(image[:, :4], [3], axis=1)
    covered = view.alpha.ravel()
    opacity = np.minimum(alpha.ravel(), 1)
    mask = np.minimum(opacity / np.maximum(covered, 1e-3), 1)
    target = color * (covered / np.maximum(opacity, 1e-4))[:, None]
    if wanted.mask is not None:
        mask = mask * _fitted(wanted.mask[..., None], view.info.size, "mask").ravel().clip(0, 1)
    weights, kept = mask * covered, (1 - mask) * covered
    if not (weights > FAINTEST_MASK).any():
        raise UnbakeError(
            "The mask is empty, so nothing should change. Paint the parts that the lamps should match."
        )
    weights = weights / weights.sum()
    if wanted.keep and kept.sum() > 0.5:
        # A small scribble counts for more than its area, or the rest of the picture would always outvote it.
        kept = kept / kept.sum() * wanted.keep * min(kept.sum() / (mask * covered).sum(), 1)
        share = (weights / np.maximum(weights + kept, 1e-30))[:, None]
        target = target * share + view.render(lighting)[..., :3].reshape(-1, 3) * (1 - share)
        weights = weights + kept
    if weights @ target.max(1) <= BLACK:
        raise UnbakeError(
            "The target is black, so the lamps would only go out. Use a picture with light in it."
        )
    layers = np.zeros_like(target)
    for name in sorted(view.layers.keys() & lighting.layers.keys()):
        layers += view.layers[name].T.cpu().numpy() * lighting.layers[name]
    return Goal(
        view, target, wanted.ceiling, np.cumsum(weights, dtype=float) / weights.sum(dtype=float), layers
    )


class Subset:
    """Some pixels of every view, drawn by their weight, end to end. Values are exposed radiance."""

    def __init__(
        self, goals: list[Goal], exposures: list[float], count: int, random: np.random.Generator
    ) -> None:
        draws = (np.arange(count) + random.random(count)) / count * (1 - 1e-9)
        self.views = [
            (g, e, np.searchsorted(g.cumulative, draws)) for g, e in zip(goals, exposures, strict=True)
        ]
        self.target = np.concatenate(
            [goal.target[pixels] * exposure for goal, exposure, pixels in self.views]
        )
        self.layers = np.concatenate(
            [goal.layers[pixels] * exposure for goal, exposure, pixels in self.views]
        )
        self.clipped = np.concatenate(
            [goal.target[pixels] >= CLIPPED * goal.ceiling for goal, _, pixels in self.views]
        )

    def images(self, lamps: list[Lamp], effort: int = 1) -> np.ndarray:
        """(lamps, pixels, 3), for one Watt of white."""
        if not lamps:
            return np.zeros((0, *self.target.shape), np.float32)
        parts = [g.view.sample(lamps, pixels, effort).cpu().numpy() * e for g, e, pixels in self.views]
        return np.nan_to_num(np.concatenate(parts, 1))

    def errors(self, radiance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Equation 6's differences after Reinhard's curve, and their derivatives by the radiance."""
        radiance = np.maximum(radiance, 0)
        counts = ~(self.clipped & (radiance > self.target))
        differences = radiance / (1 + radiance) - self.target / (1 + self.target)
        return differences * counts, counts / np.square(1 + radiance)

    def loss(self, radiance: np.ndarray) -> np.ndarray:
        differences, _ = self.errors(radiance)
        return np.square(differences).mean((-2, -1))

    def radiance(self, lamps: list[Lamp], images: np.ndarray) -> np.ndarray:
        return self.layers + np.einsum(
            "lpc,lc->pc", images, np.reshape([lamp.power for lamp in lamps], (-1, 3))
        )


def exposure_of(goal: Goal) -> float:
    return MIDDLE / float(np.diff(goal.cumulative, prepend=0) @ (goal.target @ LUMA))
