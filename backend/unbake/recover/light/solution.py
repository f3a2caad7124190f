"""What the light solve finds."""

from dataclasses import dataclass

from torch import Tensor

from unbake_kernels.guiding.focal import FocalGuide

from ...formats.bundle import Lamp
from ...photos.lightings import Lightings
from ..likeness import Likeness
from ..sightings import Sightings
from .gloss import Finish
from .refined import RefinedCache


@dataclass(frozen=True)
class States:
    """Light that changes between the photos."""

    lightings: Lightings
    radiance: Tensor  # (states, cells + 1, 3)
    worlds: list[Tensor]
    flashes: list[Lamp]  # one for each state, or none


@dataclass(frozen=True)
class Solution:
    """Radiance is in the units of the corrected photos. The first arrays are for each cell."""

    radiance: Tensor  # all that it sends out
    cache: RefinedCache
    white: Tensor  # what it would reflect if it were white
    sunlit: Tensor  # the share of that which comes straight from a sun
    emission: Tensor  # as far as the photos do not show it
    importance: Tensor  # its share of the light on what the photos show, for each unit of radiance and area
    albedo: Tensor
    reflects: Tensor  # 1 where the photos show it and it is no lamp
    finish: Finish
    confidence: Tensor  # in that albedo: 0 where it is clipped, glows, or is in no photo
    alpha: Tensor  # how far its radiance is the photos'
    observed: Sightings
    rounds: int
    world: Tensor  # (height, width, 3)
    lamps: list[Lamp]
    likeness: Likeness
    guide: FocalGuide
    sky_share: float  # of the light that surfaces receive
    misfit: float  # the variance that is left between views, over what a good fit leaves; at least 1
    alloy: Tensor | None = None  # (3,): the usual colour of an object that is all metal
    states: States | None = None  # `world` and `lamps` are then the first state's, and the rest their mean

    @property
    def worlds(self) -> list[Tensor]:
        return self.states.worlds if self.states else [self.world]

    @property
    def doubt(self) -> float:
        """The share of that variance which says that the mesh or the light lacks something."""
        return 1 - 1 / self.misfit
