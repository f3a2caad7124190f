"""One light model for every scene: a sky, lamps without a surface, and emission wherever the photos leave room.

Each is the exponential of a sum from coarse to fine, so it stays positive and can span a lamp's contrast. Radiance
is in units of the photos' typical one.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..cells import Cells
from ..config.light import LightConfig

GROUP_VOXELS = (3, 8, 20)  # along the scene: the neighbourhoods whose cells share a term of their emission
TINTED_GROUPS, TINTED_SKY = (
    2,
    16,
)  # only terms this coarse have a colour: the first groups, and this many rows


@dataclass(frozen=True)
class Light:
    emission: Tensor  # (cells, 3)
    sky: Tensor  # (height, width, 3)
    lamps: Tensor  # (lamps, 3): a factor on each one's power


def _doubled(image: Tensor) -> Tensor:
    """A (1, 3, height, width) panorama at twice the size, without a seam."""
    wide = functional.interpolate(
        functional.pad(image, (1, 1, 0, 0), "circular"), scale_factor=2, mode="bilinear"
    )
    return wide[..., 2:-2]


class LightModel(nn.Module):
    groups: Tensor
    first_emission: Tensor

    def __init__(
        self, cells: Cells, part: Tensor, clipped: Tensor, lamps: Tensor, extent: float, config: LightConfig
    ) -> None:
        """`part` and `clipped` are for each cell, and `lamps` is a first guess at `Light.lamps`."""
        super().__init__()
        self.ceiling = math.log(config.brightest)
        facing = cells.normal.abs().argmax(1, keepdim=True)
        side = 2 * facing + (cells.normal.gather(1, facing) < 0)
        keys = [torch.stack([part, clipped.long()], 1)]
        for voxels in GROUP_VOXELS:
            keys.append(torch.cat([keys[0], side, (cells.position * (voxels / extent)).floor().long()], 1))
        groups = [clipped.long(), *(key.unique(dim=0, return_inverse=True)[1] for key in keys)]
        groups.append(torch.arange(len(cells), device=part.device))
        self.register_buffer("groups", torch.stack(groups), persistent=False)
        first = torch.where(clipped, math.log(config.first_clipped), math.log(config.first_emission))
        self.register_buffer("first_emission", first[:, None], persistent=False)
        self.emission = nn.ParameterList(
            torch.zeros(int(group.max()) + 1, 3 if level <= TINTED_GROUPS else 1)
            for level, group in enumerate(groups)
        )
        heights = (1 << level for level in range(1, config.sky_height.bit_length()))
        self.sky = nn.ParameterList(torch.zeros(1, 3 if h <= TINTED_SKY else 1, h, 2 * h) for h in heights)
        self.sky_level = nn.Parameter(torch.full((3,), math.log(config.first_sky)))
        self.lamps = nn.Parameter(lamps.log())

    def log_sky(self) -> Tensor:
        image = self.sky[0] + self.sky_level[:, None, None]
        for level in list(self.sky)[1:]:
            image = _doubled(image) + level
        return image[0].permute(1, 2, 0)

    def forward(self) -> Light:
        terms = (term.index_select(0, group) for term, group in zip(self.emission, self.groups, strict=True))
        logs = sum(terms, self.first_emission), self.log_sky(), self.lamps
        return Light(*(x.clamp(-self.ceiling, self.ceiling).exp() for x in logs))
