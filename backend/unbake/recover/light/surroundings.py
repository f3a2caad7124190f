"""A first estimate of the world, from what masked photos show around their subject.

What lies below the horizon is taken to be a floor that the subject stands on, and is seen from the subject. So a
carpet fills the lower half of the world, although no camera looks straight down.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.lights.environment import directions

from ...photos.loading import DARK
from ..calibration.camera import CameraModel
from ..cells import Cells, sum_by
from .sky import LEAST_CLIPPED, texel_of

HEIGHT = 16  # texels: near things lie in other directions from the subject than from a camera
LEAST_SAMPLES = 3  # on a texel, for it to count as shown
SHARPNESS = 30  # of the lobe by which shown texels spread into the others
FAR_WEIGHT = 1e-4  # against that, of the plain level


@dataclass(frozen=True)
class Shown:
    """(HEIGHT, 2 * HEIGHT, 3), in units of the typical radiance."""

    radiance: Tensor  # NaN where no photo shows it
    clipped: Tensor

    def filled(self, plain: float) -> Tensor:
        """Far from all that is shown, it is grey, and as bright as that or as `plain`."""
        known = self.radiance[..., 0].isfinite().flatten()
        logs = (self.radiance.view(-1, 3)[known] + DARK).log()
        ways = logs.new_tensor(directions(HEIGHT)).view(-1, 3)
        weight = (SHARPNESS * (ways @ ways[known].T - 1)).exp()
        level = logs.mean().exp().clamp_min(plain).log()
        spread = (weight @ logs + FAR_WEIGHT * level) / (weight.sum(1, keepdim=True) + FAR_WEIGHT)
        return spread.exp().view_as(self.radiance)


def shown_around(camera: CameraModel, cells: Cells, typical: float, sky: int) -> Shown | None:
    """Of one of the skies. What a flash lights is no part of the world."""
    photos, like = camera.photos, cells.position
    lit = photos.lightings
    sums = like.new_zeros(2 * HEIGHT**2, 7)
    if photos.backdrop or (lit and lit.flash is not None):
        return None
    floor, middle = like[:, 2].min(), (like.amin(0) + like.amax(0)) / 2
    for index, (view, source) in enumerate(zip(photos.views, photos.sources, strict=True)):
        if not source.surroundings or (lit and lit.sky[lit.state[index]] != sky):
            continue
        direction, color, clipped = (like.new_tensor(x) for x in vars(source.surroundings).values())
        eye = like.new_tensor(view.world_from_camera[:3, 3])
        distance = (floor - eye[2]) / direction[:, 2:]
        on_floor = (direction[:, 2:] < 0) & (distance > 0)
        direction = torch.where(
            on_floor, functional.normalize(eye + distance * direction - middle), direction
        )
        if lit:
            direction = direction @ like.new_tensor(lit.sky_from_world[lit.state[index]]).T
        color = camera.undone(color, index, torch.zeros_like(color[:, 0])) / typical
        sums += sum_by(
            texel_of(direction, HEIGHT),
            functional.pad(torch.cat([color, clipped], 1), (0, 1), value=1),
            len(sums),
        )
    color, clipped, count = sums.view(HEIGHT, -1, 7).split([3, 3, 1], 2)
    if not (shown := count >= LEAST_SAMPLES).any():
        return None
    return Shown(torch.where(shown, color / count, torch.nan), shown & (clipped / count > LEAST_CLIPPED))
