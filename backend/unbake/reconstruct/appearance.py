"""The radiance field: colour by position and direction, and a volume for whatever lies behind the object."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..photos.loading import Photos
from ..training.encoding import Features

LEVELS, HIDDEN, COARSEST = 7, 48, 12
GLINT, GLINT_REACH = 1.0, 0.04  # of the diffuse colour, and of a photo's longer side
PALE = 1.3  # up to this much white may well be a pale material, which must keep its say
SKY_CELLS, SKY_ENTRIES = (1.5, 3.5, 8.0), 1 << 12
BACKGROUND_CELLS, BACKGROUND_ENTRIES, BACKGROUND_SAMPLES = (6, 16, 40), 1 << 16, 20
DARK = 0.2  # of the typical radiance
OUTLIER = 0.2  # the relative error at which a highlight begins


class Appearance(nn.Module):
    """Radiance in units of the photos' typical one.

    The features add up to a colour on their own, and a small network corrects it for the view. Gloss is one sky for
    all points, seen in the mirror direction: a highlight then turns the normal, instead of digging a pit.
    """

    def __init__(self, box: np.ndarray, footprint: float, generator: torch.Generator) -> None:
        """`footprint` is the size of a pixel on the object."""
        super().__init__()
        self.size = float((box[1] - box[0]).max())
        finest = float(np.clip(self.size / footprint, 2 * COARSEST, 1024))
        entries = 1 << int(np.clip(round(math.log2(2 * finest**2)), 12, 17))
        self.features = Features(np.geomspace(COARSEST, finest, LEVELS) / self.size, entries)
        self.hidden = nn.Parameter(torch.randn(HIDDEN, 4 * LEVELS + 8, generator=generator) * 0.3)
        self.output = nn.Parameter(torch.zeros(6, HIDDEN))
        self.sky = Features(np.array(SKY_CELLS), SKY_ENTRIES)

    def forward(
        self, points: Tensor, direction: Tensor, normal: Tensor, detail: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The colour, and its diffuse part. All are (n, 3). Only the coarsest share `detail` of the levels is used."""
        used = (detail * LEVELS - torch.arange(LEVELS, device=points.device)).clamp(0, 1).repeat_interleave(4)
        features = self.features(points).T
        features = features if detail >= 1 else features * used[:, None]
        facing = (direction * normal).sum(1, keepdim=True)
        mirrored, grazing = direction - 2 * facing * normal, (1 - facing[:, 0].detach().abs()) ** 5
        angles = torch.stack(
            [*mirrored.detach().T, *normal.detach().T, facing[:, 0].detach(), torch.ones_like(grazing)]
        )
        own = torch.eye(3, 4, device=points.device).repeat(1, LEVELS) @ features
        more = self.output @ (self.hidden @ torch.cat([features, angles])).relu_()
        # Each coarser level of the sky stands for a rougher surface.
        sky = self.sky(mirrored).T.reshape(-1, 4, len(points))[:, :3]
        sky = (
            (sky[0] + more[4].sigmoid() * (sky[1] + more[5].sigmoid() * sky[2]) + more[3] - 2)
            .clamp_max(6)
            .exp()
        )
        return ((own + more[:3]).clamp_max(6).exp() + sky * (1 + 12 * grazing)).T, own.detach().clamp_max(
            6
        ).exp().T

    def parameter_groups(self, rate: float) -> list[dict]:
        return [
            {"params": [self.features.table, self.sky.table], "rate": rate, "eps": 1e-4},
            {"params": [self.hidden, self.output], "rate": rate / 8},
        ]


class Background(nn.Module):
    """Density and colour in all of space, contracted as in Mip-NeRF 360. It never hides the object."""

    def __init__(self, box: np.ndarray) -> None:
        super().__init__()
        self.centre, self.radius = box.mean(0).tolist(), float(np.linalg.norm(box[1] - box[0]))
        self.features = Features(np.array(BACKGROUND_CELLS), BACKGROUND_ENTRIES)

    def forward(self, origin: Tensor, direction: Tensor, generator: torch.Generator) -> Tensor:
        origin = (origin - origin.new_tensor(self.centre)) / self.radius
        jitter = torch.rand(len(origin), 1, generator=generator).to(origin.device)
        share = (torch.arange(BACKGROUND_SAMPLES, device=origin.device) + jitter) / (BACKGROUND_SAMPLES + 0.5)
        t = -(origin * direction).sum(1, keepdim=True) - 0.3 + 1.5 * share / (1 - share)
        points = origin[:, None] + direction[:, None] * t.clamp_min(0)[..., None]
        reach = points.norm(dim=2, keepdim=True).clamp_min(1)
        raw = self.features((points * (2 - 1 / reach) / reach).flatten(0, 1)).T
        raw = raw.reshape(-1, 4, len(origin), BACKGROUND_SAMPLES).sum(0)
        weights = (2 * raw[3] - 3 * share).softmax(1)
        return (raw[:3].clamp_max(6).exp() * weights).sum(2).T


def glints(photos: Photos) -> Tensor:
    """For each pixel, how much white it has above its surroundings, as a share of those, less `PALE`."""
    found = []
    for color, view in zip(photos.color.split(photos.starts.diff().tolist()), photos.views, strict=True):
        white, reach = color.amin(1).view(1, *view.size[::-1]), max(round(GLINT_REACH * max(view.size)), 1)
        around = white
        for sign, size in itertools.product((-1, 1), ((2 * reach + 1, 1), (1, 2 * reach + 1))):  # an opening
            around = sign * functional.max_pool2d(sign * around, size, 1, [side // 2 for side in size])
        found.append(((white - around) / (around + photos.typical) - PALE).clamp_min(0).flatten())
    return torch.cat(found)


def without_grain(photos: Photos) -> Tensor:
    """The photos' colours, blurred within their masks."""
    found = []
    for color, alpha, view in zip(
        *(x.split(photos.starts.diff().tolist()) for x in (photos.color, photos.alpha)),
        photos.views,
        strict=True,
    ):
        layers = torch.cat([color.T * alpha, alpha[None]]).view(4, *view.size[::-1])
        for _ in range(2):
            layers = functional.avg_pool2d(layers, 3, 1, 1)
        found.append((layers[:3] / layers[3].clamp_min(1e-3)).flatten(1).T)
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
        photos.color[pixels] * 0.18 / photos.typical,
        color * 0.18,
        ((normal + normal.norm(dim=1, keepdim=True)) / 2) ** 2.2,
    )
    return (
        torch.cat([layer.reshape(*pixels.shape, 3) for layer in layers], 1)[None].nan_to_num().cpu().numpy()
    )
