"""The search for a sun.

Descent cannot find one: a narrow sun in nearly the right place casts wrong shadows, and does worse than a blur. So
directions and powers are tried one by one, for the light that leaves alike cells most alike.
"""

import math
from collections.abc import Callable

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from unbake_kernels.lights.environment import solid_angles

from ...formats.bundle import Lamp
from ...formats.lights import placement
from ..calibration.backdrop import GOLDEN_ANGLE
from ..config.light import SunConfig
from ..likeness import Matches
from . import objective
from .cache import BlendedCache


def _turn_to(direction: Tensor) -> Rotation:
    return Rotation.align_vectors(direction.cpu().numpy(), (0, 0, 1))[0]


def _around(axis: Tensor, angle: float, count: int) -> Tensor:
    """Evenly spread directions within that angle."""
    index = torch.arange(count, device=axis.device) + 0.5
    z = 1 - (1 - math.cos(angle)) * index / count
    turn = index * GOLDEN_ANGLE
    local = torch.stack([(1 - z * z).sqrt() * turn.cos(), (1 - z * z).sqrt() * turn.sin(), z], 1)
    return local @ axis.new_tensor(_turn_to(axis).as_matrix()).T


def without_sun(sky: Tensor, config: SunConfig) -> Tensor:
    """A (height, width, 3) panorama, cut off at the radiance that only a sun exceeds."""
    power = (sky.mean(2) * sky.new_tensor(solid_angles(*sky.shape[:2]))).sum()
    return sky.clamp_max(power / config.widest)


def find_sun(
    light_of: Callable[[list[Lamp]], Tensor], cache: BlendedCache, matches: Matches, config: SunConfig
) -> tuple[Tensor, float] | None:
    """The direction and power of the sun that would help most beside the light as it is, if any would.

    `light_of` gives the (cells, suns) radiance of white.
    """
    white, sent = (x.mean(1, keepdim=True) for x in (cache.white, cache.observed.radiance))
    powers = [math.pi * ratio * float(white[cache.seen].median()) for ratio in config.ratios]

    def costs(sunlight: Tensor) -> Tensor:
        steps = objective.steps_between(matches, sent, cache.clipped[:, None], white + sunlight)
        return objective.cauchy_loss(steps.square(), cache.config.objective.daylight_noise**2).sum(0)

    axis = white.new_tensor([0, 0, 1])
    for angle, count in ((math.pi, config.tries), (config.fine_angle, config.fine_tries)):
        directions = _around(axis, angle, count)
        places = (placement((0, 0, 0), _turn_to(way).as_matrix()) for way in directions)
        light = light_of([Lamp("", "SUN", place, (1.0, 1.0, 1.0), angle=config.width) for place in places])
        tried = torch.stack([costs(power * light) for power in powers])
        strength, way = divmod(int(tried.argmin()), count)
        axis = directions[way]
    return (axis, powers[strength]) if tried.min() < costs(0 * white) else None
