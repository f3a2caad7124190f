"""One full-size photo with its light divided out.

    light = blur(photo) / blur(the fit's base colour, as the photo sees it)
    base colour = photo / light

So all that is coarse comes from the fit, whichever photo a place takes, and no seam shows between two of them. That
light includes the photo's exposure, white balance and vignetting. A camera's tone curve stays in the fine band: the fit
knows it only up to its overall contrast, and the lens has already lowered that band's.
"""

from dataclasses import dataclass, field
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
SHAPE_SLACK = 0.005  # the relative change of a photo's shape that resizing it may bring
AROUND = 4  # pixels or texels, whichever is larger, over which a shadow's edge is looked for
ALIASING = 1.6  # pixels along a texel, from which the next smaller level of a photo is read


def _planes(photo: MasterPhoto) -> Tensor:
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


@dataclass
class UnlitPhoto:
    photo: MasterPhoto
    config: DetailConfig
    levels: list[Tensor]  # the photo as it was read, and halved as often as has been needed
    flows: list[
        Tensor
    ]  # that lead, one after the other, from where the mesh is seen to where the file has it
    dark: float = 0.0
    factors: Tensor = field(default_factory=torch.Tensor)  # (4, rows, columns): 1 / light, and the share
    shadows: Tensor | None = None  # see `two_levels`

    @staticmethod
    def read(stage: Stage, photo: MasterPhoto, textures: list[Tensor], config: DetailConfig) -> "UnlitPhoto":
        """`textures` are the master's base colours, linear."""
        unlit = UnlitPhoto(
            photo, config, [_planes(photo)], [] if photo.flow is None else [torch.from_numpy(photo.flow)]
        )
        rows, columns = photo.merit.shape
        nearest = unlit.level(max(int(np.log2(unlit.levels[0].shape[2] / columns)) - 1, 0))
        small = functional.interpolate(nearest[None], (rows, columns), mode="bilinear", antialias=True)[0]
        small = (warp(small, unlit.flows[0]) if unlit.flows else small).clamp_min(0)
        fitted, shown = _fitted_view(stage, photo, textures)
        shown &= torch.from_numpy(photo.merit > 0)
        unlit.dark = config.dark * float((small * shown).mean(0).sum() / shown.sum().clamp_min(1)) + 1e-12
        logs = (
            (small.mean(0) + unlit.dark).log(),
            (fitted.mean(0) + config.dark * fitted.mean() + LEAST_BLACK).log(),
        )
        unlit.flows.insert(0, optical_flow(*logs, shown, config.flow))
        small = warp(small, unlit.flows[0])
        fitted, small = fitted + LEAST_BLACK, small + unlit.dark
        sums = blurred(torch.cat([fitted, small]) * shown, config.band)
        share = torch.from_numpy(photo.share) / 255 * shown
        unlit.factors = torch.cat([sums[:3] / sums[3:].clamp_min(1e-30), share[None]])
        if photo.lit is not None:
            unlit.shadows = two_levels(fitted, small, shown, config)
        return unlit

    def level(self, halvings: int) -> Tensor:
        while len(self.levels) <= halvings:
            self.levels.append(functional.avg_pool2d(self.levels[-1][None], 2, ceil_mode=True)[0])
        return self.levels[halvings]

    def base_color(self, at: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
        """At (n, 2) places between 0 and 1, for texels of that many pixels a side; and the share to believe."""
        inverse, share = sample(self.factors, at).split([3, 1], 1)
        color = self._color(at, density) + self.dark
        base_color = color * inverse
        if self.shadows is not None:
            lit = sample(torch.from_numpy(self.photo.lit)[None] / 255, at)
            near = lit[:, 0].nonzero()[:, 0]
            around = self._color(at[near], density[near].clamp_min(1) * AROUND) + self.dark
            beside = beside_shadow(color[near], around, sample(self.shadows, at[near]), self.config)
            base_color[near] = base_color[near].lerp(beside, lit[near])
        return base_color, share[:, 0]

    def _color(self, at: Tensor, density: Tensor) -> Tensor:
        for flow in self.flows:
            at = at + sample(flow.permute(2, 0, 1), at, corners=True) / at.new_tensor(
                self.photo.merit.shape[::-1]
            )
        left, _, right, _ = self.photo.crop
        size = at.new_tensor(self.levels[0].shape[:0:-1])
        halvings = (density * (size[0] / (right - left)) * (2 / ALIASING)).clamp(1, float(size.min())).log2().long()
        color = torch.empty(len(at), 3)
        for count in halvings.bincount().nonzero()[:, 0].tolist():
            level, these = self.level(count), halvings == count
            padded = at.new_tensor(level.shape[:0:-1]) * 2**count  # an odd side is rounded up
            color[these] = sample(level, at[these] * (size / padded), "bicubic")
        return color.clamp_min(0)
