"""One light model for every scene: a sky, lamps without a surface, and emission wherever the photos leave room.

Each is the exponential of a sum from coarse to fine, so it stays positive and can span a lamp's contrast. Emission
has 1 taken off, and its terms are kept from going negative: it can be exactly 0, and still start again from there.
Radiance is in units of the photos' typical one.

A scan closes its windows, and their light has a direction that emission lacks. So whatever the photos show as
clipped emits by one shared panorama, the outdoors.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.nn import functional

from unbake_kernels.fields.cells import BEAM_ROWS
from unbake_kernels.lights.environment import directions, solid_angles

from ..cells import Cells
from ..config.light import LightConfig

GROUP_VOXELS = (3, 8, 20)  # along the scene: the neighbourhoods whose cells share a term of their emission
TINTED_GROUPS = 2  # only this many of the coarsest groups of cells have a colour of their own
TINTED_SKY = 16  # rows: finer levels of the sky have no colour
TINTED_BEAMS = 4  # rows: the same for the outdoors
SUN_LEVER = 2.0  # the length of a sun's axis: a step turns it by the learning rate over this
SUN_RATE_SCALE = 2.0  # its power and sharpness change this much faster than one term of a sum
FIRST_RISE = 0.8  # the tangent of the elevation at which the ring of lobes starts
ZENITH_AXIS = 1.3  # the length of the last lobe's axis, which points up: about that of the others
WIDEST = 5  # ln: of a lobe's variance, by which it is uniform
FAINTEST = 30  # ln: a lobe's tail stays within this of its peak
POLE_DAMPING = 0.3  # mean texels: added to each one's solid angle, so that the poles' tiny ones do not win


@dataclass(frozen=True)
class Light:
    emission: Tensor  # (cells, 3)
    sky: Tensor  # (height, width, 3)
    lamps: Tensor  # (lamps, 3): a factor on each one's power
    windows: Tensor  # the cells whose emission depends on direction
    beams: Tensor  # (windows, BEAMS, 3): a factor on that, whose cosine-weighted mean is 1
    parts: list["Light"] = field(
        default_factory=list
    )  # one for each of several skies, of which this is the first


def _doubled(image: Tensor) -> Tensor:
    """A (1, 3, height, width) panorama at twice the size, without a seam."""
    wide = functional.interpolate(
        functional.pad(image, (1, 1, 0, 0), "circular"), scale_factor=2, mode="bilinear"
    )
    return wide[..., 2:-2]


def _collapsed(levels: nn.ParameterList) -> Tensor:
    """(height, width, 3): the sum of a pyramid of panoramas."""
    image = levels[0]
    for level in list(levels)[1:]:
        image = _doubled(image) + level
    return image[0].permute(1, 2, 0)


def _pyramid(height: int, tinted: int) -> nn.ParameterList:
    heights = (1 << level for level in range(1, height.bit_length()))
    return nn.ParameterList(torch.zeros(1, 3 if h <= tinted else 1, h, 2 * h) for h in heights)


class Suns(nn.Module):
    """Lobes that start wide, and can move, narrow and take a colour of their own: what a sum of texels finds slowly."""

    texels: Tensor
    solid_angle: Tensor

    def __init__(self, config: LightConfig) -> None:
        super().__init__()
        height = config.sky_height
        turn = torch.arange(config.suns - 1) * (2 * math.pi / (config.suns - 1))
        around = torch.stack([turn.cos(), turn.sin(), torch.full_like(turn, FIRST_RISE)], 1)
        self.axis = nn.Parameter(torch.cat([around, torch.tensor([[0, 0, ZENITH_AXIS]])]) * SUN_LEVER)
        self.sharpness = nn.Parameter(
            torch.full((config.suns, 1), math.log(config.first_sharpness) / SUN_RATE_SCALE)
        )
        self.power = nn.Parameter(torch.full((config.suns, 1), math.log(config.first_sun) / SUN_RATE_SCALE))
        self.tint = nn.Parameter(torch.zeros(config.suns, 3))
        self.sharpest = 2 * (height / math.pi) ** 2  # under a texel wide
        self.register_buffer(
            "texels", torch.from_numpy(directions(height)).float().view(-1, 3), persistent=False
        )
        angles = torch.from_numpy(solid_angles(height, 2 * height)).float().repeat_interleave(2 * height)
        self.register_buffer("solid_angle", angles, persistent=False)

    def width(self) -> Tensor:
        """(suns, 1): one over each lobe's sharpness, which is its variance in radians squared."""
        return (-SUN_RATE_SCALE * self.sharpness).clamp_max(WIDEST).exp() + 1 / self.sharpest

    @torch.no_grad()
    def place(self, index: Tensor | int, direction: Tensor, power: float) -> None:
        self.axis[index] = direction * SUN_LEVER
        self.tint[index] = 0
        self.power[index] = math.log(power + 1e-9) / SUN_RATE_SCALE
        self.sharpness[index] = math.log(self.sharpest) / SUN_RATE_SCALE

    @torch.no_grad()
    def reseed(self, gradient: Tensor, power: float) -> None:
        """Move the weakest lobe, now narrow, to where light would help most, by the (texels,) objective's gradient."""
        images = torch.stack([gradient, self.solid_angle]).view(2, 1, math.isqrt(len(gradient) // 2), -1)
        wanted, angle = functional.avg_pool2d(images, 3, 1, 1).flatten(1)
        self.place(
            self.power.argmin(), self.texels[(wanted / (angle + POLE_DAMPING * angle.mean())).argmin()], power
        )

    def forward(self, ceiling: float) -> Tensor:
        """(texels, 3)."""
        cosine = functional.normalize(self.axis, dim=1) @ self.texels.T
        lobes = ((cosine - 1) / self.width()).clamp_min(-FAINTEST).exp()
        power = (
            (SUN_RATE_SCALE * self.power + self.tint - self.tint.mean(1, keepdim=True))
            .clamp(-ceiling, ceiling)
            .exp()
        )
        return lobes.T @ (power / (lobes @ self.solid_angle)[:, None])


class LightModel(nn.Module):
    groups: Tensor
    fixtures: Tensor  # for each cell; only clipped ones share theirs
    windows: Tensor
    outwards: Tensor  # (windows, BEAMS): cosine weights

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
        region = torch.cat([keys[0], (cells.position * (config.fixture_voxels / extent)).floor().long()], 1)
        fixtures = torch.where(clipped, len(cells) + region.unique(dim=0, return_inverse=True)[1], groups[-1])
        self.register_buffer("fixtures", fixtures.unique(return_inverse=True)[1], persistent=False)
        self.unit = config.emission_unit
        self.emission = nn.ParameterList(torch.zeros(int(group.max()) + 1) for group in groups)
        self.emission[0].data[1:] = math.log1p(config.first_clipped / self.unit)
        self.tints = nn.ParameterList(
            torch.zeros(len(term), 3) for term in self.emission[: TINTED_GROUPS + 1]
        )
        self.sky = _pyramid(config.sky_height, TINTED_SKY)
        self.outdoors = _pyramid(BEAM_ROWS, TINTED_BEAMS)
        ways = directions(BEAM_ROWS) * solid_angles(BEAM_ROWS, 2 * BEAM_ROWS)[..., None]
        cosines = (cells.normal[clipped] @ -cells.normal.new_tensor(ways).view(-1, 3).T).relu()
        self.register_buffer("windows", clipped.nonzero()[:, 0], persistent=False)
        self.register_buffer("outwards", functional.normalize(cosines + 1e-6, p=1), persistent=False)
        self.sky_level = nn.Parameter(torch.full((3,), math.log(config.first_sky)))
        self.first_sky: Tensor | float = 0.0
        self.suns = Suns(config)
        self.lamps = nn.Parameter(lamps.log())

    @property
    def parts(self) -> list["LightModel"]:
        """One for each sky."""
        return [self]

    def own_terms(self) -> dict[str, Tensor]:
        """Of the objective, besides those of each part."""
        return {}

    def start_from(self, sky: Tensor, level: float) -> None:
        """A small panorama, in place of that plain level. The priors then draw towards it."""
        image = (sky / level).log().permute(2, 0, 1)[None]
        while image.shape[2] < self.sky[-1].shape[2]:
            image = _doubled(image)
        self.first_sky = image[0].permute(1, 2, 0)

    def log_sky(self) -> Tensor:
        return _collapsed(self.sky) + self.sky_level + self.first_sky

    @torch.no_grad()
    def project(self) -> None:
        """Call it after a step."""
        for term in self.emission:
            term.clamp_(min=0)

    @torch.no_grad()
    def brighten(self, logarithm: float) -> None:
        """The sky and the lamps."""
        self.sky_level.add_(logarithm)
        self.suns.power.add_(logarithm / SUN_RATE_SCALE)
        self.lamps.add_(logarithm)

    def _summed(self, terms: nn.ParameterList) -> Tensor:
        return torch.stack(
            [term.index_select(0, group) for term, group in zip(terms, self.groups, strict=False)]
        ).sum(0)

    def beyond_ceiling(self) -> Tensor:
        """The sum of what `forward` cuts off. Without a cost on that, a source up there would have no way down."""
        logs = self._summed(self.emission), self.log_sky(), self.lamps, SUN_RATE_SCALE * self.suns.power
        return torch.stack([(x - self.ceiling).relu().sum() for x in logs]).sum()

    def forward(self) -> Light:
        strength = self._summed(self.emission).clamp_max(self.ceiling)
        tint = self._summed(self.tints)
        emission = self.unit * strength.expm1()[:, None] * (3 * tint.softmax(1))
        sky, lamps = (x.clamp(-self.ceiling, self.ceiling).exp() for x in (self.log_sky(), self.lamps))
        outdoors = _collapsed(self.outdoors).flatten(0, 1).clamp(-self.ceiling, self.ceiling).exp()
        mean = self.outwards @ outdoors
        emission = emission.index_copy(0, self.windows, emission[self.windows] * mean)
        return Light(
            emission,
            sky + self.suns(self.ceiling).view_as(sky),
            lamps,
            self.windows,
            outdoors / mean[:, None],
        )
