"""The sky where the photos show it."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from unbake_kernels.scene.geometry import Geometry

from ...device import to_torch
from ...photos.loading import Photos
from ...photos.ray_queries import hits, pixel_rays

HEIGHT = 256  # texels, of the world that is delivered
BACKDROP_PIXELS = 1 << 20  # the most that are looked through for sky
LEAST_PIXELS = 2  # on a texel, for it to count as shown
LEAST_CLIPPED = 0.05  # the share of those that makes it a lower bound
DARKEST = 1e-3  # times the typical radiance: darker sky has no detail


def texel_of(direction: Tensor, height: int) -> Tensor:
    x, y, z = direction.T
    column = ((0.5 - torch.atan2(y, x) / (2 * math.pi)) * 2 * height).long() % (2 * height)
    return ((-z).clamp(-1, 1).acos() / math.pi * height).long().clamp_max(height - 1) * 2 * height + column


class Backdrop:
    def __init__(self, photos: Photos, geometry: Geometry, edges: Tensor) -> None:
        pixels = photos.draw(min(BACKDROP_PIXELS, len(photos.training)), torch.Generator().manual_seed(6))
        rays = pixel_rays(photos, pixels, 1, 6)
        free = ~hits(geometry, rays).valid & ~edges[pixels] & photos.backdrop
        direction = to_torch(rays.direction).T[free]
        self.sky = torch.zeros_like(pixels[free])
        if lit := photos.lightings:
            state = pixels.new_tensor(lit.state)[photos.locate(pixels[free])[0]]
            direction = (direction.new_tensor(lit.sky_from_world)[state] @ direction[..., None])[..., 0]
            self.sky = pixels.new_tensor(lit.sky)[state]
        self.pixels = pixels[free]
        self.texel = texel_of(direction, HEIGHT)

    def image(self, photos: Photos, height: int, sky: int = 0) -> tuple[Tensor, Tensor]:
        """(height, width, 3) radiance over the typical one, NaN where it is not shown; and where that is clipped."""
        pixels, texel = (x[self.sky == sky] for x in (self.pixels, self.texel))
        color = photos.color[pixels] / photos.typical
        clipped = photos.clipped[pixels].float()
        values = functional.pad(torch.cat([color, clipped], 1), (0, 1), value=1)
        sums = values.new_zeros(2 * HEIGHT**2, 7).index_add_(0, texel, values).T.reshape(7, HEIGHT, -1)
        sums = functional.avg_pool2d(sums, HEIGHT // height, divisor_override=1).permute(1, 2, 0)
        color, clipped, count = sums.split([3, 3, 1], 2)
        shown = count >= LEAST_PIXELS
        return torch.where(shown, color / count, torch.nan), shown & (clipped / count > LEAST_CLIPPED)

    def sharpened(self, photos: Photos, sky: Tensor, number: int = 0) -> Tensor:
        """The solved sky at `HEIGHT`, with the detail that the photos show in it. Its light stays as it is."""
        factor = HEIGHT // len(sky)
        fine, clipped = self.image(photos, HEIGHT, number)
        coarse = self.image(photos, len(sky), number)[0]
        coarse = coarse.repeat_interleave(factor, 0).repeat_interleave(factor, 1)
        wrapped = functional.pad(sky.permute(2, 0, 1)[None], (1, 1, 0, 0), "circular")
        smooth = functional.interpolate(wrapped, scale_factor=factor, mode="bilinear")[0, ..., factor:-factor]
        blocky = sky.repeat_interleave(factor, 0).repeat_interleave(factor, 1)
        detail = (fine + DARKEST) / (coarse + DARKEST)
        return torch.where(detail.isfinite() & ~clipped, blocky * detail, smooth.permute(1, 2, 0))
