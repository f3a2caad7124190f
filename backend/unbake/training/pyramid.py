"""Laplacian-pyramid textures (Weier et al. 2025), for many tiles at once."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

BILINEAR_TAPS = (0.25, 0.75, 0.75, 0.25)  # what a texel gives to four of the next level, along one axis


def upsample(images: Tensor, factor: int = 2) -> Tensor:
    return functional.interpolate(images, scale_factor=factor, mode="bilinear")


class _Double(torch.autograd.Function):
    """`upsample` by two, with its transpose as a convolution: on a CPU that is several times faster."""

    @staticmethod
    def forward(_: Any, images: Tensor) -> Tensor:
        return upsample(images)

    @staticmethod
    def backward(_: Any, gradient: Tensor) -> Tensor:
        taps = gradient.new_tensor(BILINEAR_TAPS)
        channels = gradient.shape[1]
        kernel = torch.outer(taps, taps).repeat(channels, 1, 1, 1)
        padded = functional.pad(gradient, (1, 1, 1, 1), "replicate")
        return functional.conv2d(padded, kernel, stride=2, groups=channels)


def join_tiles(groups: Sequence[Tensor]) -> Tensor:
    """(texels, channels) from batches of (tiles, channels, height, width)."""
    return torch.cat([group.permute(0, 2, 3, 1).reshape(-1, group.shape[1]) for group in groups])


def split_tiles(texels: Tensor, sides: Sequence[int]) -> list[Tensor]:
    """The inverse of `join_tiles` for squares: one batch for each side, largest first."""
    counts = {side: list(sides).count(side) for side in sorted(set(sides), reverse=True)}
    chunks = texels.split([count * side**2 for side, count in counts.items()])
    return [
        c.view(-1, side, side, texels.shape[1]).permute(0, 3, 1, 2)
        for c, side in zip(chunks, counts, strict=True)
    ]


class Pyramid(nn.Module):
    """Each texture is the sum of its levels, from one texel up. `sides` are powers of two, largest first."""

    def __init__(self, sides: Sequence[int], channels: int, aspect: int = 1) -> None:
        super().__init__()
        self.sides = [int(side) for side in sides]
        sizes = [1 << level for level in range(self.sides[0].bit_length())]
        shapes = [(sum(side >= size for side in self.sides), channels, size, size * aspect) for size in sizes]
        self.levels = nn.ParameterList(torch.zeros(shape) for shape in shapes)

    def forward(self, offset: Tensor | float = 0.0) -> Tensor:
        """(texels, channels), tile after tile. `offset` is added to the coarsest level."""
        finished = []
        images = self.levels[0] + offset
        for level in list(self.levels)[1:]:
            growing, done = images.split([len(level), len(images) - len(level)])
            finished.append(done)
            images = _Double.apply(growing) + level
        return join_tiles([images, *reversed(finished)])
