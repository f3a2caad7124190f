"""A smooth warp of a photo, given as offsets on a grid of knots."""

import torch
from torch import Tensor
from torch.nn import functional


def warp(image: Tensor, flow: Tensor, mode: str = "bilinear") -> Tensor:
    """(channels, rows, columns), read that many pixels away. `flow` is (knots, knots, 2), corner to corner."""
    rows, columns = image.shape[1:]
    grid = functional.affine_grid(torch.eye(2, 3, device=image.device)[None], [1, 1, rows, columns], False)
    flow = (flow * 2 / flow.new_tensor([columns, rows])).permute(2, 0, 1)[None]
    shift = functional.interpolate(flow, (rows, columns), mode="bilinear", align_corners=True)
    return functional.grid_sample(image[None], grid + shift.permute(0, 2, 3, 1), mode, "border", False)[0]
