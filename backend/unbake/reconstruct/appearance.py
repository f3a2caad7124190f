"""The radiance field: colour by position and direction, and a volume for whatever lies behind the object."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from unbake_kernels.fields.hashgrid import FEATURES

from ..device import uniform
from ..photos.lightings import Lightings
from ..photos.loading import Photos
from ..training.encoding import Features

LEVELS = 7  # of the hash grid
COARSEST = 12  # its cells across the object; the finest are about a pixel across
MOST_CELLS = 1024
ENTRY_BITS = (12, 17)  # the least and the most, of a level's size
HIDDEN = 48  # neurons
ANGLES = 8  # the network's other inputs: the mirror direction, the normal, the cosine of the view, and 1
FIRST_WEIGHTS = 0.3  # the hidden layer's standard deviation
NETWORK_SLOWDOWN = 8  # the grids' learning rate over the network's
GRID_EPSILON = 1e-4  # Adam's
LARGEST_LOG = 6  # of a radiance in units of the typical one
RGB = slice(0, 3)  # among a level's features, and among the network's outputs
GLOSS, SMOOTH, SMOOTHER = range(3, 6)  # its other outputs: the sky's gain, and the logits of its finer levels
OUTPUTS = 6
DENSITY = 3  # the background's fourth feature

SKY_CELLS = (1.5, 3.5, 8.0)  # for each unit of a direction
SKY_ENTRIES = 1 << 12
SKY_DIMMING = 2  # off the logarithm of gloss, so that it starts faint
SKY_SPACING = (
    4.0  # between the places of two skies in their grid, and of the light that each gives to a normal
)
GRAZING_GAIN = 12  # of gloss, by Schlick's term

BACKGROUND_CELLS = (6, 16, 40)  # for each unit of contracted space
BACKGROUND_ENTRIES = 1 << 16
BACKGROUND_SAMPLES = 20  # on a ray
BACKGROUND_NEAR = 0.3  # the region's diagonals: they begin that far before the ray passes its centre ...
BACKGROUND_MEDIAN = 1.5  # ... and half of them lie within this much from there
DENSITY_GAIN = 2  # from the feature to a sample's logit
NEAR_PRIOR = 3  # the first sample's logit over the last one's, before training

GLINT = 1.0  # of the diffuse colour: the highlight that halves a pixel's pull on the surface
GLINT_REACH = 0.04  # of a photo's longer side: a pixel's surroundings
PALE = 1.3  # up to this much white may well be a pale material, which must keep its say
GRAIN_BLURS = 2  # of 3x3 pixels each
DARK = 0.2  # of the typical radiance
OUTLIER = 0.2  # the relative error at which a highlight begins
MIDDLE_GREY = 0.18  # at which a preview shows the typical radiance
GAMMA = 2.2  # undoes the display's curve for the normals


def _radiance(logarithm: Tensor) -> Tensor:
    return logarithm.clamp_max(LARGEST_LOG).exp()


class Appearance(nn.Module):
    """Radiance in units of the photos' typical one.

    The features add up to a colour on their own, and a small network corrects it for the view. Gloss is one sky for
    all points, seen in the mirror direction: a highlight then turns the normal, instead of digging a pit.
    """

    def __init__(
        self, box: np.ndarray, footprint: float, generator: torch.Generator, lit: Lightings | None = None
    ) -> None:
        """`footprint` is the size of a pixel on the object. Light that changes also shades the colour."""
        super().__init__()
        self.lit = lit
        self.size = float((box[1] - box[0]).max())
        finest = float(np.clip(self.size / footprint, 2 * COARSEST, MOST_CELLS))
        entries = 1 << int(np.clip(round(math.log2(2 * finest**2)), *ENTRY_BITS))
        self.features = Features(np.geomspace(COARSEST, finest, LEVELS) / self.size, entries)
        self.hidden = nn.Parameter(
            torch.randn(HIDDEN, FEATURES * LEVELS + ANGLES, generator=generator) * FIRST_WEIGHTS
        )
        self.output = nn.Parameter(torch.zeros(OUTPUTS, HIDDEN))
        self.sky = Features(np.array(SKY_CELLS), SKY_ENTRIES << (lit.skies.bit_length() if lit else 0))

    def forward(
        self,
        points: Tensor,
        direction: Tensor,
        normal: Tensor,
        detail: float = 1.0,
        view: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The colour, and its diffuse part. All are (n, 3). Only the coarsest share `detail` of the levels is used.

        `view` is each point's photo, by default the first.
        """
        place: Tensor | float = 0.0
        if self.lit:
            state = torch.as_tensor(self.lit.state, device=points.device)[0 if view is None else view]
            sky_from_world = points.new_tensor(self.lit.sky_from_world)[state]
            direction, normal = ((sky_from_world * x[:, None]).sum(2) for x in (direction, normal))
            place = points.new_tensor(np.outer(self.lit.sky, (SKY_SPACING, 0, 0)))[state]
        used = (detail * LEVELS - torch.arange(LEVELS, device=points.device)).clamp(0, 1)
        features = self.features(points).T
        features = features if detail >= 1 else features * used.repeat_interleave(FEATURES)[:, None]
        facing = (direction * normal).sum(1, keepdim=True)
        mirrored = direction - 2 * facing * normal
        grazing = (1 - facing[:, 0].detach().abs()) ** 5
        angles = torch.stack(
            [*mirrored.detach().T, *normal.detach().T, facing[:, 0].detach(), torch.ones_like(grazing)]
        )
        own = torch.eye(3, FEATURES, device=points.device).repeat(1, LEVELS) @ features
        more = self.output @ (self.hidden @ torch.cat([features, angles])).relu_()
        if self.lit:
            light = self.sky(normal.detach() + place + points.new_tensor([0, SKY_SPACING, 0]))
            own = own + light.T.reshape(-1, FEATURES, len(points))[:2, RGB].sum(0)
        # Each coarser level of the sky stands for a rougher surface.
        sky = self.sky(mirrored + place).T.reshape(-1, FEATURES, len(points))[:, RGB]
        finer = more[SMOOTH].sigmoid() * (sky[1] + more[SMOOTHER].sigmoid() * sky[2])
        gloss = _radiance(sky[0] + finer + more[GLOSS] - SKY_DIMMING) * (1 + GRAZING_GAIN * grazing)
        return (_radiance(own + more[RGB]) + gloss).T, _radiance(own.detach()).T

    def parameter_groups(self, rate: float) -> list[dict]:
        return [
            {"params": [self.features.table, self.sky.table], "rate": rate, "eps": GRID_EPSILON},
            {"params": [self.hidden, self.output], "rate": rate / NETWORK_SLOWDOWN},
        ]


