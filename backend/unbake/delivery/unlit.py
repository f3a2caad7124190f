"""One full-size photo with its light divided out.

    light = blur(photo - gloss) / blur(the fit's base colour, as the photo sees it)
    base colour = (photo - gloss) / light

So all that is coarse comes from the fit, whichever photo a place takes, and no seam shows between two of them. That
light includes the photo's exposure, white balance and vignetting. A camera's tone curve stays in the fine band: the fit
knows it only up to its overall contrast, and the lens has already lowered that band's.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..formats.errors import UnbakeError
from ..formats.master import MasterPhoto
from ..images import read_picture
from ..photos.warp import warp
from .config import DetailConfig
from .optical_flow import optical_flow
from .sampling import blurred, sample
from .shadow_edges import beside_shadow, two_levels
from .stage import Stage, view_of_photo

LEAST_BLACK = 1e-4  # a base colour, so that the light on black is finite
LEAST_DIFFUSE = 0.4  # of a pixel is left by its gloss, so that a dark line does not turn black
SHAPE_SLACK = 0.005  # the relative change of a photo's shape that resizing it may bring
AROUND = 4  # pixels or texels, whichever is larger, over which a shadow's edge is looked for
ALIASING = 1.6  # pixels along a texel, from which the next smaller level of a photo is read


def read_planes(photo: MasterPhoto) -> Tensor:
    """(3, rows, columns) of its crop. The file may have been developed again at another size."""
    pixels = read_picture(Path(photo.file), with_clipping=False).pixels
    scale = np.divide(pixels.shape[1::-1], photo.size)
    if abs(scale[0] / scale[1] - 1) > SHAPE_SLACK:
        raise UnbakeError(f"The photo {photo.file} has changed its shape since the recovery. Restore it.")
    left, top, right, bottom = np.round(np.tile(scale, 2) * photo.crop).astype(int)
    return torch.from_numpy(pixels)[top:bottom, left:right].nan_to_num_(0, 0, 0).permute(2, 0, 1)[:3]


def _fitted_view(stage: Stage, photo: MasterPhoto, textures: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The (3, rows, columns) base colour under its pixels, and which of them show any."""
    tile, uv = stage.under_pixels(view_of_photo(photo))
    color = torch.zeros(*tile.shape, 3)
    for index in tile[tile >= 0].unique().tolist():
        color[tile == index] = sample(textures[index], uv[tile == index])
    return color.permute(2, 0, 1), tile >= 0


class UnlitPhoto:
    def __init__(
        self, stage: Stage, photo: MasterPhoto, planes: Tensor, textures: list[Tensor], config: DetailConfig
    ) -> None:
        """`planes` are from `read_planes`. `textures` are the master's base colours, linear."""
        self.photo, self.config = photo, config
        self.levels = [planes]  # halved as often as has been needed
        # These lead, one after the other, from where the mesh is seen to where the file has it.
        self.flows = [] if photo.flow is None else [torch.from_numpy(photo.flow)]
        small = self._as_fitted()
        fitted, shown = _fitted_view(stage, photo, textures)
        shown &= torch.from_numpy(photo.merit > 0)
        self.dark = config.dark * float((small * shown).mean(0).sum() / shown.sum().clamp_min(1)) + 1e-12
        fitted, small = fitted + LEAST_BLACK, small + self.dark
        greys = small.mean(0), fitted.mean(0) + config.dark * fitted.mean()
        self.flows.insert(0, optical_flow(greys[0].log(), greys[1].log(), shown, config.flow))
        small = warp(small, self.flows[0])
        sums = blurred(torch.cat([fitted, small, torch.ones_like(small[:1])]) * shown, config.band)
        color, level, weight = sums.clamp_min(1e-30).split([3, 3, 1])
        gloss = torch.zeros_like(weight) if photo.gloss is None else torch.from_numpy(photo.gloss)[None] / 255
        gloss = gloss.clamp_max(config.most_gloss) * level
        share = torch.from_numpy(photo.share) / 255 * shown
        self.factors = torch.cat([color / (level - gloss), gloss / weight, share[None]])
        self.shadows = None if photo.lit is None else two_levels(fitted, small, shown, config)

    def _as_fitted(self) -> Tensor:
        """Reduced and warped as the fit had it."""
        rows, columns = self.photo.merit.shape
        nearest = self.level(max(int(np.log2(self.levels[0].shape[2] / columns)) - 1, 0))
        small = functional.interpolate(nearest[None], (rows, columns), mode="bilinear", antialias=True)[0]
        return (warp(small, self.flows[0]) if self.flows else small).clamp_min(0)

    def level(self, halvings: int) -> Tensor:
        while len(self.levels) <= halvings:
            self.levels.append(functional.avg_pool2d(self.levels[-1][None], 2, ceil_mode=True)[0])
        return self.levels[halvings]

    def base_color(self, at: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
        """At (n, 2) places between 0 and 1, for texels of that many pixels a side; and the share to believe."""
        inverse_light, gloss, share = sample(self.factors, at).split([3, 3, 1], 1)
        color = self._color(at, density) + self.dark
        base_color = (color - gloss).maximum(color * LEAST_DIFFUSE) * inverse_light
        if self.shadows is not None:
            lit = sample(torch.from_numpy(self.photo.lit)[None] / 255, at)
            near = lit[:, 0].nonzero()[:, 0]
            around = self._color(at[near], density[near].clamp_min(1) * AROUND) + self.dark
            beside = beside_shadow(color[near], around, sample(self.shadows, at[near]), self.config)
            base_color[near] = base_color[near].lerp(beside, lit[near])
        return base_color, share[:, 0]

    def _color(self, at: Tensor, density: Tensor) -> Tensor:
        fitted_size = at.new_tensor(self.photo.merit.shape[::-1])
        for flow in self.flows:
            at = at + sample(flow.permute(2, 0, 1), at, corners=True) / fitted_size
        left, _, right, _ = self.photo.crop
        size = at.new_tensor(self.levels[0].shape[:0:-1])
        pixels = density * size[0] / (right - left)
        halvings = (pixels * 2 / ALIASING).clamp(1, float(size.min())).log2().long()
        color = torch.empty(len(at), 3)
        for count in halvings.bincount().nonzero()[:, 0].tolist():
            level, these = self.level(count), halvings == count
            padded = at.new_tensor(level.shape[:0:-1]) * 2**count  # an odd side is rounded up
            color[these] = sample(level, at[these] * (size / padded), "bicubic")
        return color.clamp_min(0)
