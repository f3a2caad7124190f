"""One light model for every scene: a sky, lamps without a surface, and emission wherever the photos leave room.

Each is the exponential of a sum from coarse to fine, so it stays positive and can span a lamp's contrast. Radiance
is in units of the photos' typical one.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from unbake_kernels.environment import directions, solid_angles

from ..cells import Cells
from ..config.light import LightConfig

GROUP_VOXELS = (3, 8, 20)  # along the scene: the neighbourhoods whose cells share a term of their emission
TINTED_GROUPS, TINTED_SKY = (
    2,
    16,
)  # only terms this coarse have a colour: the first groups, and this many rows
PLAIN_SKY = 4  # rows: finer terms wait until the suns have had their turn
GATHERED_BLUR = 1.0  # ln: a gathered sun starts this much wider than the narrowest, so that it can still move
SUN_LEVER = 2.0  # the length of a sun's axis: a step turns it by the learning rate over this
SUN_PACE = 2.0  # its power and sharpness change this much faster than one term of a sum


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


class Suns(nn.Module):
    """Lobes that start wide, and can move, narrow and take a colour of their own: what a sum of texels finds slowly."""

    texels: Tensor
    solid_angle: Tensor

    def __init__(self, config: LightConfig) -> None:
        super().__init__()
        height, turn = config.sky_height, torch.arange(config.suns - 1) * (2 * math.pi / (config.suns - 1))
        around = torch.stack([turn.cos(), turn.sin(), torch.full_like(turn, 0.8)], 1)
        self.axis = nn.Parameter(torch.cat([around, torch.tensor([[0, 0, 1.3]])]) * SUN_LEVER)
        self.sharpness = nn.Parameter(
            torch.full((config.suns, 1), math.log(config.first_sharpness) / SUN_PACE)
        )
        self.power = nn.Parameter(torch.full((config.suns, 1), math.log(config.first_sun) / SUN_PACE))
        self.tint = nn.Parameter(torch.zeros(config.suns, 3))
        self.sharpest = 2 * (height / math.pi) ** 2  # under a texel wide
        self.register_buffer(
            "texels", torch.from_numpy(directions(height)).float().view(-1, 3), persistent=False
        )
        angles = torch.from_numpy(solid_angles(height, 2 * height)).float().repeat_interleave(2 * height)
        self.register_buffer("solid_angle", angles, persistent=False)

    def width(self) -> Tensor:
        """(suns, 1): one over each lobe's sharpness, which is its variance in radians squared."""
        return (-SUN_PACE * self.sharpness).clamp_max(5).exp() + 1 / self.sharpest

    @torch.no_grad()
    def place(self, index: Tensor | int, direction: Tensor, power: float) -> None:
        self.axis[index], self.tint[index] = direction * SUN_LEVER, 0
        self.power[index], self.sharpness[index] = (
            math.log(power + 1e-9) / SUN_PACE,
            math.log(self.sharpest) / SUN_PACE,
        )

    @torch.no_grad()
    def reseed(self, gradient: Tensor, power: float) -> None:
        """Move the weakest lobe, now narrow, to where light would help most, by the (texels,) objective's gradient."""
        images = torch.stack([gradient, self.solid_angle]).view(2, 1, math.isqrt(len(gradient) // 2), -1)
        wanted, angle = functional.avg_pool2d(images, 3, 1, 1).flatten(1)
        self.place(self.power.argmin(), self.texels[(wanted / (angle + 0.3 * angle.mean())).argmin()], power)

    def forward(self, ceiling: float) -> Tensor:
        """(texels, 3)."""
        cosine = functional.normalize(self.axis, dim=1) @ self.texels.T
        lobes = ((cosine - 1) / self.width()).clamp_min(-30).exp()
        power = (
            (SUN_PACE * self.power + self.tint - self.tint.mean(1, keepdim=True))
            .clamp(-ceiling, ceiling)
            .exp()
        )
        return lobes.T @ (power / (lobes @ self.solid_angle)[:, None])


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
        self.suns = Suns(config)
        self.lamps = nn.Parameter(lamps.log())

    def log_sky(self) -> Tensor:
        image = self.sky[0] + self.sky_level[:, None, None]
        for level in list(self.sky)[1:]:
            image = _doubled(image) + level
        return image[0].permute(1, 2, 0)

    @torch.no_grad()
    def gather(self, cap: Tensor, taken: float, direction: Tensor, power: float) -> None:
        """Move that share of the light in a (texels,) cap into the first lobe."""
        suns, level, dimming = (
            self.suns,
            next(x for x in self.sky if x.shape[2] > PLAIN_SKY),
            math.log(1 - taken),
        )
        level += dimming * functional.adaptive_avg_pool2d(
            cap.view(1, self.sky[-1].shape[2], -1), level.shape[2:]
        )
        suns.power.data += dimming / SUN_PACE * cap[(suns.axis @ suns.texels.T).argmax(1), None]
        weakest = suns.power.argmin()
        for parameter in suns.parameters():
            parameter[weakest] = parameter[0].clone()
        suns.place(0, direction, power)
        suns.sharpness[0] -= GATHERED_BLUR / SUN_PACE

    @torch.no_grad()
    def hold(self, round_: float, config: LightConfig) -> None:
        """Call it before a step. A blurred sun is a local minimum, so for a while the sky may not have one."""
        first, last = config.gathering
        if round_ >= last:
            return
        for level in self.sky:
            level.grad = None if level.shape[2] > PLAIN_SKY else level.grad
        if round_ >= first:
            blur = GATHERED_BLUR * max(1 - (round_ - first) / (last - first - 0.5), 0)
            self.suns.sharpness[0].clamp_(min=(math.log(self.suns.sharpest) - blur) / SUN_PACE)
            for parameter in (self.suns.axis, self.suns.power):
                assert parameter.grad is not None
                parameter.grad[1:] = parameter.grad[1:].clamp_min(0) * (parameter is self.suns.power)

    def forward(self) -> Light:
        terms = (term.index_select(0, group) for term, group in zip(self.emission, self.groups, strict=True))
        logs = sum(terms, self.first_emission), self.log_sky(), self.lamps
        emission, sky, lamps = (x.clamp(-self.ceiling, self.ceiling).exp() for x in logs)
        return Light(emission, sky + self.suns(self.ceiling).view_as(sky), lamps)
