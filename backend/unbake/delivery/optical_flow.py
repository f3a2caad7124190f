"""Bending a photo onto the fit's base colour, by Lucas-Kanade optical flow from coarse to fine.

Where the scan lies off the real surface, each photo puts its detail in another place. The fit has it in the mean of
those places, so photos that follow the fit also meet each other at their seams.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..photos.warp import warp
from .config import FlowConfig
from .sampling import blurred, masked_blur, ramp

KNOT_SPACING = 2  # pixels of a level


def _contrast(image: Tensor, mask: Tensor, config: FlowConfig) -> Tensor:
    """(2, rows, columns) logarithms without their light, at a like contrast."""
    band = masked_blur(image, mask, config.fine) - masked_blur(image, mask, config.coarse)
    return band * mask / (masked_blur(band.square(), mask, config.coarse) + config.noise**2).sqrt()


def _slopes(image: Tensor) -> Tensor:
    """(2, rows, columns): along x and y."""
    return torch.stack(torch.gradient(image)[::-1])


def _refined(flow: Tensor, photo: Tensor, fitted: Tensor, mask: Tensor, config: FlowConfig) -> Tensor:
    """Each knot gets the one offset that best suits its window, and leans to where it started."""
    start = flow
    for _ in range(config.iterations):
        offset = functional.interpolate(flow[None], photo.shape, mode="bilinear", align_corners=True)[0]
        moved = warp(photo[None], flow.permute(1, 2, 0))[0]
        slopes = _slopes((moved + fitted) / 2)
        x, y = slopes
        weight = mask / (1 + ((fitted - moved) / config.outlier).square())
        wanted = fitted - moved + (slopes * offset).sum(0)
        sums = torch.stack([x * x, x * y, y * y, x * wanted, y * wanted]) * weight
        sums = functional.adaptive_avg_pool2d(sums, (flow.shape[1], flow.shape[2]))
        xx, xy, yy, along_x, along_y = blurred(sums, config.window / KNOT_SPACING)
        xx, yy = xx + config.stiffness, yy + config.stiffness
        along_x, along_y = torch.stack([along_x, along_y]) + config.stiffness * start
        found = torch.stack([yy * along_x - xy * along_y, xx * along_y - xy * along_x]) / (xx * yy - xy * xy)
        flow = start + (found - start).clamp(-config.reach, config.reach)
    return flow


def optical_flow(photo: Tensor, fitted: Tensor, mask: Tensor, config: FlowConfig) -> Tensor:
    """From (rows, columns) logarithms: the flow, as `warp` takes it, with which the photo looks like the fit."""
    flow = torch.zeros(2, 2, 2)
    for step in (step for step in config.steps if min(photo.shape) >= config.least_side * step):
        sums = functional.avg_pool2d(
            torch.stack([photo * mask, fitted * mask, mask.float()]), step, ceil_mode=True
        )
        inside = sums[2] > 0.5
        images = _contrast(sums[:2] / sums[2].clamp_min(1e-6), inside, config)
        knots = [side // KNOT_SPACING for side in inside.shape]
        flow = functional.interpolate(flow[None], knots, mode="bilinear", align_corners=True)[0]
        flow = _refined(flow / step, images[0], images[1], inside, config) * step
    return (flow * ramp(flow.square().sum(0).sqrt(), *config.believed)).permute(1, 2, 0)
