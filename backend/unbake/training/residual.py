"""Losses on the rendering equation's residual (Cho and Cho 2024). They are relative, and summed over points."""

import torch
from torch import Tensor

from ..formats.settings import Loss

FULL_GRADIENT = ("neural-radiosity", "dual-buffer", "weighted-dual-buffer")
FAINTEST = 0.005  # the least share of a point's light that a lobe is scaled by
HUBER = 1.0  # the relative residual at which that loss turns linear


def _scale(left: Tensor, dark: Tensor | float) -> Tensor:
    """Equation 2's divisor. A lobe's is less by its share, or a faint lobe would settle below its mean."""
    lobes = left.detach().square().mean(1, keepdim=True).sqrt() + 1e-30
    total = lobes.sum(0)
    return ((total**2 + dark**2) * (lobes / total).clamp_min(FAINTEST)).rsqrt()


def semi_gradient(left: Tensor, right: Tensor, dark: Tensor | float) -> Tensor:
    """Equation 7, for (lobes, 3, points). The right-hand side is detached, so the gradient is unbiased."""
    return ((left - right.detach()) * _scale(left, dark)).square().sum() / 2


def residual_loss(name: Loss, left: Tensor, halves: Tensor, dark: Tensor | float, weight: float) -> Tensor:
    """`halves` is (2, lobes, 3, points): the right-hand side from each half of the incident samples.

    Equation 5's gradient is biased towards darkness, by the derivative of the right-hand side's variance.
    Huber, MAE and RMSE are biased too, since light's median is below its mean.
    """
    scale = _scale(left, dark)
    right = halves.mean(0)
    if name == "neural-radiosity":  # equation 5
        return ((left - right) * scale).square().sum() / 2
    if name == "dual-buffer":  # equation 28
        return ((left - halves) * scale).prod(0).sum() / 2
    if name == "weighted-dual-buffer":  # equation 31
        return (
            semi_gradient(left, right, dark) + weight * ((left.detach() - halves) * scale).prod(0).sum() / 2
        )
    if name == "semi-gradient":
        return semi_gradient(left, right, dark)
    residual = (left - right.detach()) * scale
    if name == "huber":
        return torch.nn.functional.huber_loss(residual, torch.zeros_like(residual), "sum", HUBER)
    if name == "mae":
        return residual.abs().sum() / 2
    return (residual.square().mean() + 1e-12).sqrt() * residual.numel() / 2