class Background(nn.Module):
    """Density and colour in all of space, contracted as in Mip-NeRF 360. It never hides the object."""

    def __init__(self, box: np.ndarray) -> None:
        super().__init__()
        self.centre = box.mean(0).tolist()
        self.radius = float(np.linalg.norm(box[1] - box[0]))
        self.features = Features(np.array(BACKGROUND_CELLS), BACKGROUND_ENTRIES)

    def forward(self, origin: Tensor, direction: Tensor, generator: torch.Generator) -> Tensor:
        origin = (origin - origin.new_tensor(self.centre)) / self.radius
        jitter = uniform(len(origin), generator, torch.float32)[:, None]
        share = (torch.arange(BACKGROUND_SAMPLES, device=origin.device) + jitter) / (BACKGROUND_SAMPLES + 0.5)
        nearest = -(origin * direction).sum(1, keepdim=True)
        t = nearest - BACKGROUND_NEAR + BACKGROUND_MEDIAN * share / (1 - share)
        points = origin[:, None] + direction[:, None] * t.clamp_min(0)[..., None]
        reach = points.norm(dim=2, keepdim=True).clamp_min(1)
        raw = self.features((points * (2 - 1 / reach) / reach).flatten(0, 1)).T
        raw = raw.reshape(-1, FEATURES, len(origin), BACKGROUND_SAMPLES).sum(0)
        weights = (DENSITY_GAIN * raw[DENSITY] - NEAR_PRIOR * share).softmax(1)
        return (_radiance(raw[RGB]) * weights).sum(2).T


def glints(photos: Photos) -> Tensor:
    """For each pixel, how much white it has above its surroundings, as a share of those, less `PALE`."""
    found = []
    for color, view in zip(photos.split(photos.color), photos.views, strict=True):
        white = color.amin(1).view(1, *view.size[::-1])
        reach = max(round(GLINT_REACH * max(view.size)), 1)
        around = white
        for sign, size in itertools.product((-1, 1), ((2 * reach + 1, 1), (1, 2 * reach + 1))):  # an opening
            around = sign * functional.max_pool2d(sign * around, size, 1, [side // 2 for side in size])
        found.append(((white - around) / (around + photos.typical) - PALE).clamp_min(0).flatten())
    return torch.cat(found)


def without_grain(photos: Photos) -> Tensor:
    """The photos' colours, blurred within their masks."""
    found = []
    for color, alpha, view in zip(
        photos.split(photos.color), photos.split(photos.alpha), photos.views, strict=True
    ):
        layers = torch.cat([color.T * alpha, alpha[None]]).view(4, *view.size[::-1])
        for _ in range(GRAIN_BLURS):
            layers = functional.avg_pool2d(layers, 3, 1, 1)
        blurred, coverage = layers.split(3)
        found.append((blurred / coverage.clamp_min(1e-3)).flatten(1).T)
    return torch.cat(found)


def off_highlights(x: Tensor, diffuse: Tensor, photos: Photos, pixels: Tensor, glint: Tensor) -> Tensor:
    """(n, k) values whose gradient fades where a pixel shows a highlight, whose image lies below the surface.

    It is known by its excess over `diffuse`, and by `glints`: once a pit is dug, it passes for diffuse there.
    """
    excess = (photos.color[pixels] / photos.typical - diffuse).amin(1).clamp_min(0) / (diffuse.mean(1) + DARK)
    return x.detach().lerp(x, (1 + (excess.maximum(glint[pixels]) / GLINT) ** 2)[:, None] ** -1)


def color_errors(color: Tensor, photos: Photos, pixels: Tensor, colors: Tensor | None = None) -> Tensor:
    """Robust and relative, for each pixel. A clipped channel is a lower bound. `colors` replace the photos' own."""
    target = (photos.color if colors is None else colors)[pixels] / photos.typical
    color = torch.where(photos.clipped[pixels], color.minimum(target), color)
    error = ((color + DARK) / (target + DARK)).log().square().mean(1)
    return OUTLIER / 4 * (error / OUTLIER**2).log1p()


def color_loss(color: Tensor, photos: Photos, pixels: Tensor) -> Tensor:
    return color_errors(color, photos, pixels).sum()


def side_by_side(photos: Photos, pixels: Tensor, color: Tensor, normal: Tensor) -> np.ndarray:
    """A preview of (rows, columns) pixels: the photo, the colour that was found, and the normals."""
    layers = (
        photos.color[pixels] * MIDDLE_GREY / photos.typical,
        color * MIDDLE_GREY,
        ((normal + normal.norm(dim=1, keepdim=True)) / 2) ** GAMMA,
    )
    return (
        torch.cat([layer.reshape(*pixels.shape, 3) for layer in layers], 1)[None].nan_to_num().cpu().numpy()
    )
