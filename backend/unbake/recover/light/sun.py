"""The sun that a blurred bright part of the sky may stand for.

Descent cannot find it: a narrow sun in nearly the right place casts wrong shadows, and does worse than a blur. So
directions are tried one by one, for the shadows that leave alike cells most alike.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from ...formats.bundle import Lamp
from ...formats.lights import placement
from ..config.light import SunConfig
from ..likeness import Pairs
from .objective import outlying

GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def _around(axis: Tensor, angle: float, count: int) -> Tensor:
    """Evenly spread directions within that angle."""
    index = torch.arange(count, device=axis.device) + 0.5
    z, turn = 1 - (1 - math.cos(angle)) * index / count, index * GOLDEN_ANGLE
    local = torch.stack([(1 - z * z).sqrt() * turn.cos(), (1 - z * z).sqrt() * turn.sin(), z], 1)
    return local @ axis.new_tensor(_turn_to(axis)).T


def _turn_to(direction: Tensor) -> np.ndarray:
    return Rotation.align_vectors(direction.cpu().numpy(), (0, 0, 1))[0].as_matrix()


def brightest_cap(directions: Tensor, power: Tensor, angle: float) -> tuple[Tensor, Tensor]:
    """Which of the sky's texels lie in the cap that holds most of their (texels,) power, and its centre of power."""
    caps = (_around(directions.new_tensor([0, 0, 1]), math.pi, 256) @ directions.T > math.cos(angle)).float()
    cap = caps[(caps @ power).argmax()]
    return cap, torch.nn.functional.normalize((cap * power) @ directions, dim=0)


def aim_sun(
    axis: Tensor,
    light_of: Callable[[list[Lamp]], Tensor],
    diffuse: Tensor,
    rest: Tensor,
    power: float,
    pairs: Pairs,
    config: SunConfig,
) -> Tensor:
    """`light_of` gives (cells, suns) white radiance. `diffuse` is what each cell sends, and `rest` its other light."""
    for angle in config.search_angles:
        directions = _around(axis, angle, config.directions)
        suns = [
            Lamp("", "SUN", placement((0, 0, 0), _turn_to(way)), (1.0, 1.0, 1.0), angle=config.width)
            for way in directions
        ]
        logs = (diffuse[:, None] / (rest[:, None] + power * light_of(suns))).log()
        apart = (logs[pairs.first] - logs[pairs.second]).square()
        axis = directions[outlying(apart, config.noise**2).sum(0).argmin()]
    return axis
